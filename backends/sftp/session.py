"""One SFTP connection, of protocol version 3, with any number of requests under way on it.

Paramiko encodes and decodes the messages. Its own client is not used, since that blocks, and
serves one caller at a time.
"""

import itertools
import math
from collections.abc import Callable
from contextlib import suppress

import trio
from paramiko import Message, SFTPAttributes, sftp

from keylessfs.backends.base import BackendError, Traffic, Transient
from keylessfs.backends.sftp.window import Window

Field = bytes | str | int

_VERSION = 3
_LONGEST_MESSAGE = 1 << 20
_RECEIVE_AT_ONCE = 256 << 10
_NOT_SFTP = "what the server sends is not SFTP; see that its shell prints nothing at login"


class Refused(BackendError):
    """The server answered with a status other than success."""

    def __init__(self, code: int, text: str = "") -> None:
        known = code < len(sftp.SFTP_DESC)
        super().__init__(sftp.SFTP_DESC[code].lower() if known else f"SFTP status {code}")
        self.code = code
        # Later versions of the protocol have codes for it, and some servers say it in words.
        self.no_room = code in (14, 15) or "no space" in text.lower() or "quota" in text.lower()

    @property
    def absent(self) -> bool:
        return self.code == sftp.SFTP_NO_SUCH_FILE


class Reply:
    """The answer to a request that has been sent. Nobody has to wait for it."""

    def __init__(self, written: int) -> None:
        self.written = written
        self.asked_at = trio.current_time()
        self._answer: bytes | BackendError | None = None
        self._arrived = trio.Event()
        self._callbacks: list[Callable[[], None]] = []

    def settle(self, answer: bytes | BackendError) -> None:
        self._answer = answer
        self._arrived.set()
        while self._callbacks:
            self._callbacks.pop()()

    def then(self, callback: Callable[[], None]) -> None:
        if self._answer is None:
            self._callbacks.append(callback)
        else:
            callback()

    def decode(self, expected: int) -> Message:
        """The fields of an answer that has arrived."""
        if not isinstance(self._answer, bytes):
            raise type(self._answer or Transient())(str(self._answer))
        kind, message = self._answer[0], Message(self._answer[5:])
        if kind == sftp.CMD_STATUS and (code := message.get_int()) != sftp.SFTP_OK:
            raise Refused(code, string(message).decode(errors="replace"))
        if kind != expected:
            raise BackendError(_NOT_SFTP)
        return message

    async def result(self, expected: int = sftp.CMD_STATUS) -> Message:
        if self._answer is None:
            await self._arrived.wait()
        return self.decode(expected)

    async def handle(self) -> bytes:
        return string(await self.result(sftp.CMD_HANDLE))

    async def attributes(self) -> SFTPAttributes:
        return attributes(await self.result(sftp.CMD_ATTRS))


