"""A backend under a prefix of a bucket, using only requests that every S3 store has."""

import base64
import hashlib
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar, TypeVarTuple
from xml.sax.saxutils import escape

import trio

from keylessfs.backends.base import (
    BackendError,
    Bytes,
    Denied,
    Location,
    Missing,
    Traffic,
    Version,
    VersionPage,
)
from keylessfs.backends.locations import bucket_and_prefix
from keylessfs.backends.names import PAGE, check_folder, split
from keylessfs.backends.paged import Page, PagedBackend
from keylessfs.backends.s3 import replies, versioning
from keylessfs.backends.s3.client import Client
from keylessfs.backends.s3.refusals import ABSENT, Refusal, clean_code
from keylessfs.backends.s3.transfer import Transfer
from keylessfs.backends.s3.wire import CONNECTIONS, Request
from keylessfs.backends.threads import Threads

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")

# No object is this long, and some servers refuse a range that ends beyond their integers.
_ENDLESS = 1 << 31
_NO_BATCH_DELETE = (400, 405, 501)


class _Target(NamedTuple):
    key: str
    version: str | None = None

    def element(self) -> str:
        version = "" if self.version is None else f"<VersionId>{escape(self.version)}</VersionId>"
        return f"<Object><Key>{escape(self.key)}</Key>{version}</Object>"

    def request(self) -> Request:
        query = {} if self.version is None else {"versionId": self.version}
        return Request("DELETE", self.key, query)


class S3Backend(PagedBackend):
    """Makes one attempt at each request. `Retrying` adds the others."""

    traffic: Traffic

    def __init__(self, location: Location) -> None:
        self.location = location
        _, self._prefix = bucket_and_prefix(location)
        self.traffic = Traffic()
        self._client = Client(location, self.traffic)
        self._threads = Threads(f"backend {location.name}", CONNECTIONS)
        self._deletes_batches = True

    async def prepare(self, folders: Sequence[str]) -> None:
        """A bucket has no folders. But some stores would create a missing bucket on a put."""
        for folder in folders:
            check_folder(folder)
        query = {"list-type": "2", "prefix": self._prefix, "max-keys": "1", "encoding-type": "url"}
        await self._run(self._client.require, Request("GET", query=query))

    async def put(self, name: str, data: Bytes) -> None:
        await self._run(self._write, Request("PUT", self._key(name), body=data))

    async def get(self, name: str, offset: int, length: int) -> Bytes:
        # HTTP has no empty range.
        data, _ = await self._run(self._read, self._key(name), offset, max(length, 1))
        return data[:length]

    async def size(self, name: str) -> int:
        # The reply to a HEAD has no body to tell a missing object from a missing bucket.
        _, size = await self._run(self._read, self._key(name), 0, 1)
        return size

    async def delete(self, names: Sequence[str]) -> None:
        await self._delete([_Target(self._key(name)) for name in names])

    async def page(self, folder: str, token: str | None) -> Page:
        check_folder(folder)
        return await self._run(self._list, folder, token)

    async def cautions(self) -> Sequence[str]:
        return await self._run(lambda transfer: tuple(self._cautions(transfer)))

    async def old_versions(self, folder: str, after: tuple[str, str] | None) -> VersionPage:
        check_folder(folder)
        return await self._run(versioning.old_versions, self._client, self._prefix, folder, after)

    async def delete_versions(self, versions: Sequence[Version]) -> None:
        try:
            await self._delete([_Target(self._key(each.name), each.id) for each in versions])
        except Denied as error:
            raise Denied(f"{error}; allow s3:DeleteObjectVersion, and lift any lock") from None

    async def keeps_deleted(self) -> Sequence[str]:
        return ()

    async def account(self) -> str | None:
        return await self._threads.run(lambda: self._client.open()[0].label())

    def close(self) -> None:
        self._client.close()

    async def _run(self, call: Callable[[Transfer, *Arguments], T], *given: *Arguments) -> T:
        transfer = Transfer(self.traffic)
        try:
            return await self._threads.run(call, transfer, *given)
        finally:
            # An abandoned thread would go on filling the line.
            transfer.cancel()

    def _key(self, name: str) -> str:
        split(name)
        return self._prefix + name

    def _write(self, transfer: Transfer, request: Request) -> None:
        # A captive portal or a web server at the wrong endpoint says 200 too.
        if "ETag" not in self._client.require(transfer, request).headers:
            raise BackendError("the reply to a put is not S3's; check the endpoint")

    def _read(self, transfer: Transfer, key: str, offset: int, length: int) -> tuple[bytes, int]:
        """A range of an object, and the object's size or, if it ends before that, the offset."""
        last = offset + length - 1 if length < _ENDLESS else ""
        headers = {"Range": f"bytes={offset}-{last}"}
        answer = self._client.ask(
            transfer, Request("GET", key, headers=headers, limit=offset + length)
        )
        if not isinstance(answer, Refusal):
            return replies.content(answer, offset, length)
        if answer.status == 416:
            return b"", offset
        raise self._client.explain(answer)

    def _list(self, transfer: Transfer, folder: str, token: str | None) -> Page:
        query = {
            "list-type": "2",
            "prefix": f"{self._prefix}{folder}/",
            "max-keys": str(PAGE),
            # A foreign key may hold a character that XML can't.
            "encoding-type": "url",
        }
        if token is not None:
            query["continuation-token"] = token
        reply = self._client.require(transfer, Request("GET", query=query))
        return replies.listing(reply, self._prefix, folder, token)

    async def _delete(self, targets: Sequence[_Target]) -> None:
        for start in range(0, len(targets), PAGE):
            batch = targets[start : start + PAGE]
            batched = len(batch) > 1 and self._deletes_batches
            if not (batched and await self._run(self._delete_batch, batch)):
                await self._delete_each(batch)

    def _delete_batch(self, transfer: Transfer, targets: Sequence[_Target]) -> bool:
        """False if this store has no such request."""
        objects = "".join(target.element() for target in targets)
        body = f"<Delete><Quiet>true</Quiet>{objects}</Delete>".encode()
        digest = base64.b64encode(hashlib.md5(body, usedforsecurity=False).digest()).decode()
        headers = {"Content-MD5": digest, "Content-Type": "application/xml"}
        answer = self._client.ask(transfer, Request("POST", "", {"delete": ""}, headers, body))
        if isinstance(answer, Refusal):
            error = self._client.explain(answer)
            if answer.status not in _NO_BATCH_DELETE or type(error) is not BackendError:
                raise error
            self._deletes_batches = False
            return False
        for failure in replies.document(answer, "DeleteResult").iterfind("Error"):
            code = clean_code(failure.findtext("Code", ""))
            if code not in ABSENT:
                raise self._client.explain(Refusal(answer.status, code))
        return True

    async def _delete_each(self, targets: Sequence[_Target]) -> None:
        remaining = iter(targets)
        failures: list[BackendError] = []

        async def work() -> None:
            for target in remaining:
                try:
                    await self._run(self._client.require, target.request())
                except Missing:
                    continue
                except BackendError as error:
                    failures.append(error)
                if failures:
                    return

        async with trio.open_nursery() as nursery:
            # Half of the connections stay free for reads.
            for _ in targets[: CONNECTIONS // 2]:
                nursery.start_soon(work)
        if failures:
            raise failures[0]

    def _cautions(self, transfer: Transfer) -> Iterator[str]:
        _, wire = self._client.open()
        if wire.address.is_exposed:
            yield "the endpoint has no TLS, so anyone on the way can read its shares; use https"
        if caution := versioning.CAUTIONS.get(versioning.state(transfer, self._client)):
            yield caution
