"""Find the newest commit that can be trusted, and all that it builds on."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field

import trio

from keylessfs.errors import Error
from keylessfs.store.codec import Codec
from keylessfs.store.connection import Connection, describe_denials
from keylessfs.store.errors import Damaged, Unreadable
from keylessfs.store.membership import named_by_most, named_layouts
from keylessfs.store.objects import Store
from keylessfs.store.parcels import Listing, Parcel, get_parcel
from keylessfs.store.records import Layout, ObjectId, decode
from keylessfs.store.scrub import Verdict
from keylessfs.volume import compression
from keylessfs.volume.records import Commit

_LARGEST = 256 << 20
_DIVIDED = (
    "\nSome hold commits under a threshold or scheme that most of them do not confirm. "
    "If a reshape is unfinished, run it again on the machine where it began."
)


@dataclass(frozen=True)
class Doubt:
    """A newer commit that can't be read, and may have been acknowledged."""

    id: ObjectId
    hopeless: bool
    """Whether it would stay unreadable even with every absent backend back."""
    may_hold: frozenset[int] = frozenset()
    """The members not seen to lack it. Under a threshold of them, it passes for unfinished."""


@dataclass(repr=False)
class History:
    ids: list[ObjectId]
    """From the checkpoint to the head."""
    commits: list[Commit]
    codec: Codec
    """What the head itself was stored with."""
    listing: Listing
    lacking: set[Connection]
    """The backends without a good share of every one of these commits."""
    trusted: Collection[Layout]
    """The layouts that a commit could be in."""
    doubts: list[Doubt] = field(default_factory=list)
    passed_over: bool = False

    @property
    def head(self) -> ObjectId:
        return self.ids[-1]

    @property
    def layouts(self) -> list[Layout]:
        """A writer that builds on the head needs a quorum of each of these."""
        return list(dict.fromkeys([self.codec.layout, self.commits[-1].shape.codings[-1].layout]))


def parse_commit(content: bytes) -> Commit:
    return decode(compression.unwrap(content, _LARGEST), Commit)


class CommitReader:
    """Reads listed commits, and only such as are in a trusted layout."""

    def __init__(
        self,
        store: Store,
        listing: Listing,
        trusted: Collection[Layout],
        known: History | None = None,
    ) -> None:
        """`known` spares fetching its commits again."""
        self.store = store
        self.listing = listing
        self.trusted = trusted
        self.parcels: dict[ObjectId, Parcel] = {}
        self.commits = dict(zip(known.ids, known.commits, strict=True)) if known else {}
        self.codecs = {known.head: known.codec} if known else {}
        self._failure: Error | None = None

    async def _fetch(self, commit_id: ObjectId) -> None:
        if commit_id in self.parcels or commit_id in self.commits:
            return
        try:
            parcel = await get_parcel(self.store, commit_id, self.listing, layouts=self.trusted)
            self.parcels[commit_id] = parcel
            self.commits[commit_id] = parse_commit(parcel.content())
        except (Unreadable, Damaged):
            return  # shows as a parcel with no commit
        except Error as error:
            self._failure = error
            return
        assert parcel.survey
        self.codecs[commit_id] = parcel.survey.codec
        parcel.survey = None  # a long chain's shares need not all stay in memory

    async def fetch(self, ids: list[ObjectId]) -> None:
        async with trio.open_nursery() as nursery:
            for commit_id in ids:
                nursery.start_soon(self._fetch, commit_id)
        if self._failure:
            raise self._failure

    async def history(self, head: ObjectId) -> History | None:
        """None unless the commit and all that it builds on decode."""
        await self.fetch([head])
        if head not in self.codecs:
            return None
        base = self.commits[head].base
        listed = sorted(
            each
            for each in {*self.listing.objects, *self.commits}
            if each.epoch == head.epoch and base <= each.number <= head.number
        )
        await self.fetch(listed)
        ids = [each for each in listed if each in self.commits]
        if [each.number for each in ids] != list(range(base, head.number + 1)):
            return None
        lacking = {
            conn
            for each in ids
            if each in self.parcels
            for conn, verdict in self.parcels[each].verdicts.items()
            if verdict in (Verdict.MISSING, Verdict.CORRUPT)
        }
        commits = [self.commits[each] for each in ids]
        return History(ids, commits, self.codecs[head], self.listing, lacking, self.trusted)

    async def newest(self, ids: Collection[ObjectId]) -> History | None:
        for head in sorted(ids, reverse=True):
            if history := await self.history(head):
                return history
        return None

    @property
    def heard_all(self) -> bool:
        """Whether every backend that lists a share of what was tried gave an answer for it."""
        return all(
            not parcel.vanished and parcel.verdicts.get(conn, Verdict.AWAY) is not Verdict.AWAY
            for commit_id, parcel in self.parcels.items()
            for conn in self.listing.objects.get(commit_id, ())
        )

    def doubt(self, commit_id: ObjectId, fallback: Layout) -> Doubt | None:
        parcel = self.parcels.get(commit_id)
        layout = (parcel and parcel.layout) or fallback
        verdicts = parcel.verdicts if parcel else {}
        holders = self.listing.objects[commit_id]
        # Absence carries no tag, so it counts only from backends that prove who they are.
        lack = {x.member for x in self.listing.answered if x.doubt is None and x not in holders}
        present = set(layout.members)
        if layout.id < fallback.id:
            present &= self.store.roster.places.keys()  # the others have left, and never answer
            lack |= set(layout.members) - present
        spare = len(layout.members) - layout.threshold
        if len(lack.intersection(layout.members)) > spare:
            return None
        bad = {x.member for x, verdict in verdicts.items() if verdict is Verdict.CORRUPT}
        # The successor of one that has left may hold what seems to be lost.
        departed = self.store.roster.membership.has_departed
        everyone = present <= {x.member for x in self.listing.answered if not departed(x)}
        asked = everyone and all(verdicts.get(x, Verdict.AWAY) is not Verdict.AWAY for x in holders)
        hopeless = asked or len((lack | bad).intersection(layout.members)) > spare
        return Doubt(commit_id, hopeless, frozenset(layout.members) - lack)