class Session:
    def __init__(self, stream: trio.SocketStream, traffic: Traffic) -> None:
        self.extensions: set[str] = set()
        self.reads, self.writes = Window(), Window()
        self.heard_at = trio.current_time()
        self.failure: BackendError | None = None
        self._stream = stream
        self._traffic = traffic
        self._round_trip = math.inf
        self._numbers = itertools.count()
        self._pending: dict[int, Reply] = {}
        self._received = bytearray()
        self._unsent = bytearray()
        self._has_unsent = trio.Event()

    async def greet(self) -> bool:
        """Agree on the version. False if the connection ended first."""
        try:
            await self._stream.send_all(_frame(sftp.CMD_INIT, _VERSION))
            answer = await self._receive()
        except (trio.BrokenResourceError, EOFError):
            return False
        message = Message(answer[1:])
        if answer[0] != sftp.CMD_VERSION or message.get_int() != _VERSION:
            raise BackendError(_NOT_SFTP)
        while message.get_remainder():
            self.extensions.add(string(message).decode(errors="replace"))
            string(message)
        return True

    async def run(self) -> None:
        """Carry requests and answers until the connection ends. Then fail all that still wait."""
        failure: BackendError = Transient("the ssh connection was lost")
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._transmit, nursery.cancel_scope)
                try:
                    while True:
                        self._deliver(await self._receive())
                except (trio.BrokenResourceError, EOFError):
                    pass  # that is the failure above
                except BackendError as error:
                    failure = error
                nursery.cancel_scope.cancel()
        finally:
            self.failure = failure
            while self._pending:
                self._pending.popitem()[1].settle(failure)

    def send(self, request: int | str, *fields: Field) -> Reply:
        """Queue a request, or an extension by its name. They reach the server in this order."""
        number = next(self._numbers) & 0xFFFFFFFF
        if isinstance(request, str):
            frame = _frame(sftp.CMD_EXTENDED, number, request, *fields)
        else:
            frame = _frame(request, number, *fields)
        reply = Reply(len(frame) if request == sftp.CMD_WRITE else 0)
        if self.failure:
            reply.settle(self.failure)
        else:
            self._pending[number] = reply
            self._unsent += frame
            self._has_unsent.set()
        return reply

    async def send_within(self, window: Window, request: int, *fields: Field) -> Reply:
        ticket = await window.enter()
        reply = self.send(request, *fields)
        reply.then(
            lambda: window.leave(ticket, trio.current_time() - reply.asked_at, self._round_trip)
        )
        return reply

    def release(self, opening: Reply) -> None:
        """Close what a request opens, now or when the handle arrives."""

        def close() -> None:
            with suppress(BackendError):  # nothing was opened
                self.send(sftp.CMD_CLOSE, string(opening.decode(sftp.CMD_HANDLE)))

        opening.then(close)

    async def _transmit(self, connection: trio.CancelScope) -> None:
        with suppress(trio.BrokenResourceError):
            while True:
                await self._has_unsent.wait()
                data, self._unsent, self._has_unsent = self._unsent, bytearray(), trio.Event()
                await self._stream.send_all(data)
        connection.cancel()

    async def _receive(self) -> bytes:
        length = int.from_bytes(await self._take(4))
        if not 5 <= length <= _LONGEST_MESSAGE:
            raise BackendError(_NOT_SFTP)
        return await self._take(length)

    async def _take(self, count: int) -> bytes:
        while len(self._received) < count:
            piece = await self._stream.receive_some(_RECEIVE_AT_ONCE)
            if not piece:
                raise EOFError
            self._received += piece
            self._traffic.received += len(piece)
            self.heard_at = trio.current_time()
        taken = bytes(self._received[:count])
        del self._received[:count]
        return taken

    def _deliver(self, answer: bytes) -> None:
        reply = self._pending.pop(int.from_bytes(answer[1:5]), None)
        if reply is None:
            raise BackendError(_NOT_SFTP)
        # ssh takes in megabytes at once. Only an answer shows that bytes have crossed the line.
        self._traffic.sent += reply.written
        self._round_trip = min(self._round_trip, self.heard_at - reply.asked_at)
        reply.settle(answer)


def string(message: Message) -> bytes:
    """Paramiko would pad a string that is cut short with zeros."""
    length = message.get_int()
    start = message.packet.tell()
    data = message.get_bytes(length)
    if message.packet.tell() - start != length:
        raise BackendError(_NOT_SFTP)
    return data


def attributes(message: Message) -> SFTPAttributes:
    # Paramiko would loop for as many extended attributes as the server claims, with or without
    # the bytes for them.
    found, flags = SFTPAttributes(), message.get_int()
    if flags & found.FLAG_SIZE:
        found.st_size = message.get_int64()
    if flags & found.FLAG_UIDGID:
        found.st_uid, found.st_gid = message.get_int(), message.get_int()
    if flags & found.FLAG_PERMISSIONS:
        found.st_mode = message.get_int()
    if flags & found.FLAG_AMTIME:
        found.st_atime, found.st_mtime = message.get_int(), message.get_int()
    for _ in range(2 * min(message.get_int(), 64) if flags & found.FLAG_EXTENDED else 0):
        string(message)
    return found


def _frame(kind: int, *fields: Field) -> bytes:
    message = Message()
    message.add_byte(bytes([kind]))
    for field in fields:
        if isinstance(field, sftp.int64):
            message.add_int64(field)
        elif isinstance(field, int):
            message.add_int(field)
        else:
            message.add_string(field)
    body = message.asbytes()
    return len(body).to_bytes(4) + body
