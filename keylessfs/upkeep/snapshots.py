"""A snapshot is a root of the file tree that the catalog keeps under a name."""

from datetime import UTC, datetime
from itertools import count

import msgspec

from keylessfs.errors import Error, UsageError
from keylessfs.store.records import encode
from keylessfs.volume.maintenance import inventory
from keylessfs.volume.records import Snapshot, snapshot_key
from keylessfs.volume.tree.blocked import when_unblocked
from keylessfs.volume.tree.node import Node
from keylessfs.volume.volume import Volume


class Listed(msgspec.Struct):
    name: str
    time: str
    files: int
    bytes: int


def check_name(name: str) -> None:
    if not name or not name.isprintable() or "/" in name or len(name.encode()) > 255:
        raise UsageError("a snapshot's name is 1 to 255 bytes of printable text, without a slash")


def _moment(nanoseconds: int) -> str:
    return datetime.fromtimestamp(nanoseconds // 10**9, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


async def _exists(volume: Volume, name: str) -> bool:
    return await when_unblocked(volume.view.catalog.get, snapshot_key(name)) is not None


async def _keep(volume: Volume, name: str) -> None:
    """Needs the writer's lock, and a commit after it."""
    writer = volume.writing()
    await writer.commit(checkpoint=True)
    assert writer.last.roots
    usage = writer.last.usage
    snapshot = Snapshot(writer.last.time, writer.last.roots[0], usage.inodes, usage.bytes)
    volume.view.catalog.put(snapshot_key(name), encode(snapshot))


async def create(volume: Volume, name: str) -> None:
    check_name(name)
    writer = volume.writing()
    async with writer.lock:
        if await _exists(volume, name):
            raise Error(f"there is a snapshot {name!r} already. Delete it, or choose another name.")
        await _keep(volume, name)
        await writer.commit()


async def delete(volume: Volume, name: str) -> None:
    writer = volume.writing()
    async with writer.lock:
        snapshot = await when_unblocked(volume.view.snapshot, name)
        volume.view.catalog.put(snapshot_key(name), None)
        volume.view.usage.garbage += snapshot.bytes  # at most
        await writer.commit()


async def restore(volume: Volume, name: str) -> str:
    """Go back to a snapshot, and give the name of the one that keeps the present.

    Nothing may use the filesystem meanwhile.
    """
    writer, view = volume.writing(), volume.view
    async with volume.upkeep, writer.lock:
        snapshot = await when_unblocked(view.snapshot, name)
        root = Node.parse(snapshot.root)
        kept = stem = f"before-restore-{_moment(volume.settings.host.now())}"
        suffixes = count(2)
        while await _exists(volume, kept):
            kept = f"{stem}-{next(suffixes)}"
        await _keep(volume, kept)
        view.files.reset(root)
        view.usage.inodes, view.usage.bytes = snapshot.inodes, snapshot.bytes
        await writer.commit(checkpoint=True)
    return kept


async def listed(volume: Volume) -> list[Listed]:
    found = [each async for each in inventory.snapshots(volume.view.catalog.frozen())]
    found.sort(key=lambda each: each[1].time)
    return [Listed(name, _moment(x.time), x.inodes, x.bytes) for name, x in found]