def _votes(store: Store, listing: Listing) -> list[set[Layout]]:
    """The layouts that each backend's anchors name. One that is only joining holds no commit."""
    holding = {conn for holders in listing.objects.values() for conn in holders}
    voters = [x for x in store.roster.conns if x in holding or x not in listing.answered]
    return [named_layouts(conn) for conn in voters if conn.anchors]


async def _announced(store: Store, listing: Listing) -> set[Layout]:
    """The layouts that most backends name, or that a commit in one which they name tells of."""
    votes = _votes(store, listing)
    reader = CommitReader(store, listing, set[Layout]().union(*votes))
    told = defaultdict[Layout, set[Layout]](set)
    for commit_id in listing.objects:
        await reader.fetch([commit_id])
        if commit := reader.commits.pop(commit_id, None):
            told[reader.codecs[commit_id].layout].update(commit.shape.layouts)
    for vote in votes:
        while more := set[Layout]().union(*(told[layout] for layout in vote)) - vote:
            vote |= more
    return named_by_most(votes)


async def read_history(
    store: Store, listing: Listing, known: History | None = None, noted: Collection[Layout] = ()
) -> History:
    """The newest chain of commits that decodes.

    A commit's header says what it takes to read it, so one backend could forge a commit that takes
    only itself. The anchors of most backends must therefore vouch for its layout. `noted` are the
    layouts that this machine has used, and they settle it where the backends are divided.
    """
    reader = CommitReader(store, listing, named_by_most(_votes(store, listing)), known)
    history = await reader.newest(listing.objects)
    if any(parcel.distrusted for parcel in reader.parcels.values()):
        # A reshape may have begun since the anchors were read.
        await store.roster.ask(listing.answered, store.roster.probe)
        trusted = await _announced(store, listing)
        for layouts in (trusted, {*trusted, *noted}):
            reader = CommitReader(store, listing, layouts, known)
            if history := await reader.newest(listing.objects):
                break
    if history is None:
        divided = any(parcel.distrusted for parcel in reader.parcels.values())
        advice = describe_denials(store.roster.conns) or "Reconnect the others and try again."
        raise Unreadable(
            f"none of the volume's {len(listing.objects)} commits can be read from the "
            f"{len(listing.answered)} backends that answer. {advice}{_DIVIDED * divided}"
        )
    _recognise(store, history)
    newer = sorted((each for each in listing.objects if each > history.head), reverse=True)
    doubts = (reader.doubt(each, history.layouts[-1]) for each in newer)
    history.doubts = [doubt for doubt in doubts if doubt]
    history.passed_over = bool(newer)
    return history


def _recognise(store: Store, history: History) -> None:
    """Tell the roster who the members are, and whose share of the head each backend lists."""
    shape = history.commits[-1].shape
    store.roster.enrol(shape.layouts, shape.places, shape.floors)
    members = history.codec.members(history.head)
    for conn, index in history.listing.objects.get(history.head, {}).items():
        if index < len(members) and (conn.doubt or conn.member != members[index]):
            store.roster.suspect(conn, members[index])
