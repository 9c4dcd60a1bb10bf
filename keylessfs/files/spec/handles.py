"""The files that the fsspec filesystem opens."""

import errno
import logging
import os
import stat
import sys
import threading
import traceback
from collections.abc import Awaitable, Callable, Iterator
from contextlib import AsyncExitStack, aclosing, contextmanager, nullcontext, suppress
from typing import Any, BinaryIO, TypeVar

import trio
from fsspec.spec import AbstractBufferedFile

from keylessfs.files import damaged_reads, paths
from keylessfs.files.copying import drafting
from keylessfs.files.folder import Entry, new_entry, spare_name
from keylessfs.files.mounted import MountedFolder
from keylessfs.files.spec import sessions
from keylessfs.files.spec.sessions import Key, Session
from keylessfs.fs.records import refusal

T = TypeVar("T")
log = logging.getLogger(__name__)


def call(key: Key, path: str, work: Callable[[Session], Awaitable[T]]) -> T:
    """Refusals name the whole path in the volume."""
    try:
        return sessions.call(key, work)
    except OSError as error:
        raise OSError(error.errno, error.strerror, path) from None


class ReadFile(AbstractBufferedFile):  # type: ignore[misc]
    def __init__(self, fs: Any, key: Key, path: str, **options: Any) -> None:
        async def find(session: Session) -> damaged_reads.Version:
            async with session.readers.borrowed() as reader:
                await reader.catch_up()
                names, _ = await paths.existing(reader.root, os.fsencode(path), follow=True)
                async with paths.inside(reader.root, names[:-1]) as folder:
                    return await folder.open(paths.last(names))

        self._key = key
        self._file = call(key, path, find)
        options["size"] = self._file.size
        super().__init__(fs, path, "rb", **options)

    def _fetch_range(self, start: int, end: int) -> bytes:
        async def read(session: Session) -> bytes:
            async with session.readers.borrowed() as reader:
                return bytes(await damaged_reads.read(reader.filesystem, self._file, start, end))

        return call(self._key, self.path, read)


class Upload:
    """A draft, and the writer that it needs until it is finished or given up."""

    def __init__(self, path: str, mode: str) -> None:
        self._path, self._mode = os.fsencode(path), mode
        self._held = AsyncExitStack()
        self._turn = trio.Lock()
        self._begun = self._abandoned = False
        self._end = 0

    async def _begin(self, session: Session) -> None:
        hold, self._begun = self._held.enter_async_context, True
        session.unfinished.add(self._held)
        self._held.callback(session.unfinished.discard, self._held)
        self._writable = await hold(session.writers.borrowed())
        if self._mode == "ab":
            await self._writable.see_all()
        found: list[Entry | None] = []

        async def look() -> list[bytes]:
            names, entry = await paths.resolve(self._writable.root, self._path, follow=True)
            found.append(entry)
            return names

        names, self._old = await self._writable.going_by(self._path, look), found[0]
        folder = await hold(paths.inside(self._writable.root, names[:-1], create=True))
        self._folder, self._name = folder, paths.last(names)
        self._drafting = await hold(AsyncExitStack())
        self._draft = await self._drafting.enter_async_context(drafting(folder, self._name))
        if self._old and self._mode == "ab":
            async with aclosing(folder.pieces(self._name)) as pieces:
                async for offset, data in pieces:
                    await self._draft.write(offset, data)
                    self._end = offset + len(data)

    async def _finish(self, session: Session) -> None:
        old, writable = self._old, self._writable
        appended = old if self._mode == "ab" else None
        # The copy replaces the file, so what a mount went on to write to that would be lost.
        turn = writable.turn_for(appended.identity[1]) if appended else writable.turn()
        folder = self._folder
        mounted = isinstance(folder, MountedFolder) and folder
        async with mounted.holding(self._name) if mounted else turn, session.alone_in(writable):
            there = await self._folder.entry(self._name)
            if self._mode == "ab" and _state(there) != _state(old):
                raise OSError(errno.ESTALE, "another writer changed it meanwhile, so append again")
            entry = new_entry(there)
            entry.size = self._end
            if there and there.is_file:
                entry.xattrs = await self._folder.xattrs(self._name)
            await self._draft.finish(self._name, entry, replace=self._mode != "xb")
        await self._drafting.aclose()
        await self._writable.sync()
        await self._held.aclose()

    async def write(self, session: Session, data: bytes, *, finish: bool) -> None:
        async with self._turn, session.appending if self._mode == "ab" else nullcontext():
            if self._abandoned:
                raise refusal(errno.ECANCELED)
            try:
                if not self._begun:
                    await self._begin(session)
                await self._draft.write(self._end, data)
                self._end += len(data)
                if finish:
                    await self._finish(session)
            except Exception as error:
                await self._held.__aexit__(type(error), error, None)
                raise

    async def abandon(self, _: Session) -> None:
        async with self._turn:
            self._abandoned = True
            await self._held.__aexit__(OSError, refusal(errno.ECANCELED), None)


