"""Packs that are stored with no lease, and entered in the catalog in a later turn.

They have an epoch of their own, which no commit has. So gc spares them as it does whatever it
can't place, and records that it gives them up before it deletes any.
"""

from collections.abc import Sequence

import trio
from msgspec.structs import replace

from keylessfs.backends import Bytes
from keylessfs.progress import Upload
from keylessfs.store import scrub
from keylessfs.store.codec import Codec
from keylessfs.store.connection import Connection
from keylessfs.store.errors import NoRoom
from keylessfs.store.objects import Put
from keylessfs.store.records import ObjectId, UploadedRef, decode, encode
from keylessfs.store.scrub import Verdict
from keylessfs.volume.errors import Revoked
from keylessfs.volume.lease import next_epoch
from keylessfs.volume.records import REVOKED, UPLOADS, Debt, Pack, Tail, pack_key
from keylessfs.volume.state import State
from keylessfs.volume.tree.blocked import when_unblocked
from keylessfs.volume.tree.btree import Tree
from keylessfs.volume.tree.node import EMPTY
from keylessfs.volume.write.packer import Packer
from keylessfs.volume.write.upload import measure

_BETWEEN_MEASUREMENTS = 256 << 20


async def _revoked(state: State) -> int:
    value = await when_unblocked(state.view.catalog.get, REVOKED)
    return decode(value, int) if value else 0


async def revoke_uploads(state: State, epoch: int) -> None:
    """Those up to this epoch. Their packs may be deleted once that is in an acknowledged commit."""
    if epoch == state.writing().lease.epoch or epoch > await _revoked(state):
        state.view.catalog.put(REVOKED, encode(epoch))


class ParallelUpload:
    """Its packs are numbered from 0, until they are entered."""

    def __init__(self, state: State) -> None:
        """Any state will do, since the turn checks whatever this goes by."""
        store, settings, codec = state.store, state.settings, state.codec
        if state.writer is None:
            if state.history.doubts:
                raise state.read_only()
            state.require_no_downgrade()
        store.roster.writing = True
        self._store, self._shape, self._room = store, state.shape, state.room
        self._epoch = next_epoch(state.chain[-1].epoch, store.host.random(4))
        self._packs = Tree(EMPTY, state.view.catalog.nodes)
        self._packer = Packer(
            store, self._packs, self._epoch, Tail(0), settings.sizes.pack, self._put
        )
        self._packer.use(codec)
        self._stored: dict[int, int] = dict.fromkeys(codec.layout.members, 0)
        """How many of the packs each member has."""
        self._places: set[tuple[int, str]] = set()
        """Where each member's shares went."""
        self._under_way: dict[trio.Event, None] = {}
        self._allowance = 0
        self.append = self._packer.append
        wish = codec.traits.compression
        self.compresses = wish == "always" or (wish == "optional" and settings.compression)

    @property
    def room(self) -> int:
        return self._packer.room if self._packer.room > 0 else self._packer.size

    @property
    def size(self) -> int:
        return self._packer.sealed_bytes + self._packer.used

    @property
    def progress(self) -> Upload:
        return measure(self._packer, self._store.roster, unsaved=True)

    async def admit(self, size: int) -> None:
        """Wait until that much more may be appended."""
        packer = self._packer
        if self._allowance < size:
            await self._room.measure(packer.codec, packer.held, patient=True)
            if self._room.free < size:
                raise NoRoom("the backends are full. Delete files or snapshots, or make room.")
            self._allowance = max(size, min(self._room.free // 2, _BETWEEN_MEASUREMENTS))
        self._allowance -= size
        if packer.failure:
            await packer.drain(packer.number)
        await packer.make_way()

    async def _put(
        self, codec: Codec, object_id: ObjectId, shares: Sequence[Bytes], put: Put
    ) -> None:
        landed: set[int] = set()
        done = False

        async def counted(conn: Connection, member: int, name: str, share: Bytes) -> None:
            self._under_way[ended := trio.Event()] = None
            try:
                await put(conn, member, name, share)
                self._places.add((member, conn.url))
                self._stored[member] += done and member not in landed
                landed.add(member)
            finally:
                del self._under_way[ended]
                ended.set()

        await self._store.put(codec, object_id, shares, counted)
        done = True
        for member in landed:
            self._stored[member] += 1

    async def finish(self) -> None:
        """Returns once a write quorum has all that was appended."""
        self._packer.seal()
        await self._packer.drain(self._packer.number)

    async def wait_for_the_rest(self) -> None:
        for ended in list(self._under_way):
            await ended.wait()

    async def enter(self, state: State) -> int:
        """In a turn, once it is finished. Gives the number that its first pack now has.

        Files must point into the packs before this turn ends, or gc takes them for dead.
        """
        writer = state.writing()
        await self._require_intact(state)
        await self._look_for_first_pack()
        self._discount_departed(state)
        writer.use_feature(UPLOADS)
        writer.packer.seal()
        first, count = writer.packer.number, self._packer.number
        writer.packer.number += count
        for _, value in self._packs.changes():
            pack = decode(value or b"", Pack)
            old = pack.ref
            ref = UploadedRef(old.id, old.layout, old.size, old.key, first + old.number)
            state.view.catalog.put(pack_key(ref.number), encode(replace(pack, ref=ref)))
        for member, stored in self._stored.items():
            if stored < count:
                writer.debts.add([member], Debt(count - stored, first, writer.chain[-1].number))
        await writer.retention.close([self._epoch])
        state.touch()
        return first

    async def _look_for_first_pack(self) -> None:
        """Repair knows nothing of an upload, so a backend that it has refilled since lacks it."""
        if (entry := self._packs.get(pack_key(0))) is None:
            return
        store, ref = self._store, decode(entry, Pack).ref
        codec = store.codec_of(ref)
        verdicts, _ = await scrub.fetch_all(store, codec, ref, range(codec.shares), quick=True)
        members = codec.members(ref.id)
        lacking = [members[x] for x, it in verdicts.items() if it is Verdict.MISSING]
        if codec.shares - len(lacking) < store.roster.quorum(codec.layout):
            raise Revoked("too many backends have lost it")
        self._stored.update(dict.fromkeys(lacking, 0))

    def _discount_departed(self, state: State) -> None:
        """What went to a place that `replace` has left meanwhile is not on its successor."""
        roster = self._store.roster
        gone = [x for x, url in self._places if url in roster.membership.barred.get(x, ())]
        self._stored.update(dict.fromkeys(self._stored.keys() & gone, 0))
        holders = {x for x, stored in self._stored.items() if stored >= self._packer.number}
        if gone and not roster.is_quorum([state.codec.layout], holders):
            raise Revoked("one of the volume's backends has been replaced meanwhile")

    async def _require_intact(self, state: State) -> None:
        writer, shape = state.writing(), state.shape
        if (shape.codings, shape.places) != (self._shape.codings, self._shape.places):
            raise Revoked("the volume's backends or keys have changed meanwhile")
        # A version that records no ancestry deletes whatever it does not know.
        collected = max(await _revoked(state), writer.retention.lineage.origin[0])
        if collected >= self._epoch or (await state.ancestry.epoch(self._epoch)).closed:
            raise Revoked("gc has given it up for abandoned")
