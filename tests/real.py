"""A real volume in a scratch folder, driven through the installed command."""

import json
import os
import random
import shutil
import signal
import stat
import subprocess
import sys
import time
from contextlib import contextmanager
from hashlib import sha256
from pathlib import Path

from keylessfs.store import anchor
from tests.s3.server import ENVIRONMENT

COMMAND = [sys.executable, "-m", "keylessfs"]
LIMIT = 120


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"still not so after {seconds} s"
        time.sleep(0.02)
    return result


def is_mounted(path):
    """Without asking the mount itself, which may be dead."""
    escaped = str(path).replace(" ", "\\040")
    return f" {escaped} " in Path("/proc/self/mountinfo").read_text(errors="surrogateescape")


def _answers(path):
    """A dead mount is still listed, and the kernel answers `stat` for it, but never `statvfs`."""
    try:
        return is_mounted(path) and os.statvfs(path) and is_mounted(path)
    except OSError:
        return False


def contents(root):
    """Every path under a folder, with its kind, mode and what it holds."""
    found = {}
    for folder, folders, files in os.walk(root, onerror=_fail):
        for name in folders + files:
            path = Path(folder, name)
            mode = path.lstat().st_mode
            content = os.readlink(path) if stat.S_ISLNK(mode) else None
            if stat.S_ISREG(mode):
                content = sha256(path.read_bytes()).hexdigest()
            found[str(path.relative_to(root))] = mode, content
    return found


def _fail(error):
    raise error


def populate(root, seed=0):
    """A small tree with something of every kind. Gives its `contents`."""
    generator, folder = random.Random(seed), root / f"confidential-{seed}"
    (folder / "nested" / "empty").mkdir(parents=True)
    (folder / "noise.bin").write_bytes(generator.randbytes(1_500_000))
    (folder / "minutes.txt").write_text("the treasure lies under the oak\n" * 3000)
    (folder / "shortcut").symlink_to("minutes.txt")
    for number in range(20):
        path = folder / "nested" / f"letter-{number}"
        path.write_bytes(generator.randbytes(number * 300))
        path.chmod(0o600 + number)
    return contents(root)


def store(path, data):
    with open(path, "wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def unplug(*backends):
    for backend in backends:
        backend.rename(f"{backend}.away")


def plug_in(*backends):
    for backend in backends:
        os.rename(f"{backend}.away", backend)


def restore(backend, backup):
    shutil.rmtree(backend)
    shutil.copytree(backup, backend)


class Mount:
    """A daemon in the foreground, as a child of the test."""

    def __init__(self, path, process, log):
        self.path, self.process, self._log = path, process, log

    @property
    def log(self):
        return self._log.read_text(errors="replace")

    @property
    def warnings(self):
        """On a busy machine a healthy backend may fall behind, and catching up is no warning."""
        return [x for x in self.log.splitlines() if not x.endswith("has all that it was owed")]

    def kill(self):
        self.process.send_signal(signal.SIGKILL)
        self.process.wait(LIMIT)

    def abort(self):
        """Ending the daemon frees whoever is stuck on the mount."""
        if self.process.poll() is None:
            self.kill()
        if is_mounted(self.path):
            subprocess.run(["fusermount3", "-uz", self.path], timeout=LIMIT, check=False)


class Volume:
    def __init__(self, folder):
        self.folder = Path(folder)
        self.config = self.folder / "volume.toml"
        self.home = self.folder / "home"
        self.home.mkdir(parents=True, exist_ok=True)
        self.backends = []
        self.mounts = []
        self.environment = {k: v for k, v in os.environ.items() if not k.startswith("XDG_")}
        self.environment |= {**ENVIRONMENT, "HOME": str(self.home)}

    def run(self, *arguments, expect=0, **keywords):
        """Run keylessfs. With `expect=None`, any exit code will do."""
        result = subprocess.run(
            [*COMMAND, *map(str, arguments)],
            **{"capture_output": True, "text": True, "timeout": LIMIT, **keywords},
            env=self.environment,
            cwd=self.folder,
        )
        assert expect in (None, result.returncode), f"{result.stdout}\n{result.stderr}"
        assert "Traceback" not in str(result.stderr) and "bug in" not in str(result.stderr)
        return result

    def json(self, *arguments, expect=0):
        return json.loads(self.run(*arguments, "--json", expect=expect).stdout)

    def init(self, *arguments, backends=5):
        self.backends = [self.folder / f"b{number}" for number in range(backends)]
        places = [word for path in self.backends for word in ("--backend", path)]
        self.run("init", self.config, *places, *arguments)
        return self

    def config_of(self, backends, name="paths.toml"):
        """A config that holds nothing but these paths."""
        path = self.folder / name
        path.write_text("".join(f'[[backend]]\nurl = "{each}"\n' for each in backends))
        return path

    def set(self, **settings):
        """Add a `[mount]` table to the config."""
        lines = "".join(f"{key} = {value!r}\n" for key, value in settings.items())
        self.config.write_text(f"{self.config.read_text()}\n[mount]\n{lines}")

    def fill(self, seed=0):
        with self.mounted() as root:
            return populate(root, seed)

    def read(self, config=None):
        with self.mounted("--read-only", config=config, at="reader", quiet=False) as root:
            return contents(root)

    def secret(self):
        paths = [path for backend in self.backends for path in backend.glob("anchors/*")]
        anchors = [anchor.Envelope.unwrap(path.read_bytes()).read() for path in paths]
        return anchor.recover(anchors, anchors[0].volume)

    def await_health(self):
        wait_for(lambda: self.run("status", self.config, expect=None).returncode == 0)

    def start(self, *arguments, config=None, at="mount"):
        path, log = self.folder / at, self.folder / f"daemon-{len(self.mounts)}.log"
        if not is_mounted(path):
            path.mkdir(exist_ok=True)
        command = [*COMMAND, "mount", "-f", config or self.config, path, *arguments]
        with log.open("w") as output:
            process = subprocess.Popen(
                list(map(str, command)), stdout=output, stderr=output, env=self.environment
            )
        mount = Mount(path, process, log)
        self.mounts.append(mount)
        wait_for(lambda: process.poll() is not None or _answers(path))
        assert process.poll() is None, mount.log
        return mount

    def stop(self, mount):
        self.run("umount", mount.path)
        assert mount.process.wait(LIMIT) == 0, mount.log

    @contextmanager
    def mounted(self, *arguments, quiet=True, **keywords):
        """Yields the directory. If `quiet`, a warning from the daemon fails the test."""
        mount = self.start(*arguments, **keywords)
        try:
            yield mount.path
            self.stop(mount)
            assert "bug in" not in mount.log
            assert not (quiet and mount.warnings), mount.log
        finally:
            mount.abort()

    def close(self):
        for mount in reversed(self.mounts):
            mount.abort()
