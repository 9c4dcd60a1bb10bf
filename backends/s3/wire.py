"""Sign a request and send it over a pooled connection. These calls block."""

import errno
import hashlib
import logging
import socket
import ssl
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from http.client import HTTPException
from urllib.parse import quote

from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import ReadOnlyCredentials
from urllib3.connection import HTTPConnection
from urllib3.exceptions import HTTPError

from keylessfs.backends.base import BackendError, Bytes, Location, Transient, Unreachable
from keylessfs.backends.s3.address import Address
from keylessfs.backends.s3.pool import Pool
from keylessfs.backends.s3.transfer import Transfer
from keylessfs.backends.wrappers.retry import Stalled

CONNECTIONS = 32

log = logging.getLogger(__name__)

_LONGEST_DOCUMENT = 8 << 20
_ALWAYS_HASHED = 64 << 10
_BROKEN = (HTTPError, HTTPException, OSError, ValueError, OverflowError)
_NOBODY_THERE = (errno.ECONNREFUSED, errno.ENETUNREACH, errno.EHOSTUNREACH)


@dataclass(frozen=True, slots=True)
class Request:
    method: str
    key: str = ""
    query: Mapping[str, str] = field(default_factory=dict)
    headers: Mapping[str, str] = field(default_factory=dict)
    body: Bytes = field(default=b"", repr=False)
    limit: int = _LONGEST_DOCUMENT
    """No more than this is read of a successful reply, however much the server sends."""


@dataclass(frozen=True, slots=True)
class Reply:
    status: int
    headers: Mapping[str, str]
    body: bytes = field(repr=False)


class _Unanswered(Exception):
    """A connection failed before any reply began. The cause says how."""


class _Signer(S3SigV4Auth):  # type: ignore[misc]
    def payload(self, request: AWSRequest) -> str:
        return str(request.context["digest"])


class Wire:
    def __init__(self, location: Location, address: Address) -> None:
        self.address = address
        self._timeout = location.timeout
        self._exposed = address.is_exposed
        self._pool = Pool(location, address)

    def send(self, request: Request, keys: ReadOnlyCredentials, transfer: Transfer) -> Reply:
        path = f"{self.address.path}/{quote(request.key)}" if request.key else self.address.path
        query = "&".join(f"{k}={quote(v, safe='')}" for k, v in sorted(request.query.items()))
        target = (path or "/") + (query and f"?{query}")
        body = memoryview(request.body).cast("B")
        headers = self._sign(request, target, body, keys)
        if request.method in ("PUT", "POST"):
            headers["Content-Length"] = str(len(body))
        exchange = partial(self._exchange, request, target, headers, transfer)
        transfer.check()
        try:
            if (reused := self._pool.take()) is not None:
                try:
                    # The other half is for a new connection, before anyone gives the backend up.
                    return exchange(reused, self._timeout / 2)
                except _Unanswered:
                    transfer.check()
                    # Whatever ended this one in silence has most likely ended the others too.
                    self._pool.drop_idle()
            return exchange(self._pool.new(), self._timeout)
        except (_Unanswered, *_BROKEN) as error:
            failure = self._explain(error)
        # Raised out here, since the original may quote whatever the server sent.
        raise failure

    def close(self) -> None:
        self._pool.close()

    def _exchange(
        self,
        request: Request,
        target: str,
        headers: Mapping[str, str],
        transfer: Transfer,
        connection: HTTPConnection,
        timeout: float,
    ) -> Reply:
        """`timeout` applies until the reply begins."""
        body = memoryview(request.body).cast("B")
        try:
            if connection.sock is None:
                connection.connect()
            stream = connection.sock
            with transfer.over(stream.fileno()):
                try:
                    connection.timeout = timeout
                    connection.request(request.method, target, None, headers, preload_content=False)
                    connection.timeout = transfer.send(stream.send, body, timeout)
                    response = connection.getresponse()
                except _BROKEN as error:
                    raise _Unanswered from error
                with response:
                    stream.settimeout(self._timeout)
                    limit = request.limit if response.status < 300 else _LONGEST_DOCUMENT
                    content = transfer.receive(response, limit)
                    if not response.isclosed():
                        connection.close()
        except BaseException:
            connection.close()
            raise
        self._pool.give_back(connection)
        log.debug("%s %s%s: %d", request.method, self.address.host, target, response.status)
        return Reply(response.status, response.headers, content)

    def _sign(
        self, request: Request, target: str, body: memoryview, keys: ReadOnlyCredentials
    ) -> dict[str, str]:
        url = f"{self.address.scheme}://{self.address.host}{target}"
        signed = AWSRequest(request.method, url, {"Host": self.address.host, **request.headers})
        # Where TLS protects the body already, hashing a large one would only cost time.
        hashed = self._exposed or len(body) <= _ALWAYS_HASHED
        digest = hashlib.sha256(body).hexdigest() if hashed else "UNSIGNED-PAYLOAD"
        signed.context["digest"] = digest
        _Signer(keys, "s3", self.address.region).add_auth(signed)
        return dict(signed.headers.items())

    def _explain(self, error: BaseException) -> BackendError:
        host = self.address.host
        for cause in _causes(error):
            if isinstance(cause, ssl.SSLCertVerificationError):
                return BackendError(
                    f"the TLS certificate of {host} is not trusted ({cause.verify_message}); "
                    "for a private authority, set ca_file"
                )
            if isinstance(cause, ssl.SSLError) and cause.reason and "EOF" not in cause.reason:
                reason = cause.reason.lower().replace("_", " ")
                return BackendError(f"TLS with {host} failed ({reason}); check the endpoint")
            if isinstance(cause, socket.gaierror):
                kind = Transient if cause.errno == socket.EAI_AGAIN else Unreachable
                keys = "endpoint" if self.address.path else "endpoint and addressing"
                return kind(f"cannot find the host {host}; check the network, and {keys}")
            if isinstance(cause, TimeoutError):
                return Stalled(f"no answer from {host} in {self._timeout:g} s")
            if isinstance(cause, OSError) and cause.errno in _NOBODY_THERE:
                # Not worth a retry: the other backends can serve while this one is away.
                return Unreachable(f"cannot reach {host}: {str(cause.strerror).lower()}")
        return Transient(f"the connection to {host} broke ({type(cause).__name__})")


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        wrapped = (each for each in error.args if isinstance(each, BaseException))
        error = error.__cause__ or next(wrapped, None)
