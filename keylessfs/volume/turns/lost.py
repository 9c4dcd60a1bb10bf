"""What a writer still had in memory when its turn was taken over."""

from contextlib import suppress

from msgspec.structs import replace

from keylessfs.backends import Bytes
from keylessfs.store.errors import Damaged, Unreadable
from keylessfs.volume.block_cache import BlockCache
from keylessfs.volume.history.ancestry import end_of
from keylessfs.volume.records import NODE_POINTER, Epoch
from keylessfs.volume.state import State
from keylessfs.volume.tree.btree import Tree
from keylessfs.volume.tree.node import EMPTY
from keylessfs.volume.tree.node_cache import NodeCache
from keylessfs.volume.view import Range, View

_NODE_CACHE = 4 << 20
_CLOCK_TICK = 50 * 10**6  # by which the times of files may lag


async def open_for_rescue(lost: State, head: State) -> Epoch:
    """Make it readable though gc has been at work since. Gives its last acknowledged commit.

    An older node that has gone counts as empty, so that the changes over it can still be read.
    """
    writer, view = lost.writing(), lost.view
    last = writer.chain[-1]
    since = replace(end_of(last, writer.last), time=writer.saved_until - _CLOCK_TICK)
    changed = view.files.frozen()
    _keep_layouts(lost, head)

    async def read_node(pointer: bytes) -> Bytes:
        try:
            node = await changed.nodes.load(pointer)
        except (Unreadable, Damaged):
            if NODE_POINTER.unpack(pointer)[0] >= since.next_pack:
                raise  # it holds changes, so the rescue must know that it lacks them
            node = EMPTY
        return node.stored(compress=False)

    lost.files = Tree(changed.root, NodeCache(read_node, _NODE_CACHE))
    lost.files.replay(changed.changes())
    if await head.ancestry.includes(last.epoch, last.number):

        def locate(pack: int, offset: int, length: int) -> Range | bytes:
            if pack < since.next_pack:
                with suppress(Unreadable, Damaged):  # the volume has no use for these bytes
                    return head.view.locate(pack, offset, length)
            return View.locate(view, pack, offset, length)

        view.locate = locate  # type: ignore[method-assign]
    return since


def _keep_layouts(lost: State, head: State) -> None:
    """Its last packs may be stored under a layout that a reshape has dropped since."""
    if not set(lost.shape.layouts) <= set(head.shape.layouts):
        store, codings = lost.store.apart(), (*head.shape.codings, *lost.shape.codings)
        store.codecs = {x.layout.id: store.codec(x.layout, x.shared_key) for x in codings}
        lost.blocks = lost.view.blocks = BlockCache(store, 0, lost.settings.sizes.block)
