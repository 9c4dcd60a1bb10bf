"""Snapshots as the user names and lists them."""

import msgspec

from keylessfs.errors import UsageError
from keylessfs.volume import catalog
from keylessfs.volume.records import moment
from keylessfs.volume.volume import Volume


class Listed(msgspec.Struct):
    name: str
    time: str
    files: int
    bytes: int


def check_name(name: str) -> None:
    if not name or not name.isprintable() or "/" in name or len(name.encode()) > 255:
        raise UsageError("a snapshot's name is 1 to 255 bytes of printable text, without a slash")


async def create(volume: Volume, name: str) -> None:
    check_name(name)
    await volume.maintenance.create_snapshot(name)


async def listed(volume: Volume) -> list[Listed]:
    found = [each async for each in catalog.snapshots(volume.catalog())]
    found.sort(key=lambda each: each[1].time)
    return [Listed(name, moment(x.time), x.inodes, x.bytes) for name, x in found]