def _state(entry: Entry | None) -> tuple[tuple[int, int], int, int, int] | None:
    return (entry.identity, entry.size, entry.mtime, entry.ctime) if entry else None


class WriteFile(AbstractBufferedFile):  # type: ignore[misc]
    """The volume shows the old file, or none, until this one is closed."""

    def __init__(self, fs: Any, key: Key, path: str, mode: str, **options: Any) -> None:
        if mode == "xb" and fs.lexists(path):
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), path)
        self._key, self._pid = key, os.getpid()
        self._upload: Upload | None = Upload(path, mode)
        super().__init__(fs, path, mode, **options)

    def _send(self, data: bytes, *, finish: bool) -> None:
        # After a failure, closing must not store the file with a part missing.
        upload, self._upload = self._upload, None
        if upload is None or self._pid != os.getpid():
            raise OSError(errno.EIO, "this file was given up, and is not stored", self.path)
        try:
            call(self._key, self.path, lambda session: upload.write(session, data, finish=finish))
        except (KeyboardInterrupt, SystemExit):
            # The write goes on in its own thread, and would hold the lease until Python exits.
            call(self._key, self.path, upload.abandon)
            raise
        self._upload = None if finish else upload

    def _upload_chunk(self, final: bool = False) -> None:
        self._send(self.buffer.getvalue(), finish=final and self.autocommit)

    def commit(self) -> None:
        self.close()
        if not self.autocommit:
            self._send(b"", finish=True)

    def discard(self) -> None:
        upload, self._upload, self.closed = self._upload, None, True
        if upload and self._pid == os.getpid():
            call(self._key, self.path, upload.abandon)

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self.discard() if kind else self.close()

    def __del__(self) -> None:
        if self.closed or self._pid != os.getpid() or self._upload is None:
            return
        if _is_dropped_by_exit():
            self.closed = True
            log.warning("a file was still open for writing when Python exited, and is not stored")
        elif sessions.on_loop_thread():
            # The collector may strike in any thread, and this one can't wait for itself.
            threading.Thread(target=self.close, daemon=False).start()
        else:
            self.close()


def _is_dropped_by_exit() -> bool:
    """For a finalizer. After `sys.exit`, the program's frames go before any exit handler runs."""
    if sys.is_finalizing():
        return True
    own_frames = 2
    has_caller = len(traceback.extract_stack(limit=own_frames + 1)) > own_frames
    return threading.current_thread() is threading.main_thread() and not has_caller


@contextmanager
def downloading(local: bytes) -> Iterator[BinaryIO]:
    """A local file that takes the place of the old one only if the block ends without an error."""
    try:
        old = os.stat(local).st_mode
    except FileNotFoundError:
        old = None
    if old is not None and not stat.S_ISREG(old):
        with open(local, "wb") as file:
            yield file
        return
    folder = os.path.dirname(local := os.path.realpath(local))
    os.makedirs(folder, exist_ok=True)
    draft = os.path.join(folder, spare_name())
    mode = 0o666 if old is None else old & 0o777
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if old is not None:
                os.fchmod(file.fileno(), mode)  # whatever the umask
            yield file
        os.replace(draft, local)
    finally:
        with suppress(FileNotFoundError):
            os.unlink(draft)
