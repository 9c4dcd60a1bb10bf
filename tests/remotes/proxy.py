"""Stands before a WebDAV server, and does what cloud providers do."""

import http.client
import threading
from contextlib import closing, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Provider:
    """`refuse(method)` may give a status and a body, and `rewrite(method, body)` edits one."""

    def __init__(self, port):
        self.refuse = lambda method: None
        self.rewrite = lambda method, body: body
        provider = self

        class Handler(BaseHTTPRequestHandler):
            def relay(self):
                body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
                headers = []
                if refusal := provider.refuse(self.command):
                    status, answer = refusal
                else:
                    with closing(http.client.HTTPConnection("127.0.0.1", port)) as server:
                        server.request(self.command, self.path, body, dict(self.headers))
                        reply = server.getresponse()
                        status, answer = reply.status, provider.rewrite(self.command, reply.read())
                        headers = [x for x in reply.getheaders() if x[0] == "Content-Range"]
                with suppress(ConnectionError):  # the client was killed or cancelled
                    self.send_response(status)
                    for header in [*headers, ("Content-Length", len(answer))]:
                        self.send_header(*header)
                    self.end_headers()
                    self.wfile.write(answer)

            do_GET = do_PUT = do_DELETE = do_MKCOL = do_MOVE = do_PROPFIND = relay

            def log_message(self, *_):
                """Requests are not worth printing."""

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.port = self._server.server_port

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()
