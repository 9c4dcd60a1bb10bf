"""gc's work on the stored index, which must not keep alive what could go without it."""

from collections.abc import Callable
from functools import partial

import trio

from keylessfs.fs.dedup import segments
from keylessfs.fs.dedup.segments import Hint
from keylessfs.store.errors import Damaged
from keylessfs.volume.volume import Volume


async def _store(volume: Volume, number: int, data: bytes) -> None:
    if data:
        await volume.run(partial(volume.admit, len(data), frees=True))
        segments.write(volume, number, data)
    else:
        segments.delete(volume, number)


async def evacuate(volume: Volume) -> None:
    """Take the index out of packs that are damaged, or that found no room on the backends."""
    for number, extent in (await segments.listed(volume)).items():
        length = extent.stored or extent.length
        try:
            place = await volume.run(volume.locate, extent.pack, extent.offset, length)
        except Damaged:  # it came back with a snapshot, for which gc does not keep it
            segments.delete(volume, number)
            continue
        if volume.failure:
            if isinstance(place, bytes):
                segments.delete(volume, number)
        elif not await volume.run(volume.may_share, extent.pack):
            await _store(volume, number, await segments.read(volume, number))


async def drop_stale(volume: Volume, is_live: Callable[[Hint], object]) -> None:
    """Delete the segments that have no live hint, which takes no room.

    All go in one step, since commits all through the search would use up the room that gc needs.
    """
    stale = []
    for number in await segments.listed(volume):
        for hint in segments.unpack(await segments.read(volume, number)):
            if await volume.run(is_live, hint):
                break
        else:
            stale.append(number)
        await trio.lowlevel.checkpoint()
    for number in stale:
        segments.delete(volume, number)


async def compact(volume: Volume, among: range, is_live: Callable[[Hint], object]) -> bool:
    """Move the live hints of these segments into the first of them. False if none had to move."""
    numbers = [number for number in await segments.listed(volume) if number in among]
    size, free, changed = volume.settings.sizes.segment, iter(numbers), False
    kept: list[Hint] = []
    for number in numbers:
        hints = segments.unpack(await segments.read(volume, number))
        live = [hint for hint in hints if await volume.run(is_live, hint)][:size]
        changed |= not live or len(live) < len(hints) or (len(live) < size and number < numbers[-1])
        kept += live
        if len(kept) >= size or not changed:
            target = next(free)
            if changed:
                await _store(volume, target, segments.pack(kept[:size]))
            del kept[:size]
        await trio.lowlevel.checkpoint()
    for number in free:
        await _store(volume, number, segments.pack(kept) if kept else b"")
        kept = []
    return changed
