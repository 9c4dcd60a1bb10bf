"""Put an object on a quorum of backends, and read ranges of it from the best of them."""

from collections.abc import Awaitable, Callable, Sequence

import trio

from keylessfs.backends import Bytes, Missing
from keylessfs.schemes.base import DecodeError, Rows
from keylessfs.store.codec import TAG_SIZE, Checked, Codec, UserKeys
from keylessfs.store.connection import Connection, is_bulk
from keylessfs.store.errors import Damaged, Unreadable
from keylessfs.store.fanout import Fanout
from keylessfs.store.host import Host
from keylessfs.store.quarantine import Quarantine
from keylessfs.store.records import NONCE_SIZE, Kind, Layout, ObjectId, ObjectRef, padded_size
from keylessfs.store.roster import Roster

Put = Callable[[Connection, int, str, Bytes], Awaitable[None]]
"""As `Link.put_share`."""

FEW = 2
"""Chunks that are cheaper to read one by one than as stripes."""
_MOST_DAMAGED = 1024
_DECODING_COST = 0.005  # seconds by which a parity share must be nearer to be worth using


def _is_as_good(conn: Connection, other: Connection) -> bool:
    near = conn.distance <= 2 * other.distance + _DECODING_COST
    return near and conn.read_last <= other.read_last


class Damage:
    """Objects in which a read met a bad share, for a writer to mend."""

    def __init__(self) -> None:
        self.refs: dict[ObjectRef, None] = {}
        self.reported = trio.Event()

    def report(self, ref: ObjectRef) -> None:
        if len(self.refs) < _MOST_DAMAGED:
            self.refs[ref] = None
            self.reported.set()


