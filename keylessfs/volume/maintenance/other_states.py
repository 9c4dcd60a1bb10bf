"""Give a new or refilled backend its shares of what is kept beside the head.

What can't be rebuilt is left out: part of a fork may still be on its way, and an older commit may
have been whole on fewer backends than was thought.
"""

from collections.abc import AsyncIterator, Collection
from contextlib import suppress

from keylessfs.backends import BackendError
from keylessfs.store.connection import Connection
from keylessfs.store.errors import Damaged, Unreadable
from keylessfs.store.objects import Store
from keylessfs.store.parcels import Listing, get_parcel, list_folder
from keylessfs.store.records import COMMITS, Layout, ObjectId
from keylessfs.volume import catalog as catalogs
from keylessfs.volume.census import Census
from keylessfs.volume.history.commits import CommitReader, History
from keylessfs.volume.maintenance import healing
from keylessfs.volume.state import State
from keylessfs.volume.view import View


async def supply_forks(volume: State, member: int, conn: Connection) -> None:
    for fork in await volume.forks():
        await _supply(fork.view, fork.history, member, conn, Census())


async def supply_kept(volume: State, member: int, conn: Connection) -> str | None:
    """Of the last commits that all may hold whole. With one that lags, it can give no other.

    Needs the upkeep lock. The head's objects are the caller's task. Gives a warning, if part may
    have been left out only because another backend failed.
    """
    sources = [x for x in volume.roster.conns if x.anchors and x is not conn]
    for _ in range(2):
        await volume.roster.ask([x for x in sources if x.fault], volume.roster.probe)
        failures = {x: x.failures for x in sources if x.usable}
        try:
            await _supply_kept(volume, member, conn)
        except BackendError as error:
            return _may_lack(conn, str(error))
        if not (failed := [x.name for x, before in failures.items() if x.failures != before]):
            return None
    return _may_lack(conn, f"{', '.join(failed)} failed meanwhile")


def _may_lack(conn: Connection, why: str) -> str:
    return (
        f"{conn.name} may lack part of the older state that is kept for a backend that is behind: "
        f"{why}. Run `keylessfs fsck --repair` once that is mended."
    )


async def _supply_kept(volume: State, member: int, conn: Connection) -> None:
    store, shape = volume.store, volume.shape
    listing = await list_folder(volume.roster, COMMITS, len(volume.roster.conns))
    done = Census()
    await done.add(catalogs.objects(volume.view.catalog.frozen(), lost=[]))
    async for history in _kept(volume, listing):
        with suppress(Unreadable, Damaged):
            view = View.beside(store, history)
            await _supply(view, history, member, conn, done)
            await done.add(catalogs.objects(view.catalog, lost=[]))
    # Without the commit that announced a reshape, the one before it could pass for the newest.
    if earlier := shape.layouts[:-1]:
        for commit_id in sorted(x for x in listing.objects if x < volume.chain[0]):
            await _supply_commit(store, commit_id, listing, earlier, member, conn)


async def _kept(volume: State, listing: Listing) -> AsyncIterator[History]:
    head, recorded = volume.chain[-1], volume.last.whole
    reader = CommitReader(volume.store, listing, [*volume.history.trusted, *volume.shape.layouts])
    for span in sorted({*recorded, *volume.whole}):
        ids = [each for each in listing.objects if span.holds(each)]
        if head not in ids and (history := await reader.newest(ids)):
            yield history


async def _supply(
    view: View, history: History, member: int, conn: Connection, done: Census
) -> None:
    async for ref in catalogs.objects(view.catalog, lost=[]):
        if ref.id not in done:
            with suppress(Unreadable):
                await healing.supply(view.store, ref, member, conn)
    for commit_id in history.ids:
        await _supply_commit(view.store, commit_id, history.listing, history.trusted, member, conn)


async def _supply_commit(
    store: Store,
    commit_id: ObjectId,
    listing: Listing,
    layouts: Collection[Layout],
    member: int,
    conn: Connection,
) -> None:
    if conn not in listing.objects[commit_id]:
        with suppress(Unreadable):
            parcel = await get_parcel(store, commit_id, listing, layouts=layouts)
            await healing.supply_parcel(store, parcel, member, conn)
