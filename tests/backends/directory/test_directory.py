import errno
import os
import shutil
import stat
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
import trio

from keylessfs.backends import BackendError, Full, Location, Missing, connect, create
from keylessfs.backends.directory import descriptor_cache
from tests.backends.conftest import listed


@pytest.fixture
def root(tmp_path):
    return tmp_path / "new" / "disk"


@pytest.fixture
async def backend(root):
    location = Location(str(root), "disk")
    create(location)
    backend = connect(location)
    await backend.prepare(["data", "commits"])
    yield backend
    backend.close()


@pytest.fixture(params=["with links", "without links"])
def either_way(request, monkeypatch):
    if request.param == "without links":
        monkeypatch.setattr(os, "link", failing(errno.EPERM))


def failing(number):
    def fail(*_, **__):
        raise OSError(number, os.strerror(number))

    return fail


def files(root):
    return sorted(str(path.relative_to(root)) for path in root.rglob("*") if not path.is_dir())


def open_under(root):
    targets = (os.path.realpath(link) for link in Path("/proc/self/fd").iterdir())
    return [target for target in targets if target.startswith(str(root))]


async def until(condition):
    with trio.fail_after(30):
        while not condition():
            await trio.sleep(0.01)


async def test_only_data_fans_out_and_all_is_private(backend, root, either_way):
    await backend.put("data/abc", b"x")
    await backend.put("commits/abc", b"x")
    assert files(root) == ["commits/abc", "data/a/abc"]
    for path in (root, *root.rglob("*")):
        assert stat.S_IMODE(path.stat().st_mode) == (0o700 if path.is_dir() else 0o600)


async def test_content_is_synced_before_its_name_and_names_before_the_answer(
    backend, root, monkeypatch, either_way
):
    synced = []
    target = root / "data/a/abc"

    def note(descriptor):
        status = os.fstat(descriptor)
        synced.append((status.st_ino, target.exists()))

    monkeypatch.setattr(os, "fsync", note)
    monkeypatch.setattr(os, "fdatasync", note)
    await backend.put("data/abc", b"x")
    assert (target.stat().st_ino, False) in synced
    assert ((root / "data").stat().st_ino, False) in synced
    assert synced[-1] == (target.parent.stat().st_ino, True)
    await backend.delete(["data/abc"])
    assert synced[-1] == (target.parent.stat().st_ino, False)


async def test_an_empty_mount_point_gets_no_writes(backend, root):
    await backend.put("data/a", b"x")
    shutil.rmtree(root)
    root.mkdir()
    for name in ("data/a", "commits/a"):
        with pytest.raises(BackendError, match="is its disk mounted") as caught:
            await backend.put(name, b"x")
        assert not isinstance(caught.value, Missing)
    for folder in ("data", "commits"):
        with pytest.raises(Missing):
            await listed(backend, folder)
    assert list(root.iterdir()) == []


@pytest.mark.parametrize("cause", ["does not exist", "is not a directory", "is not mounted"])
async def test_an_absent_disk_is_named_and_is_never_a_missing_object(backend, root, cause):
    await backend.put("data/a", b"x")
    if cause == "is not mounted":
        backend = connect(Location(str(root), "usb", mountpoint=True))
    else:
        shutil.rmtree(root)
    if cause == "is not a directory":
        root.touch()
    for call in (
        lambda: backend.prepare(["data"]),
        lambda: backend.put("data/a", b"x"),
        lambda: backend.get("data/a", 0, 1),
        lambda: backend.size("data/a"),
        lambda: backend.delete(["data/a"]),
        lambda: listed(backend, "data"),
        lambda: listed(backend, "commits"),
        backend.tidy,
    ):
        with pytest.raises(BackendError, match=f"{root} {cause}") as caught:
            await call()
        assert not isinstance(caught.value, Missing)


@pytest.mark.parametrize("kind", ["fifo", "directory", "symlink"])
async def test_an_impostor_is_no_object_and_a_put_replaces_it(backend, root, tmp_path, kind):
    outside = tmp_path / "outside"
    outside.write_bytes(b"private")
    plant = {"fifo": os.mkfifo, "directory": os.mkdir, "symlink": lambda p: p.symlink_to(outside)}
    plant[kind](root / "commits/a")
    with pytest.raises(Missing):
        await backend.get("commits/a", 0, 10)
    with pytest.raises(Missing):
        await backend.size("commits/a")
    assert await listed(backend, "commits") == []
    await backend.put("commits/a", b"share")
    assert await backend.get("commits/a", 0, 10) == b"share"
    assert outside.read_bytes() == b"private"


async def test_a_symlinked_folder_leads_no_write_or_delete_outside(backend, root, tmp_path):
    outside = tmp_path / "outside"
    outside.mkdir()
    (outside / "a").write_bytes(b"private")
    (root / "data/a").symlink_to(outside)
    (root / "inbox").symlink_to(outside)
    for name in ("data/a", "inbox/a"):
        with pytest.raises(BackendError):
            await backend.put(name, b"share")
        with pytest.raises(BackendError):
            await backend.delete([name])
    assert (outside / "a").read_bytes() == b"private"


