"""Which backend is which member of the volume. Nothing else decides that.

The config and the volume's commits are trusted. What a backend shows, lacks or is called is not.
It counts as a member only by an anchor that a threshold of backends agree with. Without one it
may still be read from, since tags tell whether that was right, but it is refilled only at the
place that the volume records for the member.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence, Set

from keylessfs.backends import Witness
from keylessfs.store.anchor import Anchor, name_of
from keylessfs.store.connection import Connection
from keylessfs.store.records import Layout

NO_ANCHOR = "holds no anchor: empty, or not mounted"
BAD_ANCHOR = "its anchor is damaged"
FOREIGN = "belongs to another volume"
RETIRED = (
    "no longer part of the volume: run an interrupted reshape again, or else remove it from the "
    "config"
)
COPY = "is a copy of"
OUTDATED = "was replaced, or restored from before a refresh"
DEPARTED = (
    "has been replaced, so this config is out of date. In its place, list the URL that "
    "`keylessfs replace` was given, or run that command again if it was interrupted. If the new "
    "place was lost before that, replace this one with itself"
)
_MISPLACED = "lies at the place of another backend"

_Sharing = tuple[bytes, Layout, tuple[bytes, ...]]


def _sharing(anchor: Anchor) -> _Sharing:
    return anchor.generation, anchor.layout, anchor.digests


def named_layouts(conn: Connection) -> set[Layout]:
    return {anchor.layout for anchor in conn.anchors.values()}


def named_by_most(votes: Sequence[Iterable[Layout]]) -> set[Layout]:
    counts = Counter(layout for vote in votes for layout in vote)
    return {layout for layout, count in counts.items() if 2 * count > len(votes)}


class Membership:
    def __init__(self, conns: list[Connection]) -> None:
        self._conns = conns
        self.holders: dict[int, Connection] = {}
        """The backend to read each member's shares from. Only a usable one is proven."""
        self.places: Mapping[int, str] = {}
        """Where the volume has put each member."""
        self.barred: Mapping[int, Set[str]] = {}
        """By member, the places that no longer stand for it since a `replace`."""
        self._floors: Mapping[int, bytes] = {}
        self._layouts: Sequence[Layout] = ()
        self._sharings: dict[_Sharing, dict[int, Anchor]] = {}
        self._evidence: dict[Connection, tuple[int, object]] = {}
        self._admitted: dict[Connection, int] = {}
        self._founding = False

    def enrol(
        self, layouts: Sequence[Layout], places: Mapping[int, str], floors: Mapping[int, bytes]
    ) -> None:
        """Take the members from a commit, with the oldest generation of anchor for each."""
        self._layouts, self.places, self._floors = layouts, places, floors
        self.assign()

    def found(self) -> None:
        """The links are the members of a new volume, in their order."""
        self._founding, self._admitted = True, {x: at for at, x in enumerate(self._conns)}
        self.assign()

    def admit(self, conn: Connection, member: int, generation: bytes) -> None:
        """The user has named this place for the member, so it may be given its shares."""
        self._admitted[conn] = conn.member = member
        conn.witness = _witness(conn, generation)

    def suspect(self, conn: Connection, member: int) -> None:
        """The link lists shares of this member. That proves nothing, but can raise a doubt."""
        self._evidence[conn] = member, conn.stored
        self.assign()

    def suspected(self, conn: Connection) -> int | None:
        member, stored = self._evidence.get(conn, (None, None))
        return member if stored == conn.stored else None  # or else that was another disk

    def forget(self, conn: Connection) -> None:
        self._evidence.pop(conn, None)
        self._admitted.pop(conn, None)

    def sharing(self, generation: bytes) -> list[Anchor]:
        """The anchors of this generation that most backends agree on."""
        groups = [x for (each, _, _), x in self._sharings.items() if each == generation]
        return list(max(groups, key=len, default={}).values())

    def home(self, conn: Connection) -> int | None:
        """The member that the volume records this place for, unless another backend is it."""
        members = [x for x, url in self.places.items() if url == conn.url]
        vacant = [x for x in members if not self._proven_elsewhere(x, conn)]
        # Two buckets may have one URL, and then neither is known by it.
        twins = [x for x in self._conns if x.url == conn.url and x is not conn and x.doubt]
        return vacant[0] if len(vacant) == 1 and not twins else None

    def _proven_elsewhere(self, member: int, conn: Connection) -> bool:
        holder = self.holders.get(member)
        return holder is not None and holder is not conn and holder.doubt is None

    def has_departed(self, conn: Connection) -> bool:
        member = self.home(conn) if conn.member is None else conn.member
        return member is not None and conn.url in self.barred.get(member, ())

    def may_refill(self, conn: Connection) -> bool:
        """Whether repair may give the link the shares of `link.member`."""
        if conn.doubt is None:
            return conn.member in self.places
        if self.has_departed(conn):
            return False
        lacking = conn.doubt in (NO_ANCHOR, BAD_ANCHOR) or conn.doubt.startswith(OUTDATED)
        at_home = conn.member is not None and conn.member == self.home(conn)
        return lacking and at_home and self.traded_with(conn) is None

    def traded_with(self, conn: Connection) -> Connection | None:
        """The link that shows this place's member at another's place, whose disk this may be."""
        home = self.home(conn)
        misplaced = (x for x in self._conns if (x.doubt or "").startswith(_MISPLACED))
        return next((x for x in misplaced if x.member == home), None)

    def assign(self) -> None:
        """Judge every link anew, from what it last showed."""
        conns = [conn for conn in self._conns if conn.stored is not None or self._founding]
        self._sharings = defaultdict(dict)
        for anchor in (anchor for conn in conns for anchor in conn.anchors.values()):
            self._sharings[_sharing(anchor)][anchor.member] = anchor
        layouts = self._layouts or named_by_most([named_layouts(x) for x in conns if x.anchors])
        for conn in conns:
            self._judge(conn, layouts)
        for conn in [conn for conn in conns if self._is_misplaced(conn)]:
            conn.doubt = (
                f"{_MISPLACED}, and shows the anchor of the one at "
                f"{self.places[conn.member or 0]}: put each disk back at its own place"
            )
        self.holders = {}
        for conn in sorted(conns, key=self._rank, reverse=True):
            if conn.member is not None and conn.doubt is None:
                first = self.holders.setdefault(conn.member, conn)
                conn.doubt = None if first is conn else f"{COPY} {first.name}"
        unproven = [conn for conn in conns if conn.doubt and not conn.foreign]
        for conn in unproven:
            self._place(conn)
        for conn in sorted(unproven, key=self._rank, reverse=True):
            if conn.member is not None:
                self.holders.setdefault(conn.member, conn)

    def _rank(self, conn: Connection) -> tuple[bool, bool, bytes]:
        at_home = conn.member is not None and self.places.get(conn.member) == conn.url
        return at_home, self.suspected(conn) == conn.member, max(conn.anchors, default=b"")

    def _judge(self, conn: Connection, layouts: Iterable[Layout]) -> None:
        def is_agreed(anchor: Anchor) -> bool:
            # Whoever once knew the secret can forge an anchor, and with it any threshold.
            known = [] if anchor.layout in layouts else layouts
            needed = max(layout.threshold for layout in (anchor.layout, *known))
            return len(self._sharings[_sharing(anchor)]) >= needed

        anchors = sorted(conn.anchors.values(), key=lambda x: (is_agreed(x), x.generation))
        if self._founding or conn.foreign or not anchors:
            conn.member = None if conn.foreign else self._admitted.get(conn)
            doubt = FOREIGN if conn.foreign else BAD_ANCHOR if conn.stored else NO_ANCHOR
            conn.doubt = None if self._founding else doubt
            return
        anchor = anchors[-1]
        member, floor = anchor.member, self._floors.get(anchor.member, b"")
        conn.member, conn.doubt = member, None
        conn.witness = _witness(conn, floor if conn.proves(member, floor) else anchor.generation)
        if self.places and member not in self.places:
            conn.member, conn.doubt = self._admitted.get(conn, member), RETIRED
        elif self.has_departed(conn) and self.places[member] in self.barred[member]:
            conn.doubt = DEPARTED
        elif anchor.generation < floor and self.places[member] == conn.url:
            conn.doubt = f"{OUTDATED}: run `keylessfs fsck --repair`"
        elif anchor.generation < floor or self.has_departed(conn):
            conn.doubt = f"{OUTDATED}: the volume now uses {self.places[member]}"
        elif not is_agreed(anchor) or self._contradicts_its_anchor(conn):
            conn.doubt = BAD_ANCHOR
        else:
            self._admitted.pop(conn, None)

    def _contradicts_its_anchor(self, conn: Connection) -> bool:
        """Whether its shares and its place agree that it is another member."""
        other = self.suspected(conn)
        return other not in (None, conn.member) and self.places.get(other or 0) == conn.url

    def _is_misplaced(self, conn: Connection) -> bool:
        """Disks that trade places vouch for each other. One alone may pass for an absent one."""
        place = None if conn.doubt or conn.member is None else self.places.get(conn.member)
        if place in (None, conn.url) or conn.url not in self.places.values():
            return False
        there = [x for x in self._conns if x.url == place]
        return bool(there) and not any(x.anchors for x in there)

    def _place(self, conn: Connection) -> None:
        """Say whose shares an unproven link is likeliest to hold."""
        if conn in self._admitted:
            return
        home, evidence = self.home(conn), self.suspected(conn)
        likeliest = next((x for x in (evidence, conn.member, home) if x is not None), None)
        if likeliest != conn.member and conn.anchors and conn.doubt != RETIRED:
            conn.doubt = BAD_ANCHOR
        conn.member = likeliest
        if likeliest is not None and likeliest in self._floors:
            conn.witness = _witness(conn, self._floors[likeliest])


def _witness(conn: Connection, generation: bytes) -> Witness:
    name = name_of(generation)
    return Witness(name, (conn.stored or {}).get(name))
