"""Which backend is which member of the volume, which are well, and when they come back."""

import logging
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from typing import TypeVar

import trio

from keylessfs.backends import BackendError, Full, Missing
from keylessfs.schemes.quorum import write_quorum
from keylessfs.store.calls import Calls
from keylessfs.store.discovery import BAD_ANCHOR, find_anchors, identify, table
from keylessfs.store.errors import NoRoom, TooNew, Unavailable
from keylessfs.store.link import Link
from keylessfs.store.records import FOLDERS, Layout
from keylessfs.store.secret import Secret

T = TypeVar("T")
log = logging.getLogger(__name__)

RETIRED = "no longer part of the volume: remove it from the config"
OUTDATED = "was replaced, or restored from before a refresh"
_COPY = "is a copy of"
_FIRST_PROBE, _LAST_PROBE = 0.25, 15.0


class Roster:
    def __init__(
        self, nursery: trio.Nursery, secret: Secret, links: Iterable[Link], quorum: int | None
    ) -> None:
        self.nursery = nursery
        self.secret = secret
        self.links: list[Link] = []
        self.holders: dict[int, Link] = {}
        self.places: Mapping[int, str] = {}
        """Where each member was put, as far as the volume knows. Only a hint."""
        self.writing = False
        self.patient = False
        """Whether a write waits for every backend that is well, and not just for a quorum."""
        self.returned = trio.Event()
        """Set, and replaced, whenever a backend becomes usable."""
        self._quorum = quorum
        self._floors: Mapping[int, bytes] = {}
        self._evidence: dict[Link, int] = {}
        self._watches: dict[Link, trio.CancelScope] = {}
        for link in links:
            self.add(link)

    def add(self, link: Link) -> None:
        self.links.append(link)
        self._watches[link] = scope = trio.CancelScope()
        self.nursery.start_soon(self._watch, link, scope)
        self.assign()

    def remove(self, link: Link) -> None:
        self.release(link)
        link.backend.close()

    def release(self, link: Link) -> None:
        """As `remove`, but closing the backend is left to the caller."""
        self.links.remove(link)
        self._watches.pop(link).cancel()
        self._evidence.pop(link, None)
        self.assign()

    def enrol(self, places: Mapping[int, str], floors: Mapping[int, bytes]) -> None:
        """Learn the members, and the oldest generation of anchor that each may still hold."""
        self.places, self._floors = places, floors
        self.assign()

    def vouch(self, link: Link, member: int) -> None:
        """The link holds this member's shares, whatever its anchor says."""
        self._evidence[link] = member
        self.assign()

    def assign(self) -> None:
        for link in self.links:
            if link.doubt and link.doubt.startswith(_COPY):
                link.doubt = None  # judged anew below, since the other may prove to be the copy
            member = self._evidence.get(link, link.member)
            if member != link.member and not link.foreign:
                link.member, link.doubt, link.anchors = member, link.doubt or BAD_ANCHOR, {}
            if link.anchors and link.member is not None:
                link.doubt = self._dismissal(link, link.member) or link.doubt
            if not link.usable:
                link.suspected.set()

        def claim(link: Link) -> tuple[bool, bool, bool, bytes]:
            at_home = link.member is not None and self.places.get(link.member) == link.url
            newest = max(link.anchors, default=b"")
            return link.doubt is None, link in self._evidence, at_home, newest

        self.holders = {}
        for link in sorted(self.links, key=claim, reverse=True):
            if link.member is not None:
                first = self.holders.setdefault(link.member, link)
                if first is not link and link.doubt is None:
                    link.doubt = f"{_COPY} {first.name}"

    def _dismissal(self, link: Link, member: int) -> str | None:
        if self.places and member not in self.places:
            return RETIRED
        if max(link.anchors) >= self._floors.get(member, b""):
            return None
        if self.places[member] == link.url:
            return f"{OUTDATED}: run `keylessfs fsck --repair`"
        return f"{OUTDATED}: the volume now uses {self.places[member]}"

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
        members = {link.member for link in links}
        return all(len(members.intersection(x.members)) >= self.quorum(x) for x in layouts)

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
        calls = Calls(self.nursery, request, max(map(self.quorum, layouts)))

        def done() -> bool:
            return not self.patient and self.quorate(layouts, calls.answers)

        await calls.gather([x for x in self.usable(members) if self.patient or not x.swamped], done)
        if not self.quorate(layouts, calls.answers):
            await self.revive()
            await calls.gather([x for x in self.usable(members) if x not in calls.answers], done)
        for layout in layouts:
            if not self.quorate([layout], calls.answers):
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
        was_usable = link.usable
        try:
            identify(link, await find_anchors(link), self.secret)
        except TooNew as error:
            link.doubt = str(error)
        self.assign()
        if self.writing and link.doubt is None:
            try:
                await self.prepare(link)
            except (Full, Missing):
                link.full = True  # the folders that it has still serve
        link.fault = None
        if link.usable and not was_usable:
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
