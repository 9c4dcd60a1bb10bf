"""Count the operations that are under way on one filesystem."""

import trio

from keylessfs.fs.filesystem import Filesystem


class Usage:
    """Enter it at once, with no wait between getting it and the `with`."""

    def __init__(self, filesystem: Filesystem) -> None:
        self.filesystem = filesystem
        self._count = 0
        self._last = trio.current_time()
        self._ended = trio.lowlevel.ParkingLot()

    def __enter__(self) -> Filesystem:
        self._count += 1
        return self.filesystem

    def __exit__(self, *_: object) -> None:
        self._count -= 1
        if not self._count:
            self._last = trio.current_time()
            if self._ended:
                self._ended.unpark_all()

    @property
    def idle_for(self) -> float:
        return 0.0 if self._count else trio.current_time() - self._last

    async def drained(self) -> None:
        while self._count:
            await self._ended.park()
