"""Find the newest commit that can be trusted, and all that it builds on."""

from dataclasses import dataclass, field

import trio

from keylessfs.errors import Error
from keylessfs.store.codec import Codec
from keylessfs.store.errors import Damaged, Unreadable
from keylessfs.store.link import Link
from keylessfs.store.objects import Store
from keylessfs.store.parcels import Listing, Parcel, get_parcel
from keylessfs.store.records import Layout, ObjectId, decode
from keylessfs.store.survey import Verdict
from keylessfs.volume import compression
from keylessfs.volume.records import Commit

_LARGEST = 256 << 20


@dataclass(frozen=True)
class Doubt:
    """A newer commit that can't be read, and may have been acknowledged."""

    id: ObjectId
    hopeless: bool
    """Whether it would stay unreadable even with every absent backend back."""


@dataclass(repr=False)
class History:
    ids: list[ObjectId]
    """From the checkpoint to the head."""
    commits: list[Commit]
    codec: Codec
    """What the head itself was stored with."""
    listing: Listing
    lacking: set[Link]
    """The backends without a good share of every one of these commits."""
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


class _Reader:
    def __init__(self, store: Store, listing: Listing, known: History | None) -> None:
        self.store = store
        self.listing = listing
        self.parcels: dict[ObjectId, Parcel] = {}
        self.commits = dict(zip(known.ids, known.commits, strict=True)) if known else {}
        self.codecs = {known.head: known.codec} if known else {}
        self._failure: Error | None = None

    async def _fetch(self, commit_id: ObjectId) -> None:
        if commit_id in self.parcels or commit_id in self.commits:
            return
        try:
            parcel = self.parcels[commit_id] = await get_parcel(self.store, commit_id, self.listing)
            self.commits[commit_id] = parse_commit(parcel.content())
        except (Unreadable, Damaged):
            return  # shows as a parcel with no commit
        except Error as error:
            self._failure = error
            return
        assert parcel.survey
        self.codecs[commit_id] = parcel.survey.codec
        parcel.survey = None  # a long chain's shares need not all stay in memory

    async def _fetch_all(self, ids: list[ObjectId]) -> None:
        async with trio.open_nursery() as nursery:
            for commit_id in ids:
                nursery.start_soon(self._fetch, commit_id)
        if self._failure:
            raise self._failure

    async def chain(self, head: ObjectId) -> list[ObjectId] | None:
        await self._fetch_all([head])
        if head not in self.codecs:
            return None
        base = self.commits[head].base
        ids = sorted(
            each
            for each in {*self.listing.objects, *self.commits}
            if each.epoch == head.epoch and base <= each.number <= head.number
        )
        await self._fetch_all(ids)
        whole = len(ids) == head.number - base + 1 and all(each in self.commits for each in ids)
        return ids if whole else None

    def doubt(self, commit_id: ObjectId, fallback: Layout) -> Doubt | None:
        parcel = self.parcels.get(commit_id)
        layout = (parcel and parcel.layout) or fallback
        verdicts = parcel.verdicts if parcel else {}
        holders = self.listing.objects[commit_id]
        # Absence carries no tag, so it counts only from backends that prove who they are.
        lack = {x.member for x in self.listing.answered if x.doubt is None and x not in holders}
        spare = len(layout.members) - layout.threshold
        if len(lack.intersection(layout.members)) > spare:
            return None
        bad = {x.member for x, verdict in verdicts.items() if verdict is Verdict.CORRUPT}
        everyone = {link.member for link in self.listing.answered}.issuperset(layout.members)
        asked = everyone and all(verdicts.get(x, Verdict.AWAY) is not Verdict.AWAY for x in holders)
        return Doubt(commit_id, asked or len((lack | bad).intersection(layout.members)) > spare)


async def read_history(store: Store, listing: Listing, known: History | None = None) -> History:
    """The newest chain of commits that decodes. `known` spares fetching its commits again."""
    reader = _Reader(store, listing, known)
    newest_first = sorted(listing.objects, reverse=True)
    for head in newest_first:
        if ids := await reader.chain(head):
            break
    else:
        raise Unreadable(
            f"none of the volume's {len(newest_first)} commits can be read from the "
            f"{len(listing.answered)} backends that answer. Reconnect the others and try again."
        )
    lacking = {
        link
        for each in ids
        if each in reader.parcels
        for link, verdict in reader.parcels[each].verdicts.items()
        if verdict in (Verdict.MISSING, Verdict.CORRUPT)
    }
    history = History(ids, [reader.commits[x] for x in ids], reader.codecs[head], listing, lacking)
    _recognise(store, history)
    newer = [each for each in newest_first if each > head]
    doubts = (reader.doubt(each, history.layouts[-1]) for each in newer)
    history.doubts = [doubt for doubt in doubts if doubt]
    history.passed_over = bool(newer)
    return history


def _recognise(store: Store, history: History) -> None:
    """Tell the roster who the members are, and whose shares each backend turns out to hold."""
    shape = history.commits[-1].shape
    store.roster.enrol(shape.places, shape.floors)
    members = history.codec.members(history.head)
    held = history.listing.objects[history.head]
    for link, index in held.items():
        if link.member != members[index] and list(held.values()).count(index) == 1:
            store.roster.vouch(link, members[index])
