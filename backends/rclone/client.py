"""Requests to one running rclone, over its remote control API."""

import json
import os
import re
import weakref
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager
from typing import Any
from urllib.parse import quote, urlencode

import httpcore

from keylessfs.backends.base import BackendError, Bytes, Traffic, Transient
from keylessfs.backends.rclone.address import Address
from keylessfs.backends.rclone.refusals import explain

_LONGEST_DOCUMENT = 128 << 20
# No object is this long, and some providers refuse a range that ends beyond their integers.
_ENDLESS = 1 << 31
_SEND_AT_ONCE = 256 << 10


class Unopened(Transient):
    """rclone found the object but could not open it, and does not say why."""


class Client:
    """Each request has a connection of its own, so that cancelling it stops rclone's work too."""

    def __init__(self, socket: str, address: Address, traffic: Traffic) -> None:
        # Through this descriptor the socket can be reached after its name has been removed.
        descriptor = os.open(socket, os.O_PATH)
        weakref.finalize(self, os.close, descriptor)
        self._socket = f"/proc/self/fd/{descriptor}"
        self._address = address
        self._traffic = traffic

    async def call(self, method: str, **parameters: object) -> dict[str, Any]:
        headers, body = {"Content-Type": "application/json"}, json.dumps(parameters).encode()
        async with self._request("POST", f"/{method}", headers, [body]) as response:
            return await self._document(response)

    async def upload(self, fs: str, name: str, data: Bytes) -> None:
        boundary = os.urandom(24).hex()
        head = f'--{boundary}\r\nContent-Disposition: form-data; name="file"; filename="{name}"'
        body = [f"{head}\r\n\r\n".encode(), data, f"\r\n--{boundary}--\r\n".encode()]
        headers = {"Content-Type": f"multipart/form-data; boundary={boundary}"}
        target = "/operations/uploadfile?" + urlencode({"fs": fs, "remote": "", "_group": "stage"})
        async with self._request("POST", target, headers, body) as response:
            await self._document(response)

    async def download(self, path: str, offset: int, length: int) -> Bytes:
        # HTTP has no empty range.
        last = offset + max(length, 1) - 1 if length < _ENDLESS else ""
        target = quote(f"/[{self._address.root}]/{path}")
        async with self._request("GET", target, {"Range": f"bytes={offset}-{last}"}) as response:
            headers = {key.lower(): value for key, value in response.headers}
            if response.status != 206:
                if headers.get(b"content-type", b"").startswith(b"application/json"):
                    await self._document(response)
                raise Unopened(f"{self._address.url}: rclone could not open an object")
            size = re.search(rb"/(\d+)$", headers.get(b"content-range", b""))
            if not size:
                raise BackendError(f"{self._address.url}: the provider does not tell sizes")
            wanted, data = max(0, min(length, int(size[1]) - offset)), bytearray()
            if wanted:
                async for piece in response.aiter_stream():
                    self._traffic.received += len(piece)
                    data += piece
                    if len(data) >= wanted:
                        break
            if len(data) < wanted:
                raise Transient(f"{self._address.url}: a download was cut short")
            return bytes(data[:wanted])

    async def _document(self, response: httpcore.Response) -> dict[str, Any]:
        body = bytearray()
        async for piece in response.aiter_stream():
            body += piece
            if len(body) > _LONGEST_DOCUMENT:
                raise BackendError(f"{self._address.url}: a listing does not end")
        try:
            document: dict[str, Any] = json.loads(body)
        except ValueError:
            raise Transient(f"rclone's answer was cut short (HTTP {response.status})") from None
        if response.status != 200:
            raise explain(str(document.get("error")), self._address)
        return document

    @asynccontextmanager
    async def _request(
        self, method: str, target: str, headers: Mapping[str, str], body: Sequence[Bytes] = ()
    ) -> AsyncIterator[httpcore.Response]:
        views = [memoryview(part).cast("B") for part in body]

        async def pieces() -> AsyncIterator[bytes]:
            for view in views:
                for start in range(0, len(view), _SEND_AT_ONCE):
                    yield bytes(view[start : start + _SEND_AT_ONCE])

        url = httpcore.URL(scheme="http", host="rclone", port=80, target=target)
        sized = {**headers, "Content-Length": str(sum(map(len, views)))}
        try:
            async with (
                httpcore.AsyncHTTPConnection(url.origin, uds=self._socket) as connection,
                connection.stream(
                    method, url, headers=list(sized.items()), content=pieces()
                ) as got,
            ):
                yield got
        except (httpcore.NetworkError, httpcore.ProtocolError) as error:
            raise Transient(f"the connection to rclone broke ({type(error).__name__})") from None
