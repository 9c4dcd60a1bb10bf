"""get and put: where a copy goes, by the rules of cp, and streams in place of files."""

import os
import stat
import time
from collections.abc import AsyncGenerator, Iterator
from contextlib import aclosing, closing, contextmanager, suppress

import trio

from keylessfs.backends import Bytes
from keylessfs.config import Config
from keylessfs.errors import Error, UsageError
from keylessfs.files import opening, paths
from keylessfs.files.copying import Complain, Copy, reason
from keylessfs.files.folder import CHUNK, Entry, Folder, Piece, Sink, umask
from keylessfs.files.local import LocalFolder
from keylessfs.files.sending import sending
from keylessfs.upkeep.inbox_records import TOP, Address
from keylessfs.upkeep.progress import Progress

STREAM = b"-"


@contextmanager
def about(path: bytes) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise Error(f"{os.fsdecode(path)}: {reason(error)}") from None


def _own_name(path: bytes) -> bytes:
    """The name that a source takes in a directory: "." if only its contents go there."""
    name = os.path.basename(path.rstrip(b"/"))
    return name if paths.is_name(name) else b"."


def _is_stream(path: bytes) -> bool:
    try:
        mode = os.stat(path).st_mode
    except OSError:
        return False
    return stat.S_ISFIFO(mode) or stat.S_ISCHR(mode)


def new_entry(old: Entry | None) -> Entry:
    """For new contents: a file that is replaced hands on its owner and permissions."""
    now = time.time_ns()
    if old and old.is_file:
        return Entry(old.mode & ~(stat.S_ISUID | stat.S_ISGID), old.uid, old.gid, now, now)
    return Entry(stat.S_IFREG | 0o666 & ~umask(), os.geteuid(), os.getegid(), now, now)


async def get(
    config: Config,
    path: bytes,
    local: bytes,
    snapshot: str | None,
    complain: Complain,
    progress: Progress,
) -> None:
    streaming = local in (STREAM, b"/dev/stdout") or _is_stream(local)
    async with opening.reading(config, snapshot) as reader:
        root = reader.root
        with about(path):
            follow = streaming or path.endswith((b"/", b"/."))
            names, entry = await paths.existing(root, path, follow=follow)
        async with paths.inside(root, names[:-1]) as source:
            if streaming:
                if not entry.is_file:
                    raise Error(f"{os.fsdecode(path)} is no regular file, so it can't be streamed")
                await _pour(source.pieces(names[-1]), local, entry.size, progress)
                return
            with about(local):
                if os.path.isdir(local) or (local.endswith(b"/") and not entry.is_folder):
                    folder, new = local, _own_name(path)
                else:
                    folder, new = os.path.split(local.rstrip(b"/"))
                os.makedirs(folder or b".", exist_ok=True)
                top = LocalFolder.at(folder or b".")
            with closing(top):
                await Copy(top, complain, progress).run(source, paths.last(names), new, path)


async def _pour(
    pieces: AsyncGenerator[Piece, None], local: bytes, size: int, progress: Progress
) -> None:
    def write(data: Bytes) -> None:
        view = memoryview(data)
        while view:
            view = view[os.write(file, view) :]

    file = os.dup(1) if local in (STREAM, b"/dev/stdout") else os.open(local, os.O_WRONLY)
    at = 0
    try:
        async with aclosing(pieces):
            async for offset, data in pieces:
                for start in range(at, offset, CHUNK):
                    zeros = bytes(min(CHUNK, offset - start))
                    await trio.to_thread.run_sync(write, zeros, abandon_on_cancel=True)
                await trio.to_thread.run_sync(write, data, abandon_on_cancel=True)
                progress("copying", at := offset + len(data), size)
    finally:
        os.close(file)


async def _drink(local: bytes) -> AsyncGenerator[Piece, None]:
    # A pipe may pause for hours, while the lease must be renewed and changes committed.
    with open(0 if local == STREAM else local, "rb", 0, closefd=local != STREAM) as file:
        at = 0
        while data := await trio.to_thread.run_sync(
            os.read, file.fileno(), CHUNK, abandon_on_cancel=True
        ):
            yield at, data
            at += len(data)


async def put(
    config: Config, local: bytes, path: bytes, complain: Complain, progress: Progress
) -> bool:
    """Gives whether it went to the inbox."""
    # A shell's <(command) names a link to a pipe, which would mean nothing in the volume.
    streaming = local in (STREAM, b"/dev/stdin") or local.startswith(b"/dev/fd/")
    own = b"" if streaming else _own_name(local)
    with about(local):
        is_folder = not streaming and stat.S_ISDIR(os.lstat(local).st_mode)
    into = path.endswith((b"/", b"/.")) and not is_folder
    if streaming and (into or not paths.split(path)):
        raise UsageError("a stream has no name. Give the whole path of the file to write.")

    async def copy(top: Sink, new: bytes) -> None:
        job = Copy(top, complain, progress)
        if streaming:
            with about(path):
                await job.file(_drink(local), new_entry(await top.entry(new)), top, new)
            return
        for backend in config.backends:
            with suppress(OSError):  # a bucket, or a disk that is away
                found = os.stat(backend.url)
                job.avoid[found.st_dev, found.st_ino] = "it is a backend of this volume"
        folder, name = (local, b".") if is_folder else os.path.split(local)
        with closing(LocalFolder.at(folder or b".")) as source:
            await job.run(source, name, new, local)

    async with opening.store_of(config) as (store, settings):
        if opening.is_write_only(store):
            if b".." in (names := paths.split(path)):
                raise UsageError("a path for the inbox can't hold `..`. Give it from the root.")
            if own == b".":
                own = os.path.basename(os.path.realpath(local))
            async with sending(store, Address(names, own, into)) as inbox:
                await copy(inbox, TOP)
            return True
        async with opening.writing(store, settings) as writable:
            with about(path):
                names, new = await _destination(writable.root, path, own, into=into)
                async with paths.inside(writable.root, names, create=True) as top:
                    await copy(top, new)
        return False


async def _destination(
    root: Folder, path: bytes, own: bytes, *, into: bool
) -> tuple[list[bytes], bytes]:
    """The directory to copy into, and the name there."""
    names, entry = await paths.resolve(root, path, follow=False)
    if entry and entry.is_symlink:
        with suppress(OSError):  # one that leads to no directory of the volume is replaced
            further, found = await paths.existing(root, path, follow=True)
            names, entry = (further, found) if found.is_folder else (names, entry)
    if own and (into or (entry and entry.is_folder)):
        return names, own
    return names[:-1], paths.last(names)
