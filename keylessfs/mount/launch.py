"""Start a mount, in this process or in one of its own."""

import functools
import gc
import logging
import os
import resource
import socket
import syslog
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from keylessfs.backends import is_remote
from keylessfs.backends.directory import disguises
from keylessfs.config import Config
from keylessfs.control import mount_table
from keylessfs.errors import Error, UsageError
from keylessfs.mount.options import Options, require_fuse
from keylessfs.store.records import FOLDERS
from keylessfs.upkeep.directories import look_at_each
from keylessfs.volume.settings import Settings

log = logging.getLogger(__name__)


def mount(
    config: Config,
    settings: Settings,
    directory: str,
    options: Options,
    on_mounted: Callable[[], None],
    run_loop: Callable[[Callable[[], Awaitable[None]]], None],
    *,
    foreground: bool,
) -> int:
    """Gives an exit code: in the parent once the directory is usable, in the daemon at its end."""
    require_fuse()
    from keylessfs.mount.daemon import Daemon  # imports pyfuse3, which was only just checked for
    from keylessfs.mount.shared_daemon import SharedDaemon

    path = _mountpoint(directory)
    announce: Callable[[], None] = _notify
    if not foreground:
        reader, writer = os.pipe()
        if child := os.fork():
            os.close(writer)
            if os.read(reader, 1):
                return 0
            code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
            if code < 0:
                raise Error(f"the mount's process was ended by signal {-code}. Mount again.")
            return code or 1
        os.close(reader)
        announce = functools.partial(_detach, writer)
    _tune()

    def ready() -> None:
        on_mounted()
        announce()

    async def run() -> None:
        await _require_nothing_hidden(config, settings, path)
        _warn_if_filled(path)
        for location, cautions in (await look_at_each(config.backends, disguises.cautions)).items():
            for caution in cautions:
                log.warning("backend %s: %s", location.name, caution)
        # Directories use no cache, but a remote backend may join them while they are mounted.
        own = replace(settings, disk_cache=0) if _hides_cache(settings, path) else settings
        await (SharedDaemon if settings.turns else Daemon)(config, own, path, options).run(ready)

    run_loop(run)
    return 0


def _mountpoint(directory: str) -> str:
    path = mount_table.canonical(directory)
    if mount_table.find(path):
        try:
            os.statvfs(path)
        except OSError as error:
            if error.errno not in mount_table.DEAD:
                raise Error(f"{path} is another user's mount: {error.strerror}") from None
            mount_table.unmount(path, lazy=True)  # left by a daemon that was killed
        else:
            raise Error(f"a volume is mounted on {path} already. Unmount it, or choose another.")
    if not os.path.isdir(path):
        raise Error(f"{path} is not a directory. Create it with `mkdir -p`, and mount again.")
    return path


def _warn_if_filled(path: str) -> None:
    with suppress(PermissionError), os.scandir(path) as entries:  # then FUSE says what is lacking
        if any(entries):
            log.warning(
                "%s is not empty. What it holds is not part of the volume, and is hidden until "
                "you unmount.",
                path,
            )


def _hides_cache(settings: Settings, path: str) -> bool:
    if not (settings.caches and settings.disk_cache):
        return False
    real = Path(os.path.realpath(settings.caches))
    return any(x.is_relative_to(path) for x in (settings.caches, real)) or Path(path).parent == real


async def _require_nothing_hidden(config: Config, settings: Settings, path: str) -> None:
    """The daemon's own files must not end up under its mount."""
    if settings.notes and Path(os.path.realpath(settings.notes)).is_relative_to(path):
        raise UsageError(
            f"a mount writes to {settings.notes}, which lies inside {path}. "
            "Set XDG_STATE_HOME to a directory outside it, or mount somewhere else."
        )
    if _hides_cache(settings, path) and any(map(is_remote, config.backends)):
        raise UsageError(
            f"a mount on {path} would cover the disk cache in {settings.caches}. Set "
            "XDG_CACHE_HOME to a directory outside it, set `disk_cache = 0` under [mount], or "
            "mount somewhere else."
        )
    real = {each: each.url for each in config.backends if not is_remote(each)}
    real |= await look_at_each(config.backends, os.path.realpath)
    for location, root in real.items():
        if any(Path(each).is_relative_to(path) for each in (location.url, root)):
            raise UsageError(f"backend {location.name} lies inside {path}. Mount somewhere else.")
        if any(Path(path).is_relative_to(Path(root, folder)) for folder in FOLDERS):
            raise UsageError(f"{path} is a part of backend {location.name}. Mount somewhere else.")
        if Path(path).is_relative_to(root):
            log.warning(
                "%s lies in the directory of backend %s. A program that syncs or serves that "
                "directory will pass your files on in the clear.",
                path,
                location.name,
            )


def _tune() -> None:
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 8192), most))
    gc.freeze()


class _Syslog(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        priority = {logging.INFO: syslog.LOG_INFO, logging.WARNING: syslog.LOG_WARNING}
        for line in record.getMessage().splitlines():
            text = line.encode(errors="backslashreplace").decode()
            syslog.syslog(priority.get(record.levelno, syslog.LOG_ERR), text)


def _detach(pipe: int) -> None:
    """Until now the daemon spoke to the user. From here on it speaks to the system's log."""
    os.setsid()
    os.chdir("/")
    syslog.openlog("keylessfs", syslog.LOG_PID, syslog.LOG_DAEMON)
    logging.getLogger().handlers = [_Syslog()]
    nothing = os.open(os.devnull, os.O_RDWR)
    for descriptor in range(3):
        os.dup2(nothing, descriptor)
    os.close(nothing)
    os.write(pipe, b"1")
    os.close(pipe)


def _notify() -> None:
    """Tell systemd, if it is waiting, that the directory is usable."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.sendto(b"READY=1", address.replace("@", "\0", address.startswith("@")))
