"""Random operations on the mount and on a plain directory must not differ in any way."""

import os
import random
import stat
import struct
import tempfile
from collections import Counter
from pathlib import Path

from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    precondition,
    rule,
    run_state_machine_as_test,
)

from tests.posix.calls import EXCHANGE, NOREPLACE, rename, run, uncached
from tests.real import LIMIT

SEED = int(os.environ.get("KEYLESSFS_MODEL_SEED", "1"))
EXAMPLES = int(os.environ.get("KEYLESSFS_MODEL_EXAMPLES", "18"))
_LONG_AGO = 10**18
_ANY = 0xFFFFFFFF

picks = st.integers(0, 63)
# An existing path, or a name within one. No symlink leads upwards, so none leads outside.
places = st.tuples(picks, st.sampled_from([None, None, None, None, "a"]))
new_places = st.tuples(picks, st.sampled_from(["a", "b", "\udcff", "n" * 255, None, "n" * 256]))
modes = st.integers(0, 0o7777).map(lambda mode: mode | 0o700)  # the test must still get in
umasks = st.sampled_from([0o022, 0o077, 0])
offsets = st.sampled_from([0, 1, 4095, 4096, 131071, 131072]) | st.integers(0, 300_000)
xattrs = st.sampled_from(["user.a", "user.b"])
open_flags = st.sampled_from([0, os.O_TRUNC, os.O_APPEND, os.O_EXCL, os.O_NOFOLLOW])


def _status(status):
    """What two filesystems must agree on. Of a time, that is whether it was set or is recent."""
    sizes = None if stat.S_ISDIR(status.st_mode) else (status.st_size, status.st_nlink)
    return status.st_mode, status.st_uid, status.st_gid, sizes, min(status.st_mtime_ns, _LONG_AGO)


def _paths(root):
    """Symlinks are not followed."""
    found = [""]
    for path in found:
        if stat.S_ISDIR(os.lstat(root / path).st_mode):
            found += [os.path.join(path, name) for name in sorted(os.listdir(root / path))]
    return found


def _describe(root):
    found, first_names = {}, {}
    for name in _paths(root):
        path, status = root / name, os.lstat(root / name)
        content = os.readlink(path) if stat.S_ISLNK(status.st_mode) else None
        if stat.S_ISREG(status.st_mode):
            content = uncached(path)
        attributes = {
            key: os.getxattr(path, key, follow_symlinks=False)
            for key in os.listxattr(path, follow_symlinks=False)
            if not key.startswith("security.")
        }
        twin = first_names.setdefault(status.st_ino, name)
        found[name] = _status(status), twin, attributes, content
    return found


class Stage:
    """What the examples share, since a mount takes longer than all of an example's steps."""

    def __init__(self, volume):
        self.volume, self.mount = volume, volume.start()
        self.plain = volume.folder / "plain"
        self.plain.mkdir()
        self.counts = Counter()

    def remount(self):
        run("fusermount3", "-u", self.mount.path)
        assert (self.mount.process.wait(LIMIT), self.mount.log) == (0, "")
        self.mount = self.volume.start()


