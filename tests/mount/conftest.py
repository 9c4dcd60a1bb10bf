import os
import subprocess

import pytest

from tests.real import LIMIT, is_mounted


class Disks:
    """Small disks, each a tmpfs."""

    def __init__(self):
        self.paths = []

    def mount(self, path, size):
        path.mkdir(exist_ok=True)
        self.paths.append(path)
        self._run("mount", "-t", "tmpfs", "-o", f"size={size}", "tmpfs", path)

    def move(self, path, to):
        """Unplug a disk and keep what it holds."""
        to.mkdir(exist_ok=True)
        self.paths.append(to)
        self._run("mount", "--bind", path, to)
        self.unmount(path)

    def unmount(self, path):
        self._run("umount", "-l", path)

    def _run(self, *command):
        subprocess.run(command, check=True, timeout=LIMIT)


@pytest.fixture
def disks():
    if os.geteuid():
        pytest.skip("only root can mount a tmpfs")
    disks = Disks()
    yield disks
    for path in filter(is_mounted, disks.paths):
        disks.unmount(path)
