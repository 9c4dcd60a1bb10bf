"""A backend under a path of an rclone remote, laid out as a directory is."""

import logging
import shlex
import zlib
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import trio

from keylessfs.backends.base import (
    BackendError,
    Bytes,
    Full,
    Location,
    Missing,
    Space,
    Swapped,
    Transient,
    Unreachable,
    Witness,
)
from keylessfs.backends.file_tree import Entry, FileTreeBackend
from keylessfs.backends.layout import FANNED, path_of
from keylessfs.backends.names import check_folder, is_word
from keylessfs.backends.paged import Page
from keylessfs.backends.parallel import for_each
from keylessfs.backends.rclone import process
from keylessfs.backends.rclone.address import parse
from keylessfs.backends.rclone.client import Client, Unopened
from keylessfs.backends.rclone.providers import Provider, identify, versions_kept
from keylessfs.backends.rclone.refusals import NameTaken
from keylessfs.backends.rclone.uploads import Uploads
from keylessfs.backends.supervisor import Supervisor
from keylessfs.tasks import tasks

log = logging.getLogger(__name__)

_PUTS, _GETS, _DELETES = 8, 16, 8
_MOST_DUPLICATES = 16
# rclone counts none, and a batch that takes a provider minutes must still show progress.
_BYTES_OF_A_DELETE = 2048
_SECONDS_OF_LAG = 60
_SECONDS_TO_TRUST_QUOTA = 30


@dataclass(slots=True)
class _Server:
    client: Client
    uploads: Uploads
    provider: Provider | None = None


