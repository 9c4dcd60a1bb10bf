"""The writer's lease. Its epoch fences every earlier writer, whatever the clocks say."""

import logging
from collections.abc import Awaitable, Callable, Iterable, Sequence

import msgspec
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from keylessfs.backends import Bytes, Missing
from keylessfs.errors import Error
from keylessfs.store.errors import Damaged, Unavailable
from keylessfs.store.link import Link
from keylessfs.store.objects import Put, Store
from keylessfs.store.parcels import Listing
from keylessfs.store.records import LEASES, Kind, Layout, ObjectId, decode, encode
from keylessfs.store.secret import Secret, pack_id
from keylessfs.volume.holder import Holder, Process

log = logging.getLogger(__name__)

RENEWAL = 15 * 60
DURATION = 35 * 60
_SIZE = 1024
_NONCE = 12


class Busy(Error):
    """Another writer holds the lease."""

    def __init__(self, holder: Holder | None, now: int) -> None:
        self.holder = holder
        who, wait = "a process whose lease can't be read", ""
        if holder:
            who = f"process {holder.pid} on {holder.host}"
            wait = f" wait {max(1, (holder.until - now) // 60_000_000_000 + 1)} minutes or"
        super().__init__(
            f"the volume is open for writing by {who}.\n"
            f"Unmount it there, or mount with --read-only. If that machine is dead,{wait} "
            "mount with --steal."
        )


class Fenced(Error):
    def __init__(self) -> None:
        super().__init__("another writer has taken the volume over. Mount it again to go on.")


def next_epoch(after: int, random: bytes) -> int:
    """A count, and below it 32 random bits, so that two who start at once still differ."""
    return ((after >> 32) + 1) << 32 | int.from_bytes(random[:4])


def is_released(lease: ObjectId) -> bool:
    return lease.number % 2 == 1


def seal_holder(secret: Secret, lease: ObjectId, holder: Holder, nonce: bytes) -> bytes:
    record = encode(holder)
    plain = (len(record).to_bytes(2) + record).ljust(_SIZE, b"\0")
    return nonce + AESGCM(secret.lease_key).encrypt(nonce, plain, pack_id(lease))


def parse_holder(secret: Secret, lease: ObjectId, stored: Bytes) -> Holder:
    try:
        plain = AESGCM(secret.lease_key).decrypt(stored[:_NONCE], stored[_NONCE:], pack_id(lease))
    except (InvalidTag, ValueError):
        raise Damaged("a lease is damaged") from None
    return decode(plain[2 : 2 + int.from_bytes(plain[:2])], Holder)


async def read_holder(store: Store, leases: Listing) -> Holder | None:
    """Who holds the newest lease, if any copy of it can be read."""
    lease = max(leases.objects)
    copies = leases.objects[lease]

    async def read(link: Link) -> Holder | None:
        stored = await link.get(store.secret.names(lease, copies[link] + 1)[-1], 0, 2 * _SIZE)
        try:
            return parse_holder(store.secret, lease, stored)
        except Damaged:
            return None

    calls = await store.roster.ask(copies, read, lambda answers: any(answers.values()))
    return next(filter(None, calls.answers.values()), None)


