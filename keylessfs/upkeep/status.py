"""A volume's health at a glance."""

from collections.abc import Sequence

import msgspec

from keylessfs import plan
from keylessfs.errors import Error
from keylessfs.store.connection import Connection
from keylessfs.store.patience import impatiently
from keylessfs.upkeep import snapshots
from keylessfs.upkeep.fsck.report import ForkReport
from keylessfs.upkeep.snapshots import space
from keylessfs.volume.footprint import footprint
from keylessfs.volume.holder import Holder
from keylessfs.volume.turns.queue import describe_queue
from keylessfs.volume.volume import Volume

_COUNTING = 1.5
"""The most seconds spent on what snapshots hold."""


class BackendStatus(msgspec.Struct):
    name: str
    url: str
    state: str
    latency: float = 0.0
    """In seconds."""
    owed: int = 0
    """Shares, at least."""
    requests: int = 0
    sent: int = 0
    received: int = 0


class Status(msgspec.Struct, kw_only=True):
    state: str
    scheme: str | None = None
    threshold: int | None = None
    shares: int | None = None
    options: dict[str, str] = {}
    id: str | None = None
    summary: str | None = None
    secrecy: str | None = None
    resilience: str | None = None
    write_quorum: int | None = None
    margin: int | None = None
    """How many more backends may be lost with nothing lost."""
    commit: int | None = None
    files: int | None = None
    bytes: int | None = None
    stored: int | None = None
    """Bytes in packs, after compression and deduplication and before coding."""
    used: int | None = None
    """What those take on all backends together."""
    snapshots: int | None = None
    held_by_snapshots: int | None = None
    """About how much of `stored` only snapshots need."""
    writer: str | None = None
    turn: str | None = None
    """Who has the lease for a turn."""
    queue: list[str] = []
    """Who waits for a turn, in order."""
    held_back: int | None = None
    """Bytes, before coding, that are kept only for the backends that are behind."""
    to_upload: int | None = None
    """Bytes, before coding, that the mount on this machine has accepted and is yet to store."""
    upload_rate: int | None = None
    """How many of those it stores in a second."""
    waiting: str | None = None
    """What that mount waits for, while the line is down."""
    forks: list[ForkReport] = []
    backends: list[BackendStatus] = []
    notes: list[str] = []
    cautions: list[str] = []
    """Risks that come from where the backends lie, and not from their health."""


def _row(conn: Connection, owed: int = 0) -> BackendStatus:
    state = "behind" if owed and conn.state == "ok" else conn.state
    counts = conn.requests, conn.sent, conn.received
    return BackendStatus(conn.name, conn.url, state, round(conn.latency, 6), owed, *counts)


def unavailable(conns: Sequence[Connection], why: str) -> Status:
    anchors = [anchor for conn in conns for anchor in conn.anchors.values()]
    layout = max(anchors, key=lambda anchor: anchor.generation).layout if anchors else None
    return Status(
        state="unavailable",
        scheme=layout.scheme if layout else None,
        threshold=layout.threshold if layout else None,
        backends=[_row(conn) for conn in conns],
        notes=[why],
    )


async def status(volume: Volume) -> Status:
    with impatiently():
        return await _status(volume)


