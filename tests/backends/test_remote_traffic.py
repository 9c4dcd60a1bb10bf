"""SFTP and rclone count the bytes that have crossed the line, while their requests are running."""

import random

import pytest
import trio

from keylessfs.backends import connect
from tests.backends.conftest import ready
from tests.line import Line

CONTENT = random.Random(1).randbytes(2_000_000)
# What the line's own buffers take in before it is counted there, and what it then carries unseen.
SLACK = 200_000


@pytest.fixture
def line():
    with Line(up=16, down=16, round_trip=0.005) as line:
        yield line


@pytest.fixture(params=["sftp", "rclone"])
def remote(request, line, fresh, tmp_path, open_remote):
    if request.param == "sftp":
        ssh = request.getfixturevalue("ssh")
        return connect(ssh.location(fresh, tmp_path, Port=line.forward(ssh.port)))
    webdav = request.getfixturevalue("webdav")
    return open_remote(webdav.remote("cloud", line.forward(webdav.port)), fresh)


async def test_the_counts_follow_the_line(remote, line):
    traffic = (await ready(remote)).traffic

    async def held_up(direction, count, request, *arguments):
        async with trio.open_nursery() as nursery:
            before, direction.bytes = count(), 0
            nursery.start_soon(request, *arguments)
            while direction.bytes < len(CONTENT) // 4:
                await trio.sleep(0.002)
            line.cut()
            with trio.fail_after(20):
                while count() - before < direction.bytes - SLACK:
                    await trio.sleep(0.02)
            await trio.sleep(0.3)
            assert count() - before < direction.bytes + SLACK
            line.restore(reset=False)
        with trio.fail_after(20):
            while count() - before < len(CONTENT):
                await trio.sleep(0.02)

    await held_up(line.up, lambda: traffic.sent, remote.put, "data/a", CONTENT)
    await held_up(line.down, lambda: traffic.received, remote.get, "data/a", 0, len(CONTENT))