async def test_foreign_files_are_neither_listed_nor_tidied(backend, root):
    await backend.put("data/abc", b"x")
    for name in ("data/.DS_Store", "data/abd", "data/a/abc (1)", "data/a/zzz", "data/a/.put-x"):
        (root / name).write_bytes(b"x")
    before = files(root)
    await backend.tidy()
    assert await listed(backend, "data") == ["data/abc"]
    assert files(root) == before


@pytest.mark.parametrize("number", [errno.ENOSPC, errno.EDQUOT])
@pytest.mark.parametrize("call", ["write", "fdatasync", "rename"])
async def test_a_full_disk_keeps_the_old_object_and_nothing_else(
    backend, root, monkeypatch, call, number
):
    await backend.put("commits/a", b"old")
    with monkeypatch.context() as patch, pytest.raises(Full):
        patch.setattr(os, call, failing(number))
        await backend.put("commits/a", b"new")
    assert files(root) == ["commits/a"]
    assert await backend.get("commits/a", 0, 9) == b"old"


async def test_tidy_spares_a_live_put_and_removes_it_once_its_process_is_dead(backend, root):
    await backend.put("data/a", b"old")
    script = f"""
import os, time, trio
from keylessfs.backends import Location, connect
os.rename = lambda *_, **__: (print(flush=True), time.sleep(300))
trio.run(connect(Location({str(root)!r}, "disk")).put, "data/a", b"new")
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as writer:
        try:
            writer.stdout.readline()
            await backend.tidy()
            assert len(files(root)) == 2
        finally:
            writer.kill()
    await backend.tidy()
    assert files(root) == ["data/a/a"]
    assert await backend.get("data/a", 0, 9) == b"old"


async def test_a_hung_disk_holds_few_threads_and_stalls_no_other(backend, root, monkeypatch):
    await backend.put("data/a", b"x")
    other = connect(Location(str(root), "other"))
    release, stuck = threading.Event(), []
    monkeypatch.setattr(os, "statvfs", lambda _: (stuck.append(1), release.wait(60), 1 / 0))

    async def give_up():
        with trio.move_on_after(0.05):
            await backend.space()

    try:
        for _ in range(4):
            async with trio.open_nursery() as nursery:
                for _ in range(30):
                    nursery.start_soon(give_up)
        assert await other.size("data/a") == 1
    finally:
        release.set()
    assert await backend.size("data/a") == 1
    assert 0 < len(stuck) <= 16


def test_a_hung_disk_does_not_keep_the_process_alive(tmp_path):
    script = f"""
import os, sys, time, trio
from keylessfs.backends import Location, connect
os.statvfs = lambda _: time.sleep(300)
async def main():
    with trio.move_on_after(0.1):
        await connect(Location({str(tmp_path)!r}, "disk")).space()
trio.run(main)
print("botocore" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", script], timeout=60) == b"False\n"


async def test_peek_serves_a_file_that_was_read_until_it_changes(backend, monkeypatch):
    # The filesystem under the test may have no RWF_NOWAIT.
    monkeypatch.setattr(os, "RWF_NOWAIT", 0)
    await backend.put("data/a", b"first")
    assert backend.peek("data/a", 0, 9) is None
    await backend.get("data/a", 0, 1)
    assert backend.peek("data/a", 1, 9) == b"irst"
    await backend.put("data/a", b"second")
    assert backend.peek("data/a", 0, 9) is None
    await backend.get("data/a", 0, 1)
    await backend.delete(["data/a"])
    assert backend.peek("data/a", 0, 9) is None


async def test_peek_stops_spinning_on_a_slow_disk(backend, monkeypatch):
    await backend.put("data/a", b"x")
    await backend.get("data/a", 0, 1)
    tries = []
    ticks = iter(range(10**9))
    monkeypatch.setattr(time, "perf_counter", lambda: next(ticks) * 10e-6)
    monkeypatch.setattr(os, "preadv", lambda *_: (tries.append(1), failing(errno.EAGAIN)()))
    assert [backend.peek("data/a", 0, 1) for _ in range(3000)] == [None] * 3000
    assert 3000 < len(tries) < 3 * 3000


async def test_open_files_are_bounded_and_closed_when_idle(backend, root, monkeypatch):
    monkeypatch.setattr(descriptor_cache, "_MOST_FILES", 3)
    monkeypatch.setattr(descriptor_cache, "_IDLE_SECONDS", 0.05)
    for number in range(10):
        await backend.put(f"data/{number}", b"x")
    for number in range(10):
        await backend.get(f"data/{number}", 0, 1)
    assert len(open_under(root)) <= 3
    await until(lambda: not open_under(root))


async def test_space_is_the_filesystems(backend, root):
    space = await backend.space()
    assert (space.total, space.device) == (shutil.disk_usage(root).total, root.stat().st_dev)


async def test_warmed_objects_can_be_peeked_at_without_a_first_get(backend, monkeypatch):
    monkeypatch.setattr(os, "RWF_NOWAIT", 0)
    names = [f"data/{letter}" for letter in "abc"]
    for name in names:
        await backend.put(name, name.encode())
    assert backend.peek(names[0], 0, 6) is None
    backend.warm(names)
    await until(lambda: all(backend.peek(name, 0, 6) == name.encode() for name in names))
