"""Find the commits that lie outside the head's ancestry.

Sync clients deliver late, network filesystems cache listings, and people restore backups, so two
writers can build on one commit. The side that is not the head is a fork.
"""

from collections import defaultdict
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field

from msgspec.structs import replace

from keylessfs.store import scrub
from keylessfs.store.errors import Damaged, Unreadable
from keylessfs.store.objects import Store
from keylessfs.store.parcels import Listing, list_folder
from keylessfs.store.records import LEASES, Layout, ObjectId, encode
from keylessfs.volume import catalog
from keylessfs.volume.errors import ForkMayBeHidden
from keylessfs.volume.history.ancestry import Ancestry, lineage_of
from keylessfs.volume.history.commits import CommitReader, History
from keylessfs.volume.lease import last_commit_under
from keylessfs.volume.records import Epoch, pack_key, parse_pack
from keylessfs.volume.tree.blocked import when_unblocked
from keylessfs.volume.view import View

_UNREADABLE = (
    "commit {} was stored by another writer, and its changes are not in the volume. It can't be "
    "read here: what it builds on is missing, or the volume was reshaped. It is kept for a week. "
    "If that writer's machine still shows its files, copy them from there."
)


@dataclass(repr=False)
class Fork:
    history: History
    view: View
    acknowledged: bool
    """Whether something shows that it was. A fenced writer's last commit is a fork too."""

    @property
    def tip(self) -> ObjectId:
        return self.history.head

    @property
    def time(self) -> int:
        return self.history.commits[-1].time

    @property
    def ancestry(self) -> Ancestry:
        return Ancestry(self.view.catalog, self.tip, self.history.commits[-1])

    async def includes(self, epoch: int, number: int) -> bool:
        with suppress(Unreadable, Damaged):  # then nothing shows that it does
            return await self.ancestry.includes(epoch, number)
        return False

    def describe(self) -> str:
        if self.acknowledged:
            return (
                f"the volume's history has forked: commit {self.tip.number} was stored by another "
                "writer, or before a rollback, and its changes are not in the volume. They are "
                "kept. `keylessfs fsck --repair` copies them to /lost+found."
            )
        return (
            f"commit {self.tip.number} is not part of the volume. It is likely the last attempt of "
            "a writer that was taken over. `keylessfs fsck --repair` copies what only it has to "
            "/lost+found."
        )


@dataclass
class Outsiders:
    """The listed commits that are no ancestors of the head."""

    forks: list[Fork] = field(default_factory=list)
    debris: set[ObjectId] = field(default_factory=set)
    """Those that can't be read even with the absent backends back, unless more arrives."""
    held: set[int] = field(default_factory=set)
    """The epochs of the others: of forks, and of what may yet turn out to be one."""
    notes: list[str] = field(default_factory=list)
    """On debris that a write quorum holds, and that may therefore have been acknowledged."""
    unsure: bool = False
    """Whether backends that failed to list or give commits may hide an acknowledged fork."""

    def require_sure(self) -> None:
        """Before deleting what a fork may share with the volume."""
        if self.unsure:
            raise ForkMayBeHidden

    @property
    def epochs(self) -> set[int]:
        return self.held | {each.epoch for each in self.debris}


async def find_outsiders(
    store: Store,
    listing: Listing,
    ancestry: Ancestry,
    layouts: Collection[Layout],
    acknowledged: Collection[int],
    noted: tuple[int, int],
) -> Outsiders:
    """`layouts` ends with the one in use. `acknowledged` are the epochs of forks known to be so."""
    by_epoch, found = defaultdict[int, list[ObjectId]](list), Outsiders()
    roster, in_use = store.roster, list(layouts)[-1:]
    answered = {conn.member for conn in listing.answered if conn.doubt is None}
    silent = set(in_use[0].members) - answered
    found.unsure = not roster.is_quorum(in_use, answered)
    for commit_id in sorted(listing.objects, reverse=True):
        if not await ancestry.includes(commit_id.epoch, commit_id.number):
            by_epoch[commit_id.epoch].append(commit_id)
    for epoch, ids in by_epoch.items():
        reader = CommitReader(store, listing, layouts)
        history = await reader.newest(ids)
        if history is None:
            doubts = [reader.doubt(each, list(layouts)[-1]) for each in ids]
            if reader.heard_all and all(doubt is None or doubt.hopeless for doubt in doubts):
                found.debris.update(ids)
                if stored := [x for x in ids if roster.quorate(in_use, listing.objects[x])]:
                    found.notes.append(_UNREADABLE.format(stored[0].number))
            else:
                found.held.add(epoch)
                for unread in reader.parcels.keys() - reader.commits.keys():
                    holders = {conn.member for conn in listing.objects[unread]}
                    found.unsure |= roster.is_quorum(in_use, holders | silent)
            continue
        found.held.add(epoch)
        for later in found.forks:
            if await later.includes(epoch, history.head.number):
                later.acknowledged = True
                break
        else:
            known = len(ids) > 1 or epoch in acknowledged
            found.forks.append(Fork(history, View.beside(store, history), known))
    await _weigh_evidence(store, ancestry, [x for x in found.forks if not x.acknowledged], noted)
    return found


