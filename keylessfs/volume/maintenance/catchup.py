"""Wait until every backend has what a writer wrote, and name those that stay behind."""

import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress

import trio

from keylessfs.backends import BackendError
from keylessfs.errors import Error
from keylessfs.progress import Progress, silent
from keylessfs.store.connection import Connection
from keylessfs.store.membership import DEPARTED
from keylessfs.store.records import ANCHORS
from keylessfs.store.roster import Roster
from keylessfs.tasks import tasks
from keylessfs.volume.maintenance import healing
from keylessfs.volume.state import State
from keylessfs.volume.write.scheduler import Scheduler

log = logging.getLogger(__name__)

_FOR_OLDER_DEBTS = 3.0
_BETWEEN_TRIES_AT_OLDER_DEBTS = 60.0
_MOST_LAST_COMMITS = 3
_FOR_A_FAILED_BACKEND = 1.0
_PROGRESS_EVERY = 0.2
_REPAIR = "`keylessfs fsck --repair`"


class Wait:
    """Whether a command waits for all backends, and how it keeps its user informed."""

    def __init__(self, *, wanted: bool = True, progress: Progress = silent) -> None:
        self.wanted = wanted
        self.progress = progress
        self.warnings: list[str] = []
        self.interrupted = False
        self._scopes: set[trio.CancelScope] = set()

    def end(self) -> None:
        """From now on the write quorum will do."""
        self.wanted = False
        for scope in self._scopes:
            scope.cancel()

    async def until_ended(self, work: Callable[[], Awaitable[None]]) -> None:
        if self.wanted:
            with trio.CancelScope() as scope:
                self._scopes.add(scope)
                try:
                    await work()
                finally:
                    self._scopes.remove(scope)

    def warn(self, warnings: list[str]) -> None:
        for warning in warnings:
            if warning not in self.warnings:
                self.warnings.append(warning)
                log.warning("%s", warning)


@asynccontextmanager
async def at_the_slowest_pace(roster: Roster) -> AsyncIterator[None]:
    async with tasks() as nursery:
        await nursery.start(_write_patiently, roster)
        yield


async def catch_up_to_close(volume: State, wait: Wait) -> Callable[[], list[str]]:
    """Gives what tells the warnings, once the volume has made its last commit."""
    last = _CatchUp(volume, wait, closing=volume.scheduler)
    try:
        with suppress(Error):  # closing commits again, and reports
            await wait.until_ended(last.run)
    except* KeyboardInterrupt:
        wait.interrupted = True  # the lease is still to be handed back
    return last.warnings


async def catch_up(volume: State, wait: Wait) -> list[str]:
    """For a volume that stays open: commit, wait for every backend, and give the warnings."""
    if volume.writer is None:
        return []
    await volume.sync()
    job = _CatchUp(volume, wait, closing=None)
    await wait.until_ended(job.run)
    return job.warnings()


