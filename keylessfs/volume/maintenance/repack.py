"""Store a pack anew: without its dead parts, or under another layout."""

import re

from keylessfs.store import scrub
from keylessfs.store.errors import Unavailable
from keylessfs.store.records import Kind, encode
from keylessfs.store.scrub import Verdict
from keylessfs.volume.records import GRANULE, Pack, pack_key
from keylessfs.volume.volume import Volume


def _runs(bitmap: int) -> list[tuple[int, int]]:
    return [match.span() for match in re.finditer("1+", f"{bitmap:b}"[::-1])]


def _squeezed(pack: Pack, payload: memoryview, live: int) -> bytes:
    parts = []
    for first, end in _runs(live):
        start = pack.position(first * GRANULE, (end - first - 1) * GRANULE + 1)
        parts.append(payload[start : start + (end - first) * GRANULE])
    return b"".join(parts)


async def move(volume: Volume, pack: Pack, live: int | None = None) -> None:
    """Point the catalog at a verified new copy. Needs the upkeep lock; a sweep deletes the old.

    The old copy may be on every backend, so the new one counts only once it is too.
    """
    writer, store = volume.writing(), volume.store
    payload, kept = memoryview(await store.read(pack.ref, 0, pack.length)), pack.kept
    if live is not None:
        payload = memoryview(_squeezed(pack, payload, live))
        kept = live.to_bytes((live.bit_length() + 7) // 8, "little")
    codec, number = writer.packer.codec, pack.ref.id.number
    ref = store.new_ref(codec, store.new_id(Kind.PACK, writer.lease.epoch, number), len(payload))
    await store.put(codec, ref.id, await store.encode(codec, ref, payload))
    found = await scrub.examine(store, ref)
    mended = await scrub.rewrite(store, found)
    members = codec.members(ref.id)
    short = [
        members[i] for i, x in found.verdicts.items() if x is not Verdict.GOOD and i not in mended
    ]
    # gc goes on without a backend that is full, since that is how it comes to have room.
    excused = {x.member for x in volume.roster.usable() if x.full and live is not None}
    if not excused.issuperset(short):
        names = ", ".join(map(volume.roster.label, short))
        raise Unavailable(f"{names} did not take the new shares. Mend that, and run this again.")
    writer.owe(ref, set(short))
    volume.view.catalog.put(pack_key(number), encode(Pack(ref, len(payload), kept)))
    volume.moves += 1
    volume.touch()
