"""A backend in a directory of an SFTP server, laid out as a local one is."""

import stat
import zlib
from collections.abc import AsyncIterator, Sequence
from contextlib import ExitStack, asynccontextmanager, suppress

import trio
from paramiko import sftp

from keylessfs.backends.base import (
    BackendError,
    Bytes,
    Denied,
    Full,
    Location,
    Missing,
    Space,
    Swapped,
    Transient,
    Witness,
)
from keylessfs.backends.file_tree import Entry, FileTreeBackend
from keylessfs.backends.layout import parent_of, path_of
from keylessfs.backends.names import check_folder
from keylessfs.backends.sftp.address import parse
from keylessfs.backends.sftp.files import FSYNC, POSIX_RENAME, Files, file_size
from keylessfs.backends.sftp.login import Login
from keylessfs.backends.sftp.session import Refused, Reply
from keylessfs.backends.supervisor import Supervisor

# Each holds up to four of the server's handles, of which some servers have only a few hundred.
_PUTS = _GETS = 24
_NEARLY_FULL = 1 << 20


class SftpBackend(FileTreeBackend):
    """Makes one attempt at each request. `Retrying` adds the others, on a new connection."""

    def __init__(self, location: Location) -> None:
        super().__init__(location)
        self._address = parse(location.url)
        self._login = Login(location, self._address, self.traffic)
        self._connection = Supervisor(self._login.serve)
        self._puts, self._gets = trio.CapacityLimiter(_PUTS), trio.CapacityLimiter(_GETS)
        self._durable_subfolders: set[str] = set()

    async def create(self) -> None:
        parts, in_home = self._address.parts, self._address.in_home
        async with self._files() as files:
            with suppress(Refused):
                await files.stat_root().attributes()
                return
            top = Files(files.session, "." if in_home else "")
            paths = ["/".join(parts[in_home:end]) for end in range(in_home, len(parts) + 1)]
            for path in paths[1:]:
                await self._make_directory(top, path)
            with ExitStack() as stack:
                await top.sync(top.open_for_sync(paths[:-1], stack))

    async def prepare(self, folders: Sequence[str]) -> None:
        for folder in folders:
            check_folder(folder)
        async with self._files() as files:
            looks = {folder: files.lstat(folder) for folder in folders}
            await self._require_root(files)
            absent = [x for x in folders if not await _is_directory(looks[x])]
            for folder in absent:
                await self._make_directory(files, folder)
            with ExitStack() as stack:
                await files.sync(files.open_for_sync([""] if absent else [], stack))

    async def unprepare(self, folders: Sequence[str]) -> None:
        for folder in folders:
            check_folder(folder)
        async with self._files() as files:
            for removal in [files.rmdir(folder) for folder in folders]:
                try:
                    await removal.result()
                except Refused as refusal:
                    # "Failure" is the protocol's only word for a directory that is not empty.
                    if not refusal.absent and refusal.code != sftp.SFTP_FAILURE:
                        raise

    async def put(self, name: str, data: Bytes) -> None:
        await self._put(name, data, None)

    async def put_beside(self, witness: Witness, name: str, data: Bytes) -> None:
        await self._put(name, data, witness)

    async def get(self, name: str, offset: int, length: int) -> Bytes:
        path = path_of(name)
        async with self._gets, self._files() as files:
            with files.opened(path) as opening:
                return await files.read(opening, files.lstat(path), offset, length)

    async def size(self, name: str) -> int:
        path = path_of(name)
        async with self._files() as files:
            return await file_size(files.lstat(path))

    async def delete(self, names: Sequence[str]) -> None:
        await self._remove([path_of(name) for name in names])

    async def space(self) -> Space | None:
        async with self._files() as files:
            try:
                found = await files.space()
            except Refused as refusal:
                if refusal.code != sftp.SFTP_OP_UNSUPPORTED:
                    raise
                return None
        if not found or not found[0]:
            return None
        total, free, number = found
        # Negative, so that it equals the number of no local disk.
        return Space(total, free, -1 - zlib.crc32(f"{self._address.host} {number}".encode()))

    async def cautions(self) -> Sequence[str]:
        extensions = (await self._connection.get()).extensions
        found = []
        if FSYNC not in extensions:
            found.append(
                "the server has no fsync, so a power cut there can lose shares that it has "
                "acknowledged; run `keylessfs fsck --repair` after one"
            )
        if POSIX_RENAME not in extensions:
            found.append(
                "the server can't replace a file atomically, so a share that is being rewritten "
                "is missing for a moment; OpenSSH's server can"
            )
        if self._login.asked:
            found.append(
                "ssh asked a question at login, which a mount in the background can't do when it "
                "reconnects; if that was for a passphrase or password, use a key in ssh-agent"
            )
        return found

    async def keeps_deleted(self) -> Sequence[str]:
        return ()

    async def account(self) -> str | None:
        await self._connection.get()
        return self._login.key and f"ssh key {self._login.key}"

    def close(self) -> None:
        self._connection.stop()

    async def _entries(self, directory: str, *, times: bool = False) -> Sequence[Entry]:
        async with self._gets, self._files() as files:
            try:
                return await files.entries(directory)
            except Refused as refusal:
                raise Missing(f"no folder {directory}") if refusal.absent else refusal from None

    async def _remove(self, paths: Sequence[str]) -> None:
        if not paths:
            return
        async with self._puts, self._files() as files:
            with ExitStack() as stack:
                parents = files.open_for_sync(list({x.rpartition("/")[0] for x in paths}), stack)
                removals = {path: files.remove(path) for path in paths}
                await self._require_root(files)
                for path, removal in removals.items():
                    try:
                        await removal.result()
                    except Refused as refusal:
                        if not refusal.absent and not await _is_directory(files.lstat(path)):
                            raise
                await files.sync(parents)

    async def _put(self, name: str, data: Bytes, witness: Witness | None) -> None:
        """Three round trips: open, write, rename."""
        path, parent = path_of(name), parent_of(name)
        async with self._puts, self._files() as files:
            for leftover in self._temporaries.take_abandoned():
                files.remove(leftover)
            with self._temporaries.beside(name) as temporary, ExitStack() as stack:
                directories = [parent]
                if "/" in parent and parent not in self._durable_subfolders:
                    # If it is there already, it may be another put's, and not yet synced.
                    files.mkdir(parent)
                    directories.append(parent.partition("/")[0])
                creating = files.create(temporary)
                try:
                    parents = files.open_for_sync(directories, stack)
                    await self._write_beside(files, creating, data, witness)
                    await self._rename(files, temporary, path, parents)
                except BaseException as error:
                    files.remove(temporary)
                    if isinstance(error, Refused) and error.absent:
                        raise await self._lost_folder(files, parent) from None
                    raise
            self._durable_subfolders.add(parent)

    async def _write_beside(
        self, files: Files, creating: Reply, data: Bytes, witness: Witness | None
    ) -> None:
        """The witness is read after the file is made and before it is renamed.

        So if the rename finds the file, both are on one disk.
        """
        if witness is None:
            return await files.write_and_close(creating, data)
        failures: list[BackendError] = []

        async def look() -> None:
            path, found = path_of(witness.name), None
            try:
                with files.opened(path) as opening, suppress(Missing):
                    found = await files.read(opening, files.lstat(path), 0, witness.LENGTH)
                if found != witness.content:
                    raise Swapped
            except BackendError as error:
                failures.insert(0, error)
                nursery.cancel_scope.cancel()

        async with trio.open_nursery() as nursery:
            nursery.start_soon(look)
            try:
                await files.write_and_close(creating, data)
            except BackendError as error:
                failures.append(error)
        if failures:
            raise failures[0]
        return None

    async def _rename(self, files: Files, old: str, new: str, parents: Sequence[Reply]) -> None:
        renaming = files.rename(old, new)
        await files.sync(parents)
        try:
            await renaming.result()
        except Refused as refusal:
            if refusal.absent:
                raise
            if await _is_directory(files.lstat(new)):
                # It is not ours to delete, yet it must not stand in the way of a repair.
                await files.rename(new, f"{new}.displaced-{old[-8:]}").result()
            elif POSIX_RENAME in files.session.extensions:
                raise
            else:
                await file_size(files.lstat(old))
                with suppress(Refused):  # the rename below then fails, and tells why
                    await files.remove(new).result()
            await files.rename(old, new).result()
            await files.sync(parents)

    async def _lost_folder(self, files: Files, parent: str) -> BackendError:
        self._durable_subfolders.clear()
        await self._require_root(files)
        if await _is_directory(files.lstat(parent.partition("/")[0])):
            return Transient(f"{parent} changed during a put")
        return BackendError(f"{self.location.url} lacks the volume's folders; is its disk mounted?")

    async def _make_directory(self, files: Files, path: str) -> None:
        try:
            await files.mkdir(path).result()
        except Refused as refusal:
            # Something of that name is no failure, unless it is a file.
            try:
                found = await files.lstat(path).attributes()
            except Refused:
                raise refusal from None
            if stat.S_ISREG(found.st_mode or 0):
                raise BackendError(f"{path} is not a directory; choose another path") from None

    async def _require_root(self, files: Files) -> None:
        try:
            found = await files.stat_root().attributes()
        except Refused as refusal:
            if not refusal.absent:
                raise
            raise BackendError(f"{self.location.url} does not exist") from None
        if not stat.S_ISDIR(found.st_mode or stat.S_IFDIR):
            raise BackendError(f"{self.location.url} is not a directory")

    @asynccontextmanager
    async def _files(self) -> AsyncIterator[Files]:
        """The connection, for one operation whose failure is then given its name."""
        session = await self._connection.get()
        files, start = Files(session, self._address.root), trio.current_time()
        try:
            try:
                yield files
            except Missing:
                # An object is only known to be absent if the disk that would hold it is there.
                await self._require_root(files)
                raise
        except Refused as refusal:
            raise await self._explain(files, refusal) from None
        except trio.Cancelled:
            # ssh notices a dead line, but not an SFTP server that hangs behind a live one.
            if trio.current_time() - max(start, session.heard_at) > 0.9 * self.location.timeout:
                self._connection.stop(session)
            raise
        finally:
            if session.failure:
                self._connection.stop(session)

    async def _explain(self, files: Files, refusal: Refused) -> BackendError:
        url = self.location.url
        if refusal.code == sftp.SFTP_PERMISSION_DENIED:
            return Denied(f"{url}: permission denied; let this user read and write there")
        space = None
        if refusal.code == sftp.SFTP_FAILURE:
            with suppress(Refused):  # then the first refusal is all that is known
                space = await files.space()
        if refusal.no_room or (space and space[0] and space[1] < _NEARLY_FULL):
            return Full(f"{url}: no space left on the server")
        return BackendError(f"{url}: the server refused ({refusal}); its log may tell why")


async def _is_directory(status: Reply) -> bool:
    try:
        return stat.S_ISDIR((await status.attributes()).st_mode or 0)
    except Refused as refusal:
        if not refusal.absent:
            raise
        return False
