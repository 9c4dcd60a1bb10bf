"""Say what it means if several backends lie on one disk."""

import os
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from keylessfs.backends import Location
from keylessfs.upkeep.directories import look_at_each


def _disk_of(path: str) -> str:
    """Equal for the partitions of one disk, where the kernel tells."""
    device = os.stat(path).st_dev
    entry = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}").resolve()
    return str(entry.parent if (entry / "partition").exists() else entry)


async def shared_disks(locations: Iterable[Location], shares: int, threshold: int) -> list[str]:
    disks = defaultdict[str, list[str]](list)
    for location, disk in (await look_at_each(locations, _disk_of)).items():
        disks[disk].append(location.name)
    notes = []
    for names in sorted(map(sorted, disks.values())):
        risks = [
            *["if it fails, the volume is lost"] * (len(names) > shares - threshold),
            *["whoever gets it has enough shares to read the volume"] * (len(names) >= threshold),
        ]
        if risks and len(names) > 1:
            notes.append(
                f"backends {', '.join(names[:-1])} and {names[-1]} lie on one disk: "
                f"{', and '.join(risks)}. `keylessfs replace` moves a backend elsewhere."
            )
    return notes