class Store:
    def __init__(self, roster: Roster, host: Host, user: UserKeys) -> None:
        self.roster = roster
        self.secret = roster.secret
        self.host = host
        self.user = user
        self.codecs: dict[int, Codec] = {}
        """By layout id, as the newest commit has them."""
        self.following = trio.Lock()
        """Held by a reader from its listing of the commits until it has taken over their shape."""
        self.damage = Damage()
        self.quarantine = Quarantine()
        self._made: dict[tuple[Layout, bytes], Codec] = {}

    def apart(self) -> "Store":
        """The same backends, for objects whose layouts have ids of their own."""
        other = Store(self.roster, self.host, self.user)
        other._made, other.quarantine = self._made, self.quarantine
        return other

    def codec(self, layout: Layout, shared_key: bytes = b"") -> Codec:
        if (layout, shared_key) not in self._made:
            self._made[layout, shared_key] = Codec(self.secret, layout, self.user, shared_key)
        return self._made[layout, shared_key]

    def codec_of(self, ref: ObjectRef) -> Codec:
        try:
            return self.codecs[ref.layout]
        except KeyError:
            raise Unreadable(f"{ref} was stored under a layout that has gone") from None

    def new_id(self, kind: Kind, epoch: int, number: int) -> ObjectId:
        return ObjectId(kind, epoch, number, self.host.random(NONCE_SIZE))

    def new_ref(self, codec: Codec, object_id: ObjectId, length: int) -> ObjectRef:
        key = self.host.random(codec.key_size)
        return ObjectRef(object_id, codec.layout.id, padded_size(length), key)

    def holders(self, codec: Codec, object_id: ObjectId) -> dict[Connection, int]:
        """The share index that each known backend should hold."""
        held = self.roster.holders
        return {held[m]: index for index, m in enumerate(codec.members(object_id)) if m in held}

    async def encode(self, codec: Codec, ref: ObjectRef, payload: Bytes) -> Sequence[Bytes]:
        """In steps, which fit into the moments in which a writing program prepares its next."""
        shares, steps = codec.plan_encoding(ref, payload)
        for number, (step, size) in enumerate(steps):
            if number:
                await trio.lowlevel.checkpoint()
            await self.host.compute(step, size, codec.encoding)
        return shares

    async def put(
        self,
        codec: Codec,
        object_id: ObjectId,
        shares: Sequence[Bytes],
        put: Put = Connection.put_share,
    ) -> set[int]:
        """Store shares on a write quorum at least, and say which members are owed theirs."""
        names, members = codec.names(object_id), codec.members(object_id)

        stored: set[int] = set()

        async def put_share(conn: Connection) -> None:
            member = conn.member
            if member not in members:
                raise Missing("it changed its identity")
            index = members.index(member)
            await put(conn, member, names[index], shares[index])
            stored.add(member)

        bulk = is_bulk(names[0], len(shares[0]))
        await self.roster.ask_quorum([codec.layout], put_share, bulk=bulk)
        return set(members) - stored

    async def read(self, ref: ObjectRef, start: int, end: int) -> Bytes:
        """A verified range of the payload."""
        codec = self.codec_of(ref)
        if not 0 <= start < end <= codec.payload_size(ref.size):
            raise Damaged(f"a pointer reaches outside {ref}")
        data: Bytes | None = await self._read_chunks(ref, start, end)
        if data is None:
            data = await self._read_stripes(ref, start, end)
        self.roster.patience.succeeded("reading")
        return data

    async def _read_chunks(self, ref: ObjectRef, start: int, end: int) -> bytes | None:
        """The cheapest way: each chunk from the one backend that holds it, if that is well."""
        codec = self.codec_of(ref)
        if not (spans := codec.spans(ref, start, end, FEW)):
            return None
        holders, names = self.holders(codec, ref.id), codec.names(ref.id)
        width = codec.row_size(ref.size)
        stripes = {index: stripe for stripe, index, _, _ in spans}
        ranked = self._ranked(codec, holders)
        best = ranked[: codec.threshold]
        if best and best[-1].remote:
            # Whole stripes would take m times the bytes, over the same line.
            best += [x for x in ranked[codec.threshold :] if _is_as_good(x, best[-1])]
        conns = [x for x in best if holders[x] in stripes and not x.slow and x.fault is None]
        if len(conns) < len(spans):
            return None
        calls = Fanout(
            self.roster.nursery,
            lambda x: x.get(names[holders[x]], stripes[holders[x]] * width, width - TAG_SIZE),
        )
        costly = any(conn.remote for conn in ranked[: codec.threshold + 1])
        if not await calls.hedge(conns, len(spans), patient=False, costly=costly):
            return None
        chunks = {holders[conn]: chunk for conn, chunk in calls.answers.items()}
        if any(len(chunk) != width - TAG_SIZE for chunk in chunks.values()):
            return None
        try:
            return b"".join(
                codec.scheme.open_chunk(chunks[index], ref.key, stripe, index)[low:high]
                for stripe, index, low, high in spans
            )
        except DecodeError:
            return None  # the full read finds out who is to blame

    def _ranked(self, codec: Codec, holders: dict[Connection, int]) -> list[Connection]:
        def cost(conn: Connection) -> tuple[bool, bool, bool, bool, float]:
            parity = codec.traits.systematic and holders[conn] >= codec.threshold
            latency = conn.distance + conn.latency / 4
            latency = 2 * latency + _DECODING_COST if parity else latency
            doubtful = conn.slow or not conn.anchors
            return conn.fault is not None, conn.read_last, doubtful, conn.remote, latency

        return sorted(holders, key=cost)

    async def _read_stripes(self, ref: ObjectRef, start: int, end: int) -> Bytes:
        codec = self.codec_of(ref)
        stripe = codec.geometry(ref.size).stripe
        first = start // stripe
        count = (end - 1) // stripe + 1 - first
        holders, names = self.holders(codec, ref.id), codec.names(ref.id)
        width = codec.row_size(ref.size)

        async def fetch(conn: Connection) -> Rows:
            data = await conn.get(names[holders[conn]], first * width, count * width)
            return codec.rows(ref.size, data, count)

        calls = Fanout(self.roster.nursery, fetch)
        spare = self._ranked(codec, holders)
        checked: dict[int, Checked] = {}

        def decode(rows: dict[int, Rows]) -> Bytes | None:
            if codec.traits.cipher and not checked:
                try:
                    # The cipher's own tag vouches for the result, so the shares' need no check.
                    chosen = dict(sorted(rows.items())[: codec.threshold])
                    geometry = codec.geometry(ref.size)
                    return codec.scheme.decode_stripes(chosen, geometry, ref.key, first)
                except DecodeError:
                    pass  # the tags, below, tell which share is to blame
            for index in rows.keys() - checked.keys():
                checked[index] = codec.check(ref, index, rows[index], first)
            return codec.decode(ref, checked, first) if codec.margin(checked) >= 0 else None

        async def fetched(wanted: int) -> bool:
            if await calls.hedge(spare, wanted):
                return True
            retries = self.roster.patience.retries(
                "reading", lambda conns: len(holders.keys() & {*conns, *calls.answers}) >= wanted
            )
            while await retries.wait(calls.failures):
                spare[:] = [x for x in self._ranked(codec, holders) if x not in calls.answers]
                if await calls.hedge(spare, wanted):
                    return True
            return False

        wanted, payload = codec.threshold, None
        while payload is None and await fetched(wanted):
            rows = {holders[conn]: answer for conn, answer in calls.answers.items()}
            wanted = len(rows) + 1
            try:
                payload = await self.host.compute(
                    lambda: decode(rows),  # noqa: B023 - awaited within this turn of the loop
                    count * width * codec.threshold,
                    codec.decoding,
                )
            except DecodeError as error:
                self.quarantine.found_bad(ref)
                raise Damaged(f"{ref} does not decode though its tags are right") from error
        if payload is None:
            answers = calls.answers.items()
            shares = {holders[x]: codec.check(ref, holders[x], rows, first) for x, rows in answers}
            self.quarantine.recheck(ref)
            # Too few answers say nothing against the pack, unless they were wrong, or it is gone.
            gone = sum(isinstance(error, Missing) for error in calls.failures.values())
            wrong = not all(all(share.good) for share in shares.values())
            if wrong or gone > codec.shares - codec.threshold:
                self.quarantine.found_bad(ref)
            return codec.salvage(ref, shares, start, end)
        missing = any(isinstance(error, Missing) for error in calls.failures.values())
        if corrupt := not all(all(share.good) for share in checked.values()):
            self.quarantine.found_bad(ref)
        if missing or corrupt:
            self.quarantine.recheck(ref)
            self.damage.report(ref)
        return memoryview(payload)[start - first * stripe : end - first * stripe]
