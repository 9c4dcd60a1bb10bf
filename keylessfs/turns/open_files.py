"""A file that is open for writing on one machine can't be opened for writing on another.

Locks are the kernel's, and so local. This is what keeps two machines out of one database.
"""

import errno
import logging
import math
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import TypeVar

import trio

from keylessfs.errors import Error
from keylessfs.fs.filesystem import Filesystem
from keylessfs.fs.records import refusal
from keylessfs.turns.taker import Held, TurnTaker
from keylessfs.volume.turns.claims import Claim
from keylessfs.volume.turns.heartbeats import BEAT, Heartbeats
from keylessfs.volume.volume import Volume

T = TypeVar("T")
log = logging.getLogger(__name__)

WAIT = 30.0
_FIRST_LOOK, _LAST_LOOK = 0.1, 1.0
_TO_CLOSE = 0.3
"""How long the end of a turn waits for a file that was opened in it to be closed again."""


@dataclass(eq=False, slots=True)
class Claimed:
    number: int
    handles: int = 0
    recorded: bool = False
    """Until then it rests on the turn in which it was made."""
    lapsed: bool = False
    in_use: bool = False
    """Whether a program has been given a handle, and so may be writing."""
    opening: trio.Lock = field(default_factory=trio.Lock)


class OpenFiles:
    def __init__(self, turns: TurnTaker) -> None:
        self._turns = turns
        self._heartbeats = Heartbeats(turns.store, turns.settings.process)
        self.claimed: dict[int, Claimed] = {}
        self.lapsed: set[Claimed] = set()
        """Those that still have handles."""
        self._recorded: set[int] = set()
        """The files that the catalog may have down for this mount."""
        self._news = trio.Event()

    # Opening and closing.

    def rival(self, volume: Volume, number: int) -> Claim | None:
        """May raise `Blocked`."""
        claim = volume.claims.on(number)
        return claim if claim and claim.mount != self._heartbeats.mount else None

    def claim(self, number: int) -> Claimed:
        """In a turn, for a file that has no rival."""
        claimed = self.claimed.get(number) or self.claimed.setdefault(number, Claimed(number))
        claimed.handles += 1
        if not claimed.recorded and (held := self._turns.held):
            held.holds[claimed] = trio.current_time() + _TO_CLOSE
        return claimed

    def release(self, claimed: Claimed) -> None:
        claimed.handles -= 1
        if not claimed.handles:
            self.lapsed.discard(claimed)
            self._drop(claimed)

    def _drop(self, claimed: Claimed) -> None:
        if held := self._turns.held:
            held.holds.pop(claimed, None)
        if self.claimed.get(claimed.number) is claimed:
            del self.claimed[claimed.number]
        if claimed.number in self._recorded:
            self._tell()

    def _tell(self) -> None:
        self._news.set()
        self._news = trio.Event()

    async def stands(self, filesystem: Filesystem, claimed: Claimed) -> bool:
        if claimed.recorded and not claimed.lapsed:
            claim = await filesystem.run(filesystem.volume.claims.on, claimed.number)
            if claim is None or claim.mount != self._heartbeats.mount:
                log.error("another writer has taken over a file that is open for writing here")
                self._lapse(claimed)
        return not claimed.lapsed

    async def require(self, filesystem: Filesystem, claimed: Claimed) -> None:
        if (claimed.recorded or claimed.lapsed) and not await self.stands(filesystem, claimed):
            raise refusal(errno.EIO)

    async def has_lapsed_handle(self, filesystem: Filesystem, number: int) -> bool:
        if claimed := self.claimed.get(number):
            await self.stands(filesystem, claimed)
        return any(each.number == number for each in self.lapsed)

    def _lapse(self, claimed: Claimed) -> None:
        claimed.lapsed = True
        if claimed.handles:
            self.lapsed.add(claimed)
        self._drop(claimed)

    def turn_lost(self, *, with_changes: bool) -> None:
        for claimed in list(self.claimed.values()):
            if with_changes or not claimed.recorded:
                self._lapse(claimed)

    # Waiting for another machine.

    async def when_free(
        self,
        number: int,
        work: Callable[[Filesystem], Awaitable[T]],
        arrived: Callable[[], None] = lambda: None,
        *,
        finishing: bool = False,
    ) -> T:
        """Do `work`, which may claim the file, in a turn in which no other machine has it.

        `arrived` is called in each turn that is taken to find out.
        """
        deadline = math.inf
        while True:
            with await self._turns.changing(finishing=finishing) as filesystem:
                arrived()
                if claimed := self.claimed.get(number):
                    await self.stands(filesystem, claimed)
                if (rival := await filesystem.run(self.rival, filesystem.volume, number)) is None:
                    return await work(filesystem)
            deadline, finishing = min(deadline, trio.current_time() + WAIT), False
            await self.outwait(number, rival, deadline)

    async def outwait(self, number: int, rival: Claim, deadline: float) -> None:
        """With no turn, until that claim has gone or been revoked. Raises EBUSY at the deadline."""
        pause = _FIRST_LOOK
        while not await self._heartbeats.has_lapsed(rival, self._turns.layout):
            if trio.current_time() > deadline or self._turns.store.roster.patience.ended:
                log.warning("a file can't be opened for writing, since %s has it", rival.holder)
                raise refusal(errno.EBUSY)
            await trio.sleep(pause)
            pause = min(1.3 * pause, _LAST_LOOK)
            with await self._turns.reading() as filesystem:
                if not filesystem.volume.writable:
                    await filesystem.volume.follow_now()
                if await filesystem.run(self.rival, filesystem.volume, number) != rival:
                    return
        with await self._turns.changing() as filesystem:
            log.warning("%s is silent, so its files may be opened for writing here", rival.holder)
            async for each, claim in filesystem.volume.claims.all():
                if claim.mount == rival.mount:
                    filesystem.volume.claims.set(each, None)

    # Keeping the record.

    async def record(self, held: Held) -> None:
        """At the end of a turn."""
        for claimed in self.claimed.values():
            if not claimed.recorded:
                claimed.recorded = True
                self._recorded.add(claimed.number)
                held.volume.claims.set(claimed.number, self._heartbeats.claim())
                self._tell()

    async def strike_closed(self) -> None:
        """Take a turn to give up the claims on files that have been closed."""
        if not self._recorded - self.claimed.keys():
            return
        with await self._turns.changing() as filesystem:
            struck: set[int] = set()

            def strike(number: int) -> None:
                if number not in self.claimed:
                    claim = filesystem.volume.claims.on(number)
                    if claim and claim.mount == self._heartbeats.mount:
                        filesystem.volume.claims.set(number, None)
                    struck.add(number)

            for number in sorted(self._recorded):
                await filesystem.run(strike, number)
            await filesystem.sync()
            self._recorded -= struck
        self._tell()

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._keep_beating)
            nursery.start_soon(self._keep_striking)

    async def _keep_beating(self) -> None:
        while True:
            if any(claimed.recorded for claimed in self.claimed.values()):
                await self._heartbeats.beat(self._turns.layout)
                await trio.sleep(BEAT)
            else:
                news = self._news
                await self._heartbeats.stop()
                await news.wait()

    async def _keep_striking(self) -> None:
        while True:
            news = self._news
            try:
                await self.strike_closed()
            except Error as error:
                log.warning("other machines can't be told that a file is closed: %s", error)
                await trio.sleep(BEAT * 10)
            else:
                await news.wait()

    async def close(self) -> None:
        for claimed in list(self.claimed.values()):
            self._lapse(claimed)
        try:
            await self.strike_closed()
        except Error as error:
            log.warning("the files that were open stay claimed for half a minute: %s", error)
        await self._heartbeats.stop()
