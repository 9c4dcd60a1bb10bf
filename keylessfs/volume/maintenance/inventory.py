"""The objects of an open volume, for work on each of them."""

from collections.abc import AsyncIterator

from keylessfs.progress import for_each
from keylessfs.store import scrub
from keylessfs.store.codec import Codec
from keylessfs.store.records import Kind, ObjectRef
from keylessfs.volume import catalog as catalogs
from keylessfs.volume.catalog import Losses
from keylessfs.volume.state import State
from keylessfs.volume.tree.btree import Tree

_MEMORY = 64 << 20


def width(volume: State) -> int:
    """How many objects to work on at once."""
    costliest: Codec = max(volume.store.codecs.values(), key=lambda codec: codec.traits.overhead)
    each = volume.settings.sizes.pack * costliest.traits.overhead
    return max(1, min(4, int(_MEMORY / each)))


async def objects(
    volume: State, catalog: Tree, first_pack: int = 0, lost: Losses = None
) -> AsyncIterator[ObjectRef]:
    """The catalog's nodes, and its packs but for those still on their way to the backends."""
    async for ref in catalogs.objects(catalog, first_pack, lost):
        sealed = volume.writer.packer.sealed if volume.writer else ()
        if not (ref.id.kind is Kind.PACK and ref.number in sealed):
            yield ref


async def any_is_lost(volume: State) -> bool:
    """Whether an object has too few shares on the backends that answer. Needs the upkeep lock."""
    gaps: list[tuple[bytes, bytes]] = []
    lost = False

    async def look_for(ref: ObjectRef) -> None:
        nonlocal lost
        if not lost and (await scrub.examine(volume.store, ref, quick=True)).margin < 0:
            lost = True

    await for_each(
        objects(volume, volume.view.catalog.frozen(), lost=gaps), look_for, width(volume)
    )
    return lost or bool(gaps)


async def count(volume: State, catalog: Tree) -> int:
    return sum([1 async for _ in objects(volume, catalog, lost=[])])
