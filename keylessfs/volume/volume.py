"""An open volume, as the layers above see it."""

import copy
import math
from collections.abc import AsyncIterator
from contextlib import AbstractContextManager

from keylessfs.errors import Error
from keylessfs.progress import Upload
from keylessfs.store.codec import Codec
from keylessfs.store.records import ObjectId, ObjectRef
from keylessfs.volume.history.commits import Doubt
from keylessfs.volume.history.forks import Fork, borrow_packs, has_restored, parting, shared_packs
from keylessfs.volume.maintenance import inventory
from keylessfs.volume.maintenance.catchup import Wait
from keylessfs.volume.maintenance.mending import Draft, Mending, Version
from keylessfs.volume.maintenance.operations import Maintenance
from keylessfs.volume.maintenance.relocation import Relocation
from keylessfs.volume.records import Epoch, Pack, Shape, Snapshot, Usage, pack_key, parse_pack
from keylessfs.volume.state import State
from keylessfs.volume.tree.blocked import when_unblocked
from keylessfs.volume.tree.btree import Tree
from keylessfs.volume.turns.claims import Claims
from keylessfs.volume.turns.lost import open_for_rescue
from keylessfs.volume.turns.upload import ParallelUpload
from keylessfs.volume.view import Frozen, Range
from keylessfs.volume.write import upload
from keylessfs.volume.write.backpressure import Reclaim
from keylessfs.volume.write.buffer import WriteBuffer
from keylessfs.volume.write.shareable import Shareable
from keylessfs.volume.write.writer import Writer

__all__ = [
    "Appender",
    "Draft",
    "Fork",
    "Frozen",
    "Mending",
    "ParallelUpload",
    "Range",
    "Relocation",
    "Version",
    "Volume",
    "Wait",
    "WriteBuffer",
]


class Appender:
    """Puts file data into packs, for an operation that has been admitted."""

    def __init__(self, writer: Writer) -> None:
        self._writer = writer
        self.epoch = writer.lease.epoch
        self.append = writer.packer.append
        """Takes bytes that are to lie in one pack, and gives its number and their offset."""

    @property
    def compresses(self) -> bool:
        return self._writer.compresses

    @property
    def pack(self) -> int:
        """The number of the open one."""
        return self._writer.packer.number

    @property
    def room(self) -> int:
        """The most that fits in one piece."""
        packer = self._writer.packer
        return packer.room if packer.room > 0 else packer.size


