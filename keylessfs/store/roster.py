"""The volume's backends: which are well, when they come back, and whether they make a quorum."""

import logging
from collections.abc import Awaitable, Callable, Collection, Iterable, Mapping, Sequence, Set
from typing import TypeVar

import trio

from keylessfs.backends import BackendError, Full, Missing
from keylessfs.schemes.quorum import least_quorum, write_quorum
from keylessfs.store.anchor import Anchor
from keylessfs.store.connection import Connection
from keylessfs.store.discovery import find_anchors, record, table
from keylessfs.store.errors import NoRoom, TooNew, Unavailable
from keylessfs.store.fanout import Fanout
from keylessfs.store.line import Line
from keylessfs.store.membership import Membership
from keylessfs.store.patience import Patience
from keylessfs.store.records import FOLDERS, Layout
from keylessfs.store.secret import Secret

T = TypeVar("T")
log = logging.getLogger(__name__)

_MEND = "Mend those causes. If a backend is lost or has been emptied, run `keylessfs fsck`."
_FIRST_PROBE, _LAST_PROBE = 0.25, 15.0
_ROOM_TO_SHRINK = "16 MiB and 24 inodes"
_PROBE_WHILE_WAITING = 1.0


class Roster:
    def __init__(
        self,
        nursery: trio.Nursery,
        secret: Secret,
        conns: Iterable[Connection],
        quorum: int | None,
        line: Line | None = None,
    ) -> None:
        self.nursery = nursery
        self.secret = secret
        self.conns: list[Connection] = []
        self.membership = Membership(self.conns)
        self.line = line or Line()
        self.patience = Patience(self.conns)
        self.writing = False
        self.patient = False
        """Whether a write waits for every backend that is well, and not just for a quorum."""
        self.returned = trio.Event()
        """Set, and replaced, whenever a backend becomes usable."""
        self._quorum = quorum
        self._watches: dict[Connection, trio.CancelScope] = {}
        for conn in conns:
            self._start_watching(conn)
        self._assign()

    @property
    def holders(self) -> Mapping[int, Connection]:
        return self.membership.holders

    @property
    def has_remote(self) -> bool:
        return any(conn.remote for conn in self.conns)

    @property
    def places(self) -> Mapping[int, str]:
        return self.membership.places

    def add(self, conn: Connection) -> None:
        self._start_watching(conn)
        self._assign()

    def _start_watching(self, conn: Connection) -> None:
        self.conns.append(conn)
        conn.share(self.line)
        self._watches[conn] = scope = trio.CancelScope()
        self.nursery.start_soon(self._watch, conn, scope)

    def remove(self, conn: Connection) -> None:
        self.release(conn)
        conn.backend.close()

    def release(self, conn: Connection) -> None:
        """As `remove`, but closing the backend is left to the caller."""
        self.conns.remove(conn)
        if conn.route:
            conn.route.close()
        conn.share(Line())
        self._watches.pop(conn).cancel()
        self.membership.forget(conn)
        self._assign()

    def enrol(
        self, layouts: Sequence[Layout], places: Mapping[int, str], floors: Mapping[int, bytes]
    ) -> None:
        self.membership.enrol(layouts, places, floors)
        self._wake_watches()

    def leave_out(self, barred: Mapping[int, Set[str]]) -> bool:
        """As `Membership.barred`. Gives whether that is news."""
        if news := barred != self.membership.barred:
            self.membership.barred = barred
            self._assign()
        return news

    def suspect(self, conn: Connection, member: int) -> None:
        self.membership.suspect(conn, member)
        self._wake_watches()

    async def admit(self, conn: Connection, member: int, generation: bytes) -> None:
        """Let a place that the user has named be given a member's shares, and then its anchor."""
        record(conn, await find_anchors(conn), self.secret)
        self.membership.admit(conn, member, generation)

    async def put_anchor(self, conn: Connection, anchor: Anchor) -> None:
        stored = anchor.stored(self.secret)
        await self.prepare(conn)
        await conn.put_verified(anchor.member, anchor.name, stored)
        conn.anchors[anchor.generation] = anchor
        conn.stored = {**(conn.stored or {}), anchor.name: stored}
        self._assign()

    def _assign(self) -> None:
        self.membership.assign()
        self._wake_watches()

    def _wake_watches(self) -> None:
        for conn in self.conns:
            if not conn.usable:
                conn.suspected.set()

    def label(self, member: int) -> str:
        place = self.places.get(member, f"member {member}")
        conn = self.holders.get(member) or next((x for x in self.conns if x.url == place), None)
        return conn.name if conn else place

    def usable(self, members: Iterable[int] | None = None) -> list[Connection]:
        held = (self.holders.get(member) for member in (members or sorted(self.holders)))
        return [conn for conn in held if conn and conn.usable]

    def roll_call(self) -> Callable[[], bool]:
        """Gives what tells whether every member has been there, without a failure, since now.

        Only then is what could not be read lost. By the end of a read, one that failed may be back.
        """
        before = {conn: conn.failures for conn in self.usable()}

        def heard_all() -> bool:
            steady = [conn for conn in self.usable() if before.get(conn) == conn.failures]
            return len(steady) >= len(self.places)

        return heard_all

    def quorum(self, layout: Layout) -> int:
        count = len(layout.members)
        if self._quorum is None:
            return write_quorum(count, layout.threshold)
        return min(count, max(self._quorum, least_quorum(count, layout.threshold)))

    def quorate(self, layouts: Iterable[Layout], conns: Iterable[Connection]) -> bool:
        return self.is_quorum(layouts, {conn.member for conn in conns})

    def is_quorum(self, layouts: Iterable[Layout], members: Set[int | None]) -> bool:
        return all(len(members & set(x.members)) >= self.quorum(x) for x in layouts)

    async def ask(
        self,
        conns: Iterable[Connection],
        request: Callable[[Connection], Awaitable[T]],
        enough: Callable[[Mapping[Connection, T]], bool] = lambda _: False,
    ) -> Fanout[T]:
        calls = Fanout(self.nursery, request)
        await calls.gather(conns, lambda: enough(calls.answers))
        return calls

    async def ask_enough(
        self,
        conns: Collection[Connection],
        request: Callable[[Connection], Awaitable[T]],
        fewest: int,
        enough: Callable[[Mapping[Connection, T]], bool] = lambda _: False,
    ) -> Fanout[T]:
        """Ask those that are not set aside, and wait out an outage that leaves under `fewest`."""
        calls = await self.ask([x for x in conns if x.fault is None], request, enough)
        retries = self.patience.retries("reading", lambda able: len({*able} & {*conns}) >= fewest)
        while len(calls.answers) < fewest and not calls.pending:
            if not await retries.wait(calls.failures):
                break
            calls = await self.ask([x for x in conns if x.fault is None], request, enough)
        return calls

    @property
    def threshold(self) -> int:
        """The most backends that reading takes, going by their anchors."""
        anchors = (anchor for conn in self.conns for anchor in conn.anchors.values())
        return max((anchor.layout.threshold for anchor in anchors), default=0)

    async def run(
        self, conns: Iterable[Connection], work: Callable[[Connection], Awaitable[None]]
    ) -> list[Connection]:
        """Long work on each backend, which ends with its caller. Gives those where it went well."""
        done = []

        async def one(conn: Connection) -> None:
            try:
                await work(conn)
            except BackendError as error:
                log.warning("backend %s: %s", conn.name, error)
            else:
                done.append(conn)

        async with trio.open_nursery() as nursery:
            for conn in conns:
                nursery.start_soon(one, conn)
        return done

    async def ask_quorum(
        self,
        layouts: Sequence[Layout],
        request: Callable[[Connection], Awaitable[T]],
        *,
        bulk: bool = False,
    ) -> dict[Connection, T]:
        """Ask every member of these layouts, and fail unless a write quorum of each answers."""
        members = sorted({member for layout in layouts for member in layout.members})
        # By the member that each was when asked: disks may trade places before all have answered.
        answered: dict[int | None, Connection] = {}

        async def ask(conn: Connection) -> T:
            member = conn.member
            if conn.doubt:
                raise Missing(conn.doubt)
            answer = await request(conn)
            answered[member] = conn
            return answer

        calls = Fanout(self.nursery, ask, max(map(self.quorum, layouts)))

        def done() -> bool:
            return not self.patient and self.is_quorum(layouts, answered.keys())

        def suffices(conns: Collection[Connection]) -> bool:
            able = {conn.member for conn in conns if conn.doubt is None}
            return self.is_quorum(layouts, able | answered.keys())

        async def ask_the_rest() -> None:
            rest = [x for x in self.usable(members) if x.member not in answered]
            await calls.gather(rest, done, bulk=bulk)

        prompt = [x for x in self.usable(members) if self.patient or not x.swamped]
        await calls.gather(prompt, done, bulk=bulk)
        if not self.is_quorum(layouts, answered.keys()):
            retries = self.patience.retries("writing", suffices)
            if not await retries.wait(calls.failures):
                await self.revive()
            await ask_the_rest()
            while not suffices(()) and await retries.wait(calls.failures):
                await ask_the_rest()
        for layout in layouts:
            if not self.is_quorum([layout], answered.keys()):
                raise self.shortfall(layout, calls.answers, calls.failures)
        self.patience.succeeded("writing")
        return dict(calls.answers)

    def shortfall(
        self,
        layout: Layout,
        good: Iterable[Connection],
        failures: Mapping[Connection, BackendError],
    ) -> Unavailable:
        able = [conn for conn in good if conn.member in layout.members]
        rows = table([(x, str(failures.get(x, x.state))) for x in self.conns if x not in good])
        full = [
            conn.name
            for conn in self.usable(layout.members)
            if conn not in able
            and (isinstance(failures[conn], Full) if conn in failures else conn.full)
        ]
        lacking = self.quorum(layout) - len(able)
        no_room = len(full) >= lacking and bool(full)
        which = "each" if len(full) == lacking else f"{lacking}"
        make_room = (
            f"Free {_ROOM_TO_SHRINK} on {which} of {', '.join(full)}, but delete none of the "
            "volume's own files there. Then delete files or snapshots in the volume, and run "
            "`keylessfs gc`."
        )
        return (NoRoom if no_room else Unavailable)(
            f"{len(able)} of {len(layout.members)} backends take writes, and "
            f"{self.quorum(layout)} are needed{rows}{self.unlisted(layout)}\n"
            + (make_room if no_room else _MEND)
        )

    def unlisted(self, layout: Layout) -> str:
        """Lines for the members that the config seems not to know of."""
        listed = {conn.url for conn in self.conns}
        absent = (self.places.get(x) for x in layout.members if not self.usable([x]))
        return "".join(f"\n  {x} is not in the config" for x in absent if x and x not in listed)

    async def revive(self) -> None:
        """Probe at once every backend that is set aside."""
        await self.ask([conn for conn in self.conns if not conn.usable], self.probe)

    async def keep_reading(self, conns: Iterable[Connection]) -> None:
        """One of these that has only refused a write, as read-only media do, still serves reads."""
        refused = [conn for conn in conns if conn.fault and not conn.away]
        await self.ask(refused, lambda conn: self.probe(conn, was_away=False))

    async def prepare(self, conn: Connection) -> None:
        await conn.call(lambda: conn.backend.prepare(FOLDERS))

    async def probe(self, conn: Connection, *, was_away: bool = True) -> None:
        # What answers now may be another disk than before, so it proves itself anew.
        found = await find_anchors(conn)
        before = self.usable()
        try:
            record(conn, found, self.secret)
        except TooNew as error:
            self._assign()
            conn.doubt = str(error)
        else:
            self._assign()
        if self.writing and conn.doubt is None:
            try:
                await self.prepare(conn)
            except (Full, Missing):
                conn.full = True  # the folders that it has still serve
        conn.fault = None
        # Two disks that have traded places count again only once both have been seen.
        if any(each not in before for each in self.usable()):
            if was_away:
                log.info("backend %s is back", conn.name)
            self.patience.backend_returned()
            self.returned.set()
            self.returned = trio.Event()

    async def _watch(self, conn: Connection, scope: trio.CancelScope) -> None:
        delay = _FIRST_PROBE
        with scope:
            while True:
                if conn.usable:
                    since = trio.current_time()
                    conn.suspected = trio.Event()
                    await conn.suspected.wait()
                    if trio.current_time() - since > _LAST_PROBE:
                        delay = _FIRST_PROBE  # one that fails again at once keeps its backoff
                waiting = conn.away and self.patience.waiting
                with trio.move_on_after(min(delay, _PROBE_WHILE_WAITING) if waiting else delay):
                    await self.patience.needed.wait()
                delay = min(2 * delay, _LAST_PROBE)
                try:
                    await self.probe(conn)
                except BackendError as error:
                    conn.set_aside(error)
