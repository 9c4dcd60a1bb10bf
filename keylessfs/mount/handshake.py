"""Agree with the kernel on the FUSE features that pyfuse3 has no switch for.

libfuse answers the kernel's first request as usual, but into a socket. Its answer is amended and
passed on. That rests on the kernel's protocol alone, which never changes a field's place.
"""

import os
import socket
import struct
from contextlib import suppress
from pathlib import Path

import pyfuse3
import trio

from keylessfs.control import mount_table

_FLAGS, _FLAGS_AT = struct.Struct("=I"), 28  # in fuse_out_header and fuse_init_out
_ATOMIC_O_TRUNC, _DONT_MASK, _HANDLE_KILLPRIV = 1 << 3, 1 << 6, 1 << 19
_AUTO_INVAL_DATA = 1 << 12
_LONGEST = 1 << 16

# Under a default ACL the umask must be ignored, so the kernel must not apply it first.
_WANTED = _DONT_MASK
# Without these the kernel itself clears setuid and setgid. Only it knows a caller's capabilities.
_UNWANTED = _ATOMIC_O_TRUNC | _HANDLE_KILLPRIV


async def shake_hands(*, writer: bool) -> None:
    """Call between `pyfuse3.init` and `pyfuse3.main`."""
    descriptors = Path("/proc/self/fd").iterdir()
    # Ours is the newest, should the process have inherited another.
    session = max(int(each.name) for each in descriptors if _is_fuse(each))
    device = os.dup(session)
    try:
        try:
            reply = await _ask_libfuse(session, os.read(device, _LONGEST))
        finally:
            os.dup2(device, session, inheritable=False)
        if len(reply) >= _FLAGS_AT + _FLAGS.size:  # a refusal is shorter
            (flags,) = _FLAGS.unpack_from(reply, _FLAGS_AT)
            # A writer's files change only through the kernel, so its cached pages stay true.
            unwanted = _UNWANTED | (_AUTO_INVAL_DATA if writer else 0)
            _FLAGS.pack_into(reply, _FLAGS_AT, flags & ~unwanted | _WANTED)
        os.write(device, reply)
    finally:
        os.close(device)


def _is_fuse(descriptor: Path) -> bool:
    try:
        return os.readlink(descriptor) == "/dev/fuse"
    except FileNotFoundError:
        return False  # another thread has closed it meanwhile


def widen_readahead(mountpoint: str) -> None:
    """Have files read in requests of 1 MiB, not 128 KiB. The handshake resets this."""
    if mounted := mount_table.find(mountpoint):
        with suppress(OSError):  # only root may, and the daemon reads ahead by itself anyway
            Path(f"/sys/class/bdi/{mounted.device}/read_ahead_kb").write_text("1024")


async def _ask_libfuse(session: int, request: bytes) -> bytearray:
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with ours, theirs:
        os.dup2(theirs.fileno(), session, inheritable=False)
        ours.send(request)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(pyfuse3.main, 1, 1)
            await trio.lowlevel.wait_readable(ours)
            nursery.cancel_scope.cancel()
        return bytearray(ours.recv(_LONGEST))
