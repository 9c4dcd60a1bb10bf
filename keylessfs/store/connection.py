"""One backend as the store sees it: every call has a deadline, and failures set it aside."""

import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from typing import NamedTuple, TypeVar

import trio

from keylessfs.backends import Backend, BackendError, Bytes, Full, Missing, Witness
from keylessfs.backends.base import Denied, Swapped, Transient, Unreachable
from keylessfs.backends.wrappers.retry import Stalled
from keylessfs.store.anchor import Anchor
from keylessfs.store.line import Line, Route, Stall
from keylessfs.store.priority import Priority, Urgency, current_urgency
from keylessfs.store.records import ANCHORS, DATA, INBOX

T = TypeVar("T")
log = logging.getLogger(__name__)

_SLOWEST_TRANSFER = 64 << 10  # bytes a second that a disk is allowed on top of its timeout
_MAX_BACKLOG_BYTES = 12 << 20
_MAX_BACKLOG_CALLS = 32
_MOST_PAGES = 2000
_COST_OF_A_STRANGE_PAGE = 20
_LEAST_BULK = 16 << 10
_LAST_CHANCE = 1.0


def is_outage(error: BackendError) -> bool:
    """Whether waiting may help, as it won't with a refused key or a bucket that has gone."""
    return isinstance(error, Transient | Unreachable)


def is_bulk(name: str, size: int) -> bool:
    """Whether the put of a share queues for the line."""
    return size > _LEAST_BULK and name.startswith((DATA, INBOX))


class _Way(NamedTuple):
    """How a request's bytes cross the line."""

    upload: bool
    urgency: Urgency


