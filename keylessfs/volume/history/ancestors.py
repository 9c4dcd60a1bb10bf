"""The older commits that are still listed, and that a writer's state certainly builds on."""

from collections.abc import Collection
from contextlib import suppress

from keylessfs.store.errors import Damaged, Unreadable
from keylessfs.store.objects import Store
from keylessfs.store.parcels import Listing
from keylessfs.store.records import Layout, ObjectId
from keylessfs.volume.history.ancestry import Ancestry
from keylessfs.volume.history.commits import CommitReader, History

_MOST = 16


async def find_ancestors(
    store: Store, listing: Listing, layouts: Collection[Layout], ancestry: Ancestry, head: ObjectId
) -> list[History]:
    """The newest commit on each checkpoint, newest first.

    A fork gives the same pack and inode numbers to other things, so being older is not enough.
    Where the catalog's record of epochs is lost, the commits that each keeps as `whole` lead on.
    """
    reader, reached = CommitReader(store, listing, layouts), {head.epoch: head.number}
    found: list[History] = []
    for commit_id in sorted(listing.objects, reverse=True):
        if len(found) == _MOST:
            break
        if found and commit_id in found[-1].ids:
            continue
        last = reached.get(commit_id.epoch, 0)
        with suppress(Unreadable, Damaged):
            record = await ancestry.epoch(commit_id.epoch)
            last = last if record.absorbed else max(last, record.commit)
        if commit_id.number <= last and (history := await reader.history(commit_id)):
            found.append(history)
            for span in (span for commit in history.commits for span in commit.whole):
                reached[span.epoch] = max(span.head, reached.get(span.epoch, 0))
    return found
