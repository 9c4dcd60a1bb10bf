"""A household's internet line on loopback, whose bandwidth and delay all connections share.

with Line(up=2, down=16, round_trip=0.06) as line:
    port = line.forward(server.port)
    ...
    print(line.up.bytes, line.down.bytes)
"""

import queue
import socket
import struct
import threading
import time
from contextlib import suppress

_TURN = 0.004
"""Seconds for which one connection has the line, before the next has its turn."""
_AHEAD = 0.01
"""A connection books its next turn this early, so that a late thread leaves no gap."""
_PACKET = 1460
_RESET = struct.pack("ii", 1, 0)


class Direction:
    def __init__(self, megabits):
        self.rate = megabits * 1e6 / 8
        """Bytes a second. It may be changed at any time."""
        self.bytes = 0
        self._busy_until = 0.0
        self._lock = threading.Lock()

    @property
    def turn(self):
        """How many bytes a connection sends in one turn."""
        return max(2 * _PACKET, int(self.rate * _TURN))

    def carry(self, size):
        """Queue this many bytes, and say when the last of them will have left."""
        with self._lock:
            self.bytes += size
            self._busy_until = max(self._busy_until, time.monotonic()) + size / self.rate
            return self._busy_until


class Line:
    """`up` and `down` are in Mbit/s, and `round_trip` is in seconds."""

    def __init__(self, up=20.0, down=100.0, round_trip=0.06):
        self.up, self.down = Direction(up), Direction(down)
        self.round_trip = round_trip
        self._working = threading.Event()
        self._working.set()
        self._listeners = []
        self._connections = set()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def forward(self, port):
        """A new loopback port, which leads over this line to `port`."""
        listener = socket.socket()
        # Loopback would swallow megabytes, and tell the sender that they had arrived.
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, max(16 << 10, 2 * self.up.turn))
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, max(_PACKET, self.up.turn // 32))
        listener.bind(("127.0.0.1", 0))
        listener.listen(256)
        self._listeners.append(listener)
        _start(self._accept, listener, port)
        return listener.getsockname()[1]

    def cut(self):
        """Carry nothing more, and tell nobody, as when Wi-Fi drops."""
        self._working.clear()

    def restore(self, reset=True):
        """Come back. With `reset` it is under a new address, which ends every old connection."""
        if reset:
            for connection in list(self._connections):
                connection.reset()
        self._working.set()

    def forget(self):
        """Silence the open connections for good, as a router does that has lost its table."""
        for connection in list(self._connections):
            connection.forgotten = True

    def close(self):
        for listener in self._listeners:
            with suppress(OSError):
                listener.shutdown(socket.SHUT_RDWR)
            listener.close()
        self.restore()

    def _accept(self, listener, port):
        with suppress(OSError):
            while True:
                _start(self._serve, listener.accept()[0], port)

    def _serve(self, near, port):
        connection = _Connection(self, near)
        self._connections.add(connection)
        try:
            connection.run(port)
        finally:
            self._connections.discard(connection)


class _Connection:
    def __init__(self, line, near):
        self.forgotten = False
        self._line = line
        self._near, self._far = near, socket.socket()
        self._ended = threading.Event()

    def run(self, port):
        near, far = self._near, self._far
        with near, far:
            try:
                self._ended.wait(self._line.round_trip)  # TCP's handshake
                far.connect(("127.0.0.1", port))
            except OSError:
                self.reset()
                return
            threads = []
            for source, sink, direction in (near, far, self._line.up), (far, near, self._line.down):
                sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                under_way = queue.Queue(256)
                threads.append(_start(self._send, source, direction, under_way))
                threads.append(_start(self._deliver, under_way, sink))
            for thread in threads:
                thread.join()

    def reset(self):
        self._ended.set()
        for end in self._near, self._far:
            with suppress(OSError):
                end.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET)
                end.shutdown(socket.SHUT_RDWR)

    def _send(self, source, direction, under_way):
        try:
            while True:
                data = source.recv(direction.turn)
                while self.forgotten or not self._line._working.is_set():
                    if self._ended.wait(0.02):
                        return
                # What a sender that has given up left in the buffers never crosses a real line.
                if self._ended.is_set() or source.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
                    raise ConnectionResetError
                left = direction.carry(len(data))
                under_way.put((left + self._line.round_trip / 2, data))
                if not data:
                    return
                _sleep_until(left - _AHEAD)
        except OSError:
            self.reset()
        finally:
            under_way.put(None)

    def _deliver(self, under_way, sink):
        for due, data in iter(under_way.get, None):
            _sleep_until(due)
            try:
                if data:
                    sink.sendall(data)
                else:
                    sink.shutdown(socket.SHUT_WR)
            except OSError:
                self.reset()


def _start(function, *arguments):
    thread = threading.Thread(target=function, args=arguments, daemon=True)
    thread.start()
    return thread


def _sleep_until(moment):
    if (seconds := moment - time.monotonic()) > 0:
        time.sleep(seconds)
