"""Keep two volumes from taking the same empty place, where each would destroy the other's anchors.

No put is conditional, so each command stores a mark of its own and then looks for others. Of two at
once, at least one sees the other's. A mark never expires, since its command may only be stalled.
"""

import fcntl
import os
from collections.abc import AsyncIterator, Sequence
from contextlib import ExitStack, asynccontextmanager, suppress
from pathlib import Path

from keylessfs.backends import Missing
from keylessfs.errors import Error
from keylessfs.store.connection import Connection
from keylessfs.store.discovery import table
from keylessfs.store.fanout import Fanout
from keylessfs.tasks import tasks

_FOLDER = "keylessjoin"


def _lock_file(state: Path, mark: str) -> Path:
    return state / mark.replace("/", "-")


def _has_died(state: Path | None, mark: str) -> bool:
    """Only the machine that made a mark can tell: it has the file, and nobody has its lock."""
    if state is None:
        return False
    try:
        with _lock_file(state, mark).open("r+b") as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return False
    return True


def _show_life(state: Path, mark: str, stack: ExitStack) -> None:
    path = _lock_file(state, mark)
    try:
        state.mkdir(mode=0o700, parents=True, exist_ok=True)
        fcntl.flock(stack.enter_context(path.open("xb")), fcntl.LOCK_EX)
    except OSError:
        _forget(state, mark)  # if this run is killed, the user has to delete its mark


def _forget(state: Path, mark: str) -> None:
    with suppress(OSError):  # an empty file that stays does no harm
        _lock_file(state, mark).unlink()


async def _reserve(
    conns: Sequence[Connection], state: Path | None, mark: str, kindred: str
) -> None:
    async def is_contested(conn: Connection) -> bool:
        await conn.call(lambda: conn.backend.prepare([_FOLDER]))
        await conn.put(mark, b"mark")
        others = await conn.list(_FOLDER, lambda name: name != mark)
        dead = [name for name in others if _has_died(state, name)]
        await conn.delete(dead)
        return any(name not in dead and not name.startswith(kindred) for name in others)

    async with tasks() as nursery:
        calls = Fanout(nursery, is_contested)
        await calls.gather(conns, lambda: False)
    if rows := [(conn, str(error)) for conn, error in calls.failures.items()]:
        raise Error(f"not every backend can be used{table(rows)}\nMend that, and try again.")
    if rows := [(conn, "is reserved") for conn in conns if calls.answers[conn]]:
        raise Error(
            f"another volume's init, replace or reshape is at work on these places{table(rows)}\n"
            "Run this again when that has ended. If it was killed, and is sure not to go on, "
            f"delete the folder {_FOLDER} on each of them first."
        )


async def _release(conns: Sequence[Connection], state: Path | None, mark: str) -> None:
    """A mark that stays is harmless beside a volume, and else this machine's next run clears it."""

    async def unmark(conn: Connection) -> None:
        with suppress(Missing):
            await conn.delete([mark])
        await conn.call(lambda: conn.backend.unprepare([_FOLDER]))

    async with tasks() as nursery:
        calls = Fanout(nursery, unmark)
        await calls.gather(conns, lambda: False)
    if state and not calls.failures:
        _forget(state, mark)


@asynccontextmanager
async def reserved(
    conns: Sequence[Connection], state: Path | None, volume: bytes | None = None
) -> AsyncIterator[None]:
    """Within the block, check that the places are unused, and give them their anchors.

    `state` is this machine's state folder. One volume's own commands don't hinder each other here,
    so that any machine can finish one that was killed.
    """
    kindred = f"{_FOLDER}/{(volume or os.urandom(16)).hex()}"
    mark = kindred + os.urandom(8).hex()
    with ExitStack() as stack:
        if state and conns:
            _show_life(state, mark, stack)
        try:
            await _reserve(conns, state, mark, kindred)
            yield
        except Error:
            await _release(conns, state, mark)
            raise
        await _release(conns, state, mark)
