"""A snapshot is a root of the file tree that the catalog keeps under a name."""

from itertools import count

from keylessfs.errors import Error
from keylessfs.store.records import encode
from keylessfs.volume.records import Snapshot, moment, snapshot_key
from keylessfs.volume.state import State
from keylessfs.volume.tree.blocked import when_unblocked
from keylessfs.volume.tree.node import Node


async def _exists(volume: State, name: str) -> bool:
    return await when_unblocked(volume.view.catalog.get, snapshot_key(name)) is not None


async def _keep(volume: State, name: str) -> None:
    """Needs the writer's lock, and a commit after it."""
    writer = volume.writing()
    await writer.commit(checkpoint=True)
    assert writer.last.roots
    usage = writer.last.usage
    snapshot = Snapshot(writer.last.time, writer.last.roots[0], usage.inodes, usage.bytes)
    volume.view.catalog.put(snapshot_key(name), encode(snapshot))


async def create(volume: State, name: str) -> None:
    writer = volume.writing()
    async with writer.lock:
        if await _exists(volume, name):
            raise Error(f"there is a snapshot {name!r} already. Delete it, or choose another name.")
        await _keep(volume, name)
        await writer.commit()


async def delete(volume: State, name: str) -> None:
    writer = volume.writing()
    async with writer.lock:
        snapshot = await when_unblocked(volume.view.snapshot, name)
        volume.view.catalog.put(snapshot_key(name), None)
        volume.view.usage.garbage += snapshot.bytes  # at most
        await writer.commit()


async def restore(volume: State, name: str) -> str:
    """Go back to a snapshot, and give the name of the one that keeps the present.

    Nothing may use the filesystem meanwhile.
    """
    writer, view = volume.writing(), volume.view
    async with volume.upkeep, writer.lock:
        snapshot = await when_unblocked(view.snapshot, name)
        root = Node.parse(snapshot.root)
        kept = stem = f"before-restore-{moment(volume.settings.host.now())}"
        suffixes = count(2)
        while await _exists(volume, kept):
            kept = f"{stem}-{next(suffixes)}"
        await _keep(volume, kept)
        view.files.reset(root)
        view.usage.inodes, view.usage.bytes = snapshot.inodes, snapshot.bytes
        await writer.commit(checkpoint=True)
    return kept
