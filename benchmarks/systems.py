"""The filesystems under test, each mounted afresh and cold for every workload."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

KEYLESSFS = [sys.executable, "-m", "keylessfs"]
MIB = 1 << 20
_LIMIT = 3600


class System:
    """A plain directory."""

    name = "plain directory"

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.path = folder / "mount"
        self.path.mkdir(parents=True)
        self.environment = {**os.environ, "XDG_STATE_HOME": str(folder / "state")}
        self.environment["XDG_CACHE_HOME"] = str(folder / "cache")
        self.daemon: subprocess.Popen[bytes] | None = None
        self.seconds_to_mount = 0.0

    def command(self) -> Sequence[object]:
        return ()

    def run(self, *command: object, codes: Sequence[int] = (0,)) -> str:
        words = list(map(str, command))
        done = subprocess.run(
            words, env=self.environment, capture_output=True, text=True, timeout=_LIMIT
        )
        if done.returncode not in codes:
            raise RuntimeError(f"{' '.join(words)}: {done.stdout}{done.stderr}")
        return done.stdout

    def mount(self) -> None:
        start = time.perf_counter()
        if words := list(map(str, self.command())):
            with (self.folder / "log").open("ab") as log:
                self.daemon = subprocess.Popen(words, env=self.environment, stdout=log, stderr=log)
            while not os.path.ismount(self.path):
                if self.daemon.poll() is not None or time.perf_counter() > start + 60:
                    raise RuntimeError(f"{self.name}: {(self.folder / 'log').read_text()}")
                time.sleep(0.005)
        self.seconds_to_mount = time.perf_counter() - start

    def unmount(self) -> None:
        """Returns once the daemon has gone and the data is on the disk."""
        if daemon := self.daemon:
            self.daemon = None
            try:
                self.run("fusermount3", "-u", self.path)
                if daemon.wait(_LIMIT):
                    raise RuntimeError(f"{self.name}: {(self.folder / 'log').read_text()}")
            finally:
                daemon.kill()
                self.run("fusermount3", "-uz", self.path, codes=(0, 1))
        os.sync()

    @contextmanager
    def mounted(self) -> Iterator[Path]:
        cool()
        try:
            self.mount()
            yield self.path
        finally:
            self.unmount()

    def peak_memory(self) -> float:
        """Of the running daemon, in MiB."""
        assert self.daemon
        return peak_memory(self.daemon.pid)


class Gocryptfs(System):
    name = "gocryptfs"

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        (folder / "store").mkdir()
        (folder / "password").write_text("benchmark\n")
        self._base = ["gocryptfs", "-q", "-passfile", folder / "password"]
        self.run(*self._base, "-init", "-scryptn", "10", folder / "store")

    def command(self) -> Sequence[object]:
        return [*self._base, "-fg", self.folder / "store", self.path]


class Securefs(System):
    name = "securefs"

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self._store = ["--pass", "benchmark", folder / "store"]
        quick_key = ["--pbkdf", "pkcs5-pbkdf2-hmac-sha256", "--rounds", "1000"]
        self.run("securefs", "create", *quick_key, *self._store)

    def command(self) -> Sequence[object]:
        return ["securefs", "mount", *self._store, self.path]


class Juicefs(System):
    """Encrypted, with SQLite for its metadata, and no disk cache, so that reads are cold."""

    name = "JuiceFS"

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self.environment["JFS_RSA_PASSPHRASE"] = "benchmark"
        self._database, key = f"sqlite3://{folder}/metadata.db", folder / "key.pem"
        self.run("openssl", "genrsa", "-aes256", "-passout", "pass:benchmark", "-out", key, 2048)
        store = ["--storage", "file", "--bucket", f"{folder}/store/", "--trash-days", 0]
        self.run("juicefs", "format", *store, "--encrypt-rsa-key", key, self._database, "bench")

    def command(self) -> Sequence[object]:
        offline = ["--no-usage-report", "--no-agent", "--metrics", "127.0.0.1:0"]
        plain = ["--backup-meta", 0, "--cache-size", 0, "--enable-xattr"]
        return ["juicefs", "mount", *offline, *plain, self._database, self.path]


class Keylessfs(System):
    """3-of-5 on directories of one disk, unless a config is given."""

    name = "keylessfs"

    def __init__(self, folder: Path, config: str = "", variables: dict[str, str] | None = None):
        super().__init__(folder)
        self.environment |= variables or {}
        self.program: Sequence[object] = KEYLESSFS
        self.config = folder / "volume.toml"
        self.backends = [folder / f"backend{number}" for number in range(5)]
        self.config.write_text(
            config or "".join(f'[[backend]]\nurl = "{x}"\n' for x in self.backends)
        )
        self.keylessfs("init")

    def keylessfs(self, *arguments: object, codes: Sequence[int] = (0,)) -> str:
        return self.run(*KEYLESSFS, *arguments, self.config, codes=codes)

    def command(self) -> Sequence[object]:
        return [*self.program, "mount", "--foreground", self.config, self.path]


def peak_memory(pid: int) -> float:
    """In MiB."""
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1024


def cool() -> None:
    """Empty the kernel's caches, which takes root."""
    os.sync()
    Path("/proc/sys/vm/drop_caches").write_text("3")