async def _status(volume: Volume) -> Status:
    roster, shape, codec = volume.roster, volume.shape, volume.codec
    if not roster.patience.waiting:  # else they are being probed all the time
        await roster.ask(roster.conns, roster.probe)
        await volume.maintenance.heed_departures()
    owed, upload = volume.owed, volume.upload
    rows = [_row(x, 0 if x.member is None else owed.get(x.member, 0)) for x in roster.conns]
    listed = {conn.url for conn in roster.conns}
    absent = [x for member, x in shape.places.items() if not _is_held(volume, member)]
    if len(roster.conns) < len(shape.places):
        rows += [BackendStatus(x, x, "not in the config") for x in absent if x not in listed]

    layouts = [coding.layout for coding in shape.codings]
    present = {x for x, conn in roster.holders.items() if conn.fault is None and conn.anchors}
    reach = min(len(present.intersection(x.members)) - x.threshold for x in layouts)
    whole = present - owed.keys()
    margin = min(len(whole.intersection(x.members)) - x.threshold for x in layouts)
    notes = _notes(volume, owed)
    if len(rows) == len(roster.conns) and (unlisted := [x for x in absent if x not in listed]):
        notes.append(
            f"the volume last knew a backend at {', '.join(unlisted)}. If that has replaced one "
            "of these, list it in the config instead."
        )
    holder, queue = None, list[Holder]()
    if upload.waiting:
        notes.insert(0, f"{upload.waiting}. `keylessfs umount --force DIR` ends the wait.")
        forks, held_back, sizes = list[ForkReport](), None, dict[str, int]()
    else:
        forks, held_back = await _kept(volume, notes)
        sizes = await _sizes(volume, notes)
        holder, queue = await describe_queue(volume.store, codec.layout)
    takers = [conn for conn in roster.usable() if not conn.full]
    stuck = volume.failure or volume.doubts
    if reach < 0:
        state = "unavailable"
    elif any(fork.acknowledged for fork in forks):
        state = "forked"
    elif stuck or not roster.quorate(layouts[-1:], takers):
        state = "read-only"
    else:
        state = "healthy" if all(row.state == "ok" for row in rows) and not absent else "degraded"
    return Status(
        state=state,
        scheme=codec.layout.scheme,
        threshold=codec.threshold,
        shares=codec.shares,
        options=dict(codec.layout.options),
        id=volume.store.secret.volume_id.hex(),
        summary=plan.in_plain_words(codec.scheme),
        secrecy=codec.traits.secrecy,
        resilience=plan.describe(codec.scheme),
        write_quorum=roster.quorum(codec.layout),
        margin=max(margin, min(reach, 0)),
        commit=volume.chain[-1].number,
        files=volume.usage.inodes,
        bytes=volume.usage.bytes,
        stored=sizes.get("stored"),
        used=sizes.get("used"),
        snapshots=sizes.get("snapshots"),
        held_by_snapshots=sizes.get("held"),
        turn=str(holder) if holder and holder.turn else None,
        queue=[*map(str, queue)],
        held_back=held_back,
        to_upload=upload.left if volume.writable else None,
        upload_rate=int(upload.rate) or None,
        waiting=upload.waiting,
        forks=forks,
        backends=rows,
        notes=[fork.text for fork in forks] + notes,
    )


async def _kept(volume: Volume, notes: list[str]) -> tuple[list[ForkReport], int | None]:
    """The forks, and the bytes that are held back."""
    forks, held_back = [], None
    try:
        forks = [ForkReport.of(fork) for fork in await volume.forks()]
        notes += await volume.unreadable_forks()
        held_back = await volume.maintenance.held_back()
    except Error as error:
        notes.append(f"can't tell what is kept besides the present state: {error}")
    return forks, held_back


async def _sizes(volume: Volume, notes: list[str]) -> dict[str, int]:
    """Those that can be told."""
    found = {}
    try:
        found["stored"], found["used"], exact = await footprint(volume.catalog(), volume.store)
        if not exact:
            notes.append("the space used is estimated from a sample of the packs.")
        ordered = [snapshot for _, snapshot in await snapshots.oldest_first(volume)]
        found["snapshots"] = len(ordered)
        held, complete = await space.held(volume, ordered, _COUNTING)
        found["held"] = min(held, found["stored"])
        if not complete:
            notes.append(
                "snapshots may hold more than is shown: too much has changed to count it quickly. "
                "The next snapshot brings the count up to date."
            )
    except Error as error:
        notes.append(f"can't tell how much space is used: {error}")
    return found


def _is_held(volume: Volume, member: int) -> bool:
    conn = volume.roster.holders.get(member)
    return conn is not None and bool(conn.anchors)


def _notes(volume: Volume, owed: dict[int, int]) -> list[str]:
    notes = []
    if volume.failure:
        notes.append(f"changes are held in memory, since they can't be stored: {volume.failure}")
    if volume.why_read_only and volume.doubts:
        notes.append(volume.why_read_only)
    if owed:
        notes.append(
            "what was written while a backend was away survives fewer losses until it is healed. "
            "A mount heals it once the backend is back, and so does `keylessfs fsck --repair`."
        )
    if len(volume.shape.codings) > 1:
        notes.append("a reshape or refresh is unfinished. Unless it is running, run it again.")
    return notes
