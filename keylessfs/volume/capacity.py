"""How much more the backends can take, after coding.

Deleting takes a commit too. So writes are refused while the disks still have some headroom, and
against other programs, which respect no headroom, each disk holds a reserve.
"""

import logging
import math
from collections import Counter
from dataclasses import replace

import trio

from keylessfs.backends import BackendError, Space
from keylessfs.store.codec import Codec
from keylessfs.store.connection import Connection
from keylessfs.store.roster import Roster

log = logging.getLogger(__name__)

UNLIMITED = 1 << 50
_HEADROOM = 64 << 20
_RESERVE = 8 << 20  # the most that topping one up may write
_FRESH = 1.0


class Capacity:
    def __init__(self, roster: Roster) -> None:
        self._roster = roster
        self._unlimited: set[Connection] = set()
        self._measured = -math.inf
        self.free = 0
        self.spare = 0
        """What gc may use: that and half the headroom."""
        self.writing = False
        """Only a writer keeps the reserves."""

    @property
    def draws(self) -> int:
        return sum([conn.backend.reserve_draws for conn in self._roster.conns])

    @property
    def has_reserve(self) -> bool:
        return any(conn.backend.keeps_reserve for conn in self._roster.usable())

    async def keep_reserves(self) -> set[Connection]:
        """Top up those that were drawn on or are outgrown. Gives the backends too full for that."""

        async def top_up(conn: Connection) -> bool:
            try:
                return await conn.backend.fill_reserve()
            except BackendError as error:  # no reason to set aside a backend that takes puts
                log.warning("backend %s keeps no reserve for a full disk: %s", conn.name, error)
                return True

        due = [x for x in self._roster.usable() if x.backend.reserve_is_due and not x.slow]
        if not (due and self.writing):
            return set()
        calls = await self._roster.ask(
            due, lambda conn: conn.call(lambda: top_up(conn), _RESERVE), lambda _: True
        )
        return {conn for conn, whole in calls.answers.items() if not whole}

    @property
    def stale(self) -> bool:
        return trio.current_time() - self._measured > _FRESH

    def expire(self) -> None:
        self._measured = -math.inf

    async def measure(self, codec: Codec, held: int = 0, *, patient: bool = False) -> None:
        """`held` is what has been accepted and is not on the backends yet.

        Behind a full line all answer late, and only a `patient` caller waits for the first.
        """
        short = await self.keep_reserves()
        conns = self._roster.usable(codec.layout.members)
        asked = [conn for conn in conns if conn not in self._unlimited and not conn.slow]
        calls = await self._roster.ask(
            asked, lambda x: x.call(x.backend.space), lambda answers: bool(answers) or not patient
        )
        self._unlimited.update(conn for conn, space in calls.answers.items() if space is None)
        # Under a quota, a disk shows room that it won't give.
        spaces = [
            replace(space, free=0) if conn in short else space
            for conn, space in calls.answers.items()
            if space
        ]
        # One that didn't say is not taken for full: a put finds out, and its data is then held.
        unlimited = [UNLIMITED for conn in conns if conn in self._unlimited]

        def room(reserve: float) -> int:
            frees = sorted(share_room(spaces, reserve) + unlimited, reverse=True) or [UNLIMITED]
            each = frees[min(self._roster.quorum(codec.layout), len(frees)) - 1]
            return min(UNLIMITED, payload(codec, each)) - held

        self.free, self.spare = room(1), room(0.5)
        self._measured = trio.current_time()


def payload(codec: Codec, room: int) -> int:
    """How much can be stored with this much room on each backend. Tags take a little."""
    return int(room * codec.shares / codec.traits.overhead * 0.99)


def share_room(spaces: list[Space], reserve: float = 1) -> list[int]:
    """What each backend can take, where those on one device take equal parts of it."""
    sharing = Counter(space.device for space in spaces)
    return [
        max(0, space.free - int(reserve * min(_HEADROOM, space.total // 8)))
        // sharing[space.device]
        for space in spaces
    ]
