"""Real commands on buckets behind a line that is slow, limited or down."""

import os
import pty
import random
import subprocess
import termios
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from tests.line import Line
from tests.real import COMMAND, LIMIT, store, wait_for
from tests.s3.server import Server

DATA = random.Random(0).randbytes(12 << 20)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("s3"), ["one", "two", "three"]) as server:
        yield server


@pytest.fixture
def line(scratch, server):
    with Line(100, 100, 0.002) as line:
        endpoint = f"http://127.0.0.1:{line.forward(server.port)}"
        tables = (
            server.config(bucket, scratch.folder.name, endpoint=endpoint, timeout=4, name=bucket)
            for bucket in server.buckets
        )
        scratch.config.write_text("".join(tables))
        scratch.run("init", scratch.config)
        yield line


def on_a_terminal(volume, *arguments):
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 120))
    command = [*COMMAND, *map(str, arguments)]
    shown = b""
    with subprocess.Popen(command, env=volume.environment, stderr=theirs) as process:
        os.close(theirs)
        with open(ours, "rb", buffering=0) as terminal, suppress(OSError):  # EIO is its end
            while more := terminal.read(4096):
                shown += more
    assert process.returncode == 0, shown
    return shown.decode()


def test_status_tells_of_a_wait_for_the_line_and_umount_force_ends_it(scratch, line):
    mount = scratch.start()
    store(mount.path / "before", b"safe")
    line.cut()
    with ThreadPoolExecutor(1) as thread:
        try:
            writing = thread.submit(store, mount.path / "file", DATA[: 2 << 20])
            wait_for(lambda: "must wait" in mount.log)
            names = "one", "two", "three"  # their timeouts run out one by one
            wait_for(lambda: all(f"{x} is set aside" in mount.log for x in names))
            status = scratch.json("status", scratch.config, expect=1)
            assert "writing must wait for one, two, three" in status["waiting"]
            assert status["to_upload"] >= 2 << 20
            assert not writing.done()
            assert "are lost" in scratch.run("umount", "--force", mount.path, expect=1).stderr
            assert isinstance(writing.exception(LIMIT), OSError)
        finally:
            mount.abort()
    line.restore()
    assert scratch.run("get", scratch.config, "before", "-").stdout == "safe"


def test_a_killed_put_goes_on_through_a_mount_and_progress_shows_bytes(scratch, line):
    (source := scratch.folder / "file").write_bytes(data := DATA + DATA[::-1] + DATA[1::2] * 2)
    mount = scratch.start()
    command = [*COMMAND, "put", scratch.config, source, "/"]
    rate, line.up.rate = line.up.rate, 1e6
    with subprocess.Popen(command, env=scratch.environment) as put:
        try:
            wait_for(lambda: any(x.stat().st_size > 10 << 20 for x in mount.path.iterdir()))
        finally:
            put.kill()
            line.up.rate = rate
    (draft,) = mount.path.iterdir()
    number = draft.stat().st_ino
    assert "storing" in on_a_terminal(scratch, "put", scratch.config, source, "/")
    assert os.listdir(mount.path) == ["file"]
    assert (mount.path / "file").stat().st_ino == number

    line.up.rate = 1e6
    (mount.path / "last").write_bytes(random.Random(1).randbytes(3 << 20))
    assert "B/s" in on_a_terminal(scratch, "umount", mount.path)
    assert scratch.run("get", scratch.config, "file", "-", text=False).stdout == data
