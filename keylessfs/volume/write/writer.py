"""Commits: children before parents, the commit last, and the lease checked before it counts."""

import logging
from collections.abc import Sequence

import msgspec
import trio

from keylessfs.backends import Bytes, Full
from keylessfs.errors import Error
from keylessfs.store.codec import Codec
from keylessfs.store.connection import Connection
from keylessfs.store.objects import Put
from keylessfs.store.parcels import encode_parcel
from keylessfs.store.records import Kind, Layout, ObjectId, ObjectRef, encode
from keylessfs.volume import compression
from keylessfs.volume.errors import Fenced
from keylessfs.volume.history.commits import History
from keylessfs.volume.history.forks import Outsiders
from keylessfs.volume.history.local_state import LocalState
from keylessfs.volume.history.repair_marks import RepairMarks
from keylessfs.volume.history.retention import Retention
from keylessfs.volume.lease import Lease
from keylessfs.volume.records import ANCESTRY, NODE_POINTER, Commit, Debt, Shape, Span, Tail
from keylessfs.volume.settings import Settings
from keylessfs.volume.tree.node import Node
from keylessfs.volume.view import View
from keylessfs.volume.write.backlog import Backlog
from keylessfs.volume.write.buffer import WriteBuffer
from keylessfs.volume.write.gaps import Gaps
from keylessfs.volume.write.group_commit import Group
from keylessfs.volume.write.packer import Packer
from keylessfs.volume.write.version import Version

log = logging.getLogger(__name__)

_MOST_FORMER = 16
_NODES_A_RUN = 32


