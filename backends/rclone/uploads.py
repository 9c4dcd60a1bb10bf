"""Send an object to the provider, and count its bytes as they go."""

import itertools
from contextlib import suppress

import trio

from keylessfs.backends.base import BackendError, Bytes, Traffic
from keylessfs.backends.rclone.client import Client
from keylessfs.backends.rclone.send_queue import unacknowledged

_STAGE = ":memory:stage"
_GROUP = "upload"
_SECONDS_BETWEEN_LOOKS = 0.1


class Uploads:
    """An object goes into rclone's memory first, and is copied from there.

    Given a stream instead, rclone would spool it to this machine's disk for many providers, would
    take one that breaks off for a shorter file, and would show no progress.
    """

    def __init__(self, client: Client, root: str, traffic: Traffic, pid: int) -> None:
        self._client = client
        self._root = root
        self._traffic = traffic
        self._numbers = itertools.count()
        self._under_way = 0
        self._spent: list[str] = []
        self._changed = trio.Event()
        self._pid = pid
        self._reported = self._uncounted = 0

    async def send(self, path: str, data: Bytes, *, is_new: bool) -> None:
        staged = str(next(self._numbers))
        self._under_way += 1
        self._changed.set()
        try:
            await self._client.upload(_STAGE, staged, data)
            await self._client.call(
                "operations/copyfile",
                srcFs=_STAGE,
                srcRemote=staged,
                dstFs=self._root,
                dstRemote=path,
                _group=_GROUP,
                # Looking for the name first lets rclone replace a file, and not add its twin.
                _config={"NoCheckDest": is_new, "IgnoreTimes": True, "Inplace": True},
            )
        finally:
            self._under_way -= 1
            self._spent.append(staged)
            self._changed.set()

    async def watch(self) -> None:
        """While rclone runs: keep the count, and free what was staged, even by a cancelled put."""
        while True:
            with trio.move_on_after(_SECONDS_BETWEEN_LOOKS if self._under_way else float("inf")):
                await self._changed.wait()
            self._changed = trio.Event()
            spent, self._spent = self._spent, []
            for staged in spent:
                with suppress(BackendError):  # it never arrived, or rclone has ended
                    await self._client.call("operations/deletefile", fs=_STAGE, remote=staged)
            with suppress(BackendError):  # the uploads fail as well, and report it
                await self._count()

    async def _count(self) -> None:
        """The kernel takes megabytes from rclone at once. Only what has left it counts as sent."""
        reported = (await self._client.call("core/stats", group=_GROUP, short=True))["bytes"]
        # rclone takes the bytes of a failed attempt off its count again.
        self._uncounted += max(0, reported - self._reported)
        self._reported = reported
        queued = 0
        if self._uncounted and self._under_way:
            queued = await trio.to_thread.run_sync(unacknowledged, self._pid)
        gone = max(0, self._uncounted - queued)
        self._uncounted -= gone
        self._traffic.sent += gone
