"""Put mended trees in the place of damaged ones.

Each tree is mended as a draft, and all take their places in one step. No commit is made
meanwhile, so a run that is killed leaves the volume, and the older commits that it draws on, alone.
"""

from collections.abc import AsyncIterator, Callable, Collection
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from functools import partial
from hashlib import blake2b

from msgspec.structs import replace

from keylessfs.backends import Bytes
from keylessfs.store.errors import Damaged, Unreadable
from keylessfs.store.records import decode, encode
from keylessfs.volume import catalog as catalogs
from keylessfs.volume.history.ancestors import find_ancestors
from keylessfs.volume.history.commits import History
from keylessfs.volume.history.forks import shared_packs
from keylessfs.volume.maintenance.catalog_recovery import CatalogRecovery
from keylessfs.volume.maintenance.remains import Remains, Side
from keylessfs.volume.maintenance.sweep import list_commits
from keylessfs.volume.records import (
    NODE_POINTER,
    SNAPSHOTS,
    Snapshot,
    Usage,
    pack_key,
    parse_pack,
    snapshot_key,
)
from keylessfs.volume.state import State
from keylessfs.volume.tree.blocked import when_unblocked
from keylessfs.volume.tree.btree import Tree
from keylessfs.volume.tree.node import Node
from keylessfs.volume.tree.node_cache import NodeCache
from keylessfs.volume.tree.pruning import Gap, Pruning
from keylessfs.volume.turns.claims import Claims
from keylessfs.volume.turns.upload import revoke_uploads
from keylessfs.volume.view import View

_MOST_REMEMBERED = 100_000

Copy = tuple[int, int, int, int]
"""Of part of a range: its distance from the start, its length, and its new pack and offset."""


@dataclass(frozen=True, repr=False)
class Version:
    """The file tree at one time."""

    tree: Tree
    time: int
    snapshot: str | None = None


@dataclass(repr=False)
class Draft:
    of: Version
    tree: Tree
    gaps: list[Gap]
    cut: bool
    usage: Usage
    moved: bool
    """Whether any node was stored anew or dropped."""


