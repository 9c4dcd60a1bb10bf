"""keylessfs and restic as clients of one S3 server, directly or over a line."""

import os
import shutil
import subprocess
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from benchmarks.systems import KEYLESSFS, Keylessfs, peak_memory
from tests.line import Line
from tests.s3.server import ACCESS_KEY, ENVIRONMENT, SECRET_KEY, Server

BUCKETS = [f"bucket{number}" for number in range(5)]
_LIMIT = 600


@dataclass(frozen=True)
class Cost:
    seconds: float
    up: int
    down: int
    memory: float
    """The peak, in MiB."""


class CommandFailed(RuntimeError):
    pass


class Client:
    name: str
    overhead = 1.0
    """The least that it can send for each byte."""

    def __init__(self, folder: Path, line: Line, environment: dict[str, str]) -> None:
        self.folder, self.line = folder, line
        self._environment = environment

    def forget(self) -> None:
        """Be a machine that has never read this store."""
        shutil.rmtree(self.folder / "cache", ignore_errors=True)

    def store(self, source: Path, *, directly: bool = False) -> Cost:
        raise NotImplementedError

    def restore(self, source: Path) -> Cost:
        """Get back what was stored from there, and compare."""
        target = self.folder / "restored"
        target.mkdir()
        try:
            cost = self._restore(source, target)
            subprocess.run(["diff", "-rq", source, target / source.name], check=True)
        finally:
            shutil.rmtree(target)
        return cost

    def _restore(self, source: Path, target: Path) -> Cost:
        raise NotImplementedError

    def list(self, source: Path) -> Cost:
        raise NotImplementedError

    def _run(self, command: Sequence[object], folder: Path | None = None) -> Cost:
        line, memory, words = self.line, 0.0, [str(word) for word in command]
        start, up, down = time.perf_counter(), line.up.bytes, line.down.bytes
        with (self.folder / "output").open("wb") as output:
            process = subprocess.Popen(
                words, env=self._environment, cwd=folder, stdout=output, stderr=output
            )
        try:
            while process.poll() is None and time.perf_counter() < start + _LIMIT:
                with suppress(IndexError):  # it has just ended
                    memory = peak_memory(process.pid)
                time.sleep(0.02)
        finally:
            process.kill()
        if process.wait():
            raise CommandFailed(f"{' '.join(words)}: {(self.folder / 'output').read_text()}")
        seconds = time.perf_counter() - start
        return Cost(seconds, line.up.bytes - up, line.down.bytes - down, memory)


class KeylessfsClient(Client):
    name = "keylessfs"
    overhead = 5 / 3

    def __init__(self, folder: Path, line: Line, server: Server, prefix: str) -> None:
        direct = "".join(server.config(bucket, prefix) for bucket in BUCKETS)
        self.system = system = Keylessfs(folder, direct, ENVIRONMENT)
        super().__init__(folder, line, system.environment)
        self._direct = folder / "direct.toml"
        self._direct.write_text(text := system.config.read_text())
        text = text.replace(server.endpoint, f"http://127.0.0.1:{line.forward(server.port)}")
        # The default is less than the fast line's large file.
        system.config.write_text(f'{text}\n[mount]\ndisk_cache = "2 GiB"\n')

    def store(self, source: Path, *, directly: bool = False) -> Cost:
        config = self._direct if directly else self.system.config
        return self._run([*KEYLESSFS, "put", config, source, "/"])

    def _restore(self, source: Path, target: Path) -> Cost:
        return self._run([*KEYLESSFS, "get", self.system.config, source.name, target])

    def list(self, source: Path) -> Cost:
        return self._run([*KEYLESSFS, "ls", "-lR", self.system.config, source.name])


class ResticClient(Client):
    name = "restic"

    def __init__(self, folder: Path, line: Line, server: Server, prefix: str) -> None:
        folder.mkdir(parents=True)
        keys = {"AWS_ACCESS_KEY_ID": ACCESS_KEY, "AWS_SECRET_ACCESS_KEY": SECRET_KEY}
        own = {"RESTIC_PASSWORD": "benchmark", "RESTIC_CACHE_DIR": str(folder / "cache")}
        super().__init__(folder, line, {**os.environ, **keys, **own})
        self._direct, self._far = (
            ["restic", "-r", f"s3:http://127.0.0.1:{port}/{BUCKETS[0]}/{prefix}-restic"]
            for port in (server.port, line.forward(server.port))
        )
        self._run([*self._direct, "init"])

    def store(self, source: Path, *, directly: bool = False) -> Cost:
        restic = self._direct if directly else self._far
        return self._run([*restic, "backup", "--tag", source.name, source.name], source.parent)

    def _restore(self, source: Path, target: Path) -> Cost:
        return self._run([*self._far, "restore", "--tag", source.name, "-t", target, "latest"])

    def list(self, source: Path) -> Cost:
        return self._run([*self._far, "ls", "-l", "--tag", source.name, "latest"])