class Volume:
    def __init__(self, state: State) -> None:
        self._state = state
        self._appender = Appender(state.writer) if state.writer else None
        self._shareable = Shareable(state)
        self.buffer = WriteBuffer()
        self.writable = state.writer is not None
        self.why_read_only = state.why_read_only
        self.turn = state.turn
        self.claims = Claims(state)
        self.settings = state.settings
        self.store = state.store
        self.roster = state.roster
        self.blocks = state.blocks
        self.maintenance = Maintenance(state)
        self.run = state.run
        self.sync = state.sync
        self.follow = state.follow
        self.moved_since = state.moved_since
        self.free_space = state.free_space
        self.forks = state.forks
        self.require_no_downgrade = state.require_no_downgrade
        self.bypassing_disk_cache = state.bypassing_disk_cache

    # The file tree.

    @property
    def files(self) -> Tree:
        """A reader gets another whenever it moves to a newer commit."""
        return self._state.files

    @property
    def usage(self) -> Usage:
        return self._state.view.usage

    def locate(self, pack: int, offset: int, length: int) -> Range | bytes:
        """Where a range of a pack is stored, or its bytes if it is only in memory."""
        return self._state.view.locate(pack, offset, length)

    def admit(self, size: int = 0, *, frees: bool = False) -> Appender:
        """Ask leave to change the file tree and store `size` bytes. May raise `Blocked`."""
        backpressure = self._state.backpressure
        if backpressure is None or self._appender is None:
            raise self._state.read_only()
        backpressure.admit(size, frees=frees)
        return self._appender

    def begin_upload(self) -> ParallelUpload:
        return ParallelUpload(self._state)

    async def enter_upload(self, upload: ParallelUpload) -> int:
        return await upload.enter(self._state)

    @property
    def appender(self) -> Appender:
        """For data that was admitted earlier."""
        if self._appender is None:
            raise self._state.read_only()
        return self._appender

    def use_buffer(self, buffer: WriteBuffer) -> None:
        """From now on it is flushed into every commit, and every copy of the file tree."""
        self.buffer = self._state.writing().buffer = buffer
        self.files.flush = buffer.flush

    def may_share(self, pack: int) -> bool:
        """Whether new extents may point at live bytes of this pack. May raise `Blocked`."""
        return self._shareable.allows(pack)

    async def is_kept(self, pack: ObjectRef) -> bool:
        """Whether each share of a pack is on its backend, or known to be owed to it."""
        return await self._shareable.is_kept(pack)

    def require_writable(self) -> None:
        self._state.writing()

    def reclaiming(self, reclaim: Reclaim) -> AbstractContextManager[None]:
        """Within the block, a write that finds no room first has `reclaim` make some."""
        if self._state.backpressure is None:
            raise self._state.read_only()
        return self._state.backpressure.reclaiming(reclaim)

    # Following another machine's writer.

    @property
    def moves(self) -> int:
        """Counts the times that objects may have gone from under a read."""
        return self._state.moves

    @property
    def fresh_for(self) -> float:
        return self._state.fresh_for

    async def follow_now(self) -> None:
        """See every commit that was stored before this call."""
        await self.follow()  # a look that is under way began too early to count
        self._state.polled = -math.inf
        await self.follow()

    # What it holds.

    def freeze(self) -> Frozen:
        view = self._state.view
        return Frozen(view, view.files.frozen())

    def catalog(self) -> Tree:
        """A copy, to read."""
        return self._state.view.catalog.frozen()

    async def snapshot(self, name: str) -> Snapshot:
        return await self.run(lambda: self._state.view.snapshot(name))

    async def pack(self, number: int) -> Pack | None:
        entry = await when_unblocked(self._state.view.catalog.get, pack_key(number))
        return None if entry is None else parse_pack(entry)

    def objects(self, catalog: Tree) -> AsyncIterator[ObjectRef]:
        """Those of a catalog that have reached the backends, as far as it can be read."""
        return inventory.objects(self._state, catalog, lost=[])

    @property
    def objects_at_once(self) -> int:
        """How many objects may be worked on at a time, for the memory that they take."""
        return inventory.width(self._state)

    async def at(self, fork: Fork, snapshot: str | None = None) -> "Volume":
        """The volume as a fork has it, for reading."""
        state = self._state.at(fork)
        await borrow_packs(
            state.view, self._state.view, await shared_packs(fork, self._state.ancestry)
        )
        if snapshot is not None:
            await state.enter_snapshot(snapshot)
        return Volume(state)

    def bridged(self) -> "Volume":
        """A fork with `Tree.bridged` as its tree: lost extents read as holes, without an error."""
        assert not self.writable or self.taken_over
        state = copy.copy(self._state)
        state.files = state.files.bridged()
        return Volume(state)

    async def unreadable_forks(self) -> list[str]:
        """Notes on commits of other writers that may have been acknowledged, and don't decode."""
        return (await self._state.outsiders_now()).notes

    async def parting(self, fork: Fork) -> Epoch:
        """The last commit that the volume and a fork both have."""
        return await parting(fork, self._state.ancestry)

    async def builds_on(self, commit: ObjectId) -> bool:
        """A fork that was copied out does not count, since its inode numbers were given again."""
        ancestry = self._state.ancestry
        if not await ancestry.includes(commit.epoch, commit.number):
            return False
        return not (await ancestry.epoch(commit.epoch)).absorbed

    async def open_for_rescue(self, head: "Volume") -> Epoch:
        """Of a writer that was taken over. Gives the last commit that it had acknowledged."""
        return await open_for_rescue(self._state, head._state)  # noqa: SLF001 - of this class

    async def has_restored(self, fork: Fork) -> bool:
        return await has_restored(fork, self._state.ancestry)

    async def was_salvaged_since(self, fork: Fork) -> bool:
        """Whether the volume has given up files since they parted, or that can't be ruled out."""
        return not await fork.includes(*self._state.writing().retention.salvaged)

    # How it is.

    @property
    def epoch(self) -> int:
        return self._state.writing().lease.epoch

    @property
    def is_unsettled(self) -> bool:
        """Whether its writer has yet to commit over a head that may have rivals."""
        return self._state.writing().touched

    @property
    def shape(self) -> Shape:
        return self._state.shape

    @property
    def codec(self) -> Codec:
        """What new objects are coded with."""
        return self._state.codec

    @property
    def chain(self) -> list[ObjectId]:
        """The commits that a mount would read now."""
        return self._state.chain

    @property
    def doubts(self) -> list[Doubt]:
        """The newer commits that keep it read-only."""
        return [] if self.writable else self._state.history.doubts

    @property
    def owed(self) -> dict[int, int]:
        """How many shares each member lacks, at least."""
        state = self._state
        if state.writer:
            return {member: debt.shares for member, debt in state.writer.debts.recorded().items()}
        lacking = {x.member: 1 for x in state.history.lacking if x.member is not None}
        return lacking | {x: debt.shares for x, debt in state.history.commits[-1].owed.items()}

    @property
    def upload(self) -> Upload:
        writer = self._state.writer
        if writer is None:
            return Upload(waiting=self.roster.patience.describe())
        return upload.measure(writer.packer, self.roster, unsaved=writer.unsaved)

    @property
    def has_debts_on_record(self) -> bool:
        return bool(self._state.history.commits[-1].owed)

    @property
    def is_full(self) -> bool:
        """As last measured."""
        return self._state.room.free <= 0

    @property
    def failure(self) -> Error | None:
        """Why the last commit could not be stored."""
        return self._state.writer.failure if self._state.writer else None

    @property
    def taken_over(self) -> bool:
        return bool(self._state.writer and self._state.writer.lease.lost)

    @property
    def unsaved_since(self) -> int | None:
        """If changes to files would be lost now, the time before which none was made."""
        writer = self._state.writer
        return writer.saved_until if writer and writer.unsaved else None
