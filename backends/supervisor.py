"""Keep one connection or helper program going: started when first needed, and again if it ends."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Generic, TypeVar

import trio

from keylessfs.backends.base import BackendError, Transient
from keylessfs.bugs import report_bug

T = TypeVar("T")


class _Run(Generic[T]):
    def __init__(self) -> None:
        self.token = trio.lowlevel.current_trio_token()
        self.scope = trio.CancelScope()
        self.settled = trio.Event()
        self.service: T | None = None
        self.failure: BackendError = Transient("the connection was closed")


class Supervisor(Generic[T]):
    """`serve` hands the service to its argument once it is ready, and returns when it has ended.

    It runs as a task of the event loop itself, since it serves many callers: one who gives up
    must not end a login that the user is typing a passphrase for.
    """

    def __init__(self, serve: Callable[[Callable[[T], None]], Awaitable[None]]) -> None:
        self._serve = serve
        self._run: _Run[T] | None = None

    async def get(self) -> T:
        await trio.lowlevel.checkpoint_if_cancelled()
        if (run := self._run) is None:
            run = self._run = _Run()
            trio.lowlevel.spawn_system_task(self._supervise, run)
        if not run.settled.is_set():
            await run.settled.wait()
        if run.service is None:
            raise type(run.failure)(str(run.failure))
        return run.service

    def stop(self, only: T | None = None) -> None:
        """End the service, without waiting and from any thread. The next `get` starts another."""
        run = self._run
        if run is not None and (only is None or only is run.service):
            self._run = None
            with suppress(trio.RunFinishedError):  # the loop's end has ended it already
                run.token.run_sync_soon(run.scope.cancel)

    async def _supervise(self, run: _Run[T]) -> None:
        def ready(service: T) -> None:
            run.service = service
            run.settled.set()

        try:
            with run.scope:
                await self._serve(ready)
        except BackendError as error:
            run.failure = error
        except OSError as error:
            run.failure = BackendError(f"cannot connect: {str(error.strerror).lower()}")
        except Exception as bug:
            # An error that left this task would end the event loop, and the mount with it.
            report_bug("a backend's connection", bug)
            run.failure = BackendError(f"unexpected {type(bug).__name__}")
        finally:
            if self._run is run:
                self._run = None
            run.settled.set()
