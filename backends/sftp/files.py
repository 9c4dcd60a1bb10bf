"""Whole operations on a server's files, each in as few round trips as the protocol allows."""

import stat
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from paramiko import SFTPAttributes, sftp

from keylessfs.backends.base import BackendError, Bytes, Full, Missing, Transient
from keylessfs.backends.file_tree import Entry
from keylessfs.backends.sftp.session import Refused, Reply, Session, attributes, string

FSYNC = "fsync@openssh.com"
POSIX_RENAME = "posix-rename@openssh.com"
STATVFS = "statvfs@openssh.com"

# The most that every server must take in one request.
_BLOCK = 32 << 10
_CREATE = sftp.SFTP_FLAG_WRITE | sftp.SFTP_FLAG_CREATE | sftp.SFTP_FLAG_EXCL
_NO_ATTRIBUTES = 0
_MOST_ENTRIES = 1_000_000
_LISTINGS_AHEAD = 8


class Files:
    """Paths start at the root. A method that is not async sends its request and does not wait."""

    def __init__(self, session: Session, root: str) -> None:
        self.session = session
        self._root = root

    def stat_root(self) -> Reply:
        return self.session.send(sftp.CMD_STAT, self._root)

    def lstat(self, path: str) -> Reply:
        return self.session.send(sftp.CMD_LSTAT, self._full(path))

    def mkdir(self, path: str) -> Reply:
        return self.session.send(sftp.CMD_MKDIR, self._full(path), *_mode(0o700))

    def rmdir(self, path: str) -> Reply:
        return self.session.send(sftp.CMD_RMDIR, self._full(path))

    def remove(self, path: str) -> Reply:
        return self.session.send(sftp.CMD_REMOVE, self._full(path))

    def create(self, path: str) -> Reply:
        return self.session.send(sftp.CMD_OPEN, self._full(path), _CREATE, *_mode(0o600))

    def rename(self, old: str, new: str) -> Reply:
        """Replaces `new` only where the server has `POSIX_RENAME`."""
        request = POSIX_RENAME if POSIX_RENAME in self.session.extensions else sftp.CMD_RENAME
        return self.session.send(request, self._full(old), self._full(new))

    @contextmanager
    def opened(self, path: str) -> Iterator[Reply]:
        flags = sftp.SFTP_FLAG_READ
        opening = self.session.send(sftp.CMD_OPEN, self._full(path), flags, _NO_ATTRIBUTES)
        try:
            yield opening
        finally:
            self.session.release(opening)

    def open_for_sync(self, directories: Sequence[str], stack: ExitStack) -> list[Reply]:
        able = FSYNC in self.session.extensions
        return [stack.enter_context(self.opened(each)) for each in directories if able]

    async def sync(self, openings: Sequence[Reply]) -> None:
        """Flush directories, after all the requests that were sent so far."""
        flushes = []
        for opening in openings:
            try:
                flushes.append(self.session.send(FSYNC, await opening.handle()))
            except Refused:
                continue  # it is gone, or this server opens only files
        for flush in flushes:
            try:
                await flush.result()
            except Refused as refusal:
                # OpenSSH passes EINVAL on as a bad message: the filesystem can't sync a directory.
                if refusal.code not in (sftp.SFTP_BAD_MESSAGE, sftp.SFTP_OP_UNSUPPORTED):
                    raise

    async def read(self, opening: Reply, status: Reply, offset: int, length: int) -> Bytes:
        """A range of a file, given the requests that open it and `lstat` it."""
        size = await file_size(status)
        try:
            handle = await opening.handle()
        except Refused as refusal:
            raise Missing("no such object") if refusal.absent else refusal from None
        # The path may have come to mean another file between those two requests.
        opened = self.session.send(sftp.CMD_FSTAT, handle)
        end = min(offset + length, size)
        blocks = []
        for start in range(offset, end, _BLOCK):
            fields = handle, sftp.int64(start), min(_BLOCK, end - start)
            if end - offset <= 2 * _BLOCK:
                reply = self.session.send(sftp.CMD_READ, *fields)
            else:
                reply = await self.session.send_within(self.session.reads, sftp.CMD_READ, *fields)
            blocks.append((reply, *fields))
        if (await opened.attributes()).st_size != size:
            raise Transient("the object was replaced while it was read")
        return b"".join([await self._whole_block(*block) for block in blocks])

    async def _whole_block(self, reply: Reply, handle: bytes, start: int, length: int) -> bytes:
        """A server may give fewer bytes than were asked for, though the file goes on."""
        data = b""
        while True:
            try:
                piece = string(await reply.result(sftp.CMD_DATA))
            except Refused as refusal:
                if refusal.code != sftp.SFTP_EOF:
                    raise
                piece = b""
            if not piece:
                raise Transient("the object ended before its stated size")
            if len(data := data + piece) >= length:
                return data[:length]
            rest = sftp.int64(start + len(data)), length - len(data)
            reply = self.session.send(sftp.CMD_READ, handle, *rest)

    async def write_and_close(self, creating: Reply, data: Bytes) -> None:
        session, content, replies = self.session, memoryview(data).cast("B"), []
        try:
            handle = await creating.handle()
            for start in range(0, len(content), _BLOCK):
                fields = handle, sftp.int64(start), bytes(content[start : start + _BLOCK])
                if len(content) <= 2 * _BLOCK:
                    replies.append(session.send(sftp.CMD_WRITE, *fields))
                else:
                    replies.append(
                        await session.send_within(session.writes, sftp.CMD_WRITE, *fields)
                    )
        except BaseException:
            session.release(creating)
            raise
        # A server handles the requests for one file in the order that they were sent.
        if FSYNC in session.extensions:
            replies.append(session.send(FSYNC, handle))
        replies.append(session.send(sftp.CMD_CLOSE, handle))
        try:
            for reply in replies:
                await reply.result()
        except Refused as refusal:
            # This version of the protocol has only "failure" for a full disk and for a quota.
            if refusal.code == sftp.SFTP_FAILURE:
                raise Full("the server can't write; its disk or quota is probably full") from None
            raise

    async def entries(self, directory: str) -> list[Entry]:
        opening = self.session.send(sftp.CMD_OPENDIR, self._full(directory))
        found: list[Entry] = []
        seen, ended = 0, False
        try:
            handle = await opening.handle()
            while not ended:
                ahead = _LISTINGS_AHEAD if seen else 2
                for reply in [self.session.send(sftp.CMD_READDIR, handle) for _ in range(ahead)]:
                    try:
                        message = await reply.result(sftp.CMD_NAME)
                    except Refused as refusal:
                        if refusal.code != sftp.SFTP_EOF:
                            raise
                        ended = True
                        continue
                    count = message.get_int()
                    if (seen := seen + max(count, 1)) > _MOST_ENTRIES:
                        raise BackendError(f"its listing of {directory} does not end")
                    for _ in range(count):
                        name, _long_form = string(message), string(message)
                        found += _entry(name, attributes(message))
        finally:
            self.session.release(opening)
        return found

    async def space(self) -> tuple[int, int, int] | None:
        """Total bytes, free bytes, and the number of the filesystem, if the server tells."""
        if STATVFS not in self.session.extensions:
            return None
        message = await self.session.send(STATVFS, self._root).result(sftp.CMD_EXTENDED_REPLY)
        _, unit, blocks, _, available, _, _, _, number = (message.get_int64() for _ in range(9))
        return blocks * unit, available * unit, number

    def _full(self, path: str) -> str:
        return f"{self._root}/{path}" if path else self._root or "/"


async def file_size(status: Reply) -> int:
    try:
        found = await status.attributes()
    except Refused as refusal:
        raise Missing("no such object") if refusal.absent else refusal from None
    if not stat.S_ISREG(found.st_mode or stat.S_IFREG):
        raise Missing("the object is not a regular file")
    if found.st_size is None:
        raise BackendError("the server does not tell the sizes of files")
    return found.st_size


def _entry(name: bytes, status: SFTPAttributes) -> list[Entry]:
    mode = status.st_mode or stat.S_IFREG
    if len(name) > 255 or not (stat.S_ISREG(mode) or stat.S_ISDIR(mode)):
        return []
    return [Entry(name.decode(errors="replace"), stat.S_ISDIR(mode), status.st_mtime or 0)]


def _mode(mode: int) -> tuple[int, int]:
    """The attributes of a new file."""
    return SFTPAttributes.FLAG_PERMISSIONS, mode
