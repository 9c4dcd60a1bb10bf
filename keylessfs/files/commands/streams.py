"""Pipes, devices and open descriptors, in place of the local file of a get or a put."""

import os
import re
import stat
from collections.abc import AsyncGenerator
from contextlib import aclosing

import trio

from keylessfs.backends import Bytes
from keylessfs.files.folder import CHUNK, Piece
from keylessfs.progress import Progress

STDIN, STDOUT = 0, 1
_STANDARD = {b"/dev/stdin": STDIN, b"/dev/stdout": STDOUT, b"/dev/stderr": 2}


def descriptor_of(local: bytes, dash: int) -> int | None:
    """A shell's <(command) names a symlink to a pipe, which is neither to copy nor to replace."""
    if match := re.fullmatch(rb"/(?:dev|proc/self)/fd/(\d{1,9})", local):
        return int(match[1])
    return dash if local == b"-" else _STANDARD.get(local)


def can_pour(local: bytes) -> bool:
    if (number := descriptor_of(local, STDOUT)) is not None:
        os.fstat(number)  # if it is closed, a backend's file may get its number, and the plaintext
        return True
    try:
        mode = os.stat(local).st_mode
    except OSError:
        return False  # copying to it as a file says what is wrong, if anything is
    return stat.S_ISFIFO(mode) or stat.S_ISCHR(mode) or stat.S_ISBLK(mode)


async def pour(
    pieces: AsyncGenerator[Piece, None], local: bytes, size: int, progress: Progress
) -> None:
    def write(data: Bytes) -> None:
        view = memoryview(data)
        while view:
            view = view[os.write(file, view) :]

    number = descriptor_of(local, STDOUT)
    file = os.open(local, os.O_WRONLY) if number is None else os.dup(number)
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


async def drink(descriptor: int) -> AsyncGenerator[Piece, None]:
    at = 0
    # A pipe may pause for hours, while the lease must be renewed and changes committed.
    while data := await trio.to_thread.run_sync(os.read, descriptor, CHUNK, abandon_on_cancel=True):
        yield at, data
        at += len(data)
