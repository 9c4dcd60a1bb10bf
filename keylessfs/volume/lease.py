"""The writer's lease. Its epoch fences every earlier writer, whatever the clocks say."""

import logging
from collections.abc import Awaitable, Callable, Iterable, Sequence

import msgspec
import trio
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from keylessfs.backends import Bytes, Missing
from keylessfs.store.connection import Connection
from keylessfs.store.errors import Damaged, Unavailable
from keylessfs.store.objects import Put, Store
from keylessfs.store.parcels import Listing, list_folder
from keylessfs.store.records import (
    COMMITS,
    LEASES,
    NONCE_SIZE,
    Kind,
    Layout,
    ObjectId,
    decode,
    encode,
)
from keylessfs.store.secret import Secret, pack_id
from keylessfs.volume.errors import Fenced
from keylessfs.volume.holder import Holder, Process

log = logging.getLogger(__name__)

RENEWAL = 15 * 60
DURATION = 35 * 60
TURN_RENEWAL = 8
TURN = 30
"""A turn's lease is passed by one who has seen it go unrenewed for this many seconds."""
_FOR_A_RIVAL_TO_WITHDRAW = 5.0
_SIZE = 1024
_NONCE = 12
_WROTE = 1 << 62
_OWN = 8  # bytes of a lease's random part that a copy keeps, so that its holder knows it


def next_epoch(after: int, random: bytes) -> int:
    """A count, and below it 32 random bits, so that two who start at once still differ."""
    return ((after >> 32) + 1) << 32 | int.from_bytes(random[:4])


def is_released(lease: ObjectId) -> bool:
    return lease.number % 2 == 1


def last_commit_under(lease: ObjectId) -> int:
    """The number of the last commit that a lease's holder had acknowledged when it left, or 0."""
    return max(0, lease.number - _WROTE) // 2


def _name(secret: Secret, lease: ObjectId, member: int | None) -> str:
    # Any index will do that differs between backends, so that the names differ too.
    return secret.names(lease, (member or 0) % 256 + 1)[-1]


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

    async def read(conn: Connection) -> Holder | None:
        stored = await conn.get(store.secret.names(lease, copies[conn] + 1)[-1], 0, 2 * _SIZE)
        try:
            return parse_holder(store.secret, lease, stored)
        except Damaged:
            return None

    calls = await store.roster.ask(copies, read, lambda answers: any(answers.values()))
    return next(filter(None, calls.answers.values()), None)


async def copy_lease(store: Store, conn: Connection, layout: Layout, head: ObjectId) -> None:
    """Give a refilled backend the newest lease, without which it would tell a fenced writer that
    nobody has taken over. For one who does not hold the lease."""
    roster, host = store.roster, store.host
    leases = await list_folder(roster, LEASES, len(roster.conns))
    witnesses = {x for x in leases.answered if x.usable and x.member in layout.members} - {conn}
    for lease in sorted(leases.objects, reverse=True):
        aware = {
            x for each, held in leases.objects.items() if each.epoch >= lease.epoch for x in held
        }
        if conn in aware:
            return
        # One who died while taking the lease was no writer, and must not be made to look like one.
        if lease.epoch <= head.epoch or len(witnesses - aware) <= len(
            layout.members
        ) - roster.quorum(layout):
            holder = await read_holder(store, Listing([], {lease: leases.objects[lease]}))
            nonce = lease.nonce[:_OWN] + host.random(NONCE_SIZE - _OWN)
            copy = msgspec.structs.replace(lease, nonce=nonce)
            sealed = seal_holder(store.secret, copy, holder or Holder("", 0), host.random(_NONCE))
            await conn.put_share(conn.member or 0, _name(store.secret, copy, conn.member), sealed)
            return


