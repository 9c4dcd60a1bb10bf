"""Sign a request and send it over a pooled connection. These calls block."""

import errno
import hashlib
import socket
import ssl
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from urllib.parse import quote, unquote, urlsplit
from urllib.request import getproxies, proxy_bypass

import urllib3
from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import ReadOnlyCredentials
from urllib3.exceptions import ClosedPoolError, HTTPError

from keylessfs.backends.base import BackendError, Bytes, Location, Transient
from keylessfs.backends.s3.address import Address

CONNECTIONS = 32

_LONGEST_DOCUMENT = 8 << 20
_ALWAYS_HASHED = 64 << 10
_READ_AT_ONCE = 16 << 20
_SEND_AT_ONCE = 256 << 10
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


class _Signer(S3SigV4Auth):  # type: ignore[misc]
    def payload(self, request: AWSRequest) -> str:
        return str(request.context["digest"])


class Wire:
    def __init__(self, location: Location, address: Address) -> None:
        self.address = address
        self._timeout = location.timeout
        self._exposed = address.is_exposed
        self._pool = _pool(location, address)

    def send(self, request: Request, keys: ReadOnlyCredentials) -> Reply:
        path = f"{self.address.path}/{quote(request.key)}" if request.key else self.address.path
        query = "&".join(f"{k}={quote(v, safe='')}" for k, v in sorted(request.query.items()))
        target = (path or "/") + (query and f"?{query}")
        body = memoryview(request.body).cast("B")
        headers = self._sign(request, target, body, keys)
        if request.method in ("PUT", "POST"):
            headers["Content-Length"] = str(len(body))
        try:
            response = self._pool.urlopen(
                request.method,
                target,
                body=_pieces(body) if body else None,  # type: ignore[arg-type]
                headers=headers,
                retries=False,
                redirect=False,
                preload_content=False,
                decode_content=False,
            )
            limit = request.limit if response.status < 300 else _LONGEST_DOCUMENT
            return Reply(response.status, response.headers, _receive(response, limit))
        except (HTTPError, OSError, ValueError, OverflowError) as error:
            failure = self._explain(error)
        # Raised out here, since the original may quote whatever the server sent.
        raise failure

    def close(self) -> None:
        self._pool.close()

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
            if isinstance(cause, ClosedPoolError):
                return Transient(f"the connections to {host} were closed")
            if isinstance(cause, ssl.SSLCertVerificationError):
                return BackendError(
                    f"the TLS certificate of {host} is not trusted ({cause.verify_message}); "
                    "for a private authority, set ca_file"
                )
            if isinstance(cause, ssl.SSLError) and cause.reason and "EOF" not in cause.reason:
                reason = cause.reason.lower().replace("_", " ")
                return BackendError(f"TLS with {host} failed ({reason}); check the endpoint")
            if isinstance(cause, socket.gaierror):
                kind = Transient if cause.errno == socket.EAI_AGAIN else BackendError
                return kind(f"cannot find the host {host}")
            if isinstance(cause, TimeoutError):
                return Transient(f"no answer from {host} in {self._timeout:g} s")
            if isinstance(cause, OSError) and cause.errno in _NOBODY_THERE:
                # Not worth a retry: the other backends can serve while this one is away.
                return BackendError(f"cannot reach {host}: {str(cause.strerror).lower()}")
        return Transient(f"the connection to {host} broke ({type(error).__name__})")


def _pool(location: Location, address: Address) -> urllib3.HTTPConnectionPool:
    url = f"{address.scheme}://{address.host}"
    timeout = urllib3.Timeout(connect=location.timeout, read=location.timeout)
    if address.scheme == "http":
        return urllib3.connection_from_url(url, maxsize=CONNECTIONS, timeout=timeout)
    try:
        context = ssl.create_default_context(cafile=location.ca_file)
    except OSError as error:
        raise BackendError(f"cannot load ca_file {location.ca_file}: {error.strerror}") from error
    proxy = getproxies().get("https")
    if not proxy or address.is_loopback or proxy_bypass(address.host):
        return urllib3.connection_from_url(
            url, maxsize=CONNECTIONS, timeout=timeout, ssl_context=context
        )
    try:
        parts = urlsplit(proxy if "://" in proxy else f"http://{proxy}")
        login, _, host = parts.netloc.rpartition("@")
        return urllib3.ProxyManager(
            f"{parts.scheme}://{host}",
            proxy_headers=urllib3.make_headers(proxy_basic_auth=unquote(login) or None),
            maxsize=CONNECTIONS,
            timeout=timeout,
            ssl_context=context,
        ).connection_from_url(url)
    except ValueError:
        raise BackendError("HTTPS_PROXY must be http://host:port or https://host:port") from None


def _pieces(body: memoryview) -> Iterator[memoryview]:
    """The timeout then applies to each piece, so a slow upload that moves is not cut off."""
    for start in range(0, len(body), _SEND_AT_ONCE):
        yield body[start : start + _SEND_AT_ONCE]


def _receive(response: urllib3.BaseHTTPResponse, limit: int) -> bytes:
    parts = []
    # One byte over, since only a read that meets the end frees the connection for reuse.
    wanted = limit + 1
    # Given a chunk of negative size, `read` would take in all that the server cares to send.
    read = response.read1 if response.chunked else response.read
    try:
        while wanted > 0 and (part := read(min(wanted, _READ_AT_ONCE), False)):
            parts.append(part)
            wanted -= len(part)
    finally:
        response.close()
        response.release_conn()
    return b"".join(parts)[:limit]


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        wrapped = (each for each in error.args if isinstance(each, BaseException))
        error = error.__cause__ or next(wrapped, None)
