"""`kill -9` of a real daemon under load. KEYLESSFS_KILLS sets the number of rounds."""

import errno
import os
import random
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.real import wait_for

ROUNDS = int(os.environ.get("KEYLESSFS_KILLS", "4"))
DEAD = (errno.ENOTCONN, errno.ECONNABORTED)


def content(*key, most):
    generator = random.Random(str(key))
    return generator.randbytes(generator.randrange(1, most))


def write(path, data, mode="wb", *, sync=True):
    with open(path, mode, buffering=0) as file:
        while data:
            data = data[file.write(data) :]
        if sync:
            os.fsync(file.fileno())


class Replacing:
    """Replaces one file again and again, the way an editor does."""

    def __init__(self, name, most):
        self.name, self.most = name, most
        self.acknowledged = 0

    def step(self, root):
        write(root / f"{self.name}.new", content(self.acknowledged + 1, most=self.most))
        os.rename(root / f"{self.name}.new", root / self.name)
        write(root / self.name, b"", "ab")
        self.acknowledged += 1

    def verify(self, root):
        found = (root / self.name).read_bytes()
        if found != content(self.acknowledged, most=self.most):
            self.acknowledged += 1
            assert found == content(self.acknowledged, most=self.most)


class Appending:
    def __init__(self):
        self.acknowledged = 0

    def step(self, root):
        write(root / "log", b"%015d\n" % self.acknowledged, "ab")
        self.acknowledged += 1

    def verify(self, root):
        found = (root / "log").read_bytes()
        assert len(found) // 16 in (self.acknowledged, self.acknowledged + 1)
        self.acknowledged = len(found) // 16
        assert found == b"".join(b"%015d\n" % line for line in range(self.acknowledged))


class Hasty:
    """Never calls fsync, so all that is promised is the state of one moment."""

    def __init__(self):
        self.count = 0

    def step(self, root):
        write(root / f"hasty-{self.count}", content(self.count, most=20_000), sync=False)
        self.count += 1

    def verify(self, root):
        count = len(list(root.glob("hasty-*")))
        for number in range(count):
            path, wanted = root / f"hasty-{number}", content(number, most=20_000)
            found = path.read_bytes()
            assert found == (wanted[: len(found)] if number == count - 1 else wanted)
            path.unlink()
        self.count = 0


def until_killed(load, root):
    with pytest.raises(OSError) as caught:
        while True:
            load.step(root)
    assert caught.value.errno in DEAD


@pytest.mark.timeout(120 + 60 * ROUNDS)
def test_no_acknowledged_write_is_lost_and_no_remount_needs_fsck(volume):
    generator = random.Random(9)
    loads = [Replacing("large", 12 << 20), Replacing("small", 50_000), Appending(), Hasty()]
    mount = volume.start()
    for load in loads:
        load.step(mount.path)
    for _ in range(ROUNDS):
        with ThreadPoolExecutor(len(loads)) as threads:
            try:
                enough = loads[2].acknowledged + 2
                running = [threads.submit(until_killed, load, mount.path) for load in loads]
                wait_for(lambda: loads[2].acknowledged >= enough)  # noqa: B023 - called at once
                time.sleep(generator.expovariate(2))
            finally:
                mount.kill()
        for each in running:
            each.result()
        assert mount.warnings == []
        mount = volume.start()
        for load in loads:
            load.verify(mount.path)
    volume.stop(mount)
    assert volume.json("fsck", volume.config)["lost"] == []
