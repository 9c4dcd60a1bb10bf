"""Keep something open while it is in use, and a little longer in case it is wanted again."""

import logging
import math
import threading
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from typing import Generic, TypeVar

import trio

T = TypeVar("T")
log = logging.getLogger(__name__)


class Pooled(Generic[T]):
    def __init__(self, value: T, linger: float, *, outlast_exit: bool) -> None:
        self.value = value
        self.users = 1
        self.open = True
        self.closed = trio.Event()
        self._linger = linger
        self._outlast_exit = outlast_exit
        self._idle = trio.CancelScope()
        self._guard = threading.Event()

    async def wait_until_unwanted(self) -> None:
        while self.users or not self._idle.cancelled_caught:
            if self._idle.cancelled_caught:
                self._idle = trio.CancelScope()
            with self._idle:
                await trio.sleep_forever()
        self.open = False

    def join(self) -> None:
        self.users += 1
        self._idle.deadline = math.inf
        self._guard.set()

    async def give_back(self) -> None:
        self.users -= 1
        if self.users or self.closed.is_set():
            return
        self._idle.deadline = trio.current_time() + self._linger
        if not self._linger:
            self.open = False
            await self.closed.wait()
        elif self._outlast_exit:
            # Python waits for this thread before it exits, even where it runs no atexit hook.
            self._guard = threading.Event()
            with suppress(RuntimeError):  # it is exiting already, and the hook waits
                threading.Thread(target=self._guard.wait, daemon=False).start()

    def end(self) -> None:
        self.open = False
        self.closed.set()
        self._guard.set()

    def recall(self) -> None:
        self.users, self.open = 0, False
        self._idle.cancel()


class Pool(Generic[T]):
    def __init__(
        self,
        nursery: trio.Nursery,
        opener: Callable[[], AbstractAsyncContextManager[T]],
        linger: Callable[[T], float],
        *,
        outlast_exit: bool = False,
        has_failed: Callable[[T], bool] = lambda _: False,
    ) -> None:
        self._nursery = nursery
        self._opener = opener
        self._linger = linger
        self._outlast_exit = outlast_exit
        self._opening = trio.Lock()
        self._has_failed = has_failed
        self._loans: list[Pooled[T]] = []
        """All but the last have failed, and stay open for those who still have them."""

    async def borrow(self) -> Pooled[T]:
        async with self._opening:
            last = self._loans[-1] if self._loans else None
            if last and not last.open:
                await last.closed.wait()
            elif last and not self._has_failed(last.value):
                last.join()
                return last
            loan = await self._nursery.start(self._keep)
            assert isinstance(loan, Pooled)
            return loan

    @asynccontextmanager
    async def borrowed(self) -> AsyncIterator[T]:
        loan = await self.borrow()
        try:
            yield loan.value
        finally:
            await loan.give_back()

    async def recall(self) -> None:
        """Close it now, whoever has it."""
        for loan in list(self._loans):
            loan.recall()
            await loan.closed.wait()

    async def _keep(self, task_status: trio.TaskStatus[Pooled[T]]) -> None:
        loan = None
        try:
            async with self._opener() as value:
                loan = Pooled(value, self._linger(value), outlast_exit=self._outlast_exit)
                self._loans.append(loan)
                task_status.started(loan)
                await loan.wait_until_unwanted()
        except Exception as error:
            if loan is None:
                raise
            # Each user has had its own changes stored, or been told that they were not.
            log.warning("the volume was not closed in good order: %s", error)
        finally:
            if loan:
                loan.end()
                self._loans.remove(loan)