class _CatchUp:
    def __init__(self, volume: State, wait: Wait, *, closing: Scheduler | None) -> None:
        self._volume = volume
        self._roster = volume.roster
        self._writer = volume.writing()
        self._debts = self._writer.debts
        self._wait = wait
        self._closing = closing
        self._served: set[int] = set()
        """The members that have all that this writer had stored when the wait began."""
        self._failures: dict[Connection, str] = {}

    async def run(self) -> None:
        if self._closing:
            await self._closing.leave_checkpoint()
        if not (self._debts.all() or self._writer.last.owed):
            return
        async with tasks() as nursery:
            nursery.start_soon(_detect_hangs, self._roster)
            nursery.start_soon(self._show_progress)
            await self._deliver()
            await self._try_older()
            # A commit in the background may come between, and be late in its turn.
            for _ in range(_MOST_LAST_COMMITS):
                if not await self._record():
                    break
                await self._deliver()

    async def _record(self) -> bool:
        """Commit what is owed now, unless the newest commit will do. Says whether it committed."""
        if self._closing and not self._closing.finished:
            await self._writer.checkpoint()
        elif healing.record_is_outdated(self._writer):
            self._writer.touch()
            await self._writer.sync()
        else:
            return False
        return True

    async def _deliver(self) -> None:
        roster = self._roster
        retries = roster.patience.retries(
            "writing", lambda conns: roster.quorate(self._writer.layouts, conns)
        )
        await self._deliver_once()
        while not roster.quorate(self._writer.layouts, roster.usable()) and await retries.wait({}):
            self._failures.clear()
            await self._deliver_once()

    async def _deliver_once(self) -> None:
        self._served.clear()
        owed = self._debts.all()
        someone_is_away = any(not self._roster.usable([member]) for member in owed)
        async with trio.open_nursery() as nursery:
            for conn in self._roster.conns:
                wanted = conn.member in owed if conn.usable else someone_is_away
                if wanted and conn not in self._failures:
                    nursery.start_soon(self._deliver_to, conn)
        self._served |= self._writer.shape.places.keys() - owed.keys()

    async def _deliver_to(self, conn: Connection) -> None:
        try:
            if conn.doubt and not conn.fault:
                await self._roster.probe(conn)  # it may only have been slow to introduce itself
            if conn.member is not None:
                await self._debts.wait_for_uploads(conn.member)
            if conn.fault:
                # It has had its timeout, so it gets only the time to show that it is back.
                with trio.move_on_after(_FOR_A_FAILED_BACKEND):
                    await self._roster.probe(conn)
            if conn.member is None or conn not in self._roster.usable():
                self._failures[conn] = conn.state
                return
            if conn.member in self._debts.recent():
                self._debts.background.cancel()
                async with self._volume.upkeep:
                    if conn in self._roster.usable():
                        await healing.pay(self._volume, conn.member, only_recent=True)
            if conn in self._roster.usable():
                self._served.add(conn.member)
        except Error as error:
            self._failures[conn] = str(error)

    async def _try_older(self) -> None:
        since = trio.current_time() - self._debts.older_outlasted_at
        # A program that makes many small changes must not spend these seconds on each.
        if self._closing or since > _BETWEEN_TRIES_AT_OLDER_DEBTS:
            with trio.move_on_after(_FOR_OLDER_DEBTS) as limit:
                await self._pay_older()
            if limit.cancelled_caught:
                self._debts.older_outlasted_at = trio.current_time()

    async def _pay_older(self) -> None:
        for member in sorted(self._debts.older().keys() & self._served):
            async with self._volume.upkeep:
                for conn in self._roster.usable([member]):
                    try:
                        await healing.pay(self._volume, member)
                    except Error as error:
                        self._failures[conn] = str(error)

    async def _show_progress(self) -> None:
        before = self._debts.delivered
        total = sum(debt.shares for debt in self._debts.all().values())
        while True:
            if names := ", ".join(map(self._roster.label, sorted(self._debts.all()))):
                done = min(total, self._debts.delivered - before)
                self._wait.progress(f"waiting for {names}", done, total)
            await trio.sleep(_PROGRESS_EVERY)

    def warnings(self) -> list[str]:
        """While the volume is open, what others have written since is not this command's worry."""
        recent = self._debts.recent().keys() - (set() if self._closing else self._served)
        behind = sorted(recent | self._debts.older().keys())
        return [self._warning(member) for member in behind]

    def _warning(self, member: int) -> str:
        roster, place = self._roster, self._writer.shape.places.get(member)
        conn = roster.holders.get(member) or next((x for x in roster.conns if x.url == place), None)
        healing = f"Run {_REPAIR}, or leave the volume mounted, to bring it up to date."
        if conn is None:
            cause = "it is not in the config, or does not answer at the place given there"
            remedy = f"Add or reconnect it and run {_REPAIR}, or use `keylessfs replace`."
        elif not conn.usable:
            cause = conn.state
            remedy = f"Reconnect it and run {_REPAIR}, or use `keylessfs replace`."
            if cause == DEPARTED:
                return f"backend {conn.name} is behind, since it {DEPARTED}."
        elif conn.full:
            cause, remedy = "it is full", f"Make room there, and run {_REPAIR}."
        elif conn in self._failures:
            cause, remedy = self._failures[conn], f"Put that right, and run {_REPAIR}."
        elif self._wait.wanted and member in self._served:
            cause, remedy = "it has yet to get what it missed earlier", healing
        else:
            cause, remedy = "it was not waited for", healing
        return f"backend {roster.label(member)} is behind: {cause.rstrip('.')}. {remedy}"


async def _write_patiently(roster: Roster, task_status: trio.TaskStatus[None]) -> None:
    roster.patient = True
    task_status.started()
    try:
        async with tasks() as nursery:
            nursery.start_soon(_detect_hangs, roster)
            # A backend that fails and returns, over and over, would hold up every write anew.
            for _ in range(1 + len(roster.conns) - len(roster.usable())):
                await roster.returned.wait()
    finally:
        roster.patient = False


async def _detect_hangs(roster: Roster) -> None:
    """A large put may rightly take minutes. A small request that times out ends it sooner."""

    async def watch(conn: Connection) -> None:
        while True:
            moved = conn.sent + conn.received
            await trio.sleep(conn.timeout / 4)
            if conn.usable and conn.busy and moved == conn.sent + conn.received:
                with suppress(BackendError):  # the link has set itself aside, and logged why
                    await conn.list(ANCHORS, bool)

    async with trio.open_nursery() as nursery:
        for conn in roster.conns:
            if not conn.remote:  # whose own progress is watched
                nursery.start_soon(watch, conn)
