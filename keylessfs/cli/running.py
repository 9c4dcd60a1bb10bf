"""Have a request done on a config's volume, with a progress bar."""

from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from keylessfs.cli.terminal import progress_bar, troubles_told_once

if TYPE_CHECKING:
    from keylessfs.upkeep.requests import AnyRequest

T = TypeVar("T")


def ask(path: Path, request: "AnyRequest", result: type[T], *, accept_rollback: bool = False) -> T:
    import trio

    from keylessfs.config import load
    from keylessfs.control.dispatch import dispatch

    config = load(path)
    with troubles_told_once(), progress_bar() as progress:
        return trio.run(
            lambda: dispatch(config, request, result, progress, accept_rollback=accept_rollback),
            # Raised just anywhere, it can break the bookkeeping of tasks and threads.
            restrict_keyboard_interrupt_to_checkpoints=True,
        )
