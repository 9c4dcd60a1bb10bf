"""Move one request's bytes, count them as they go, and stop when told to. These calls block."""

import fcntl
import os
import select
import socket
import struct
import termios
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import urllib3

from keylessfs.backends.base import BackendError, Traffic

_SEND_AT_ONCE = 256 << 10
_READ_AT_ONCE = 1 << 20
_SAMPLE_MILLISECONDS = 50
_MOST_EXTRA_TIMEOUTS = 4
_DISCARD_ON_CLOSE = struct.pack("ii", 1, 0)

_counting = threading.Lock()


class Transfer:
    """Belongs to one call of the backend. Only `cancel` may be used from another thread."""

    def __init__(self, traffic: Traffic) -> None:
        self._traffic = traffic
        self._lock = threading.Lock()
        self._cancelled = False
        self._socket: socket.socket | None = None

    def cancel(self) -> None:
        with self._lock:
            self._cancelled = True
            if self._socket is not None:
                _abort(self._socket)

    def check(self) -> None:
        if self._cancelled:
            raise BackendError("the request was cancelled")

    @contextmanager
    def over(self, descriptor: int) -> Iterator[None]:
        """Tie the transfer to a connection, which is fit for reuse only if nothing is raised."""
        # A duplicate, since the HTTP library may close its own and the number be given out again.
        with socket.socket(fileno=os.dup(descriptor)) as duplicate:
            with self._lock:
                self.check()
                self._socket = duplicate
            try:
                yield
            except BaseException:
                _abort(duplicate)
                raise
            finally:
                with self._lock:
                    self._socket = None
        self.check()

    def send(self, write: Callable[[memoryview], int], body: memoryview, timeout: float) -> float:
        """Once the peer has acknowledged the body or hung up, say how long to await its reply.

        The kernel takes megabytes at once, which a slow line needs minutes for. So only what has
        left its queue counts as sent, and `timeout` runs only while nothing leaves. A proxy on
        the way may hold more, so the longer a body has been moving, the longer it may pause.
        """
        assert self._socket is not None
        poller = select.poll()
        poller.register(self._socket, select.POLLOUT)
        written = counted = 0
        began = moved = time.monotonic()
        allowed = timeout
        events = 0
        while counted < len(body):
            if written < len(body):
                wanted = select.POLLOUT
            else:
                # What can be read need not be the reply: TLS sends tickets unasked.
                wanted = 0 if events & select.POLLIN else select.POLLIN
            poller.modify(self._socket, wanted | select.POLLRDHUP)
            events = sum(found for _, found in poller.poll(_SAMPLE_MILLISECONDS))
            self.check()
            if events & select.POLLOUT:
                # A server that refuses the request may hang up on its body, and still say why.
                with suppress(BrokenPipeError, ConnectionResetError):
                    written += self._write_some(write, body[written:])
            if (acknowledged := written - _queued(self._socket)) > counted:
                self._count(sent=acknowledged - counted)
                counted, moved = acknowledged, time.monotonic()
                allowed = timeout + min(moved - began, _MOST_EXTRA_TIMEOUTS * timeout)
            elif time.monotonic() - moved > allowed:
                raise TimeoutError
            if events & ~(select.POLLIN | select.POLLOUT):
                break
        return allowed

    def _write_some(self, write: Callable[[memoryview], int], rest: memoryview) -> int:
        if (throttle := self._traffic.throttle) is None:
            return write(rest[:_SEND_AT_ONCE])
        written = write(rest[: min(throttle.step, _SEND_AT_ONCE)])
        time.sleep(throttle.charge(written))
        return written

    def receive(self, response: urllib3.BaseHTTPResponse, limit: int) -> bytes:
        """The first `limit` bytes of a reply's body."""
        self._count(received=sum(len(name) + len(text) for name, text in response.headers.items()))
        parts = []
        # One byte over, since only a read that meets the end frees the connection for reuse.
        wanted = limit + 1
        while wanted > 0 and (part := response.read1(min(wanted, _READ_AT_ONCE), False)):
            self.check()
            self._count(received=len(part))
            parts.append(part)
            wanted -= len(part)
        return b"".join(parts)[:limit]

    def _count(self, sent: int = 0, received: int = 0) -> None:
        with _counting:
            self._traffic.sent += sent
            self._traffic.received += received


def _queued(connection: socket.socket) -> int:
    """How many bytes the peer has yet to acknowledge."""
    return int(struct.unpack("i", fcntl.ioctl(connection, termios.TIOCOUTQ, bytes(4)))[0])


def _abort(connection: socket.socket) -> None:
    """Wake whoever waits on a connection. An orderly close would go on sending what is queued."""
    # It fails only if the peer has already reset the connection.
    with suppress(OSError):
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _DISCARD_ON_CLOSE)
        connection.shutdown(socket.SHUT_RDWR)
