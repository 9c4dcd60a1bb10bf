"""Blocking calls for trio, on threads that belong to one backend.

`trio.to_thread` gives an abandoned thread's slot to the next caller, so a hung disk would collect
threads without end. Here a stuck thread keeps its slot, and only its own backend waits.
"""

import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import outcome
import trio
from trio.lowlevel import Abort, Task

T = TypeVar("T")

_IDLE_SECONDS = 10.0


class _Job:
    __slots__ = ("arguments", "function", "task", "token")

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self.function = function
        self.arguments = arguments
        self.task: Task | None = trio.lowlevel.current_task()
        self.token = trio.lowlevel.current_trio_token()

    def perform(self) -> outcome.Outcome[Any]:
        try:
            return outcome.Value(self.function(*self.arguments))
        except BaseException as error:
            return outcome.Error(error)
        finally:
            # An idle thread must not keep a large buffer alive.
            self.arguments = ()

    def deliver(self, result: outcome.Outcome[Any]) -> None:
        if self.task is not None:
            trio.lowlevel.reschedule(self.task, result)


class _Worker:
    __slots__ = ("job", "wake")

    def __init__(self, job: _Job) -> None:
        self.job: _Job | None = job
        self.wake = threading.Lock()
        self.wake.acquire()


class Threads:
    """At most `limit` threads, started on demand and ended when idle. None delays exit."""

    def __init__(self, name: str, limit: int) -> None:
        self._name = name
        self._spare = limit
        self._lock = threading.Lock()
        self._idle: list[_Worker] = []
        self._waiting: dict[_Job, None] = {}

    # Ctrl-C between handing the job over and waiting would have it wake a task that has gone on.
    @trio.lowlevel.enable_ki_protection
    async def run(self, function: Callable[..., T], *arguments: Any) -> T:
        """Call `function` on a thread. If cancelled, it is dropped or, once begun, abandoned."""
        await trio.lowlevel.checkpoint_if_cancelled()
        job = _Job(function, arguments)
        self._submit(job)

        def abort(_: object) -> Abort:
            job.task = None
            with self._lock:
                self._waiting.pop(job, None)
            return Abort.SUCCEEDED

        return cast(T, await trio.lowlevel.wait_task_rescheduled(abort))

    @trio.lowlevel.enable_ki_protection
    def offer(self, function: Callable[..., object], *arguments: Any) -> None:
        """Have `function` called if a thread is free. Nobody hears of its outcome."""
        if self._idle or self._spare:
            job = _Job(function, arguments)
            job.task = None
            self._submit(job)

    def _submit(self, job: _Job) -> None:
        with self._lock:
            if self._idle:
                worker = self._idle.pop()
                worker.job = job
                worker.wake.release()
            elif self._spare:
                threading.Thread(
                    target=self._work, args=(_Worker(job),), name=self._name, daemon=True
                ).start()
                self._spare -= 1
            else:
                self._waiting[job] = None

    def _work(self, worker: _Worker) -> None:
        while (job := worker.job) is not None:
            result = job.perform()
            # Idle before the caller hears, so that its next call finds this thread.
            with self._lock:
                following = worker.job = next(iter(self._waiting), None)
                if following is None:
                    self._idle.append(worker)
                else:
                    del self._waiting[following]
            # An abandoned call may outlive the event loop, and then nobody is left to tell.
            if job.task is not None:
                with suppress(trio.RunFinishedError):
                    job.token.run_sync_soon(job.deliver, result)
            del job, result
            if following is None and not worker.wake.acquire(timeout=_IDLE_SECONDS):
                with self._lock:
                    if not worker.wake.acquire(blocking=False):
                        self._idle.remove(worker)
                        self._spare += 1
                        return
