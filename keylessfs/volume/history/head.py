"""Choose the commit to open: the newest, unless the backends at hand lack what it points to."""

from collections.abc import Collection, Sequence

import numpy as np

from keylessfs.schemes.quorum import least_quorum
from keylessfs.store.connection import Connection
from keylessfs.store.objects import Store
from keylessfs.store.parcels import Listing
from keylessfs.store.records import DATA, Layout
from keylessfs.volume import catalog
from keylessfs.volume.census import Census
from keylessfs.volume.history.commits import CommitReader, Doubt, History, read_history
from keylessfs.volume.view import View


async def find_head(
    store: Store, listing: Listing, noted: Collection[Layout], known: History | None = None
) -> History:
    """A backend that was away takes new commits before it has caught up on their packs.

    If it is then one of only m, those commits decode and lead nowhere. The last commit that all
    backends held whole is kept for that day.
    """
    newest = await read_history(store, listing, known, noted)
    if not newest.commits[-1].whole or _is_surely_whole(newest):
        return newest
    best, fewest = newest, await _count_lost(store, newest)
    reader = CommitReader(store, listing, newest.trusted)
    for span in sorted(newest.commits[-1].whole, reverse=True):
        kept = fewest and await reader.newest([x for x in listing.objects if span.holds(x)])
        if kept and (lost := await _count_lost(store, kept)) < fewest:
            best, fewest = kept, lost
    if best is not newest:
        _fall_back(best, newest)
    return best


async def soundest_side(store: Store, head: History, sides: Sequence[History]) -> History:
    """gc on one side of a fork may have deleted what the other side still builds on.

    If that other side is the head, the side that is whole takes its place.
    """
    best = head
    fewest = await _count_lost(store, head) if sides and not head.doubts else 0
    for side in sides:
        if fewest and (lost := await _count_lost(store, side)) < fewest:
            best, fewest = side, lost
    if best is not head:
        _fall_back(best, head)
    return best


def _fall_back(older: History, newest: History) -> None:
    # One that lists its commits, and fails when it is read, may well hold what seems to be lost.
    answered = {x.member for x in newest.listing.answered if x.doubt is None and not x.failures}
    hopeless = answered.issuperset(newest.commits[-1].shape.places)
    older.doubts, older.passed_over = [*newest.doubts, Doubt(newest.head, hopeless)], True


def _is_surely_whole(history: History) -> bool:
    head = history.commits[-1]
    if not head.owed:
        # The commit that announces a layout is stored in the old one, and its trees in the new.
        answered = {x.member for x in history.listing.answered if x.anchors}
        return len(head.shape.layouts) == 1 or all(
            len(answered.intersection(x.members)) >= x.threshold for x in head.shape.layouts
        )
    present = {x.member for x in history.listing.objects.get(history.head, ()) if x.anchors}
    for layout in head.shape.layouts:
        here = present.intersection(layout.members)
        # The writer's config may have set a lower quorum than this one does.
        spare = len(layout.members) - least_quorum(len(layout.members), layout.threshold)
        may_lack = min(len(here & head.owed.keys()), spare)
        if len(here) - may_lack < layout.threshold:
            return False
    return True


async def _count_lost(store: Store, history: History) -> float:
    """How many of a commit's objects have too few shares on the backends that answer."""
    gaps: list[tuple[bytes, bytes]] = []
    tree, shares = View.beside(store, history).catalog, Census()
    await shares.add(catalog.objects(tree, lost=gaps))
    thresholds = {layout.id: layout.threshold for layout in history.commits[-1].shape.layouts}
    needed = np.zeros(len(shares), np.int16)
    async for ref in catalog.objects(tree, lost=[]):
        if (at := shares.position(ref.id)) is not None:
            needed[at] = thresholds.get(ref.layout, 0)

    async def count_on(conn: Connection) -> None:
        held = np.zeros(len(shares), np.int16)
        async for page in conn.pages(DATA, store.secret.parse, len(shares)):
            for object_id, _ in filter(None, map(store.secret.parse, page)):
                if (at := shares.position(object_id)) is not None:
                    held[at] = 1
        needed[:] -= held

    holders = store.roster.holders.values()
    await store.roster.run([conn for conn in history.listing.answered if conn in holders], count_on)
    # Nobody knows how much lies behind a part of the catalog that can't be read.
    return float("inf") if gaps else int((needed > 0).sum())
