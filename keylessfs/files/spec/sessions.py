"""One thread that has this process's volumes open, for callers that can't await."""

import atexit
import os
import threading
from collections.abc import AsyncIterator, Awaitable, Callable
from concurrent.futures import Future
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager, nullcontext
from pathlib import Path
from typing import NamedTuple, TypeVar

import trio

from keylessfs.config import load
from keylessfs.errors import Error
from keylessfs.files import opening
from keylessfs.files.opening import Reader, Writable
from keylessfs.files.spec.pool import Pool
from keylessfs.turns.command import Contention

T = TypeVar("T")

_READER_LINGERS = 30.0
_WRITER_LINGERS = 0.1  # enough for a run of calls to share one lease
_LAST_WORDS = 60.0


class Key(NamedTuple):
    config: Path
    volume_id: str | None
    snapshot: str | None


class Session:
    def __init__(self, nursery: trio.Nursery, key: Key) -> None:
        self._key = key
        self.unfinished: set[AsyncExitStack] = set()
        """What each file that is being written holds."""
        self._contention = Contention()
        self.appending = trio.Lock()
        self._changing = trio.Lock()
        self.readers: Pool[Reader] = Pool(
            nursery,
            lambda: opening.reading(load(key.config), key.snapshot),
            lambda _: _READER_LINGERS,
        )
        # A mount that is held open can't be unmounted.
        self.writers: Pool[Writable] = Pool(
            nursery,
            self._writing,
            lambda writable: 0 if writable.mounted else _WRITER_LINGERS,
            outlast_exit=True,
            has_failed=lambda writable: writable.has_failed(),
        )

    @asynccontextmanager
    async def _writing(self) -> AsyncIterator[Writable]:
        async with (
            opening.store_of(load(self._key.config)) as (store, settings),
            opening.writing(store, settings, contention=self._contention) as writable,
        ):
            yield writable

    def alone_in(self, writable: Writable) -> AbstractAsyncContextManager[None]:
        """Within a turn, which keeps out other processes but not the threads of this one."""
        return nullcontext() if writable.mounted else self._changing

    async def end(self) -> None:
        for held in list(self.unfinished):
            await held.__aexit__(Error, Error("Python is exiting"), None)
        await self.writers.recall()


class _Loop:
    def __init__(self) -> None:
        self.ended = False
        self._sessions: dict[Key, Session] = {}
        self._ready = threading.Event()
        self.thread = threading.Thread(
            target=trio.run, args=[self._main], name="keylessfs", daemon=True
        )
        self.thread.start()
        self._ready.wait()

    async def _main(self) -> None:
        async with trio.open_nursery() as self._nursery:
            self._token = trio.lowlevel.current_trio_token()
            self._ready.set()
            await trio.sleep_forever()

    def submit(self, work: Callable[[], Awaitable[T]]) -> Future[T]:
        future: Future[T] = Future()

        async def attempt() -> None:
            try:
                future.set_result(await work())
            except Exception as error:
                future.set_exception(error)
            finally:
                if not future.done():
                    future.set_exception(Error("Python is exiting, and the volume is closed"))

        self._token.run_sync_soon(self._nursery.start_soon, attempt)
        return future

    def session(self, key: Key) -> Session:
        if key not in self._sessions:
            self._sessions[key] = Session(self._nursery, key)
        return self._sessions[key]

    async def end(self) -> None:
        try:
            for session in list(self._sessions.values()):
                await session.end()
        finally:
            self._nursery.cancel_scope.cancel()


_loop: _Loop | None = None
_starting = threading.Lock()


def call(key: Key, work: Callable[[Session], Awaitable[T]]) -> T:
    global _loop
    with _starting:
        loop = _loop = _loop or _Loop()
    if loop.ended:
        raise Error("Python is exiting, and the volume is closed. Close files before that.")
    return loop.submit(lambda: work(loop.session(key))).result()


def on_loop_thread() -> bool:
    return _loop is not None and threading.current_thread() is _loop.thread


def _leave() -> None:
    if _loop:
        _loop.ended = True
        _loop.submit(_loop.end).result(_LAST_WORDS)
        _loop.thread.join(_LAST_WORDS)


def _forget() -> None:
    """A child has none of its parent's threads, and must not touch its parent's lease."""
    global _loop, _starting
    _loop, _starting = None, threading.Lock()


atexit.register(_leave)
os.register_at_fork(after_in_child=_forget)
