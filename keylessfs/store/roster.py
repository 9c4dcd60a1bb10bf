"""The volume's backends: which are well, when they come back, and whether they make a quorum."""

import logging
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence, Set
from typing import TypeVar

import trio

from keylessfs.backends import BackendError, Full, Missing
from keylessfs.schemes.quorum import write_quorum
from keylessfs.store.anchor import Anchor
from keylessfs.store.calls import Calls
from keylessfs.store.discovery import find_anchors, record, table
from keylessfs.store.errors import NoRoom, TooNew, Unavailable
from keylessfs.store.link import Link
from keylessfs.store.membership import Membership
from keylessfs.store.records import FOLDERS, Layout
from keylessfs.store.secret import Secret

T = TypeVar("T")
log = logging.getLogger(__name__)

_FIRST_PROBE, _LAST_PROBE = 0.25, 15.0


class Roster:
    def __init__(
        self, nursery: trio.Nursery, secret: Secret, links: Iterable[Link], quorum: int | None
    ) -> None:
        self.nursery = nursery
        self.secret = secret
        self.links: list[Link] = []
        self.membership = Membership(self.links)
        self.writing = False
        self.patient = False
        """Whether a write waits for every backend that is well, and not just for a quorum."""
        self.returned = trio.Event()
        """Set, and replaced, whenever a backend becomes usable."""
        self._quorum = quorum
        self._watches: dict[Link, trio.CancelScope] = {}
        for link in links:
            self._start_watching(link)
        self._assign()

    @property
    def holders(self) -> Mapping[int, Link]:
        return self.membership.holders

    @property
    def places(self) -> Mapping[int, str]:
        return self.membership.places

    def add(self, link: Link) -> None:
        self._start_watching(link)
        self._assign()

    def _start_watching(self, link: Link) -> None:
        self.links.append(link)
        self._watches[link] = scope = trio.CancelScope()
        self.nursery.start_soon(self._watch, link, scope)

    def remove(self, link: Link) -> None:
        self.release(link)
        link.backend.close()

    def release(self, link: Link) -> None:
        """As `remove`, but closing the backend is left to the caller."""
        self.links.remove(link)
        self._watches.pop(link).cancel()
        self.membership.forget(link)
        self._assign()

    def enrol(
        self, layouts: Sequence[Layout], places: Mapping[int, str], floors: Mapping[int, bytes]
    ) -> None:
        self.membership.enrol(layouts, places, floors)
        self._wake_watches()

    def suspect(self, link: Link, member: int) -> None:
        self.membership.suspect(link, member)
        self._wake_watches()

    async def admit(self, link: Link, member: int, generation: bytes) -> None:
        """Let a place that the user has named be given a member's shares, and then its anchor."""
        record(link, await find_anchors(link), self.secret)
        self.membership.admit(link, member, generation)

    async def put_anchor(self, link: Link, anchor: Anchor) -> None:
        stored = anchor.stored(self.secret)
        await self.prepare(link)
        await link.put_verified(anchor.member, anchor.name, stored)
        link.anchors[anchor.generation] = anchor
        link.stored = {**(link.stored or {}), anchor.name: stored}
        self._assign()

    def _assign(self) -> None:
        self.membership.assign()
        self._wake_watches()

    def _wake_watches(self) -> None:
        for link in self.links:
            if not link.usable:
                link.suspected.set()

    def label(self, member: int) -> str:
        place = self.places.get(member, f"member {member}")
        link = self.holders.get(member) or next((x for x in self.links if x.url == place), None)
        return link.name if link else place

    def usable(self, members: Iterable[int] | None = None) -> list[Link]:
        held = (self.holders.get(member) for member in (members or sorted(self.holders)))
        return [link for link in held if link and link.usable]

    def quorum(self, layout: Layout) -> int:
        count = len(layout.members)
        if self._quorum is None:
            return write_quorum(count, layout.threshold)
        return min(count, max(self._quorum, layout.threshold, count // 2 + 1))

    def quorate(self, layouts: Iterable[Layout], links: Iterable[Link]) -> bool:
        return self.is_quorum(layouts, {link.member for link in links})

    def is_quorum(self, layouts: Iterable[Layout], members: Set[int | None]) -> bool:
        return all(len(members & set(x.members)) >= self.quorum(x) for x in layouts)

    async def ask(
        self,
        links: Iterable[Link],
        request: Callable[[Link], Awaitable[T]],
        enough: Callable[[Mapping[Link, T]], bool] = lambda _: False,
    ) -> Calls[T]:
        calls = Calls(self.nursery, request)
        await calls.gather(links, lambda: enough(calls.answers))
        return calls

    async def run(
        self, links: Iterable[Link], work: Callable[[Link], Awaitable[None]]
    ) -> list[Link]:
        """Long work on each backend, which ends with its caller. Gives those where it went well."""
        done = []

        async def one(link: Link) -> None:
            try:
                await work(link)
            except BackendError as error:
                log.warning("backend %s: %s", link.name, error)
            else:
                done.append(link)

        async with trio.open_nursery() as nursery:
            for link in links:
                nursery.start_soon(one, link)
        return done

    async def ask_quorum(
        self, layouts: Sequence[Layout], request: Callable[[Link], Awaitable[T]]
    ) -> dict[Link, T]:
        """Ask every member of these layouts, and fail unless a write quorum of each answers."""
        members = sorted({member for layout in layouts for member in layout.members})
        # By the member that each was when asked: disks may trade places before all have answered.
        answered: dict[int | None, Link] = {}

        async def ask(link: Link) -> T:
            member = link.member
            if link.doubt:
                raise Missing(link.doubt)
            answer = await request(link)
            answered[member] = link
            return answer

        calls = Calls(self.nursery, ask, max(map(self.quorum, layouts)))

        def done() -> bool:
            return not self.patient and self.is_quorum(layouts, answered.keys())

        await calls.gather([x for x in self.usable(members) if self.patient or not x.swamped], done)
        if not self.is_quorum(layouts, answered.keys()):
            await self.revive()
            await calls.gather([x for x in self.usable(members) if x.member not in answered], done)
        for layout in layouts:
            if not self.is_quorum([layout], answered.keys()):
                raise self.shortfall(layout, calls.answers, calls.failures)
        return dict(calls.answers)

    def shortfall(
        self, layout: Layout, good: Iterable[Link], failures: Mapping[Link, BackendError]
    ) -> Unavailable:
        able = [link for link in good if link.member in layout.members]
        rows = table([(x, str(failures.get(x, x.state))) for x in self.links if x not in good])
        full = sum(isinstance(error, Full) for error in failures.values())
        no_room = len(able) + full >= self.quorum(layout)
        return (NoRoom if no_room else Unavailable)(
            f"{len(able)} of {len(layout.members)} backends take writes, and "
            f"{self.quorum(layout)} are needed{rows}{self.unlisted(layout)}\n"
            + ("Make room on them." if no_room else "Reconnect them, or run `keylessfs fsck`.")
        )

    def unlisted(self, layout: Layout) -> str:
        """Lines for the members that the config seems not to know of."""
        listed = {link.url for link in self.links}
        absent = (self.places.get(x) for x in layout.members if not self.usable([x]))
        return "".join(f"\n  {x} is not in the config" for x in absent if x and x not in listed)

    async def revive(self) -> None:
        """Probe at once every backend that is set aside."""
        await self.ask([link for link in self.links if not link.usable], self.probe)

    async def prepare(self, link: Link) -> None:
        await link.call(lambda: link.backend.prepare(FOLDERS))

    async def probe(self, link: Link) -> None:
        # What answers now may be another disk than before, so it proves itself anew.
        found = await find_anchors(link)
        before = self.usable()
        try:
            record(link, found, self.secret)
        except TooNew as error:
            self._assign()
            link.doubt = str(error)
        else:
            self._assign()
        if self.writing and link.doubt is None:
            try:
                await self.prepare(link)
            except (Full, Missing):
                link.full = True  # the folders that it has still serve
        link.fault = None
        # Two disks that have traded places count again only once both have been seen.
        if any(each not in before for each in self.usable()):
            log.info("backend %s is back", link.name)
            self.returned.set()
            self.returned = trio.Event()

    async def _watch(self, link: Link, scope: trio.CancelScope) -> None:
        delay = _FIRST_PROBE
        with scope:
            while True:
                if link.usable:
                    since = trio.current_time()
                    link.suspected = trio.Event()
                    await link.suspected.wait()
                    if trio.current_time() - since > _LAST_PROBE:
                        delay = _FIRST_PROBE  # one that fails again at once keeps its backoff
                await trio.sleep(delay)
                delay = min(2 * delay, _LAST_PROBE)
                try:
                    await self.probe(link)
                except BackendError as error:
                    link.set_aside(str(error))