class Writer:
    def __init__(
        self,
        view: View,
        history: History,
        lease: Lease,
        outsiders: Outsiders,
        note: LocalState,
        settings: Settings,
    ) -> None:
        self.view = view
        self.store = view.store
        self.lease = lease
        self.note = note
        self.sizes = settings.sizes
        shape = history.commits[-1].shape
        features = tuple(sorted({*shape.write_features, ANCESTRY}))
        self.shape = msgspec.structs.replace(shape, write_features=features)
        self.retention = Retention(view, history, lease, outsiders)
        self.debts = Backlog(history.commits[-1].owed)
        self.gaps = Gaps(view.catalog)
        self._repair_marks = RepairMarks(self.store)
        self.packer = view.packer = Packer(
            self.store, view.catalog, lease.epoch, view.tail, self.sizes.pack, self.put
        )
        self.packer.use(self.store.codecs[self.shape.codings[-1].layout.id])
        self.buffer = WriteBuffer()
        self._group = Group()
        self.lock = trio.Lock()
        """Held for the whole of a commit."""
        self.chain = list(history.ids)
        """The acknowledged commits from the last checkpoint on."""
        self.chain_bytes = sum(len(commit.tail.data) for commit in history.commits)
        self.failure: Error | None = None
        self.commit_codec = history.codec
        """A change of layout counts only once a commit in the old one has announced it."""
        self.checkpointed = trio.Event()
        self._compression = settings.compression
        self._number = self.debts.begun = history.head.number
        self._must_checkpoint = True  # so that a journal never spans epochs
        self._touched = self._serial = self._nodes_saved = 0
        self.committed = self._version()
        self.saved_until = self.store.host.now()
        """Every change made before this time is stored."""
        self._attempts = 0
        self._after_fold: list[tuple[bytes, bytes]] | None = None
        self.last = history.commits[-1]
        """The newest acknowledged commit."""

    @property
    def compresses(self) -> bool:
        return self._compresses(self.packer.codec)

    def _compresses(self, codec: Codec) -> bool:
        wish = codec.traits.compression
        return wish == "always" or (wish == "optional" and self._compression)

    @property
    def layouts(self) -> list[Layout]:
        return list(dict.fromkeys([self.commit_codec.layout, self.packer.codec.layout]))

    def _version(self) -> Version:
        return Version(self.view.files.version, self.view.catalog.version, self._touched)

    @property
    def dirty(self) -> bool:
        return self.committed != self._version()

    @property
    def unsaved(self) -> bool:
        """Whether changes to files would be lost now."""
        return self.committed.files < self.view.files.version

    @property
    def touched(self) -> bool:
        return self.committed.touches < self._touched

    def touch(self, *, checkpoint: bool = False) -> None:
        """Make the next commit happen, though neither tree has changed."""
        self._touched += 1
        self._must_checkpoint |= checkpoint

    def use_feature(self, feature: str) -> None:
        """From the next commit on, a version that does not know it must not write."""
        if feature not in (features := self.shape.write_features):
            features = tuple(sorted([*features, feature]))
            self.shape = msgspec.structs.replace(self.shape, write_features=features)

    def put_with_files(self, key: bytes, value: bytes) -> None:
        """Change the catalog in the same commit as the files, which a checkpoint takes earlier."""
        if self._after_fold is None:
            self.view.catalog.put(key, value)
        else:
            self._after_fold.append((key, value))

    def fresh_number(self) -> int:
        """A number that this writer has not given out before."""
        self._serial += 1
        return self._serial

    def reshape(self, shape: Shape, *, renamed: bool = False) -> None:
        """Change where the volume lives, with the next commit. Needs the lock.

        With `renamed`, the places are only this machine's names for the same backends.
        """
        before = dict.fromkeys(
            [*self.shape.former, *(() if renamed else self.shape.places.values())]
        )
        former = [url for url in before if url not in shape.places.values()][-_MOST_FORMER:]
        flagged = (x.url for x in self.store.roster.conns if x.backend.location.mountpoint)
        points = {*self.shape.mount_points, *flagged}.intersection(shape.places.values())
        self.shape = Shape(
            shape.codings, shape.places, self.shape.write_features, (*sorted(points),), (*former,)
        )
        codecs = {x.layout.id: self.store.codec(x.layout, x.shared_key) for x in shape.codings}
        self.store.codecs = codecs
        self.store.roster.enrol(shape.layouts, shape.places, shape.floors)
        self.retention.reshaped(self.shape)
        self.note.use(shape.layouts)
        self.gaps.forget(self.debts.all())
        self.debts.keep_only(shape.places)
        self.packer.use(codecs[shape.codings[-1].layout.id])
        self.touch(checkpoint=True)

    async def put(
        self,
        codec: Codec,
        object_id: ObjectId,
        shares: Sequence[Bytes],
        put: Put = Connection.put_share,
    ) -> None:
        """Store an object, and keep account of the members that do not get their shares."""
        reached: set[int] = set()

        async def tracked(conn: Connection, member: int, name: str, share: Bytes) -> None:
            reached.add(member)
            try:
                with self.debts.uploading(member, object_id):
                    await put(conn, member, name, share)
            except Full:
                reached.discard(member)
                raise

        missed = await self.store.put(codec, object_id, shares, tracked)
        self.owe(object_id, missed)
        if object_id.kind is Kind.COMMIT:
            self.gaps.add_commit(missed - reached, object_id.number)
        elif object_id.kind is Kind.PACK:
            self.gaps.add_pack(missed - reached, object_id.number, object_id)

    def owe(self, what: ObjectRef | ObjectId, members: set[int]) -> None:
        if members:
            self._check_whole()
            object_id = what.id if isinstance(what, ObjectRef) else what
            first = object_id.number if object_id.kind is Kind.PACK else self.packer.number
            self.debts.missed(sorted(members), object_id, Debt(1, first, self.chain[-1].number))

    async def sync(self) -> None:
        """Return once every change so far is safe. Callers that wait together share a commit."""
        wanted, attempts = self._version(), self._attempts
        if self.committed.covers(wanted):
            return
        with self._group.joined():
            async with self.lock:
                if self.committed.covers(wanted):
                    return
                if self.failure and self._attempts > attempts:
                    raise self.failure
                async with self._group.gathered():
                    await self.commit()

    async def checkpoint(self) -> None:
        async with self.lock:
            await self.commit(checkpoint=True)

    async def commit(self, *, checkpoint: bool = False) -> None:
        """Needs the lock."""
        if self.lease.lost:
            self.failure = Fenced(turn=self.lease.turn)
            raise self.failure
        files, sizes = self.view.files, self.sizes
        checkpoint = (
            checkpoint
            or self._must_checkpoint
            or len(self.chain) >= sizes.chain
            or self.chain_bytes >= sizes.journal
            or files.weight + self.view.catalog.weight >= sizes.changes // 2
        )
        # Until this one is acknowledged, nobody knows what a next journal would build on.
        self._must_checkpoint = True
        self._attempts += 1
        self._number += 1
        self.debts.begun = self._number
        try:
            if self.packer.failure:
                await self.packer.drain(self.packer.number)  # rather than pile more on them
            if checkpoint:
                await self._look_for_repairs()
            began = self.store.host.now()
            self.buffer.flush(checkpoint=checkpoint)
            commit, version = await (self._fold(began) if checkpoint else self._journal(began))
            await self._store(commit)
        except Error as error:
            self.failure = error
            self.touch()
            raise
        self.failure, self._must_checkpoint, self.committed = None, False, version
        self.saved_until = began
        if checkpoint:
            self.checkpointed.set()

    async def _look_for_repairs(self) -> None:
        """Before a checkpoint, which lets older commits be pruned."""
        if self.debts.all() or self.last.owed:
            marked = await self._repair_marks.look(self.chain[-1].epoch, self.commit_codec.layout)
            self.retention.keep_repaired(marked)

    async def _journal(self, now: int) -> tuple[Commit, Version]:
        view, packer = self.view, self.packer
        if packer.unjournalled > self.sizes.inline:
            packer.seal()
        version, tail = self._version(), packer.take_tail()
        usage = msgspec.structs.replace(view.usage)
        files, catalog = view.files.take_journal(), view.catalog.take_journal()
        # Packs first: a commit that outran its data would survive a crash and point at nothing.
        await packer.drain(tail.pack)
        base, owed = self.chain[0].number, self.debts.recorded()
        return Commit(base, now, self.shape, usage, owed, tail, None, files, catalog), version

    async def _fold(self, now: int) -> tuple[Commit, Version]:
        view, packer = self.view, self.packer
        version, usage = self._version(), msgspec.structs.replace(view.usage)
        view.files.begin_fold()
        self._nodes_saved = 0
        self._after_fold = []
        try:
            files = await view.files.finish_fold(
                self.save_file_node, self.sizes.node, usage.ceiling
            )
            packer.seal()
            version, tail = version._replace(catalog=view.catalog.version), Tail(packer.number)
            view.catalog.begin_fold()
        finally:
            view.catalog.replay(self._after_fold)
            self._after_fold = None
        catalog = await view.catalog.finish_fold(self.save_catalog_node, self.sizes.node)
        await packer.drain(tail.pack)
        roots = files.stored(compress=False), catalog.stored(compress=False)
        owed, carried = self.debts.recorded(), (view.files.carried, view.catalog.carried)
        return Commit(self._number, now, self.shape, usage, owed, tail, roots, *carried), version

    async def save_file_node(self, node: Node) -> tuple[bytes, bytes]:
        # Other tasks append file data whenever they get to run, and nodes are read in runs.
        if self._nodes_saved % _NODES_A_RUN == 0:
            await trio.lowlevel.checkpoint()
        self._nodes_saved += 1
        await self.packer.make_way()
        data = node.stored(compress=self.compresses)
        self.view.usage.garbage += len(data)  # most nodes replace one of their own size
        return NODE_POINTER.pack(*self.packer.append(data), len(data)), data

    async def save_catalog_node(self, node: Node) -> tuple[bytes, bytes]:
        codec = self.packer.codec
        data = node.stored(compress=self.compresses)
        object_id = self.store.new_id(Kind.NODE, self.lease.epoch, self._number)
        ref = self.store.new_ref(codec, object_id, 4 + len(data))
        shares = await self.store.encode(codec, ref, len(data).to_bytes(4) + data)
        await self.put(codec, object_id, shares)
        self.view.usage.garbage += ref.size
        return encode(ref), data

    async def _store(self, commit: Commit) -> None:
        codec = self.commit_codec
        commit_id = self.store.new_id(Kind.COMMIT, self.lease.epoch, self._number)
        self._check_whole()
        whole = self.retention.whole
        # If it is this writer's last, no later commit can say that it is to be kept.
        if commit.owed and self._may_reach_all(commit):
            whole += (Span(commit_id.epoch, commit.base, commit_id.number),)
        commit = msgspec.structs.replace(commit, lineage=self.retention.lineage, whole=whole)
        plain = encode(commit)
        content = compression.wrap(plain, allowed=self._compresses(codec))

        shares = await encode_parcel(self.store, codec, commit_id, content)

        async def store(put: Put) -> None:
            await self.put(codec, commit_id, shares, put)

        await self.lease.store_and_check(self.layouts, store)
        self.commit_codec, self.last = self.packer.codec, commit
        if commit.roots:
            self.chain, self.chain_bytes = [], 0
        else:
            self.chain_bytes += len(plain)
        self.chain.append(commit_id)
        self.lease.last_commit = commit_id.number
        self.retention.committed(self.chain, commit)
        self._check_whole()

    def _may_reach_all(self, commit: Commit) -> bool:
        members = self.shape.places
        all_answer = len(self.store.roster.usable(members)) == len(members)
        return all_answer and not self.gaps.any_in(commit.base, commit.tail.pack)

    def _check_whole(self) -> None:
        """Keep the newest commit, unless a member is known to lack part of it.

        A late share or a payment can make it whole at any moment, so this comes before each miss.
        """
        debts, retention = self.debts, self.retention
        if not debts.all():
            retention.nothing_is_owed()
            return
        lagging = debts.awaits_more_than(self.chain[-1].number)
        if not (lagging or self.gaps.any_in(self.last.base, self.last.tail.pack)):
            retention.may_be_whole()
        retention.thin_out(debts.supersedes)

    def keeps_more_than_recorded(self) -> bool:
        """Whether the next writer would prune a commit that this one keeps for a debtor."""
        self._check_whole()
        return bool(self.debts.all() and {*self.retention.whole} - {*self.last.whole})

    def take_note(self) -> None:
        if self.chain[-1].epoch == self.lease.epoch:
            self.note.advance(self.lease.epoch, self.chain[-1].number)

    async def prune(self, *, everywhere: bool = False) -> list[Connection]:
        """Delete the commits that nothing needs, and say on which backends."""
        if self.chain[0].epoch != self.lease.epoch:
            return []
        roster = self.store.roster
        self._check_whole()
        await self._repair_marks.remove_found()
        pruned, rolled_back = await self.retention.prune(
            [conn for conn in roster.usable() if everywhere or not conn.slow],
            lambda done: not everywhere and roster.quorate(self.layouts, done),
        )
        for conn in rolled_back:
            self._suspect_rollback(conn)
        return pruned

    def _suspect_rollback(self, conn: Connection) -> None:
        known = conn.member in self.debts.all() or len(self.shape.codings) > 1
        if not known and conn.member in self.commit_codec.layout.members:
            self.debts.add([conn.member], Debt(1, 0, 0))
