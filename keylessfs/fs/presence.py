"""Whether the backends still hold a file, judged without downloading it."""

from keylessfs.backends.parallel import for_each
from keylessfs.fs.records import EXTENT, parse_extent, span
from keylessfs.store.errors import Damaged, Unreadable
from keylessfs.volume.volume import Volume

_AT_ONCE = 8


async def is_present(volume: Volume, number: int) -> bool:
    try:
        async for entries in volume.files.items(*span(number, EXTENT)):
            numbers = {parse_extent(value).pack for _, value in entries} - {volume.appender.pack}
            packs = [await volume.pack(each) for each in sorted(numbers)]
            refs = [pack.ref for pack in packs if pack]
            if len(refs) < len(packs) or not all(await for_each(refs, volume.is_kept, _AT_ONCE)):
                return False
    except (Unreadable, Damaged):
        return False
    return True
