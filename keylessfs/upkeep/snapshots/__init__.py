"""Snapshots as the user makes, lists and prunes them."""

from contextlib import suppress
from itertools import pairwise

import msgspec

from keylessfs.errors import UsageError
from keylessfs.store.errors import Damaged, Unreadable
from keylessfs.upkeep.snapshots import retention, space
from keylessfs.volume import catalog
from keylessfs.volume.records import Snapshot, moment
from keylessfs.volume.volume import Volume


class Listed(msgspec.Struct):
    name: str
    time: str
    files: int
    bytes: int
    automatic: bool = False


class Pruned(msgspec.Struct):
    name: str
    kept_as: list[str]
    """The rules that keep it. With none, it is deleted."""


def check_name(name: str) -> None:
    if not name or not name.isprintable() or "/" in name or len(name.encode()) > 255:
        raise UsageError("a snapshot's name is 1 to 255 bytes of printable text, without a slash")


async def oldest_first(volume: Volume) -> list[tuple[str, Snapshot]]:
    found = [each async for each in catalog.snapshots(volume.catalog())]
    # Within one tick of the clock, the suffix -9 comes before -10.
    return sorted(found, key=lambda each: (each[1].time, len(each[0])))


async def account(volume: Volume) -> None:
    """Follows each change to the list of snapshots, which stands whether or not this can."""
    with suppress(Unreadable, Damaged):
        await space.account(volume, [snapshot for _, snapshot in await oldest_first(volume)])


async def create(volume: Volume, name: str | None = None) -> str:
    """One without a name is named for its time, and left to `prune`."""
    if name is None:
        name = await volume.maintenance.create_automatic_snapshot()
    else:
        check_name(name)
        await volume.maintenance.create_snapshot(name)
    await account(volume)
    return name


async def listed(volume: Volume) -> list[Listed]:
    found = await oldest_first(volume)
    return [Listed(name, moment(x.time), x.inodes, x.bytes, x.automatic) for name, x in found]


async def prune(volume: Volume, policy: retention.Policy, *, dry_run: bool = False) -> list[Pruned]:
    """Gives the fate of each automatic snapshot."""
    every = await oldest_first(volume)
    automatic = {name: snapshot for name, snapshot in every if snapshot.automatic}
    # Those of a clock that was ahead would fill every rule, and each new snapshot would go at once.
    now = volume.settings.host.now()
    past = [snapshot.time for snapshot in automatic.values() if snapshot.time <= now]
    reasons = retention.reasons(past, policy) + [
        ["future"] for _ in range(len(automatic) - len(past))
    ]
    fates = list(map(Pruned, automatic, reasons))
    doomed = {each.name: automatic[each.name] for each in fates if not each.kept_as}
    if doomed and not dry_run:
        # A snapshot's whole size would have a mount run gc after every prune.
        noted = await catalog.holdings(volume.catalog())
        garbage = sum(
            noted.get((older.time, newer.time), older.bytes)
            for (name, older), (_, newer) in pairwise(every)
            if name in doomed
        )
        await volume.maintenance.prune_snapshots(doomed, garbage)
        await account(volume)
    return fates
