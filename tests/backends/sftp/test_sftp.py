"""The SFTP backend against OpenSSH's own server."""

import os
import random
import re
import signal
import time

import pytest
import trio

from keylessfs.backends import BackendError, Full, Location, Missing, Swapped, Witness, connect
from tests.backends.conftest import listed, ready
from tests.remotes.servers import children, is_running, openssh

CONTENT = random.Random(1).randbytes(300_000)


@pytest.fixture
def root(tmp_path):
    return tmp_path / "deep" / "vault"


@pytest.fixture
def on_server(tmp_path, root):
    opened = []

    def on_server(*flags, before="", url=f"sftp://nas{root}", **settings):
        command = openssh(tmp_path, *flags, before=before)
        opened.append(connect(Location(url, "nas", ssh_command=command, **settings)))
        return opened[-1]

    yield on_server
    for backend in opened:
        backend.close()


async def test_the_same_disk_works_as_a_directory(on_server, root):
    remote, local = await ready(on_server()), connect(Location(str(root), "disk"))
    await remote.put("data/abc", CONTENT)
    await local.put("data/xyz", b"local")
    assert await local.get("data/abc", 0, 1 << 20) == CONTENT
    assert await remote.get("data/xyz", 0, 9) == b"local"
    assert await listed(remote, "data") == await listed(local, "data") == ["data/abc", "data/xyz"]
    local.close()


async def test_a_tilde_is_the_directory_that_the_server_starts_in(on_server, tmp_path):
    backend = await ready(on_server("-d", str(tmp_path), url="sftp://nas/~/a b/c"))
    await backend.put("commits/a", b"1")
    assert (tmp_path / "a b/c/commits/a").read_bytes() == b"1"


async def test_a_put_syncs_the_file_then_renames_it_then_syncs_its_folder(on_server, tmp_path):
    backend = await ready(on_server("-e -l VERBOSE", before=f"exec 2>>{tmp_path}/log"))
    (tmp_path / "log").write_text("")
    await backend.put("commits/a", b"1")
    steps = re.findall(r'(fsync|posix-rename) .*/([^/"]+)"', (tmp_path / "log").read_text())
    assert [(step, name[:5]) for step, name in steps] == [
        ("fsync", ".put-"),
        ("posix-rename", "a"),
        ("fsync", "commi"),
    ]


async def test_a_server_without_the_extensions_works_and_is_warned_of(on_server):
    backend = await ready(on_server("-P fsync,posix-rename,statvfs"))
    await backend.put("data/a", CONTENT)
    await backend.put("data/a", b"new")
    assert await backend.get("data/a", 0, 9) == b"new"
    assert await backend.space() is None
    durability, atomicity = await backend.cautions()
    assert "no fsync" in durability and "atomically" in atomicity
    assert not await backend.keeps_deleted()


async def test_space_is_that_of_the_servers_disk(on_server, root):
    space = await (await ready(on_server())).space()
    assert space.total == os.statvfs(root).f_blocks * os.statvfs(root).f_frsize


async def test_a_refused_write_is_a_full_backend_and_spares_the_old_object(on_server, root):
    backend = await ready(on_server(before="trap '' XFSZ; ulimit -f 100"))
    await backend.put("commits/a", b"old")
    with pytest.raises(Full):
        await backend.put("commits/a", CONTENT)
    assert await backend.get("commits/a", 0, 9) == b"old"
    assert os.listdir(root / "commits") == ["a"]


async def test_a_disk_that_has_gone_is_neither_empty_nor_written_to(on_server, root):
    backend = await ready(on_server())
    root.rename(root.with_name("away"))
    with pytest.raises(BackendError, match="does not exist") as caught:
        await backend.get("data/a", 0, 1)
    assert not isinstance(caught.value, Missing)
    root.mkdir()
    with pytest.raises(BackendError, match="is its disk mounted"):
        await backend.put("data/a", b"1")
    assert not os.listdir(root)


async def test_a_put_leaves_nothing_on_another_disk(on_server, root):
    backend = await ready(on_server())
    with pytest.raises(Swapped):
        await backend.put_beside(Witness("commits/mark", b"mine"), "commits/a", CONTENT)
    await backend.prepare(["commits"])  # after the removal, on the same connection
    assert not os.listdir(root / "commits")


async def test_tidy_removes_only_temporary_files_that_are_old(on_server, root):
    backend = await ready(on_server())
    old, new, other = (root / "commits" / x for x in (f".put-{0:016}", f".put-{1:016}", "notes"))
    for path in (old, new, other):
        path.touch()
    for path in (old, other):
        os.utime(path, (time.time() - 7200,) * 2)
    await backend.tidy()
    assert set((root / "commits").iterdir()) == {new, other}


async def test_a_server_that_hangs_is_replaced_once_a_request_is_given_up(on_server):
    backend = await ready(on_server(timeout=0.2))
    (server,) = children(os.getpid(), "sftp-server")
    os.kill(server, signal.SIGSTOP)
    with trio.move_on_after(0.5):
        await backend.put("data/a", b"1")
    await backend.put("data/b", b"2")
    while is_running(server):
        await trio.sleep(0.02)


async def test_a_shell_that_prints_at_login_is_named(on_server):
    with pytest.raises(BackendError, match="prints nothing at login"):
        await on_server(before="echo Welcome to the NAS").create()