class Mending:
    def __init__(self, volume: State, ancestors: list[History], forks: list[Side]) -> None:
        self._volume, self._view, self._writer = volume, volume.view, volume.writing()
        self._ancestors = [(x, View.beside(volume.store, x)) for x in ancestors]
        self._forks = forks
        self._remains = Remains(volume, [view for _, view in self._ancestors], forks)
        self._nodes = NodeCache(self._read_node, volume.settings.cache_size // 4)
        # Trees that shared a node or an extent go on sharing its copy.
        self._copies: dict[tuple[int, int, int], list[Copy]] = {}
        self._saved: dict[bytes, bytes] = {}
        self._lost: set[bytes] = set()
        self._staged: dict[str | None, Callable[[], None]] = {}
        self._now = volume.settings.host.now()
        self.catalog = CatalogRecovery(volume, self._remains)
        self.is_sound = self._remains.is_sound

    async def begin(self, suspects: Collection[int]) -> None:
        await self.catalog.recover(self._ancestors, self._forks)
        for number in suspects:
            with suppress(Unreadable, Damaged):  # then no pointer to it counts as sound
                entry = await when_unblocked(self._view.catalog.get, pack_key(number))
                stored = entry is not None and number not in self._writer.packer.sealed
                if entry and stored and not await self._remains.is_whole(parse_pack(entry).ref):
                    self._remains.broken.add(number)

    async def _read_node(self, pointer: bytes) -> Bytes:
        if len(pointer) != NODE_POINTER.size:
            raise Damaged("a pointer to a node is malformed")
        if pointer in self._lost:
            raise Unreadable("a node of the file tree is lost")
        try:
            return await self._remains.read(*NODE_POINTER.unpack(pointer))
        except Unreadable:
            self._lost.add(pointer)  # every snapshot that shares it would ask again
            raise

    async def _save(self, node: Node) -> tuple[bytes, bytes]:
        digest = blake2b(encode(node), digest_size=32).digest()
        if digest in self._saved:
            return self._saved[digest], node.stored(compress=False)
        saved = await self._writer.save_file_node(node)
        if len(self._saved) < _MOST_REMEMBERED:
            self._saved[digest] = saved[0]
        return saved

    def _with_remains(self, tree: Tree) -> Tree:
        copy = tree.frozen()
        copy.nodes = self._nodes
        return copy

    def present(self) -> Version:
        return Version(self._with_remains(self._view.files), self._now)

    def older_commits(self) -> list[Version]:
        return [
            Version(self._with_remains(view.files), history.commits[-1].time)
            for history, view in self._ancestors
        ]

    async def snapshots(self) -> list[Version]:
        catalog, lost = self._view.catalog.frozen(), list[Gap]()
        found = {name: x async for name, x in catalogs.snapshots(catalog, lost)}
        for key, value in catalog.changes():
            if value and key[:1] == SNAPSHOTS[0]:  # those on top of a lost node
                found[key[1:].decode(errors="surrogateescape")] = decode(value, Snapshot)
        return [
            Version(Tree(Node.parse(x.root), self._nodes), x.time, name)
            for name, x in found.items()
        ]

    async def draft(self, version: Version, *, cut: bool) -> Draft:
        """A copy with no node in a broken pack, but for the lost ones unless `cut`."""
        usage = replace(self._view.usage)
        if version.snapshot is None:
            version = self.present()  # of the same instant as the counts
        else:
            snapshot = await when_unblocked(self._view.snapshot, version.snapshot)
            usage.inodes, usage.bytes = snapshot.inodes, snapshot.bytes

        async def may_stay(pointer: bytes) -> bool:
            return await self.is_sound(*NODE_POINTER.unpack(pointer))

        while True:
            broken = len(self._remains.broken)
            pruning = Pruning(self._nodes.load, self._save, may_stay, cut=cut)
            root = await pruning.apply(version.tree.root)
            if broken == len(self._remains.broken):
                break
        tree = version.tree.frozen()
        tree.root = root
        return Draft(version, tree, pruning.gaps, cut, usage, root is not version.tree.root)

    async def copy(self, pack: int, offset: int, length: int, *, partly: bool) -> list[Copy]:
        """Store anew what remains of a range. Unless `partly`, that is all of it or nothing."""
        copies = self._copies.get((pack, offset, length))
        if copies is None:
            parts, packer, copies = (
                await self._remains.parts(pack, offset, length),
                self._writer.packer,
                [],
            )
            if partly or [len(data) for _, data in parts] == [length]:
                for start, data in parts:
                    await packer.make_way()
                    copies.append((start, len(data), *packer.append(data)))
            if (copies or not parts) and len(self._copies) < _MOST_REMEMBERED:
                self._copies[pack, offset, length] = copies
        return copies if partly or [each[1] for each in copies] == [length] else []

    def new_inode(self) -> int:
        self._view.usage.next_inode += 1
        return self._view.usage.next_inode - 1

    async def spill(self, draft: Draft) -> None:
        """Keep the draft's changes from outgrowing memory."""
        if draft.tree.weight >= self._writer.sizes.changes:
            await self._fold(draft)

    async def _fold(self, draft: Draft) -> None:
        ceiling = self._view.usage.ceiling
        draft.tree.begin_fold()
        await draft.tree.finish_fold(self._save, self._writer.sizes.node, ceiling)

    async def stage(self, draft: Draft) -> None:
        """Have `adopt` put it in place, unless it has not changed."""
        view, tree, name, usage = self._view, draft.tree, draft.of.snapshot, draft.usage
        self._staged.pop(name, None)
        if not (draft.moved or tree.version):
            return
        await self._fold(draft)

        def replace_files() -> None:
            view.files.reset(tree.root, tree.ceiling)
            view.files.replay(tree.carried)
            view.usage.inodes, view.usage.bytes = usage.inodes, usage.bytes

        if name is None:
            self._staged[name] = replace_files
            return
        if tree.carried:
            raise AssertionError("a snapshot was changed where it can't be read")
        old, root = await when_unblocked(view.snapshot, name), tree.root.stored(compress=False)
        new = replace(old, root=root, inodes=usage.inodes, bytes=usage.bytes)
        self._staged[name] = partial(view.catalog.put, snapshot_key(name), encode(new))

    @property
    def broken(self) -> int:
        """How many packs are known to be. Reading a tree may find more."""
        return len(self._remains.broken)

    async def adopt(self, *, drop_packs: bool, cut_catalog: bool, gives_up: bool) -> bool:
        """Commit what is staged, and say whether anything has changed.

        `drop_packs` is for when no tree points to a broken pack any more. gc deletes their shares.
        """
        if cut_catalog:
            await self.catalog.cut()
        if self.catalog.changed:  # it may have lost the record of which uploads gc gave up
            await revoke_uploads(self._volume, self._writer.lease.epoch)
        if None in self._staged:
            await Claims(self._volume).revoke_all()
        for put_in_place in self._staged.values():
            put_in_place()
            self._writer.touch(checkpoint=True)
        for number in self._remains.broken if drop_packs else ():
            self._view.catalog.put(pack_key(number), None)
        changed = self._staged or self.catalog.changed or (drop_packs and self.broken)
        if changed:
            if gives_up:
                writer = self._writer
                writer.retention.salvaged = writer.lease.epoch, writer.chain[-1].number + 1
            await self._writer.commit(checkpoint=True)
        if drop_packs and cut_catalog:
            self._writer.retention.evidence = None
        return bool(changed)


@asynccontextmanager
async def mending(volume: State, suspects: Collection[int]) -> AsyncIterator[Mending]:
    """Needs the upkeep lock. Nothing may use the filesystem meanwhile."""
    writer = volume.writing()
    writer.retention.evidence = volume.chain[-1]
    async with writer.lock:
        await volume.roster.ask(volume.roster.conns, volume.roster.probe)
        retention, listing = writer.retention, await list_commits(volume)
        ancestors = await find_ancestors(
            volume.store, listing, retention.layouts, retention.ancestry, volume.chain[-1]
        )
        with suppress(Unreadable, Damaged):  # then those that were found at the opening count
            await retention.survey(listing)
        forks = [
            Side(fork.view, await shared_packs(fork, retention.ancestry))
            for fork in retention.outsiders.forks
        ]
        job = Mending(volume, ancestors, forks)
        await job.begin(suspects)
        yield job
