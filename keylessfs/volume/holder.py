"""Who holds the lease, and whether that process is known to be gone."""

import os
import socket
from pathlib import Path

import msgspec

from keylessfs.volume import presence

_LONGEST_PATH = 256


class Holder(msgspec.Struct, frozen=True):
    host: str
    pid: int
    machine: str = ""
    boot: str = ""
    namespace: str = ""
    started: str = ""
    lock: str = ""
    """What it holds in its state folder for as long as it lives."""
    mountpoint: str = ""
    control: str = ""
    """The address of its control socket."""
    until: int = 0
    """By its own clock. Only ever decides who may try: epochs decide who wins."""
    uid: int | None = None
    """Its effective user. Not every version records it."""
    turn: bool = False
    """Whether it hands the lease back soon after another writer asks."""

    def __str__(self) -> str:
        place = f" ({self.mountpoint})" if self.mountpoint else ""
        return f"process {self.pid} on {self.host}{place}"

    def is_peer(self, pid: int, uid: int) -> bool:
        """Whether the process at the other end of a local socket is this very holder.

        After a crash anyone can come by its pid and its address, but not by its start time.
        """
        same_start = bool(self.started) and _start_time(pid) == self.started
        owner = _effective_uid(pid) if self.uid is None else self.uid
        return pid == self.pid and same_start and uid == owner and _running(self)


def _fact(path: str) -> str:
    try:
        return Path(path).read_text(errors="replace").strip()
    except OSError:
        return ""  # not every system has it; the lease's end then decides


def _start_time(pid: int) -> str:
    fields = _fact(f"/proc/{pid}/stat").rpartition(")")[2].split()
    return fields[19] if fields else ""


def _effective_uid(pid: int) -> int | None:
    fields = _fact(f"/proc/{pid}/status").partition("\nUid:")[2].split()
    return int(fields[1]) if fields else None


def _running(holder: Holder) -> bool:
    try:
        os.kill(holder.pid, 0)
    except ProcessLookupError:
        return False
    except PermissionError:
        pass  # another user's process
    fields = _fact(f"/proc/{holder.pid}/stat").rpartition(")")[2].split()
    if not fields:
        return True
    exiting = fields[0] in "ZX" or int(fields[6]) & 0x4  # PF_EXITING
    return fields[19] == holder.started and not exiting


class Process:
    """This process, as leases see it."""

    def __init__(self, control: str = "", mountpoint: str = "", state: Path | None = None) -> None:
        self.control = control
        self._state = state
        shown = os.fsencode(mountpoint).decode(errors="replace")
        self._mountpoint = shown if len(shown.encode()) <= _LONGEST_PATH else ""

    def describe(self) -> Holder:
        lock = presence.announce(self._state, os.getpid()) if self._state else ""
        return msgspec.structs.replace(
            self._on_this_system(), lock=lock, mountpoint=self._mountpoint
        )

    def _on_this_system(self) -> Holder:
        namespace = "/proc/self/ns/pid"
        return Holder(
            host=socket.gethostname(),
            pid=os.getpid(),
            machine=_fact("/etc/machine-id"),
            boot=_fact("/proc/sys/kernel/random/boot_id"),
            namespace=os.readlink(namespace) if os.path.islink(namespace) else "",
            started=_start_time(os.getpid()),
            control=self.control,
            uid=os.geteuid(),
        )

    def is_neighbour(self, holder: Holder) -> bool:
        """Whether the holder was started on this system since it booted."""
        me = self._on_this_system()
        same = (holder.host, holder.boot, holder.namespace) == (me.host, me.boot, me.namespace)
        return same and holder.machine == me.machine

    def outlived(self, holder: Holder) -> bool:
        if self.is_neighbour(holder):
            return not _running(holder)
        me = self._on_this_system()
        if holder.lock and self._state and me.boot and holder.boot == me.boot:
            return presence.has_lapsed(self._state, holder.lock)
        return (holder.host, holder.machine) == (me.host, me.machine) and holder.boot != me.boot
