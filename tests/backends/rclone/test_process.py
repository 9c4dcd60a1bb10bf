"""The rclone that a backend runs for itself."""

import os
import signal
import sys
import tempfile
from pathlib import Path

import pytest
import trio

from keylessfs.backends import BackendError, Location, connect
from tests.backends.conftest import listed, ready
from tests.remotes.servers import children, is_running, script

MEMORY = "[cloud]\ntype = memory\n"


def own_rclone():
    running = children(os.getpid(), "rclone")
    (pid,) = (x for x in running if b"\0rcd\0" in Path(f"/proc/{x}/cmdline").read_bytes())
    return pid


@pytest.mark.parametrize(
    ("version", "message"),
    [(None, "rclone is not installed"), ("v1.60.1-DEV", r"is rclone v1\.60, and 1\.66 or later")],
)
async def test_a_missing_or_old_rclone_is_named(monkeypatch, tmp_path, version, message):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(sys, "executable", str(tmp_path / "python"))
    if version:
        script(tmp_path / "rclone", f"echo rclone {version}")
    with pytest.raises(BackendError, match=f"{message}.*rclone.org"):
        await connect(Location("rclone:cloud:vault", "cloud")).create()


async def test_an_unknown_remote_is_named(open_remote):
    with pytest.raises(BackendError, match="no remote called cloud; add it with `rclone config`"):
        await open_remote("[other]\ntype = memory\n", "vault").create()


async def test_its_socket_has_no_name_and_it_ends_with_the_backend(open_remote, monkeypatch):
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        monkeypatch.setattr(tempfile, "tempdir", folder)
        backend = await ready(open_remote(MEMORY, "bucket"))
        pid = own_rclone()
        assert f"unix://{folder}/" in Path(f"/proc/{pid}/cmdline").read_text()
        assert not os.listdir(folder)
    backend.close()
    while is_running(pid):
        await trio.sleep(0.02)


async def test_variables_for_the_users_own_copies_skip_and_hide_nothing(open_remote, monkeypatch):
    for name, value in {"DRY_RUN": "true", "EXCLUDE": "*", "IGNORE_EXISTING": "true"}.items():
        monkeypatch.setenv(f"RCLONE_{name}", value)
    backend = await ready(open_remote(MEMORY, "bucket"))
    for content in (b"old", b"new"):
        await backend.put("data/a", content)
    assert await listed(backend, "data") == ["data/a"]
    assert await backend.get("data/a", 0, 9) == b"new"


async def test_one_that_hangs_is_replaced_once_a_request_is_given_up(open_remote, tmp_path):
    backend = await ready(open_remote("[cloud]\ntype = local\n", tmp_path, timeout=0.2))
    await backend.put("commits/a", b"1")
    await trio.sleep(0.3)  # for the count of what was sent to settle
    os.kill(own_rclone(), signal.SIGSTOP)
    with trio.move_on_after(0.5):
        await backend.size("commits/a")
    assert await backend.size("commits/a") == 1


async def test_a_listing_shows_at_once_what_another_machine_did(open_remote, tmp_path):
    backend = await ready(open_remote("[cloud]\ntype = local\n", tmp_path))
    await backend.put("commits/a", b"1")
    assert await listed(backend, "commits") == ["commits/a"]
    (tmp_path / "commits/a").rename(tmp_path / "commits/b")
    assert await listed(backend, "commits") == ["commits/b"]


async def test_nothing_is_written_to_the_mount_point_of_a_disk_that_has_gone(open_remote, tmp_path):
    backend = open_remote("[cloud]\ntype = local\n", tmp_path)
    with pytest.raises(BackendError, match="is its disk mounted"):
        await backend.put("data/a", b"1")
    assert not os.listdir(tmp_path)
