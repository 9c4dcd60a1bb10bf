"""Which backend is which member of the volume. Nothing else decides that.

The config and the volume's commits are trusted. What a backend shows, lacks or is called is not.
It counts as a member only by an anchor that a threshold of backends agree with. Without one it
may still be read from, since tags tell whether that was right, but it is refilled only at the
place that the volume records for the member.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence

from keylessfs.backends import Witness
from keylessfs.store.anchor import Anchor, name_of
from keylessfs.store.link import Link
from keylessfs.store.records import Layout

NO_ANCHOR = "holds no anchor: empty, or not mounted"
BAD_ANCHOR = "its anchor is damaged"
FOREIGN = "belongs to another volume"
RETIRED = "no longer part of the volume: remove it from the config"
COPY = "is a copy of"
OUTDATED = "was replaced, or restored from before a refresh"

_Sharing = tuple[bytes, Layout, tuple[bytes, ...]]


def _sharing(anchor: Anchor) -> _Sharing:
    return anchor.generation, anchor.layout, anchor.digests


def named_layouts(link: Link) -> set[Layout]:
    return {anchor.layout for anchor in link.anchors.values()}


def named_by_most(votes: Sequence[Iterable[Layout]]) -> set[Layout]:
    counts = Counter(layout for vote in votes for layout in vote)
    return {layout for layout, count in counts.items() if 2 * count > len(votes)}


class Membership:
    def __init__(self, links: list[Link]) -> None:
        self._links = links
        self.holders: dict[int, Link] = {}
        """The backend to read each member's shares from. Only a usable one is proven."""
        self.places: Mapping[int, str] = {}
        """Where the volume has put each member."""
        self._floors: Mapping[int, bytes] = {}
        self._layouts: Sequence[Layout] = ()
        self._sharings: dict[_Sharing, dict[int, Anchor]] = {}
        self._evidence: dict[Link, tuple[int, object]] = {}
        self._admitted: dict[Link, int] = {}
        self._founding = False

    def enrol(
        self, layouts: Sequence[Layout], places: Mapping[int, str], floors: Mapping[int, bytes]
    ) -> None:
        """Take the members from a commit, with the oldest generation of anchor for each."""
        self._layouts, self.places, self._floors = layouts, places, floors
        self.assign()

    def found(self) -> None:
        """The links are the members of a new volume, in their order."""
        self._founding, self._admitted = True, {x: at for at, x in enumerate(self._links)}
        self.assign()

    def admit(self, link: Link, member: int, generation: bytes) -> None:
        """The user has named this place for the member, so it may be given its shares."""
        self._admitted[link] = link.member = member
        link.witness = _witness(link, generation)

    def suspect(self, link: Link, member: int) -> None:
        """The link lists shares of this member. That proves nothing, but can raise a doubt."""
        self._evidence[link] = member, link.stored
        self.assign()

    def suspected(self, link: Link) -> int | None:
        member, stored = self._evidence.get(link, (None, None))
        return member if stored == link.stored else None  # or else that was another disk

    def forget(self, link: Link) -> None:
        self._evidence.pop(link, None)
        self._admitted.pop(link, None)

    def sharing(self, generation: bytes) -> list[Anchor]:
        """The anchors of this generation that most backends agree on."""
        groups = [x for (each, _, _), x in self._sharings.items() if each == generation]
        return list(max(groups, key=len, default={}).values())

    def home(self, link: Link) -> int | None:
        """The member that the volume records this place for, unless another backend is it."""
        members = [x for x, url in self.places.items() if url == link.url]
        vacant = [x for x in members if not self._proven_elsewhere(x, link)]
        # Two buckets may have one URL, and then neither is known by it.
        twins = [x for x in self._links if x.url == link.url and x is not link and x.doubt]
        return vacant[0] if len(vacant) == 1 and not twins else None

    def _proven_elsewhere(self, member: int, link: Link) -> bool:
        holder = self.holders.get(member)
        return holder is not None and holder is not link and holder.doubt is None

    def may_refill(self, link: Link) -> bool:
        """Whether repair may give the link the shares of `link.member`."""
        if link.doubt is None:
            return link.member in self.places
        lacking = link.doubt in (NO_ANCHOR, BAD_ANCHOR) or link.doubt.startswith(OUTDATED)
        return lacking and link.member is not None and link.member == self.home(link)

    def assign(self) -> None:
        """Judge every link anew, from what it last showed."""
        links = [link for link in self._links if link.stored is not None or self._founding]
        self._sharings = defaultdict(dict)
        for anchor in (anchor for link in links for anchor in link.anchors.values()):
            self._sharings[_sharing(anchor)][anchor.member] = anchor
        layouts = self._layouts or named_by_most([named_layouts(x) for x in links if x.anchors])
        for link in links:
            self._judge(link, layouts)
        for link in [link for link in links if self._is_misplaced(link)]:
            link.doubt = (
                "lies at the place of another backend, and shows the anchor of the one at "
                f"{self.places[link.member or 0]}: put each disk back at its own place"
            )
        self.holders = {}
        for link in sorted(links, key=self._rank, reverse=True):
            if link.member is not None and link.doubt is None:
                first = self.holders.setdefault(link.member, link)
                link.doubt = None if first is link else f"{COPY} {first.name}"
        unproven = [link for link in links if link.doubt and not link.foreign]
        for link in unproven:
            self._place(link)
        for link in sorted(unproven, key=self._rank, reverse=True):
            if link.member is not None:
                self.holders.setdefault(link.member, link)

    def _rank(self, link: Link) -> tuple[bool, bool, bytes]:
        at_home = link.member is not None and self.places.get(link.member) == link.url
        return at_home, self.suspected(link) == link.member, max(link.anchors, default=b"")

    def _judge(self, link: Link, layouts: Iterable[Layout]) -> None:
        def is_agreed(anchor: Anchor) -> bool:
            # Whoever once knew the secret can forge an anchor, and with it any threshold.
            known = [] if anchor.layout in layouts else layouts
            needed = max(layout.threshold for layout in (anchor.layout, *known))
            return len(self._sharings[_sharing(anchor)]) >= needed

        anchors = sorted(link.anchors.values(), key=lambda x: (is_agreed(x), x.generation))
        if self._founding or link.foreign or not anchors:
            link.member = None if link.foreign else self._admitted.get(link)
            doubt = FOREIGN if link.foreign else BAD_ANCHOR if link.stored else NO_ANCHOR
            link.doubt = None if self._founding else doubt
            return
        anchor = anchors[-1]
        member, floor = anchor.member, self._floors.get(anchor.member, b"")
        link.member, link.doubt = member, None
        in_use = floor in link.anchors and link.anchors[floor].member == member
        link.witness = _witness(link, floor if in_use else anchor.generation)
        if self.places and member not in self.places:
            link.member, link.doubt = self._admitted.get(link, member), RETIRED
        elif anchor.generation < floor and self.places[member] == link.url:
            link.doubt = f"{OUTDATED}: run `keylessfs fsck --repair`"
        elif anchor.generation < floor:
            link.doubt = f"{OUTDATED}: the volume now uses {self.places[member]}"
        elif not is_agreed(anchor) or self._contradicts_its_anchor(link):
            link.doubt = BAD_ANCHOR
        else:
            self._admitted.pop(link, None)

    def _contradicts_its_anchor(self, link: Link) -> bool:
        """Whether its shares and its place agree that it is another member."""
        other = self.suspected(link)
        return other not in (None, link.member) and self.places.get(other or 0) == link.url

    def _is_misplaced(self, link: Link) -> bool:
        """Disks that trade places vouch for each other. One alone may pass for an absent one."""
        place = None if link.doubt or link.member is None else self.places.get(link.member)
        if place in (None, link.url) or link.url not in self.places.values():
            return False
        there = [x for x in self._links if x.url == place]
        return bool(there) and not any(x.anchors for x in there)

    def _place(self, link: Link) -> None:
        """Say whose shares an unproven link is likeliest to hold."""
        if link in self._admitted:
            return
        home, evidence = self.home(link), self.suspected(link)
        likeliest = next((x for x in (evidence, link.member, home) if x is not None), None)
        if likeliest != link.member and link.anchors and link.doubt != RETIRED:
            link.doubt = BAD_ANCHOR
        link.member = likeliest
        if likeliest is not None and likeliest in self._floors:
            link.witness = _witness(link, self._floors[likeliest])


def _witness(link: Link, generation: bytes) -> Witness:
    name = name_of(generation)
    return Witness(name, (link.stored or {}).get(name))