class Lease:
    def __init__(self, store: Store, process: Process, epoch: int, *, turn: bool = False) -> None:
        self.epoch = epoch
        self.turn = turn
        self.renewal = TURN_RENEWAL if turn else RENEWAL
        self.announced = store.host.now()
        """When it was last stored, by the wall clock."""
        self.lost = False
        self.last_commit = 0
        """The number of the last commit that was acknowledged under it."""
        self.listed: dict[Connection, Sequence[str]] = {}
        """What each backend showed at the last `look`, with the notices beside the leases."""
        self._store = store
        self._roster = store.roster
        self._holder = msgspec.structs.replace(process.describe(), turn=turn)
        self._keeping = trio.Lock()
        self._number = 0
        self._seen: dict[Connection, Sequence[str]] = {}
        self._nonces: set[bytes] = set()
        self._stored: dict[str, bytes] = {}

    def _next(self, *, released: bool) -> ObjectId:
        self._number += 2
        if released and self.last_commit:
            self._number = _WROTE + 2 * self.last_commit
        self._current = self._store.new_id(Kind.LEASE, self.epoch, self._number + released)
        self._nonces.add(self._current.nonce[:_OWN])
        self._stored = {}
        return self._current

    async def _put(self, conn: Connection) -> None:
        host, secret, lease = self._store.host, self._store.secret, self._current
        name = _name(secret, lease, conn.member)
        if name not in self._stored:  # a retry must not give one name a second content
            until = host.now() + (TURN if self.turn else DURATION) * 1_000_000_000
            holder = msgspec.structs.replace(self._holder, until=until)
            self._stored[name] = seal_holder(secret, lease, holder, host.random(_NONCE))
        await conn.put(name, self._stored[name])
        self._seen[conn] = [*self._seen.get(conn, ()), name]

    async def announce(self, layouts: Sequence[Layout]) -> list[Connection]:
        """Store the lease wherever possible, and say where. The caller judges if that suffices."""
        self._next(released=False)
        calls = await self._roster.ask(
            self._roster.usable(),
            self._put,
            lambda answers: self._roster.quorate(layouts, answers),
        )
        return list(calls.answers)

    async def look(self, conn: Connection) -> Sequence[str]:
        """A backend's leases. They count only if this one or a later is among them.

        That shows whose disk answered. And a backend that was away, or has lost its leases, must
        have this one before it counts, or it would let an earlier writer go on.
        """
        member = conn.member

        async def listed() -> Sequence[str] | None:
            everything = await conn.list(LEASES, bool)
            names = self._seen[conn] = list(filter(self._store.secret.parse, everything))
            self.listed[conn] = everything
            shown = any(self._is_ours(name, member) for name in names)
            return names if shown or self.outranked(names) else None

        if (names := await listed()) is None:
            # This may be another disk. Or a later writer has moved the volume away from here.
            await self._roster.probe(conn)
            if not conn.usable or conn.member != member:
                raise Missing("it changed its identity" if conn.usable else conn.state)
            await self._put(conn)
            if (names := await listed()) is None:
                raise Missing("it does not list the lease that it has just been given")
        return names

    def _is_ours(self, name: str, member: int | None) -> bool:
        found = self._store.secret.parse(name)
        return bool(
            found and found[0].nonce[:_OWN] in self._nonces and found[1] == (member or 0) % 256
        )

    def _rivals(self, names: Iterable[str]) -> list[ObjectId]:
        later = (lease for lease in self._ids(names) if lease.epoch >= self.epoch)
        return [lease for lease in later if lease.nonce[:_OWN] not in self._nonces]

    def outranked(self, names: Iterable[str]) -> bool:
        return bool(self._rivals(names))

    def handed_back(self, conn: Connection) -> dict[str, ObjectId]:
        """The leases of earlier writers that name a last commit, and that a backend has shown."""
        names = self._seen.get(conn, ())
        found = zip(names, self._ids(names), strict=True)
        return {name: x for name, x in found if x.epoch < self.epoch and last_commit_under(x)}

    def forget(self, conn: Connection, deleted: Sequence[str]) -> None:
        self._seen[conn] = [name for name in self._seen.get(conn, ()) if name not in deleted]

    def _ids(self, names: Iterable[str]) -> list[ObjectId]:
        return [parsed[0] for parsed in map(self._store.secret.parse, names) if parsed]

    async def check(self, layouts: Sequence[Layout]) -> None:
        """Prove that all stored before now will be seen by any later writer."""
        if self.lost:
            raise Fenced(turn=self.turn)
        # Two may reach for a free turn at once, and the later one then takes its lease back.
        deadline = trio.current_time() + _FOR_A_RIVAL_TO_WITHDRAW * self.turn
        while await self._is_contested(layouts) and not self.lost:
            self.lost = trio.current_time() >= deadline
            if not self.lost:
                await trio.sleep(0.1)
        if self.lost:
            raise Fenced(turn=self.turn)

    async def _is_contested(self, layouts: Sequence[Layout]) -> bool:
        rivals: dict[int | None, list[ObjectId]] = {}

        async def look(conn: Connection) -> None:
            member = conn.member
            rivals[member] = self._rivals(await self.look(conn))

        try:
            await self._roster.ask_quorum(layouts, look)
        except Unavailable:
            if not any(rivals.values()):
                raise
        if not (seen := [lease for leases in rivals.values() for lease in leases]):
            return False
        free = {member for member, leases in rivals.items() if not leases}
        contested = not all(self._rules_out_a_rival(layout, free) for layout in layouts)
        if (self.turn or not contested) and await self._has_written(seen):
            self.lost = True
        return contested

    async def _has_written(self, rivals: list[ObjectId]) -> bool:
        """However few backends show a later lease, its holder was a writer if it left a commit."""
        if any(map(is_released, rivals)):
            return True
        commits = await list_folder(self._roster, COMMITS, len(self._roster.usable()))
        return any(commit.epoch > self.epoch for commit in commits.objects)

    async def store_and_check(
        self, layouts: Sequence[Layout], store: Callable[[Put], Awaitable[None]]
    ) -> None:
        """Have one object stored, then `check`: in one call to each backend, if all are well.

        A backend that shows no later lease after taking its share had the share before any such
        lease. If that is true of every member, a later writer finds the object on its whole
        quorum. Of a mere quorum it would prove too little, so anything less is checked anew.
        """
        members = layouts[0].members
        prompt = [conn for conn in self._roster.usable(members) if not conn.slow]
        together = len(layouts) == 1 and len(prompt) == len(members)
        clear: set[int | None] = set()

        async def put(conn: Connection, member: int, name: str, share: Bytes) -> None:
            def is_ours(each: str) -> bool:
                return self._is_ours(each, member)

            listed = await conn.put_then_list(member, name, share, LEASES, is_ours)
            names = [each for each in listed if self._store.secret.parse(each)]
            if any(map(is_ours, names)) and not self.outranked(names):
                self._seen[conn] = names
                clear.add(member)

        await store(put if together else Connection.put_share)
        if self.lost or not clear.issuperset(members):
            await self.check(layouts)

    def _rules_out_a_rival(self, layout: Layout, free: set[int | None]) -> bool:
        """One who died while taking the lease leaves it on a few backends, and is no writer.

        Absence carries no tag, so more must lack that lease than could have lost it.
        """
        count = len(free.intersection(layout.members))
        spare = len(layout.members) - layout.threshold
        return count >= self._roster.quorum(layout) and count > spare

    async def keep(self, layouts: Sequence[Layout]) -> None:
        """Renew it, unless another writer has taken over."""
        async with self._keeping:
            began = self._store.host.now()
            await self.check(layouts)
            await self.renew(layouts)
            self.announced = began

    async def renew(self, layouts: Sequence[Layout], *, released: bool = False) -> None:
        """Store a newer lease and drop the older. The last one stays for ever, to fence."""
        if self.lost:
            raise Fenced(turn=self.turn)
        lease = self._next(released=released)
        stored = await self._roster.ask_quorum(layouts, self._put)

        async def drop_older(conn: Connection) -> None:
            names, evidence = self._seen[conn], self.handed_back(conn)
            found = zip(names, self._ids(names), strict=True)
            older = [name for name, each in found if each < lease and name not in evidence]
            await conn.delete(older)
            self.forget(conn, older)

        await self._roster.ask(stored, drop_older, lambda done: self._roster.quorate(layouts, done))

    async def withdraw(self) -> None:
        """Take back a lease under which nothing was written."""

        async def delete(conn: Connection) -> None:
            names = self._seen.get(conn, ())
            ids = zip(names, self._ids(names), strict=True)
            await conn.delete([name for name, lease in ids if lease.nonce[:_OWN] in self._nonces])

        # Also where the commit has since cast doubt on a backend, or it would hold up the next.
        answering = [conn for conn in self._roster.conns if conn in self._seen and not conn.fault]
        await self._roster.ask(answering, delete, lambda _: True)
