"""`keylessfs status`."""

import logging
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING

import click

from keylessfs.cli.config_argument import CONFIG
from keylessfs.cli.running import run
from keylessfs.cli.terminal import JSON, more_backends, say, say_json, say_table, sentence, size

if TYPE_CHECKING:
    from keylessfs.upkeep.status import BackendStatus, Status

_COLOURS = {"healthy": "green", "degraded": "yellow"}


@click.command("status", epilog="\b\nExample:\n  keylessfs status vault.toml --json")
@CONFIG
@JSON
def command(config: Path, as_json: bool) -> int:
    """Show the health of a volume and its backends. Exits 0 only if it is healthy.

    Requests and bytes count from the start of the mount on this machine, if there is one.
    """
    from keylessfs.config import load
    from keylessfs.control.dispatch import dispatch
    from keylessfs.control.outage import status_of_waiting_mount
    from keylessfs.store.connection import Connection
    from keylessfs.store.errors import Unavailable, Unreadable
    from keylessfs.upkeep import access, requests, status
    from keylessfs.upkeep.shared_disks import shared_disks
    from keylessfs.volume.errors import RolledBack

    loaded = load(config)
    logging.getLogger("keylessfs.store").setLevel(logging.ERROR)  # the table says it all

    async def look() -> status.Status:
        conns = [Connection(backend) for backend in access.backends_of(loaded)]
        remote = any(conn.remote for conn in conns)
        if remote and (waiting := await status_of_waiting_mount(loaded)):
            return waiting
        hung: list[Exception] = []
        try:
            found = await dispatch(
                loaded, requests.Status(), status.Status, conns=conns, on_silence=hung.append
            )
        except (Unavailable, Unreadable, RolledBack) as error:
            # The mount may have met the same outage meanwhile.
            waiting = await status_of_waiting_mount(loaded) if remote else None
            found = waiting or status.unavailable(conns, str(error))
        found.notes += map(str, hung)
        if found.shares and found.threshold:
            found.cautions = await shared_disks(loaded.backends, found.shares, found.threshold)
        if hung and found.state == "healthy":
            found.state = "degraded"
        return found

    found = run(look)
    if as_json:
        say_json(found)
    else:
        _show(found)
    return 0 if found.state == "healthy" else 1


def _show(found: "Status") -> None:
    say(f"The volume is {found.state}.", _COLOURS.get(found.state, "red"))
    if found.id:
        options = "".join(f", {key}={value}" for key, value in found.options.items())
        proviso = "" if found.state == "healthy" else "when it is healthy, "
        say_table(
            [
                ("id", found.id),
                ("scheme", f"{found.scheme}{options}: any {found.threshold} of {found.shares}"),
                *([("in short", f"{proviso}{found.summary}")] if found.summary else []),
                ("secrecy", found.secrecy),
                ("resilience", found.resilience),
                ("writes need", f"{found.write_quorum} backends"),
                ("margin", f"{more_backends(max(found.margin or 0, 0))} may be lost"),
                ("files", f"{found.files:,}, counting directories"),
                ("size", size(found.bytes or 0)),
                *_space(found),
                *([("held back", _held_back(found.held_back))] if found.held_back else []),
                *([("to upload", _to_upload(found))] if found.to_upload else []),
                ("commit", found.commit),
                *([("writer", found.writer)] if found.writer else []),
                *([("turn", found.turn)] if found.turn else []),
                *([("queue", ", ".join(found.queue))] if found.queue else []),
            ]
        )
        say("")
        rows = [_row(backend) for backend in found.backends]
        heads = "backend", "place", "latency", "owed", "requests", "sent", "received", "state"
        say_table([heads, *rows])
    for note in [*found.notes, *found.cautions]:
        say(f"\n{sentence(note)}")


def _space(found: "Status") -> list[tuple[str, str]]:
    rows = []
    if found.stored is not None and found.used is not None:
        coded = f"{size(found.used)} on all backends together"
        rows.append(("space used", f"{size(found.stored)}, which takes {coded}"))
    if found.snapshots and found.held_by_snapshots is not None:
        held = size(found.held_by_snapshots)
        rows.append(("snapshots", f"{found.snapshots:,}, which alone hold about {held}"))
    return rows


def _to_upload(found: "Status") -> str:
    left, rate = found.to_upload or 0, found.upload_rate
    if not rate:
        return size(left)
    return f"{size(left)}, at {size(rate)}/s: about {timedelta(seconds=round(left / rate))} left"


def _held_back(count: int) -> str:
    return f"{size(count)} of deleted data, until every backend has caught up"


def _row(x: "BackendStatus") -> tuple[object, ...]:
    latency = f"{x.latency * 1000:.1f} ms" if x.latency else "-"
    return x.name, x.url, latency, x.owed, x.requests, size(x.sent), size(x.received), x.state
