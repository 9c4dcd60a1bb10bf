"""The line that other tests rely on is as slow and as unreliable as it says."""

import socket
import socketserver
import threading
import time
from contextlib import suppress

import pytest

from tests.line import Line


class Echo(socketserver.BaseRequestHandler):
    def handle(self):
        with suppress(OSError):
            while data := self.request.recv(1 << 16):
                self.request.sendall(data)


@pytest.fixture
def echo():
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Echo) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=(0.02,)).start()
        yield server.server_address[1]
        server.shutdown()


def connect(port):
    return socket.create_connection(("127.0.0.1", port), timeout=10)


def test_connections_share_the_bandwidth_and_their_bytes_are_counted(echo):
    data = bytes(range(250)) * 100
    with Line(up=1, down=500, round_trip=0.01) as line:
        started = time.monotonic()
        with connect(line.forward(echo)) as one, connect(line.forward(echo)) as other:
            one.sendall(data)
            other.sendall(data)
            for end in one, other:
                with end.makefile("rb") as stream:
                    assert stream.read(len(data)) == data
        assert time.monotonic() - started >= 0.4
        assert line.up.bytes == line.down.bytes == 50_000


def test_a_cut_line_is_silent_and_comes_back_without_its_connections(echo):
    with Line(up=500, round_trip=0.01) as line, connect(port := line.forward(echo)) as old:
        line.cut()
        old.sendall(b"a")
        old.settimeout(0.2)
        with pytest.raises(TimeoutError):
            old.recv(1)
        line.restore()
        with suppress(ConnectionResetError):
            assert old.recv(1) == b""
        with connect(port) as new:
            new.sendall(b"b")
            assert new.recv(1) == b"b"
