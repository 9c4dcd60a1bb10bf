"""Run a command's work, or have a request done on a config's volume."""

from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from keylessfs.cli.terminal import progress_bar, troubles_told_once

if TYPE_CHECKING:
    from keylessfs.upkeep.fsck_steps import Ask
    from keylessfs.upkeep.requests import AnyRequest

T = TypeVar("T")


def run(work: Callable[[], Awaitable[T]]) -> T:
    """The one way in which a command runs trio."""
    import trio

    # Raised just anywhere, Ctrl-C can break the bookkeeping of tasks and threads.
    return trio.run(work, restrict_keyboard_interrupt_to_checkpoints=True)


@contextmanager
def asking(path: Path) -> Iterator["Ask"]:
    """For a command that makes several requests."""
    from keylessfs.config import load
    from keylessfs.control.dispatch import dispatch

    config = load(path)
    with troubles_told_once(), progress_bar() as progress:
        yield partial(dispatch, config, progress=progress)


def ask(path: Path, request: "AnyRequest", result: type[T]) -> T:
    with asking(path) as dispatch:
        return run(lambda: dispatch(request, result))
