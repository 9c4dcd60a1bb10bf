"""SFTP and rclone beside the S3 backend, each as five backends behind one household's line."""

import json
from pathlib import Path

from benchmarks import workloads as w
from benchmarks.systems import Keylessfs
from benchmarks.tables import Rows, medians
from tests.line import Line
from tests.remotes.servers import Ssh, WebDav
from tests.s3.server import ENVIRONMENT, Server

_UP, _DOWN, _ROUND_TRIP = 20, 100, 0.06
_WRITTEN_MIB, _READ_MIB = 32, 96
_UNLIMITED = 1e9
_NAMES = [f"backend{number}" for number in range(5)]


def _measure(folder: Path, config: str, variables: dict[str, str], line: Line) -> dict[str, float]:
    system = Keylessfs(folder / "system", config, variables)
    write = w.rate(system, lambda path: w.write_large(path, _WRITTEN_MIB), durable=True)
    # The file to read would take a minute to go up the line.
    rate, line.up.rate = line.up.rate, _UNLIMITED
    with system.mounted() as path:
        w.write_large(path, _READ_MIB)
    line.up.rate = rate
    return {"write": write, "read": w.rate(system, w.read_large)}


def _s3(folder: Path, line: Line) -> dict[str, float]:
    with Server(folder / "server", _NAMES) as server:
        endpoint = f"http://127.0.0.1:{line.forward(server.port)}"
        config = "".join(server.config(name, endpoint=endpoint) for name in _NAMES)
        return _measure(folder, config, ENVIRONMENT, line)


def _sftp(folder: Path, line: Line) -> dict[str, float]:
    with Ssh(folder / "server") as server:
        command = json.dumps(server.command(Port=line.forward(server.port)))
        tables = (f'url = "sftp://{name}/{name}"\nssh_command = {command}' for name in _NAMES)
        return _measure(folder, "".join(f"[[backend]]\n{x}\n" for x in tables), {}, line)


def _rclone(folder: Path, line: Line) -> dict[str, float]:
    with WebDav(folder / "server") as server:
        port, file = line.forward(server.port), folder / "rclone.conf"
        file.write_text("".join(server.remote(name, port) for name in _NAMES))
        config = "".join(f'[[backend]]\nurl = "rclone:{name}:{name}"\n' for name in _NAMES)
        return _measure(folder, config, {"RCLONE_CONFIG": str(file)}, line)


def run(folder: Path, rounds: int) -> Rows:
    found = {}
    for kind, measure in (("s3", _s3), ("sftp", _sftp), ("rclone", _rclone)):
        speeds = []
        for number in range(rounds):
            with Line(_UP, _DOWN, _ROUND_TRIP) as line:
                speeds.append(measure(folder / f"{kind}{number}", line))
        found[kind] = medians(speeds)
    return [
        {
            "backend": kind,
            "write, MiB/s": speed["write"],
            "write, times S3": speed["write"] / found["s3"]["write"],
            "read, MiB/s": speed["read"],
            "read, times S3": speed["read"] / found["s3"]["read"],
        }
        for kind, speed in found.items()
    ]