class Lease:
    def __init__(self, store: Store, process: Process, epoch: int) -> None:
        self.epoch = epoch
        self.lost = False
        self._store = store
        self._roster = store.roster
        self._holder = process.describe()
        self._number = 0
        self._seen: dict[Link, Sequence[str]] = {}
        self._listed: dict[Link, Sequence[str]] = {}
        self._nonces: set[bytes] = set()
        self._stored: dict[str, bytes] = {}

    def _next(self, *, released: bool) -> ObjectId:
        self._number += 2
        lease = self._store.new_id(Kind.LEASE, self.epoch, self._number + released)
        self._nonces.add(lease.nonce)
        self._stored = {}
        return lease

    async def _put(self, link: Link, lease: ObjectId) -> None:
        host, secret = self._store.host, self._store.secret
        # Any index will do that differs between backends, so that the names differ too.
        name = secret.names(lease, (link.member or 0) % 256 + 1)[-1]
        if name not in self._stored:  # a retry must not give one name a second content
            until = host.now() + DURATION * 1_000_000_000
            holder = msgspec.structs.replace(self._holder, until=until)
            self._stored[name] = seal_holder(secret, lease, holder, host.random(_NONCE))
        await link.put(name, self._stored[name])
        self._seen[link] = [*self._seen.get(link, ()), name]

    async def announce(self, layouts: Sequence[Layout]) -> list[Link]:
        """Store the lease wherever possible, and say where. The caller judges if that suffices."""
        lease = self._next(released=False)
        calls = await self._roster.ask(
            self._roster.usable(),
            lambda link: self._put(link, lease),
            lambda answers: self._roster.quorate(layouts, answers),
        )
        return list(calls.answers)

    async def look(self, link: Link) -> Sequence[str]:
        names = self._seen[link] = await link.list(LEASES, self._store.secret.parse)
        if set(names).isdisjoint(self._listed.get(link, names)):
            # A later writer may have moved the volume away from here, and its lease with it.
            await self._roster.probe(link)
            if not link.usable:
                raise Missing(link.state)
        self._listed[link] = names
        return names

    def outranked(self, names: Iterable[str]) -> bool:
        return any(x.epoch >= self.epoch and x.nonce not in self._nonces for x in self._ids(names))

    def _ids(self, names: Iterable[str]) -> list[ObjectId]:
        return [parsed[0] for parsed in map(self._store.secret.parse, names) if parsed]

    async def check(self, layouts: Sequence[Layout]) -> None:
        """Prove that all stored before now will be seen by any later writer."""
        if self.lost:
            raise Fenced
        rivalled: dict[Link, bool] = {}

        async def look(link: Link) -> None:
            rivalled[link] = self.outranked(await self.look(link))

        try:
            await self._roster.ask_quorum(layouts, look)
        except Unavailable:
            if not any(rivalled.values()):
                raise
        if any(rivalled.values()):
            free = [link for link, rival in rivalled.items() if not rival]
            self.lost |= not all(self._rules_out_a_rival(layout, free) for layout in layouts)
        if self.lost:
            raise Fenced

    async def store_and_check(
        self, layouts: Sequence[Layout], store: Callable[[Put], Awaitable[None]]
    ) -> None:
        """Have one object stored, then `check`: in one call to each backend, if all are well.

        A backend that shows no later lease after taking its share had the share before any such
        lease. If that is true of every member, a later writer finds the object on its whole
        quorum. Of a mere quorum it would prove too little, so anything less is checked anew.
        """
        members = layouts[0].members
        prompt = [link for link in self._roster.usable(members) if not link.slow]
        together = len(layouts) == 1 and len(prompt) == len(members)
        clear: set[int | None] = set()

        async def put(link: Link, member: int, name: str, share: Bytes) -> None:
            known = self._listed.get(link, ())
            listed = await link.put_then_list(member, name, share, LEASES, known.__contains__)
            names = [each for each in listed if self._store.secret.parse(each)]
            if not (set(names).isdisjoint(self._listed.get(link, ())) or self.outranked(names)):
                self._listed[link] = self._seen[link] = names
                clear.add(member)

        await store(put if together else Link.put_share)
        if self.lost or not clear.issuperset(members):
            await self.check(layouts)

    def _rules_out_a_rival(self, layout: Layout, free: Iterable[Link]) -> bool:
        """One who died while taking the lease leaves it on a few backends, and is no writer.

        Absence carries no tag, so more must lack that lease than could have lost it.
        """
        count = len({link.member for link in free}.intersection(layout.members))
        spare = len(layout.members) - layout.threshold
        return count >= self._roster.quorum(layout) and count > spare

    async def renew(self, layouts: Sequence[Layout], *, released: bool = False) -> None:
        """Store a newer lease and drop the older. The last one stays for ever, to fence."""
        if self.lost:
            raise Fenced
        lease = self._next(released=released)
        stored = await self._roster.ask_quorum(layouts, lambda link: self._put(link, lease))

        async def drop_older(link: Link) -> None:
            names = self._seen[link]
            by_age = sorted(zip(self._ids(names), names, strict=True))
            older = [name for each, name in by_age if each < lease]
            # One that `look` has seen stays for a round, which spares it a probe.
            older = older if released else older[:-1]
            await link.delete(older)
            self._seen[link] = [name for name in self._seen[link] if name not in older]

        await self._roster.ask(stored, drop_older, lambda done: self._roster.quorate(layouts, done))

    async def withdraw(self) -> None:
        """Take back a lease under which nothing was written."""

        async def delete(link: Link) -> None:
            names = self._seen.get(link, ())
            ids = zip(names, self._ids(names), strict=True)
            await link.delete([name for name, lease in ids if lease.nonce in self._nonces])

        await self._roster.ask(self._roster.usable(), delete, lambda _: True)
