"""The same request to several backends at once, without waiting for the slowest."""

from collections.abc import Awaitable, Callable, Collection, Iterable
from typing import Generic, TypeVar

import trio

from keylessfs.backends import BackendError
from keylessfs.store.connection import Connection
from keylessfs.store.flow import TICK

T = TypeVar("T")

_GRACE = 0.25
_HEDGE = 0.05
_BEFORE_DOWNLOADING = 2.0  # for a disk that has to spin up, when the spare is remote


class Fanout(Generic[T]):
    """Calls belong to `nursery`, so one that nobody waits for still finishes or times out."""

    def __init__(
        self, nursery: trio.Nursery, ask: Callable[[Connection], Awaitable[T]], fewest: int = 0
    ) -> None:
        """While calls are pending, fewer answers than `fewest` are not worth waking the caller."""
        self._fewest = fewest
        self.answers: dict[Connection, T] = {}
        self.failures: dict[Connection, BackendError] = {}
        self.pending: dict[Connection, None] = {}
        self._nursery = nursery
        self._ask = ask
        self._changed = trio.Event()

    def start(self, conn: Connection) -> None:
        self.pending[conn] = None
        self.failures.pop(conn, None)
        self._nursery.start_soon(self._run, conn, name="backend call")

    async def _run(self, conn: Connection) -> None:
        try:
            self.answers[conn] = await self._ask(conn)
        except BackendError as error:
            # The traceback would tie this object, and the shares it holds, into a cycle.
            error.__context__ = error.__cause__ = None
            self.failures[conn] = error.with_traceback(None)
        finally:
            del self.pending[conn]
            if len(self.answers) >= self._fewest or not self.pending:
                self._changed.set()

    async def _change(self, deadline: float) -> bool:
        self._changed = trio.Event()
        with trio.move_on_at(deadline):
            await self._changed.wait()
        # Calls that were cancelled along with their caller must not pass for finished ones.
        await trio.lowlevel.checkpoint_if_cancelled()
        return self._changed.is_set()

    async def gather(
        self,
        conns: Iterable[Connection],
        enough: Callable[[], bool],
        grace: float = _GRACE,
        *,
        bulk: bool = False,
    ) -> None:
        """Ask all. Once `enough` have answered, the others get a moment, and are then left.

        A `bulk` upload also waits for those that are last only because they share the line.
        """
        start = trio.current_time()
        for conn in conns:
            self.start(conn)
        while self.pending and not enough():
            if not await self._change(trio.current_time() + min(x.timeout for x in self.pending)):
                # A large transfer to a disk may take long; a probe tells that from a hang.
                for conn in self.pending:
                    if not conn.remote:
                        conn.suspected.set()
        now = trio.current_time()
        usual = max((conn.latency for conn in self.pending), default=0.0)
        if bulk and any(conn.remote for conn in self.answers):
            # Most of the time so far went on queueing, which says nothing of the backends.
            while any(x.route and x.route.waits_to_send for x in self.pending if not x.slow):
                await self._change(trio.current_time() + TICK)
            start = now = trio.current_time()
            usual = max((conn.distance for conn in self.pending), default=0.0)
        deadline = now + max(grace, 2 * (now - start), 3 * usual)
        while not all(conn.slow for conn in self.pending):
            if not await self._change(deadline):
                for conn in self.pending:
                    conn.lag()
                return

    async def hedge(
        self, spare: list[Connection], count: int, *, patient: bool = True, costly: bool = False
    ) -> bool:
        """Get `count` answers from the fewest of `spare`, best first, and use those up.

        Unless `patient`, give up rather than wait for a slow backend with no spare left.
        `costly` says that the caller would then have to download.
        """
        start = trio.current_time()
        while len(self.answers) < count:
            while spare and len(self.answers) + len(self._counted_on(spare[0])) < count:
                self.start(spare.pop(0))
            if not self.pending or not (patient or self._prompt()):
                return False
            usual = max(conn.latency for conn in self._prompt() or self.pending)
            wait = _HEDGE + 4 * usual if self._prompt() else 1.0
            if spare[0].remote if spare else costly:
                wait = max(wait, _BEFORE_DOWNLOADING)
            watching = any(conn.remote for conn in self._prompt())
            if await self._change(trio.current_time() + (TICK if watching else wait)):
                continue
            overdue = not watching or trio.current_time() - start > _BEFORE_DOWNLOADING
            for conn in self.pending:
                # If all are slow together the line is full, and a second request makes it worse.
                if conn.route.slow_to_give if conn.route else overdue:
                    conn.lag()
        return True

    def _counted_on(self, spare: Connection) -> Collection[Connection]:
        """The calls that make it needless to ask this one. Only failure calls for a `read_last`."""
        if spare.read_last:
            return [x for x in self.pending if x.fault is None and not (x.read_last and x.slow)]
        return self._prompt()

    def _prompt(self) -> list[Connection]:
        return [conn for conn in self.pending if not conn.slow]
