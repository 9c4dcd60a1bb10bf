"""How much more the backends can take, after coding.

Writes are refused while the disks still have a reserve, since deleting takes a commit too.
"""

import math
from collections import Counter

import trio

from keylessfs.backends import Space
from keylessfs.store.codec import Codec
from keylessfs.store.connection import Connection
from keylessfs.store.roster import Roster

UNLIMITED = 1 << 50
_RESERVE = 64 << 20
_FRESH = 1.0


class Capacity:
    def __init__(self, roster: Roster) -> None:
        self._roster = roster
        self._unlimited: set[Connection] = set()
        self._measured = -math.inf
        self.free = 0
        self.spare = 0
        """What gc may use: that and half the reserve."""

    @property
    def stale(self) -> bool:
        return trio.current_time() - self._measured > _FRESH

    def expire(self) -> None:
        self._measured = -math.inf

    async def measure(self, codec: Codec, held: int = 0) -> None:
        """`held` is what has been accepted and is not on the backends yet."""
        conns = self._roster.usable(codec.layout.members)
        asked = [conn for conn in conns if conn not in self._unlimited and not conn.slow]
        calls = await self._roster.ask(asked, lambda x: x.call(x.backend.space), lambda _: True)
        self._unlimited.update(conn for conn, space in calls.answers.items() if space is None)
        spaces = [space for space in calls.answers.values() if space]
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
        max(0, space.free - int(reserve * min(_RESERVE, space.total // 8))) // sharing[space.device]
        for space in spaces
    ]
