"""For root: run a command as `nobody`, in the working directory, on a machine set up for users.

/dev/fuse and this Python may be closed to users. They are opened in a mount namespace of the
command's own, so the machine stays as it was and no mount or process outlasts the command.
"""

import os
import pwd
import stat
import sys
from pathlib import Path

from tests.posix.calls import checked, libc

_BIND_RECURSIVELY = 0x1000 | 0x4000
_CHECKOUT = Path(__file__).resolve().parents[2]


def as_nobody(*command):
    isolated = ["unshare", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]
    python = ["env", f"PYTHONPATH={_CHECKOUT}", sys.executable]
    return [*isolated, *python, "-m", "tests.posix.ordinary", *command]


def _mount(source, target, kind=None, flags=_BIND_RECURSIVELY, options=None):
    checked(libc.mount(os.fsencode(source), os.fsencode(target), kind, flags, options))


def _open_ways_to(folders):
    """Cover each closed parent with an open one that holds only these folders."""
    held = {folder: os.open(folder, os.O_PATH) for folder in sorted(folders)}
    for folder, descriptor in held.items():
        closed = [x for x in folder.parents if x.exists() and not x.stat().st_mode & stat.S_IXOTH]
        if closed:
            _mount("tmpfs", closed[-1], b"tmpfs", 0, b"mode=755")
        if not folder.exists():
            folder.mkdir(parents=True)
            _mount(f"/proc/self/fd/{descriptor}", folder)


def _main():
    nobody, home = pwd.getpwnam("nobody"), Path.cwd()
    os.umask(0o022)
    _open_ways_to({home, _CHECKOUT, Path(sys.prefix).resolve(), Path(sys.base_prefix).resolve()})
    devices = home / "devices"
    devices.mkdir()
    _mount("tmpfs", devices, b"tmpfs", 0)
    os.mknod(devices / "fuse", stat.S_IFCHR, os.stat("/dev/fuse").st_rdev)
    os.chmod(devices / "fuse", 0o666)
    _mount(devices / "fuse", "/dev/fuse")
    os.chown(home, nobody.pw_uid, nobody.pw_gid)
    os.chdir(home)
    os.setgroups([])
    os.setgid(nobody.pw_gid)
    os.setuid(nobody.pw_uid)
    os.execvp(sys.argv[1], sys.argv[1:])


if __name__ == "__main__":
    _main()
