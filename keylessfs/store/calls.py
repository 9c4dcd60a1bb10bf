"""The same request to several backends at once, without waiting for the slowest."""

from collections.abc import Awaitable, Callable, Iterable
from typing import Generic, TypeVar

import trio

from keylessfs.backends import BackendError
from keylessfs.store.link import Link

T = TypeVar("T")

_GRACE = 0.25
_HEDGE = 0.05


class Calls(Generic[T]):
    """Calls belong to `nursery`, so one that nobody waits for still finishes or times out."""

    def __init__(
        self, nursery: trio.Nursery, ask: Callable[[Link], Awaitable[T]], fewest: int = 0
    ) -> None:
        """While calls are pending, fewer answers than `fewest` are not worth waking the caller."""
        self._fewest = fewest
        self.answers: dict[Link, T] = {}
        self.failures: dict[Link, BackendError] = {}
        self.pending: dict[Link, None] = {}
        self._nursery = nursery
        self._ask = ask
        self._changed = trio.Event()

    def start(self, link: Link) -> None:
        self.pending[link] = None
        self._nursery.start_soon(self._run, link, name="backend call")

    async def _run(self, link: Link) -> None:
        try:
            self.answers[link] = await self._ask(link)
        except BackendError as error:
            # The traceback would tie this object, and the shares it holds, into a cycle.
            error.__context__ = error.__cause__ = None
            self.failures[link] = error.with_traceback(None)
        finally:
            del self.pending[link]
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
        self, links: Iterable[Link], enough: Callable[[], bool], grace: float = _GRACE
    ) -> None:
        """Ask all. Once `enough` have answered, the others get a moment, and are then left."""
        start = trio.current_time()
        for link in links:
            self.start(link)
        while self.pending and not enough():
            if not await self._change(trio.current_time() + min(x.timeout for x in self.pending)):
                # A large transfer may take long; a probe tells that from a hang.
                for link in self.pending:
                    link.suspected.set()
        now = trio.current_time()
        usual = max((link.latency for link in self.pending), default=0.0)
        deadline = now + max(grace, 2 * (now - start), 3 * usual)
        while not all(link.slow for link in self.pending):
            if not await self._change(deadline):
                for link in self.pending:
                    link.lag()
                return

    async def hedge(self, spare: list[Link], count: int, *, patient: bool = True) -> bool:
        """Get `count` answers from the fewest of `spare`, best first, and use those up.

        Unless `patient`, give up rather than wait for a slow backend with no spare left.
        """
        while len(self.answers) < count:
            while spare and len(self.answers) + len(self._prompt()) < count:
                self.start(spare.pop(0))
            if not self.pending or not (patient or self._prompt()):
                return False
            usual = max(link.latency for link in self._prompt() or self.pending)
            wait = _HEDGE + 4 * usual if self._prompt() else 1.0
            if not await self._change(trio.current_time() + wait):
                for link in self.pending:
                    link.lag()
        return True

    def _prompt(self) -> list[Link]:
        return [link for link in self.pending if not link.slow]
