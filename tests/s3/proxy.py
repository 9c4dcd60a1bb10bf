"""A loopback HTTP proxy that delays, fails, cuts and logs requests.

`Proxy` runs on threads of the caller's process. `ProxyProcess` has the same methods and runs in a
process of its own, so that it does not share the interpreter lock with what is being measured.
"""

import json
import socket
import subprocess
import sys
import threading
import time
from contextlib import suppress
from typing import NamedTuple


class Logged(NamedTuple):
    method: str
    target: str
    time: float
    """`time.monotonic()` on arrival, which is the same clock in every process."""
    connection: int


class Proxy:
    """Forwards to a loopback port. `tls` is an `ssl.SSLContext` to serve with."""

    def __init__(self, port, delay=0.0, tls=None):
        self._upstream = port
        self._delay = delay
        self._tls = tls
        self._lock = threading.Lock()
        self._faults = []
        self._log = []
        self._clients = set()
        self._forgotten = set()
        self._listener = socket.create_server(("127.0.0.1", 0), backlog=256)
        self.port = self._listener.getsockname()[1]
        self.endpoint = f"{'https' if tls else 'http'}://127.0.0.1:{self.port}"
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def set_delay(self, seconds):
        self._delay = seconds

    def fail(self, status, code="", times=1, match="", headers=None, body=None):
        """Answer, unforwarded, the next `times` requests whose head contains `match`."""
        if body is None:
            body = f"<Error><Code>{code}</Code></Error>" if code else ""
        fields = {"Content-Length": len(body.encode()), **(headers or {})}
        head = "".join(f"{name}: {value}\r\n" for name, value in fields.items())
        reply = f"HTTP/1.1 {status} Injected\r\n{head}\r\n{body}".encode()
        self._faults.append({"times": times, "match": match, "reply": reply})

    def cut(self, times=1, match=""):
        """Forward such requests, but hang up halfway through the reply."""
        self._faults.append({"times": times, "match": match, "reply": None})

    def forget_connections(self):
        """As a router does: the open ones swallow what is sent and stay silent. New ones work."""
        self._forgotten.update(self._clients)

    def requests(self):
        return list(self._log)

    def clear(self):
        """Forget the log, and any faults that are still to come."""
        with self._lock:
            self._log.clear()
            self._faults.clear()

    def close(self):
        for each in (self._listener, *self._clients):
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                client, (_, port) = self._listener.accept()
                threading.Thread(target=self._serve, args=(client, port), daemon=True).start()

    def _serve(self, client, number):
        # Either side may hang up at any moment, and then the other is hung up on too.
        with suppress(OSError, EOFError), client:
            if self._tls:
                client = self._tls.wrap_socket(client, server_side=True)
            self._clients.add(client)
            try:
                with client, socket.create_connection(("127.0.0.1", self._upstream)) as server:
                    near, far = _Peer(client), _Peer(server)
                    while self._exchange(near, far, number):
                        pass
            finally:
                self._clients.discard(client)

    def _exchange(self, client, server, number):
        head, fields = client.head()
        method, target, _ = head.decode().split(" ", 2)
        fault = self._note(Logged(method, target, time.monotonic(), number), head.decode())
        length = int(fields.get(b"content-length", 0))
        while client.connection in self._forgotten:
            client.copy(1 << 30, lambda _: None)
        if fault and fault["reply"]:
            client.copy(length, lambda _: None)
            time.sleep(self._delay)
            client.send(fault["reply"])
            return b"Connection: close" not in fault["reply"]
        server.send(head)
        client.copy(length, server.send)
        head, fields = server.head()
        if self._delay:
            time.sleep(self._delay)
        length = 0 if method == "HEAD" else int(fields.get(b"content-length", 0))
        chunked = fields.get(b"transfer-encoding") == b"chunked"
        if fault:
            client.send(head if length or chunked else head[:5])
            server.copy(10 if chunked else length // 2, client.send)
            return False
        client.send(head)
        if chunked:
            server.copy_chunks(client.send)
        else:
            server.copy(length, client.send)
        return fields.get(b"connection") != b"close"

    def _note(self, entry, head):
        with self._lock:
            self._log.append(entry)
            for fault in self._faults:
                if fault["times"] > 0 and fault["match"] in head:
                    fault["times"] -= 1
                    return fault
        return None


class _Peer:
    def __init__(self, connection):
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.connection = connection
        self.send = connection.sendall
        self._reader = connection.makefile("rb")
        self._buffer = memoryview(bytearray(256 << 10))

    def head(self):
        lines = [self._line()]
        while lines[-1] != b"\r\n":
            lines.append(self._line())
        pairs = (line.lower().partition(b":") for line in lines[1:-1])
        return b"".join(lines), {name: value.strip() for name, _, value in pairs}

    def copy(self, length, send):
        while length:
            count = self._reader.readinto(self._buffer[:length])
            if not count:
                raise EOFError
            send(self._buffer[:count])
            length -= count

    def copy_chunks(self, send):
        length = None
        while length != 0:
            send(line := self._line())
            length = int(line.partition(b";")[0], 16)
            self.copy(length + 2, send)

    def _line(self):
        if not (line := self._reader.readline()):
            raise EOFError
        return line


class ProxyProcess:
    def __init__(self, port, delay=0.0):
        command = [sys.executable, "-I", __file__, str(port), str(delay)]
        pipe = subprocess.PIPE
        self._process = subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True)
        self.port = int(self._process.stdout.readline())
        self.endpoint = f"http://127.0.0.1:{self.port}"

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def set_delay(self, seconds):
        self._call("set_delay", seconds)

    def fail(self, *arguments, **keywords):
        self._call("fail", *arguments, **keywords)

    def cut(self, *arguments, **keywords):
        self._call("cut", *arguments, **keywords)

    def requests(self):
        return [Logged(*entry) for entry in self._call("requests")]

    def clear(self):
        self._call("clear")

    def close(self):
        with self._process:
            self._process.kill()

    def _call(self, method, *arguments, **keywords):
        print(json.dumps([method, arguments, keywords]), file=self._process.stdin, flush=True)
        return json.loads(self._process.stdout.readline())


def _obey(port, delay):
    """The other end of `ProxyProcess`. It ends with its input, so never outlives its parent."""
    with Proxy(port, delay) as proxy:
        print(proxy.port, flush=True)
        for line in sys.stdin:
            method, arguments, keywords = json.loads(line)
            print(json.dumps(getattr(proxy, method)(*arguments, **keywords)), flush=True)


if __name__ == "__main__":
    _obey(int(sys.argv[1]), float(sys.argv[2]))
