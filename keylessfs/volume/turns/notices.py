"""Small signs of life that lie beside the leases: tickets, heartbeats, and the marks of upkeep.

They never decide which commit counts, so one that is forged costs time or room, and no data.
Their names are under secrets of their own, so nothing that lists leases takes them for one.
"""

from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress

import trio

from keylessfs.backends import BackendError
from keylessfs.store.connection import Connection
from keylessfs.store.errors import Damaged
from keylessfs.store.objects import Store
from keylessfs.store.parcels import Listing
from keylessfs.store.records import LEASES, Layout, ObjectId
from keylessfs.store.secret import Secret, derive
from keylessfs.volume.holder import Holder
from keylessfs.volume.lease import parse_holder, seal_holder

_PURPOSES = TICKETS, HEARTBEATS, REPAIRS, DEPARTURES = (
    "tickets",
    "heartbeats",
    "repairs",
    "departures",
)

Names = Mapping[Connection, Sequence[str]]


async def list_notices(store: Store, layout: Layout) -> Names | None:
    """All that lies in the folder of leases, or None if no quorum answers."""
    roster = store.roster
    calls = await roster.ask(
        roster.usable(),
        lambda conn: conn.list(LEASES, bool),
        lambda answers: roster.quorate([layout], answers),
    )
    return dict(calls.answers) if roster.quorate([layout], calls.answers) else None


def is_notice(secret: Secret, name: str) -> bool:
    return any(Secret(derive(x, secret.value)).parse(name) for x in _PURPOSES)


class Notices:
    """Those of one purpose."""

    def __init__(self, store: Store, purpose: str) -> None:
        self._store = store
        self._roster = store.roster
        self._secret = Secret(derive(purpose, store.secret.value))

    def among(self, names: Names) -> Listing:
        return Listing.of(self._secret, names)

    def _name(self, notice: ObjectId, index: int) -> str:
        return self._secret.names(notice, index + 1)[index]

    def _sealed(self, notice: ObjectId, holder: Holder) -> bytes:
        return seal_holder(self._secret, notice, holder, self._store.host.random(12))

    async def post(self, notice: ObjectId, holder: Holder, layout: Layout) -> Listing:
        """Gives where it was sent, for `remove`."""
        conns = {conn: (conn.member or 0) % 256 for conn in self._roster.usable()}

        async def put(conn: Connection) -> None:
            await conn.put(self._name(notice, conns[conn]), self._sealed(notice, holder))

        await self._roster.ask(conns, put, lambda done: self._roster.quorate([layout], done))
        return Listing(list(conns), {notice: conns})

    async def mark(self, notice: ObjectId, layout: Layout) -> Listing:
        """Store one whose name says it all, for a command that must also work with no quorum.

        Gives where it was sent. Those count as answering that took it, or that serve only reads.
        """
        roster, stored = self._roster, set[Connection]()
        members = {conn: conn.member or 0 for conn in roster.usable()}
        sent = {notice: {conn: member % 256 for conn, member in members.items()}}

        async def put(conn: Connection) -> None:
            name = self._name(notice, members[conn] % 256)
            await conn.put_share(members[conn], name, self._sealed(notice, Holder("", 0)))
            stored.add(conn)

        # Twice, since one that answers reads again may only have stalled.
        for _ in range(2):
            rest = [conn for conn in members if conn.usable and conn not in stored]
            await roster.ask(rest, put, lambda _: roster.quorate([layout], stored))
            await roster.keep_reading(rest)
            if roster.quorate([layout], stored):
                return Listing(list(stored), sent)
        return Listing([x for x in members if x in stored or (x in rest and x.usable)], sent)

    async def remove(self, notices: Listing) -> None:
        names: dict[Connection, list[str]] = {}
        for notice, held in notices.objects.items():
            for conn, index in held.items():
                names.setdefault(conn, []).append(self._name(notice, index))
        conns = [conn for conn in names if conn.usable]
        await self._roster.ask(conns, lambda x: x.delete(names[x]), lambda done: bool(done))

    async def read(self, notice: ObjectId, listing: Listing) -> Holder | None:
        for conn, index in listing.objects[notice].items():
            with suppress(BackendError, Damaged):  # another copy will do, or it has just gone
                stored = await conn.get(self._name(notice, index), 0, 4096)
                return parse_holder(self._secret, notice, stored)
        return None


class Stillness:
    """How long a sign of life has stayed the same, by this machine's clock and no other."""

    def __init__(self) -> None:
        self._sign: Hashable = None
        self._since = trio.current_time()

    def observe(self, sign: Hashable) -> float:
        if sign != self._sign:
            self._sign, self._since = sign, trio.current_time()
        return trio.current_time() - self._since

    def reset(self) -> None:
        """While the backends are out of reach, silence proves nothing."""
        self._sign = object()
