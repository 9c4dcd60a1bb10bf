"""Keep one host's connections open between requests."""

import ssl
import threading
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from urllib.parse import unquote
from urllib.request import getproxies, proxy_bypass

from urllib3.connection import HTTPConnection, HTTPSConnection, ProxyConfig
from urllib3.util import Url, make_headers, parse_url

from keylessfs.backends.base import BackendError, Location
from keylessfs.backends.s3.address import Address

# Some routers forget an idle connection after half a minute, and tell neither end.
_LONGEST_IDLE = 20.0


class Pool:
    """urllib3's own pool can neither tell a reused connection from a new one nor drop the idle."""

    def __init__(self, location: Location, address: Address) -> None:
        self.new = _connector(location, address)
        self._lock = threading.Lock()
        self._idle: deque[tuple[float, HTTPConnection]] = deque()
        self._closed = False

    def take(self) -> HTTPConnection | None:
        """The connection that was used last, unless it is known or likely to be dead."""
        with self._lock:
            while self._idle:
                since, connection = self._idle.pop()
                if _now() - since < _LONGEST_IDLE and connection.is_connected:
                    return connection
                connection.close()
        return None

    def give_back(self, connection: HTTPConnection) -> None:
        with self._lock:
            if self._closed:
                connection.close()
            else:
                self._idle.append((_now(), connection))

    def drop_idle(self) -> None:
        with self._lock:
            while self._idle:
                self._idle.pop()[1].close()

    def close(self) -> None:
        self._closed = True
        self.drop_idle()


def _now() -> float:
    # Unlike the monotonic clock, this one runs on while the machine is suspended.
    return time.clock_gettime(time.CLOCK_BOOTTIME)


def _connector(location: Location, address: Address) -> Callable[[], HTTPConnection]:
    server = parse_url(f"{address.scheme}://{address.host}")
    if address.scheme == "http":
        return partial(HTTPConnection, *_host_and_port(server), timeout=location.timeout)
    try:
        context = ssl.create_default_context(cafile=location.ca_file)
    except OSError as error:
        raise BackendError(f"cannot load ca_file {location.ca_file}: {error.strerror}") from error
    secure = partial(HTTPSConnection, timeout=location.timeout, ssl_context=context)
    proxy = _proxy(address)
    if proxy is None:
        return partial(secure, *_host_and_port(server))

    def tunnel() -> HTTPConnection:
        checks = ProxyConfig(None, False, None, None)
        connection = secure(*_host_and_port(proxy), proxy=proxy, proxy_config=checks)
        login = make_headers(proxy_basic_auth=unquote(proxy.auth or "") or None)
        connection.set_tunnel(str(server.host), server.port or 443, login, str(proxy.scheme))
        return connection

    return tunnel


def _proxy(address: Address) -> Url | None:
    setting = getproxies().get("https")
    if not setting or address.is_loopback or proxy_bypass(address.host):
        return None
    # The setting is not quoted back, since it may hold a password.
    wrong = BackendError("HTTPS_PROXY must be http://host:port or https://host:port")
    try:
        proxy = parse_url(setting if "://" in setting else f"http://{setting}")
    except ValueError:
        raise wrong from None
    if proxy.scheme not in ("http", "https") or not proxy.host:
        raise wrong
    return proxy


def _host_and_port(url: Url) -> tuple[str, int]:
    return str(url.host).strip("[]"), url.port or (443 if url.scheme == "https" else 80)
