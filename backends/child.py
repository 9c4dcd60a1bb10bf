"""Run a program that must not outlive this process, however this process ends."""

import ctypes
import os
import signal
import subprocess
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import asynccontextmanager, suppress

import trio

from keylessfs.backends.base import BackendError
from keylessfs.tasks import tasks

_PR_SET_PDEATHSIG = 1
_SECONDS_TO_END = 1.0
_LONGEST_LINE = 4096


class Child:
    def __init__(self, process: subprocess.Popen[bytes]) -> None:
        self.pid = process.pid
        self._process = process
        self._silent = trio.Event()

    @property
    def status(self) -> int | None:
        """Its exit code, minus the signal that ended it, or None while it runs."""
        return self._process.poll()

    async def wait(self) -> None:
        while self.status is None:
            await trio.sleep(0.005)

    async def last_words(self) -> None:
        """Give a program that is ending the time to say why."""
        with trio.move_on_after(_SECONDS_TO_END):
            await self._silent.wait()
            await self.wait()

    async def hung_up(self) -> None:
        """Until it closes its standard error, as it does when it ends."""
        await self._silent.wait()

    async def listen(self, hear: Callable[[str], object]) -> None:
        assert self._process.stderr
        rest = b""
        async with trio.lowlevel.FdStream(os.dup(self._process.stderr.fileno())) as stream:
            async for piece in stream:
                *lines, rest = (rest[:_LONGEST_LINE] + piece).split(b"\n")
                for line in lines:
                    hear(line.decode(errors="replace").strip())
        self._silent.set()

    async def end(self) -> None:
        # A signal that it can catch lets ssh restore the terminal, and rclone save a new token.
        self._process.terminate()
        with trio.move_on_after(_SECONDS_TO_END) as scope:
            scope.shield = True
            await self.wait()
        self._process.kill()
        with suppress(subprocess.TimeoutExpired):  # stuck in the kernel, and dead once it returns
            self._process.wait(_SECONDS_TO_END)


@asynccontextmanager
async def running(
    command: Sequence[str],
    environment: Mapping[str, str],
    hear: Callable[[str], object],
    *,
    stdio: int = subprocess.DEVNULL,
    terminal: bool = False,
) -> AsyncIterator[Child]:
    """`hear` gets each line of standard error. Only with `terminal` can it ask the user."""
    prctl, parent = ctypes.CDLL(None).prctl, os.getpid()

    def bind_to_parent() -> None:
        # The kernel sends this when the forking thread ends. So the event loop's own thread
        # forks, and not a worker, as it would in `trio.run_process`.
        prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL), 0, 0, 0)
        if os.getppid() != parent:
            os._exit(1)
        if terminal:
            # After Ctrl-C a mount still has its last changes to store.
            signal.signal(signal.SIGINT, signal.SIG_IGN)
            signal.signal(signal.SIGHUP, signal.SIG_IGN)

    try:
        process = subprocess.Popen(
            command,
            stdin=stdio,
            stdout=stdio,
            stderr=subprocess.PIPE,
            env=environment,
            cwd="/",
            start_new_session=not terminal,
            preexec_fn=bind_to_parent,
        )
    except OSError as error:
        raise CannotRun(f"cannot run {command[0]}: {str(error.strerror).lower()}") from error
    child = Child(process)
    assert process.stderr
    with process.stderr:
        try:
            async with tasks() as nursery:
                nursery.start_soon(child.listen, hear)
                yield child
        finally:
            await child.end()


class CannotRun(BackendError):
    """The program is not installed, or may not be run."""