class Connection:
    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self.name = backend.location.name
        self.url = backend.location.url
        self.timeout = backend.location.timeout
        self.read_last = backend.location.read_last
        self.route = Route(Line(), backend.traffic) if backend.traffic else None
        self.remote = self.route is not None

        self.member: int | None = None
        self.anchors: dict[bytes, Anchor] = {}
        """The proven anchors that it holds, by generation."""
        self.stored: dict[str, bytes] | None = None
        """All that its anchor folder held, by name. None until it has answered."""
        self.witness = Witness(f"{ANCHORS}/none", None)
        """What its storage was last known by."""
        self.fault: str | None = None
        """Why it is set aside, until a probe finds it well."""
        self.failures = 0
        """How often it was set aside, or a read met another disk. A probe may show neither."""
        self._outage = False
        self.denial: str | None = None
        """The last request that was refused for lack of permission, in words."""
        self.doubt: str | None = "no answer yet"
        """Why it may not be written to, though it answers."""
        self.foreign = False
        self.full = False
        self.suspected = trio.Event()

        self.latency = 0.0
        self.distance = 0.0
        """About the least that a request takes: its latency without size and load."""
        self.requests = self.sent = self.received = 0
        self._calls: dict[trio.CancelScope, bool] = {}
        """Each with whether it is a bulk upload over the line."""
        self._overdue: set[trio.CancelScope] = set()
        self._backlog = 0

    def share(self, line: Line) -> None:
        """Use the same line as the volume's other remote backends."""
        if self.backend.traffic:
            self.route = Route(line, self.backend.traffic)
            self.route.set_round_trip(self.distance)

    @property
    def away(self) -> bool:
        """Whether it is remote, and set aside for a cause that may pass by itself."""
        return self.fault is not None and self._outage

    @property
    def usable(self) -> bool:
        return self.fault is None and self.doubt is None

    @property
    def slow(self) -> bool:
        return bool(self._overdue)

    @property
    def busy(self) -> bool:
        return bool(self._calls)

    @property
    def swamped(self) -> bool:
        """Whether more work for it would only pile up in memory."""
        return self.slow and (
            self._backlog > _MAX_BACKLOG_BYTES or len(self._calls) > _MAX_BACKLOG_CALLS
        )

    @property
    def state(self) -> str:
        return self.fault or self.doubt or ("full" if self.full else "slow" if self.slow else "ok")

    def lag(self) -> None:
        """Stop waiting for this backend until it has finished what it is doing."""
        # Packs that only wait for the line are not late, though a small request among them is.
        queued = self.route is not None and self.route.waits_to_send
        self._overdue.update(x for x, bulk in self._calls.items() if not (bulk and queued))

    def set_aside(self, cause: str | BackendError) -> None:
        self._outage = self.remote and isinstance(cause, BackendError) and is_outage(cause)
        if isinstance(cause, Denied):
            self.denial = str(cause)
        if self.fault is None:
            log.warning("backend %s is set aside: %s", self.name, cause)
        self.fault = str(cause)
        self.failures += 1
        self.suspected.set()

    async def call(self, request: Callable[[], Awaitable[T]], size: int = 0) -> T:
        """For a request that moves little, but may take as long as moving `size` bytes would."""
        return await self._call(request, size)

    def _timeout(self) -> float:
        given_up = self.route and self.route.hurried and self.away
        return min(self.timeout, _LAST_CHANCE) if given_up else self.timeout

    async def _carry(
        self, route: Route, request: Callable[[], Awaitable[T]], size: int, way: _Way | None
    ) -> T:
        extra = 0 if way else size / _SLOWEST_TRANSFER
        upload, urgency = way or (False, Urgency(Priority.AWAITED))
        return await route.carry(
            request, size if way else 0, urgency, lambda: self._timeout() + extra, upload=upload
        )

    async def _call(
        self, request: Callable[[], Awaitable[T]], size: int, way: _Way | None = None
    ) -> T:
        self.requests += 1
        self._backlog += size
        if route := self.route:
            scope = trio.CancelScope()
        else:
            allowed = self.timeout + (self._backlog / _SLOWEST_TRANSFER if size else 0)
            scope = trio.move_on_after(allowed)
        self._calls[scope] = bool(way and way.upload and way.urgency.priority)
        try:
            with scope:
                return await (self._carry(route, request, size, way) if route else request())
            raise Stall(self.fault if route and self.fault else f"no answer in {self.timeout:g} s")
        except (Missing, Full):
            raise
        except BackendError as error:
            if isinstance(error, Stall | Stalled) and not (route and scope.cancel_called):
                # Whatever else is under way there would only run into its own, later deadline.
                for other in self._calls:
                    other.cancel()
            self.set_aside(error)
            raise
        except StopAsyncIteration:
            raise
        except Exception as error:
            # One backend's surprise must not end the daemon. Its text might hold a credential.
            cause = f"unexpected {type(error).__name__}"
            self.set_aside(cause)
            raise BackendError(cause) from error
        finally:
            self._backlog -= size
            del self._calls[scope]
            self._overdue.discard(scope)

    async def _timed(self, request: Callable[[], Awaitable[T]], size: int = 0) -> T:
        start = trio.current_time()

        async def in_its_turn() -> T:
            nonlocal start
            start = trio.current_time()
            return await request()

        if self.route:
            way = _Way(False, current_urgency()) if size else None
            result = await self._call(in_its_turn, size, way)
        else:
            result = await self._call(request, size)
        took = trio.current_time() - start
        self.latency += (took - self.latency) * (0.2 if self.latency else 1)
        self.distance = min(took, self.distance * 1.02) if self.distance else took
        if self.route:
            self.route.set_round_trip(self.distance)
        return result

    async def put(self, name: str, data: Bytes) -> None:
        await self._storing(lambda: self.backend.put(name, data), name, len(data))

    def _witness_of(self, member: int) -> Witness:
        if self.member != member:
            raise Missing("it changed its identity")
        return self.witness

    def proves(self, member: int, generation: bytes) -> bool:
        """Whether it has shown that member's anchor of this generation, and not another's."""
        return generation in self.anchors and self.anchors[generation].member == member

    async def put_share(self, member: int, name: str, data: Bytes) -> None:
        """A put that ends well only if it landed on that member's storage."""
        witness = self._witness_of(member)
        await self._storing(lambda: self.backend.put_beside(witness, name, data), name, len(data))

    async def put_verified(self, member: int, name: str, data: Bytes) -> None:
        await self.put_share(member, name, data)
        if bytes(await self.get(name, 0, len(data) + 1)) != bytes(data):
            raise BackendError("it does not give back what was written")

    async def put_then_list(
        self, member: int, name: str, data: Bytes, folder: str, proof: Callable[[str], bool]
    ) -> Sequence[str]:
        """As `put_share`, and then list a folder, in which one name with `proof` spares a request.

        Gives no names if they fill a page.
        """
        witness = self._witness_of(member)

        async def both() -> Sequence[str]:
            names = await self.backend.put_then_list(witness, name, data, folder) or ()
            if not any(map(proof, names)):
                await self.backend.confirm(witness)
            return names

        self.requests += 1
        return await self._storing(both, name, len(data))

    async def _storing(self, request: Callable[[], Awaitable[T]], name: str, size: int) -> T:
        way = None
        if self.route:
            way = _Way(True, Urgency(Priority.BULK if is_bulk(name, size) else Priority.AWAITED))
        try:
            result = await self._call(request, size, way)
        except Full:
            self.full = True
            raise
        except Missing as error:
            self.set_aside(str(error))
            raise
        self.full = False
        self.sent += size
        return result

    async def get(self, name: str, offset: int, length: int) -> Bytes:
        witness = self.witness if self.doubt is None else None
        try:
            data = await self._timed(lambda: self.backend.get(name, offset, length), length)
        except Missing:
            if witness and name.startswith(DATA) and not await self._shows(witness):
                self.failures += 1
            raise
        self.received += len(data)
        return data[:length] if len(data) > length else data

    async def _shows(self, witness: Witness) -> bool:
        """Sets nothing aside if not: a refresh on another machine removes the witness too."""

        async def confirm() -> bool:
            try:
                await self.backend.confirm(witness)
            except Swapped:
                return False
            return True

        return await self.call(confirm)

    def peek(self, name: str, offset: int, length: int) -> Bytes | None:
        data = self.backend.peek(name, offset, length)
        if data is not None:
            self.requests += 1
            self.received += len(data)
        return data

    async def size(self, name: str) -> int:
        return await self._timed(lambda: self.backend.size(name))

    async def delete(self, names: Sequence[str]) -> None:
        for start in range(0, len(names), 200):
            await self._delete(names[start : start + 200])

    async def _delete(self, batch: Sequence[str]) -> None:
        await self.call(lambda: self.backend.delete(batch), len(batch) * 4096)

    async def list(self, folder: str, keep: Callable[[str], object]) -> Sequence[str]:
        """The wanted names of a small folder. An endless listing meets the deadline."""

        async def collect() -> Sequence[str]:
            names: dict[str, None] = {}
            async for page in self.backend.list(folder):
                names.update((name, None) for name in page if keep(name))
            return tuple(names)

        return await self._timed(collect)

    async def pages(
        self, folder: str, ours: Callable[[str], object] = bool, expected: int = 0
    ) -> AsyncIterator[Sequence[str]]:
        """The names in a large folder, with a deadline for each page, and a limit to the pages."""
        listing, left = self.backend.list(folder), _MOST_PAGES + expected // 100
        while left > 0:
            try:
                page = await self.call(listing.__anext__)
            except StopAsyncIteration:
                return
            yield page
            left -= 1 if any(map(ours, page)) else _COST_OF_A_STRANGE_PAGE
        raise BackendError(f"its listing of {folder} does not end")


def describe_denials(conns: Sequence[Connection]) -> str:
    """Empty unless this user has been refused something."""
    rows = "".join(f"\n  {conn.name}  {conn.denial}" for conn in conns if conn.denial)
    return (
        rows and f"This user lacks the permission for some shares, which may well be sound:{rows}"
    )