class RcloneBackend(FileTreeBackend):
    """Makes one attempt at each request. `Retrying` adds the others, on a new rclone."""

    def __init__(self, location: Location) -> None:
        super().__init__(location)
        self._address = parse(location.url)
        self._root = self._address.root
        self._variables = process.environment()
        self._server = Supervisor(self._serve)
        self._identifying = trio.Lock()
        self._puts, self._gets = trio.CapacityLimiter(_PUTS), trio.CapacityLimiter(_GETS)
        self._recent: dict[str, float] = {}
        """When each of the latest commits, leases and anchors was put."""
        self._quota: tuple[float, Space | None] | None = None
        self._warned_of_duplicates = False

    async def create(self) -> None:
        await self._call("operations/mkdir", remote="")

    async def prepare(self, folders: Sequence[str]) -> None:
        for folder in folders:
            check_folder(folder)
        present = {entry.name for entry in await self._entries("") if entry.is_directory}
        if (await self._provider()).has_folders:
            absent = [folder for folder in folders if folder not in present]
            await for_each(absent, lambda x: self._call("operations/mkdir", remote=x), _PUTS)

    async def unprepare(self, folders: Sequence[str]) -> None:
        for folder in folders:
            check_folder(folder)
        for folder in folders if (await self._provider()).has_folders else ():
            with suppress(Missing):
                if not await self._entries(folder):
                    await self._remove_folder(folder)

    async def _remove_folder(self, folder: str) -> None:
        try:
            await self._call("operations/rmdir", remote=folder)
        except BackendError:
            # Another may have filled it meanwhile, or removed it, which raises `Missing` here.
            if not await self._entries(folder):
                raise

    async def put(self, name: str, data: Bytes) -> None:
        await self._put(name, data, None)

    async def put_beside(self, witness: Witness, name: str, data: Bytes) -> None:
        await self._put(name, data, witness)

    async def confirm(self, witness: Witness) -> None:
        try:
            await super().confirm(witness)
        except Swapped:
            # rclone remembers the ids of folders, which a restored or emptied drive has changed.
            await (await self._server.get()).client.call("fscache/clear")
            raise

    async def get(self, name: str, offset: int, length: int) -> Bytes:
        path = path_of(name)
        async with self._gets, self._absence_checked():
            server = await self._identified()
            try:
                with self._restarting_if_stuck(server):
                    return await server.client.download(path, offset, length)
            except Unopened:
                # Most providers refuse a range that starts at the end or beyond.
                if offset < await self._size(path):
                    raise
                return b""

    async def size(self, name: str) -> int:
        path = path_of(name)
        async with self._gets, self._absence_checked():
            return await self._size(path)

    async def delete(self, names: Sequence[str]) -> None:
        paths = [path_of(name) for name in names]
        for name in names:
            self._recent.pop(name, None)
        await self._remove(paths)

    async def page(self, folder: str, token: str | None) -> Page:
        """A listing that lacks what was just put lags, and may lack another writer's lease too."""
        self._forget_old_puts()
        expected = [name for name in self._recent if name.startswith(f"{folder}/")]
        page = await super().page(folder, token)
        for name in set(expected) - set(page.names):
            with suppress(Missing):
                await self.size(name)
                raise Transient(f"{self.location.url}: its listings lag behind its uploads")
            self._recent.pop(name, None)
        return page

    async def space(self) -> Space | None:
        # Providers count this against their rate limits, and a mount asks often.
        if self._quota is None or trio.current_time() > self._quota[0]:
            space = await self._ask_quota() if (await self._provider()).has_quota else None
            self._quota = trio.current_time() + _SECONDS_TO_TRUST_QUOTA, space
        return self._quota[1]

    async def cautions(self) -> Sequence[str]:
        return [*await self.keeps_deleted(), *(await self._provider()).cautions]

    async def keeps_deleted(self) -> Sequence[str]:
        provider = await self._provider()
        if provider.is_s3:
            return await versions_kept((await self._server.get()).client, self._address)
        return provider.keeps_deleted

    async def account(self) -> str | None:
        file = (await self._provider()).config_file
        return file and f"rclone config {file}"

    def close(self) -> None:
        self._server.stop()

    async def _put(self, name: str, data: Bytes, witness: Witness | None) -> None:
        path = path_of(name)
        async with self._puts:
            provider = await self._provider()
            await self._remove(self._temporaries.take_abandoned())
            # rclone makes whatever folders a path lacks, even on an empty mount point.
            if witness and (provider.may_be_a_disk or name == witness.name):
                await self.confirm(witness)
            elif provider.may_be_a_disk:
                await self._require_folder(path.partition("/")[0])
            try:
                if provider.atomic_uploads:
                    await (await self._server.get()).uploads.send(path, data, is_new=False)
                    if witness and name != witness.name:
                        await self.confirm(witness)
                else:
                    await self._put_and_rename(name, data, witness)
            except Missing:
                raise Transient(f"{self.location.url}: an upload is not there yet") from None
            except Full:
                self._quota = None
                raise
        if not name.startswith(f"{FANNED}/"):
            self._forget_old_puts()
            self._recent.pop(name, None)
            self._recent[name] = trio.current_time()

    async def _put_and_rename(self, name: str, data: Bytes, witness: Witness | None) -> None:
        server = await self._server.get()
        with self._temporaries.beside(name) as temporary:
            await server.uploads.send(temporary, data, is_new=True)
            try:
                if witness:
                    await self.confirm(witness)
            except Swapped:
                await self._remove([temporary])
                raise
            await self._rename(temporary, path_of(name))

    async def _rename(self, old: str, new: str) -> None:
        client = (await self._server.get()).client
        ends = {"srcFs": self._root, "srcRemote": old, "dstFs": self._root, "dstRemote": new}
        try:
            # If rclone saw a file of the new name, it would delete it before the rename.
            await client.call("operations/movefile", **ends, _config={"NoCheckDest": True})
        except NameTaken:
            # Some servers, such as SMB's, leave no other way.
            await client.call("operations/movefile", **ends, _config={"IgnoreTimes": True})

    async def _entries(self, directory: str, *, times: bool = False) -> Sequence[Entry]:
        options = {"noModTime": not times, "noMimeType": True}
        try:
            listing = await self._call("operations/list", remote=directory, opt=options)
        except Missing:
            if not (await self._provider()).has_folders:
                return []
            if not directory:
                raise BackendError(f"{self.location.url} does not exist") from None
            await self._entries("")
            raise
        entries = [
            Entry(x["Name"], x["IsDir"], _seconds(x["ModTime"]) if times else 0)
            for x in listing["list"]
        ]
        self._check_duplicates(entries)
        return entries

    def _check_duplicates(self, entries: Sequence[Entry]) -> None:
        counts = Counter((entry.name, entry.is_directory) for entry in entries)
        for (name, is_directory), count in counts.items():
            if count == 1 or not is_word(name):
                continue
            fix = f"`rclone dedupe --dedupe-mode newest {shlex.quote(self._root)}`"
            if is_directory:
                # rclone looks into only one of them, so shares in the other would seem lost.
                raise BackendError(f"{self.location.url} has two folders called {name}; run {fix}")
            if not self._warned_of_duplicates:
                self._warned_of_duplicates = True
                log.warning("backend %s has files of one name; run %s", self.location.name, fix)

    async def _remove(self, paths: Sequence[str]) -> None:
        if not paths:
            return
        rounds = _MOST_DUPLICATES if (await self._provider()).duplicate_names else 1
        absent = []

        async def remove(path: str) -> None:
            for done in range(rounds):
                try:
                    await self._call("operations/deletefile", remote=path)
                except Missing:
                    absent.extend([] if done else [path])
                    return
                self.traffic.received += _BYTES_OF_A_DELETE
            if rounds > 1:
                raise Transient(f"{self.location.url}: a deleted file is still there")

        await for_each(list(dict.fromkeys(paths)), remove, _DELETES)
        self._quota = None
        if absent:
            # Absent objects are no error, but an absent root is.
            await self._entries("")

    async def _size(self, path: str) -> int:
        options = {"filesOnly": True, "noModTime": True, "noMimeType": True}
        item = (await self._call("operations/stat", remote=path, opt=options))["item"]
        if item is None:
            raise Missing(f"no object {path}")
        return int(item["Size"])

    async def _require_folder(self, folder: str) -> None:
        if not any(entry.name == folder for entry in await self._entries("")):
            url = self.location.url
            raise BackendError(f"{url} lacks the volume's folders; is its disk mounted?")

    async def _ask_quota(self) -> Space | None:
        try:
            about = await self._call("operations/about")
        except (Transient, Unreachable):
            raise
        except BackendError as error:
            # Many servers of a kind that can tell don't, and a full one still says so on a put.
            log.debug("backend %s does not tell its quota: %s", self.location.name, error)
            return None
        if not about.get("total") or about.get("free") is None:
            return None
        # Negative, so that it equals the number of no local disk.
        device = -1 - zlib.crc32(self._address.remote.encode())
        return Space(about["total"], max(0, about["free"]), device)

    def _forget_old_puts(self) -> None:
        oldest = trio.current_time() - _SECONDS_OF_LAG
        while self._recent and self._recent[name := next(iter(self._recent))] < oldest:
            del self._recent[name]

    @asynccontextmanager
    async def _absence_checked(self) -> AsyncIterator[None]:
        """An object is only known to be absent if the place that would hold it is there."""
        try:
            yield
        except Missing:
            if (await self._provider()).has_folders:
                await self._entries("")
            raise

    @contextmanager
    def _restarting_if_stuck(self, server: _Server) -> Iterator[None]:
        """A new rclone has new connections, where the old one would wait on dead ones."""
        start, before = trio.current_time(), (self.traffic.sent, self.traffic.received)
        try:
            yield
        except trio.Cancelled:
            waited = trio.current_time() - start > 0.9 * self.location.timeout
            if waited and before == (self.traffic.sent, self.traffic.received):
                self._server.stop(server)
            raise

    async def _call(self, method: str, **parameters: object) -> dict[str, Any]:
        server = await self._identified()
        with self._restarting_if_stuck(server):
            return await server.client.call(method, fs=self._root, **parameters)

    async def _provider(self) -> Provider:
        provider = (await self._identified()).provider
        assert provider
        return provider

    async def _identified(self) -> _Server:
        """Not part of starting rclone, which should go on running while a provider is away."""
        server = await self._server.get()
        if server.provider is None:
            async with self._identifying:
                if server.provider is None:
                    server.provider = await identify(server.client, self._address, self._variables)
        return server

    async def _serve(self, ready: Callable[[_Server], None]) -> None:
        async with (
            process.serving(self._address, self._variables, self.traffic) as (client, rclone),
            tasks() as nursery,
        ):
            server = _Server(client, Uploads(client, self._root, self.traffic, rclone.pid))
            nursery.start_soon(server.uploads.watch)
            ready(server)
            await rclone.hung_up()


def _seconds(time: str) -> float:
    return datetime.fromisoformat(time).timestamp()