class Twins(RuleBasedStateMachine):
    def __init__(self, stage):
        super().__init__()
        self.stage, self.files, self.steps = stage, [], 0
        plain = Path(tempfile.mkdtemp(dir=stage.plain))
        self.roots = [stage.mount.path / plain.name, plain]
        self.roots[0].mkdir(0o700)

    def paths(self, place):
        """The same path on both sides, and never the root itself."""
        pick, name = place
        known = _paths(self.roots[1])
        if name and pick % 8:
            known = [path for path in known if (self.roots[1] / path).is_dir()]
        path = os.path.join(known[pick % len(known)], name or "").rstrip("/") or "a"
        return [root / path for root in self.roots]

    def both(self, call, *pairs, umask=0o022):
        """Each pair holds an argument for the mount, and one for the plain directory."""
        outcomes, before = [], os.umask(umask)
        for arguments in zip(*pairs, strict=True):
            try:
                outcomes.append(("done", call(*arguments)))
            except OSError as error:
                outcomes.append(("refused", error.errno))
        os.umask(before)
        assert outcomes[0] == outcomes[1]
        self.steps += 1
        self.stage.counts[outcomes[0][0]] += 1

    @initialize()
    def furnish(self):
        self.mkdir((0, "a"), 0o755, 0)
        self.open((0, "b"), 0, 0o744, 0)
        self.write(0, 0, 200_000, compressible=True)

    @rule(place=new_places, mode=modes, umask=umasks)
    def mkdir(self, place, mode, umask):
        self.both(lambda path: os.mkdir(path, mode), self.paths(place), umask=umask)

    @rule(place=new_places, kind=st.sampled_from([stat.S_IFREG, stat.S_IFIFO]), mode=modes)
    def mknod(self, place, kind, mode):
        self.both(lambda path: os.mknod(path, kind | mode), self.paths(place))

    @rule(place=new_places, to=st.sampled_from(["a", "b", "a/b"]))
    def symlink(self, place, to):
        self.both(lambda path: os.symlink(to, path), self.paths(place))

    @rule(old=places, new=new_places)
    def link(self, old, new):
        self.both(os.link, self.paths(old), self.paths(new))

    @rule(place=places, call=st.sampled_from([os.unlink, os.rmdir]))
    def remove(self, place, call):
        self.both(call, self.paths(place))

    @rule(old=places, new=places | new_places, flags=st.sampled_from([0, 0, NOREPLACE, EXCHANGE]))
    def rename(self, old, new, flags):
        self.both(lambda *paths: rename(*paths, flags), self.paths(old), self.paths(new))

    @rule(place=places, mode=modes)
    def chmod(self, place, mode):
        self.both(lambda path: os.chmod(path, mode), self.paths(place))

    @rule(place=places, uid=st.sampled_from([-1, 4001]), gid=st.sampled_from([-1, 4100]))
    def chown(self, place, uid, gid):
        self.both(lambda path: os.lchown(path, uid, gid), self.paths(place))

    @rule(place=places, time=st.integers(-_LONG_AGO, _LONG_AGO))
    def utime(self, place, time):
        self.both(lambda path: os.utime(path, ns=(0, time)), self.paths(place))

    @rule(place=places, name=xattrs, value=st.binary(max_size=40), flags=st.integers(0, 2))
    def setxattr(self, place, name, value, flags):
        self.both(lambda path: os.setxattr(path, name, value, flags), self.paths(place))

    @rule(place=places, name=xattrs, call=st.sampled_from([os.getxattr, os.removexattr]))
    def xattr(self, place, name, call):
        self.both(lambda path: call(path, name), self.paths(place))

    @rule(place=places, kind=st.sampled_from(["access", "default"]), mode=modes, full=st.booleans())
    def setfacl(self, place, kind, mode, full):
        entries = [(0x01, 7, _ANY), (0x04, mode >> 3 & 7, _ANY), (0x20, mode & 7, _ANY)]
        entries += [(0x02, 6, 4002), (0x10, mode >> 9, _ANY)] * full
        acl = b"\2\0\0\0" + b"".join(struct.pack("<HHI", *entry) for entry in sorted(entries))
        self.both(lambda x: os.setxattr(x, f"system.posix_acl_{kind}", acl), self.paths(place))

    @rule(place=places | new_places, flags=open_flags, mode=modes, umask=umasks)
    def open(self, place, flags, mode, umask):
        pair, flags = [], flags | os.O_RDWR | os.O_CREAT
        self.both(lambda x: pair.append(os.open(x, flags, mode)), self.paths(place), umask=umask)
        self.files += [pair] if pair else []

    def on_file(self, pick, call):
        if self.files:
            self.both(call, self.files[pick % len(self.files)])

    @rule(pick=picks, offset=offsets, size=offsets, compressible=st.booleans())
    def write(self, pick, offset, size, compressible):
        data = random.Random(self.steps).randbytes(97 if compressible else size)
        data = (data * (size // 97 + 1))[:size] if compressible else data
        self.on_file(pick, lambda file: os.pwrite(file, data, offset))

    @rule(pick=picks, size=offsets)
    def truncate(self, pick, size):
        self.on_file(pick, lambda file: os.ftruncate(file, size))

    @rule(pick=picks, offset=offsets, size=offsets)
    def read(self, pick, offset, size):
        self.on_file(pick, lambda file: os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED))
        self.on_file(pick, lambda file: (os.pread(file, size, offset), _status(os.fstat(file))))

    @rule(pick=picks)
    def fsync(self, pick):
        self.on_file(pick, os.fsync)

    @precondition(lambda self: self.steps >= 50)
    @rule()
    def remount(self):
        self.teardown()
        self.stage.remount()
        self.stage.counts["remounts"] += 1
        self.steps = -(1 << 30)  # once in an example is all that there is time for
        assert _describe(self.roots[0]) == _describe(self.roots[1])

    def teardown(self):
        while self.files:
            for file in self.files.pop():
                os.close(file)
        assert _describe(self.roots[0]) == _describe(self.roots[1])


def test_the_mount_and_a_plain_directory_never_differ(volume):
    stage = Stage(volume)
    run_state_machine_as_test(
        seed(SEED)(lambda: Twins(stage)),
        settings=settings(
            max_examples=EXAMPLES,
            stateful_step_count=60,
            deadline=None,
            database=None,
            phases=[Phase.generate],
            suppress_health_check=list(HealthCheck),
        ),
    )
    stage.remount()
    for plain in stage.plain.iterdir():
        assert _describe(stage.mount.path / plain.name) == _describe(plain)
    volume.stop(stage.mount)
    volume.run("fsck", volume.config)
    assert stage.counts["remounts"] and stage.counts["done"] > stage.counts["refused"] > 0
