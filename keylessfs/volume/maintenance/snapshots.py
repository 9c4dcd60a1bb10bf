"""A snapshot is a root of the file tree that the catalog keeps under a name."""

from collections.abc import Mapping
from itertools import count

from keylessfs.errors import Error
from keylessfs.store.errors import Unreadable
from keylessfs.store.records import decode, encode
from keylessfs.volume.errors import Unfolded
from keylessfs.volume.records import Snapshot, moment, snapshot_key
from keylessfs.volume.state import State
from keylessfs.volume.tree.blocked import when_unblocked
from keylessfs.volume.tree.node import Node
from keylessfs.volume.turns.claims import Claims


async def _exists(volume: State, name: str) -> bool:
    return await when_unblocked(volume.view.catalog.get, snapshot_key(name)) is not None


async def _named_for_now(volume: State, prefix: str = "") -> str:
    name = stem = prefix + moment(volume.settings.host.now())
    suffixes = count(2)
    while await _exists(volume, name):
        name = f"{stem}-{next(suffixes)}"
    return name


async def _keep(volume: State, name: str, *, automatic: bool = False) -> None:
    """Needs the writer's lock, and a commit after it."""
    writer = volume.writing()
    await writer.commit(checkpoint=True)
    if writer.last.files:
        raise Unfolded
    assert writer.last.roots
    usage = writer.last.usage
    snapshot = Snapshot(
        writer.last.time, writer.last.roots[0], usage.inodes, usage.bytes, automatic
    )
    volume.view.catalog.put(snapshot_key(name), encode(snapshot))


async def create(volume: State, name: str) -> None:
    writer = volume.writing()
    async with writer.lock:
        if await _exists(volume, name):
            raise Error(f"there is a snapshot {name!r} already. Delete it, or choose another name.")
        await _keep(volume, name)
        await writer.commit()


async def create_automatic(volume: State) -> str:
    writer = volume.writing()
    async with writer.lock:
        await _keep(volume, name := await _named_for_now(volume), automatic=True)
        await writer.commit()
    return name


async def prune(volume: State, doomed: Mapping[str, Snapshot], garbage: int) -> None:
    """Delete in one commit those that are still what they were when they were chosen."""
    writer, catalog = volume.writing(), volume.view.catalog
    async with writer.lock:
        now = {name: await when_unblocked(catalog.get, snapshot_key(name)) for name in doomed}
        for name, value in now.items():
            if value and decode(value, Snapshot).is_same(doomed[name]):
                catalog.put(snapshot_key(name), None)
        volume.view.usage.garbage += garbage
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
        try:
            kept = await _named_for_now(volume, "before-restore-")
        except Unreadable:
            # That part of the list is lost, so the name is made unlike any that it could hold.
            host = volume.settings.host
            kept = f"before-restore-{moment(host.now())}-{host.random(4).hex()}"
        await _keep(volume, kept)
        await Claims(volume).revoke_all()
        writer.retention.restored = writer.lease.epoch, writer.chain[-1].number + 1
        view.files.reset(root, view.usage.ceiling)
        view.usage.inodes, view.usage.bytes = snapshot.inodes, snapshot.bytes
        await writer.commit(checkpoint=True)
    return kept
