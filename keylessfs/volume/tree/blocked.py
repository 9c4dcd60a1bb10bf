"""How work that must not be interleaved still gets to wait.

Operations on the trees are plain functions, so each is atomic without a lock. One that needs
a node or room that isn't there raises `Blocked` before it changes anything, and is run again.
"""

from collections.abc import Awaitable, Callable
from typing import TypeVar, TypeVarTuple

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")


class Blocked(Exception):
    def __init__(self, wait: Callable[[], Awaitable[object]]) -> None:
        self.wait = wait


async def when_unblocked(work: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
    awaited = []
    while True:
        try:
            return work(*arguments)
        except Blocked as blocked:
            wait = blocked.wait
        awaited.append(await wait())
