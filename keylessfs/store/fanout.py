"""The same request to several backends at once, without waiting for the slowest."""

from collections.abc import Awaitable, Callable, Iterable
from typing import Generic, TypeVar

import trio

from keylessfs.backends import BackendError
from keylessfs.store.connection import Connection

T = TypeVar("T")

_GRACE = 0.25
_HEDGE = 0.05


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
        self, conns: Iterable[Connection], enough: Callable[[], bool], grace: float = _GRACE
    ) -> None:
        """Ask all. Once `enough` have answered, the others get a moment, and are then left."""
        start = trio.current_time()
        for conn in conns:
            self.start(conn)
        while self.pending and not enough():
            if not await self._change(trio.current_time() + min(x.timeout for x in self.pending)):
                # A large transfer may take long; a probe tells that from a hang.
                for conn in self.pending:
                    conn.suspected.set()
        now = trio.current_time()
        usual = max((conn.latency for conn in self.pending), default=0.0)
        deadline = now + max(grace, 2 * (now - start), 3 * usual)
        while not all(conn.slow for conn in self.pending):
            if not await self._change(deadline):
                for conn in self.pending:
                    conn.lag()
                return

    async def hedge(self, spare: list[Connection], count: int, *, patient: bool = True) -> bool:
        """Get `count` answers from the fewest of `spare`, best first, and use those up.

        Unless `patient`, give up rather than wait for a slow backend with no spare left.
        """
        while len(self.answers) < count:
            while spare and len(self.answers) + len(self._prompt()) < count:
                self.start(spare.pop(0))
            if not self.pending or not (patient or self._prompt()):
                return False
            usual = max(conn.latency for conn in self._prompt() or self.pending)
            wait = _HEDGE + 4 * usual if self._prompt() else 1.0
            if not await self._change(trio.current_time() + wait):
                for conn in self.pending:
                    conn.lag()
        return True

    def _prompt(self) -> list[Connection]:
        return [conn for conn in self.pending if not conn.slow]
