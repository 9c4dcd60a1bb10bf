"""The control socket: where it is, who may use it, and one JSON message a line."""

import hashlib
import json
import os
import select
import socket
import struct
from typing import Any

import msgspec
import trio

_CREDENTIALS = struct.Struct("iII")
_LONGEST = 1 << 30


def prefix(place: str) -> str:
    """A daemon listens under the path that it was mounted on, and under its mount's device."""
    return f"keylessfs/{hashlib.sha256(os.fsencode(place)).hexdigest()[:24]}/"


def new_address(place: str) -> str:
    """An abstract address leaves no file behind, and with a random end it can't be squatted."""
    return prefix(place) + os.urandom(12).hex()


def addresses(place: str) -> list[str]:
    with open("/proc/net/unix", errors="replace") as table:
        names = {line.split()[-1].removeprefix("@") for line in table if line.strip()}
    return sorted(name for name in names if name.startswith(prefix(place)))


class Wire:
    def __init__(self, stream: trio.SocketStream) -> None:
        self.stream = stream
        self._buffer = bytearray()
        self._sending = trio.Lock()
        raw = stream.socket.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
        self.pid, self.uid, _ = _CREDENTIALS.unpack(raw)

    async def send(self, **message: object) -> None:
        # The standard encoder, because it alone can carry names that are not UTF-8.
        line = json.dumps(msgspec.to_builtins(message)).encode() + b"\n"
        async with self._sending:
            await self.stream.send_all(line)

    @property
    def congested(self) -> bool:
        """Whether even a short message might have to wait for the other side to read."""
        writable = select.poll()
        writable.register(self.stream.socket.fileno(), select.POLLOUT)
        return self._sending.locked() or not writable.poll(0)

    async def receive(self) -> dict[str, Any] | None:
        """The next message, or None once the other side has gone."""
        searched = 0
        while (end := self._buffer.find(b"\n", searched)) < 0:
            searched = len(self._buffer)
            try:
                data = await self.stream.receive_some()
            except trio.BrokenResourceError:
                return None
            if not data or searched > _LONGEST:
                return None
            self._buffer += data
        message = json.loads(self._buffer[:end])
        del self._buffer[: end + 1]
        if not isinstance(message, dict):
            raise ValueError("a message must be a JSON object")
        return message