async def _weigh_evidence(
    store: Store, ancestry: Ancestry, forks: list[Fork], noted: tuple[int, int]
) -> None:
    if not forks:
        return
    leases = await list_folder(store.roster, LEASES, len(store.roster.usable()))
    signs = [(lease.epoch, last_commit_under(lease)) for lease in leases.objects]
    for fork in forks:
        # Whatever a writer built on was the volume to someone, and so was what it handed back.
        parent = (fork.tip.epoch, fork.tip.number - 1) if len(fork.history.ids) > 1 else (0, 0)
        for epoch, number in (noted, parent, *signs):
            outside = number and not await ancestry.includes(epoch, number)
            if outside and (epoch == fork.tip.epoch or await fork.includes(epoch, number)):
                fork.acknowledged = True


async def parting(fork: Fork, ancestry: Ancestry) -> Epoch:
    """The last commit that both have. If that can't be told, all of the fork counts as changed.

    Its time is put back to before any change of the fork's, whatever its writers' clocks said.
    """
    began: list[int] = []
    with suppress(Unreadable, Damaged):
        async for epoch, theirs in fork.ancestry.epochs():
            if theirs.absorbed:
                continue  # its numbers and its time say nothing of the fork's own tree
            shared = await ancestry.includes(epoch, theirs.commit)
            if (last := theirs if shared else await ancestry.epoch(epoch)).commit:
                return replace(last, time=min([last.time, *began]))
            began.append(theirs.began)
    return Epoch()


async def shared_packs(fork: Fork, ancestry: Ancestry) -> int:
    """Below this number, a pack has the same content on both sides.

    That can be less than at their parting: a side that has absorbed a commit lacks its packs, and
    has its own under those numbers.
    """
    with suppress(Unreadable, Damaged):
        async for epoch, theirs in fork.ancestry.epochs():
            ours = await ancestry.epoch(epoch)
            if ours.commit and not (ours.absorbed or theirs.absorbed):
                return min(ours.next_pack, theirs.next_pack)
    return 0


async def borrow_packs(fork: View, head: View, below: int) -> None:
    """Let a fork read from the head's copy of each shared pack that gc has stored anew.

    gc spares a fork's objects only once it has seen the fork.
    """
    gaps: list[tuple[bytes, bytes]] = []
    async for pack in catalog.packs(fork.catalog.frozen(), below=below, lost=gaps):
        key = pack_key(pack.ref.number)
        with suppress(Unreadable, Damaged):  # then the fork keeps to its own
            entry = await when_unblocked(head.catalog.get, key)
            moved = entry is not None and parse_pack(entry).ref != pack.ref
            if moved and (await scrub.examine(fork.store, pack.ref, quick=True)).margin < 0:
                fork.catalog.put(key, entry)
    own = {key for key, _ in fork.catalog.changes()}
    async for pack in catalog.packs(head.catalog.frozen(), below=below if gaps else 0, lost=[]):
        key = pack_key(pack.ref.number)
        if key not in own and any(low <= key < high for low, high in gaps):
            fork.catalog.put(key, encode(pack))


async def has_restored(fork: Fork, ancestry: Ancestry) -> bool:
    """Whether it has gone back to a snapshot since it parted, or that can't be ruled out."""
    restored = lineage_of(fork.tip, fork.history.commits[-1]).restored
    with suppress(Unreadable, Damaged):
        return not await ancestry.includes(*restored)
    return True
