"""The two places that reach inside pyfuse3 take effect with the version that is installed."""

import os
import subprocess
import sys

from tests import real
from tests.real import LIMIT

COUNTING = """
import os
from keylessfs.cli import program
from keylessfs.mount import request_loop

def counted(name):
    inner = getattr(request_loop._Turns, name)
    async def method(*arguments):
        os.write(1, f"{name}\\n".encode())
        return await inner(*arguments)
    setattr(request_loop._Turns, name, method)

counted("__aenter__"), counted("wait_readable")
program.main()
"""


def test_pyfuse3_takes_its_turns_and_its_waits_from_us(volume, monkeypatch):
    monkeypatch.setattr(real, "COMMAND", [sys.executable, "-c", COUNTING])
    mount = volume.start()
    before = mount.log
    for _ in range(20):
        os.statvfs(mount.path)
    since = mount.log.removeprefix(before).split()
    assert since.count("__aenter__") >= 19 and since.count("wait_readable") >= 19
    volume.stop(mount)


def test_the_amended_handshake_has_the_kernel_leave_the_umask_to_a_default_acl(volume):
    with volume.mounted() as root:
        script = "setfacl -d -m u::rwx,g::rwx,o::rwx . && umask 077 && touch file"
        subprocess.run(["sh", "-c", script], cwd=root, check=True, timeout=LIMIT)
        assert (root / "file").stat().st_mode & 0o777 == 0o666
