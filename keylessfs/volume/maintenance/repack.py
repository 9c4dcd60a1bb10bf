"""Drop a pack, or store it anew: without its dead parts, or under another layout."""

import re
from collections.abc import Callable, Container
from contextlib import AbstractAsyncContextManager

from keylessfs.store import scrub
from keylessfs.store.errors import NoRoom, Unavailable
from keylessfs.store.records import Kind, ObjectRef, encode
from keylessfs.store.scrub import Verdict
from keylessfs.volume.history.ancestry import copy_of
from keylessfs.volume.records import GRANULE, Pack, pack_key
from keylessfs.volume.state import State
from keylessfs.volume.view import Frozen

Mark = Callable[[Frozen], AbstractAsyncContextManager[Container[int]]]
"""Gives the packs that are in use."""


def _runs(bitmap: int) -> list[tuple[int, int]]:
    return [match.span() for match in re.finditer("1+", f"{bitmap:b}"[::-1])]


def _squeezed(pack: Pack, payload: memoryview, live: int) -> bytes:
    parts = []
    for first, end in _runs(live):
        start = pack.position(first * GRANULE, (end - first - 1) * GRANULE + 1)
        parts.append(payload[start : start + (end - first) * GRANULE])
    return b"".join(parts)


async def move(volume: State, pack: Pack, live: int | None = None) -> None:
    """Point the catalog at a verified new copy. Needs the upkeep lock; a sweep deletes the old."""
    writer, store = volume.writing(), volume.store
    payload, kept = memoryview(await store.read(pack.ref, 0, pack.length)), pack.kept
    if live is not None:
        payload = memoryview(_squeezed(pack, payload, live))
        kept = live.to_bytes((live.bit_length() + 7) // 8, "little")
    codec, number = writer.packer.codec, pack.ref.number
    copy = copy_of(pack.ref.id, store.new_id(Kind.PACK, writer.lease.epoch, number))
    ref = store.new_ref(codec, copy, len(payload))
    await store.put(codec, ref.id, await store.encode(codec, ref, payload))
    await verify(volume, ref, shrinking=live is not None)
    volume.view.catalog.put(pack_key(number), encode(Pack(ref, len(payload), kept)))
    volume.moves += 1
    volume.touch()


async def verify(volume: State, ref: ObjectRef, *, shrinking: bool = True) -> None:
    """The old copy may be on every backend, so a new one counts only once it is too."""
    store = volume.store
    found = await scrub.examine(store, ref)
    mended = await scrub.rewrite(store, found)
    members = store.codec_of(ref).members(ref.id)
    short = [
        members[i] for i, x in found.verdicts.items() if x is not Verdict.GOOD and i not in mended
    ]
    # gc goes on without a backend that is full, since that is how it comes to have room.
    excused = {x.member for x in volume.roster.usable() if x.full and shrinking}
    if not excused.issuperset(short):
        names = ", ".join(map(volume.roster.label, short))
        raise Unavailable(f"{names} did not take the new shares. Mend that, and run this again.")
    volume.writing().owe(ref, set(short))


def drop(volume: State, pack: Pack) -> None:
    volume.view.catalog.put(pack_key(pack.ref.number), None)
    volume.moves += 1


async def seal(volume: State, mark: Mark) -> Frozen:
    """Commit a checkpoint. No later tree needs more of the packs below its `next_pack`."""
    writer, view = volume.writing(), volume.view
    async with writer.lock:
        if isinstance(writer.failure or writer.packer.failure, NoRoom):
            await _shed(volume, mark)
        writer.packer.seal()
        horizon, garbage = writer.packer.number, view.usage.garbage
        await writer.commit(checkpoint=True)
        sealed = Frozen(view, view.files.stored())
    sealed.next_pack, sealed.usage.garbage = horizon, garbage
    return sealed


async def _shed(volume: State, mark: Mark) -> None:
    """Let go of packs that found no room and whose files are deleted. Needs the writer's lock."""
    view, packer = volume.view, volume.writing().packer
    packer.seal()
    for sealed in list(packer.sealed.values()):
        await sealed.tried.wait()
    failed = [number for number, sealed in packer.sealed.items() if sealed.error]
    if not failed:
        return
    async with mark(Frozen(view, view.files.frozen())) as live:
        dead = [number for number in failed if number not in live]
    for number in dead:
        if number in packer.sealed and packer.sealed[number].error:
            ref = packer.abandon(number)
            codec = volume.store.codec_of(ref)
            holders, names = volume.store.holders(codec, ref.id), codec.names(ref.id)
            await volume.roster.run(
                [conn for conn in holders if conn.usable],
                lambda conn: conn.delete([names[holders[conn]]]),  # noqa: B023 - awaited here
            )
