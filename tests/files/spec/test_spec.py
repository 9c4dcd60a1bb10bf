import os
import pickle
import random
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor, wait
from tempfile import TemporaryDirectory

import fsspec
import pytest
import trio
from fsspec.tests import abstract

import keylessfs
from keylessfs.config import load
from keylessfs.files.mounted import MountedFolder
from keylessfs.files.opening import store_of
from keylessfs.files.spec import handles, sessions
from keylessfs.files.stored import StoredFolder
from keylessfs.store.parcels import list_folder
from keylessfs.volume.lease import is_released
from tests.real import LIMIT, Volume, wait_for

LARGE = random.Random(4).randbytes(300_000)


@pytest.fixture(scope="module")
def shared():
    """In memory if possible: the suite commits thousands of times."""
    with TemporaryDirectory(dir="/dev/shm" if os.access("/dev/shm", os.W_OK) else None) as folder:
        yield Volume(folder).init(backends=3)
        wait_for(lambda: writer_of(Volume(folder)) is None)


class Fixtures(abstract.AbstractFixtures):
    @pytest.fixture
    def fs(self, shared):
        return fsspec.filesystem("keyless", config=shared.config)

    @pytest.fixture
    def fs_path(self):
        return "/suite"


class TestCopy(abstract.AbstractCopyTests, Fixtures):
    pass


class TestGet(abstract.AbstractGetTests, Fixtures):
    pass


class TestPut(abstract.AbstractPutTests, Fixtures):
    pass


class TestOpen(abstract.AbstractOpenTests, Fixtures):
    pass


class TestPipe(abstract.AbstractPipeTests, Fixtures):
    pass


@pytest.fixture
def fs(volume):
    return fsspec.filesystem("keyless", config=volume.config)


def python(volume, code):
    start = "import fsspec, os; fs = fsspec.filesystem('keyless', config='volume.toml')\n"
    command = [sys.executable, "-c", start + code]
    subprocess.run(command, cwd=volume.folder, env=volume.environment, timeout=LIMIT, check=True)


def writer_of(volume):
    """Who holds the lease, whether or not that process is alive."""

    async def look():
        async with store_of(load(volume.config)) as (store, _):
            leases = (await list_folder(store.roster, "leases", len(store.roster.conns))).objects
            return max(leases) if leases and not is_released(max(leases)) else None

    return trio.run(look)


def stored(volume):
    return {path for backend in volume.backends for path in backend.rglob("*")}


def test_what_was_closed_survives_sudden_death_and_exit_frees_the_lease(volume, fs):
    python(volume, "fs.pipe('a', b'1'); fs.mkdir('d'); os._exit(0)")
    assert fs.cat("a") == b"1" and fs.isdir("d")
    python(volume, "fs.pipe('a', b'2')")
    assert writer_of(volume) is None and fs.cat("a") == b"2"
    python(volume, "f = fs.open('a', 'wb', block_size=10); f.write(bytes(99))")
    assert writer_of(volume) is None and fs.cat(fs.find("/")) == {"/a": b"2"}


@pytest.mark.parametrize(
    ("program", "outcome"),
    [
        ("f = fs.open('a', 'wb'); f.write(b'part')", b"old"),
        ("def job(): f = fs.open('a', 'wb'); f.write(b'part'); raise SystemExit\njob()", b"old"),
        ("fs.open('a', 'wb').write(b'whole')", b"whole"),
    ],
)
def test_an_unclosed_file_is_stored_only_if_the_program_runs_on(volume, fs, program, outcome):
    fs.pipe("a", b"old")
    python(volume, program)
    assert fs.cat("a") == outcome


def test_the_lease_goes_soon_after_writing_and_reading_stores_nothing(volume, fs):
    fs.pipe("keyless://d/f", LARGE)
    wait_for(lambda: writer_of(volume) is None)
    volume.run("put", volume.config, "-", "g", input="other")
    before = stored(volume)
    assert fs.cat_file("d/f", 5, -7) == LARGE[5:-7] and fs.find("/") == ["/d/f", "/g"]
    with fsspec.open("keyless://g", "rt", config=volume.config) as file:
        assert file.read() == "other"
    assert stored(volume) == before


def test_a_file_is_replaced_only_by_a_whole_one(fs):
    fs.pipe("f", b"old")
    with pytest.raises(ZeroDivisionError), fs.open("f", "wb", block_size=1000) as file:
        file.write(LARGE)
        assert fs.cat("f") == b"old"
        raise ZeroDivisionError
    with pytest.raises(ZeroDivisionError), fs.transaction:
        fs.pipe("f", b"undone")
        raise ZeroDivisionError
    assert fs.cat("*") == {"/f": b"old"} and fs.ls("/", detail=False) == ["/f"]
    with fs.transaction:
        with fs.open("f", "ab") as file:
            file.write(b" and new")
        assert fs.cat("f") == b"old"
    assert fs.cat("f") == b"old and new"
    late = fs.open("g", "xb")
    fs.pipe("g", b"first")
    with pytest.raises(FileExistsError):
        late.close()
    assert fs.cat("g") == b"first" and fs.ls("/", detail=False) == ["/f", "/g"]


def test_moving_and_removing(fs):
    fs.pipe({"d/e/f": b"1", "d/g": b"2", "h": b"3"})
    number = fs.info("d/g")["ino"]
    fs.mv("d", "new/d")
    fs.mv("h", "new")
    assert fs.info("new/d/g")["ino"] == number
    fs.mv("new/d/*", "new/")
    fs.mv("new/[gh]", "new/")
    assert fs.cat(fs.find("/")) == {"/new/d/e/f": b"1", "/new/g": b"2", "/new/h": b"3"}
    with pytest.raises(IsADirectoryError, match="/new"):
        fs.rm("new")
    with pytest.raises(OSError, match="not empty"):
        fs.rmdir("new")
    fs.rm("new", recursive=True)
    assert fs.ls("/") == []


def test_moving_several_paths_loses_none(fs):
    contents = {"/a/x": b"1", "/b/x": b"2", "/d/f": b"3"}
    fs.pipe(contents)
    with pytest.raises(FileExistsError, match="/to/x"):
        fs.mv(["a/x", "b/x"], "to/")
    with pytest.raises(FileExistsError, match="/b/x"):
        fs.mv(["a/x", "b/x"], ["b/x", "a/x"])
    with pytest.raises(ValueError, match="2 sources"):
        fs.mv(["a/x", "b/x"], ["only"])
    assert fs.cat(fs.find("/")) == contents
    fs.mv(["d"], ["e"], recursive=True)
    with pytest.raises(ZeroDivisionError), fs.transaction:
        fs.mv("[ab]", "to/", recursive=True)
        raise ZeroDivisionError
    assert fs.cat(fs.find("/")) == {"/to/a/x": b"1", "/to/b/x": b"2", "/e/f": b"3"}
    assert fs.ls("/", detail=False) == ["/e", "/to"]


def test_moving_and_removing_take_a_symlink_and_not_what_it_leads_to(fs, files, tmp_path):
    (tmp_path / "link").symlink_to("../kept")
    fs.pipe({"kept/f": b"1", "a/g": b"2"})
    files.put(tmp_path / "link", "a/link")
    fs.mv("a/*", "b/", recursive=True)
    assert fs.info("b/link")["islink"] and fs.ls("a") == []
    fs.mv("b/g", "b/link/")
    fs.rm("b/link", recursive=True, maxdepth=1)
    assert fs.cat(fs.find("/")) == {"/kept/f": b"1", "/kept/g": b"2"}


def test_removing_takes_no_more_than_was_named(fs):
    fs.pipe({"a[1]": b"", "a1": b""})
    fs.rm("a[1]")
    with pytest.raises(FileNotFoundError):
        fs.rm("", recursive=True)
    assert fs.find("/") == ["/a1"]


def test_a_failed_download_leaves_the_local_file(fs, tmp_path, monkeypatch):
    def failing(*_):
        raise keylessfs.Error("lost")

    fs.pipe("f", LARGE)
    (local := tmp_path / "local/f").parent.mkdir()
    local.write_bytes(b"good")
    local.chmod(0o600)
    with monkeypatch.context() as patch, pytest.raises(keylessfs.Error):
        patch.setattr(handles.ReadFile, "_fetch_range", failing)
        fs.get("f", str(local))
    assert local.read_bytes() == b"good" and os.listdir(local.parent) == ["f"]
    fs.get("f", str(local))
    assert local.read_bytes() == LARGE and local.stat().st_mode & 0o777 == 0o600


def test_an_append_is_kept_or_refused(volume, fs):
    def append(number):
        with fs.open("log", "ab") as file:
            file.write(bytes([number]))

    fs.pipe("log", LARGE)
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(append, range(16)))
    assert sorted(fs.cat("log")[len(LARGE) :]) == list(range(16))
    slow = fs.open("log", "ab", block_size=1)
    slow.write(b"slow")
    append(99)
    with pytest.raises(OSError, match="changed"):
        slow.close()
    wait_for(lambda: writer_of(volume) is None)
    assert fs.cat("log")[-1] == 99 and fs.ls("/", detail=False) == ["/log"]


APPENDING = """
import contextlib
with open("acknowledged", "a", buffering=1) as acknowledged:
    for number in range(60):
        line = f"{os.getpid()}-{number}\\n"
        with contextlib.suppress(OSError):
            with fs.open("log", "ab") as file:
                file.write(line.encode())
            acknowledged.write(line)
"""


def test_appends_of_several_processes_through_a_mount_are_kept_or_refused(volume):
    with volume.mounted() as mount, ThreadPoolExecutor() as pool:
        list(pool.map(python, [volume] * 3, [APPENDING] * 3))
        acknowledged = (volume.folder / "acknowledged").read_text().split()
        assert len(acknowledged) >= 60
        assert sorted((mount / "log").read_text().split()) == sorted(acknowledged)


@pytest.mark.parametrize(
    ("change", "left"),
    [
        ("fs.pipe('log', b'new')", b"new"),
        ("fs.mv('other', 'log')", b"new"),
        ("fs.mv('log', 'other')", None),
        ("fs.rm('log')", None),
        (os.link, b"new"),
        (lambda _, name: os.symlink("first", name), b"new"),
    ],
    ids=["write", "move", "move away", "delete", "put of a hard link", "put of a symlink"],
)
def test_an_append_through_a_mount_does_not_undo_what_overtakes_it(
    volume, fs, monkeypatch, change, left
):
    def overtake():
        if isinstance(change, str):
            return python(volume, change)
        sources = volume.folder / "first", volume.folder / "log"
        sources[0].write_bytes(b"new")
        change(*sources)
        return volume.run("put", volume.config, *sources, "/")

    async def overtaken(folder, name):
        found = await xattrs(folder, name)
        others.append(pool.submit(overtake))
        wait(others, 4)
        return found

    others, xattrs = [], MountedFolder.xattrs
    with volume.mounted() as mount, ThreadPoolExecutor() as pool:
        fs.pipe({"log": b"old", "other": b"new"})
        monkeypatch.setattr(MountedFolder, "xattrs", overtaken)
        with fs.open("log", "ab") as file:
            file.write(b"er")
        others[0].result()
        log = mount / "log"
        assert (log.read_bytes() if log.exists() else None) == left


@pytest.mark.parametrize(
    "change",
    [lambda fs: fs.pipe("log", b"new"), lambda fs: fs.mv("other", "log")],
    ids=["write", "move"],
)
def test_an_append_does_not_undo_a_thread_that_overtakes_it(fs, monkeypatch, change):
    async def fetched_slowly(folder, name):
        if not others:
            others.append(pool.submit(change, fs))
            await trio.to_thread.run_sync(wait, others, 2)
        return await xattrs(folder, name)

    others, xattrs = [], StoredFolder.xattrs
    fs.pipe({"log": b"old", "other": b"new"})
    monkeypatch.setattr(StoredFolder, "xattrs", fetched_slowly)
    with ThreadPoolExecutor() as pool, fs.open("log", "ab") as file:
        file.write(b"er")
    others[0].result()
    assert fs.cat("log") == b"new"


def test_an_interrupted_write_frees_the_lease(volume, fs, monkeypatch):
    def interrupted(*arguments):
        monkeypatch.setattr(sessions, "call", call)
        call(*arguments)
        raise KeyboardInterrupt

    call = sessions.call
    with pytest.raises(KeyboardInterrupt), fs.open("f", "wb", block_size=1) as file:
        monkeypatch.setattr(sessions, "call", interrupted)
        file.write(b"part")
    wait_for(lambda: writer_of(volume) is None)
    assert fs.ls("/") == []


def test_threads_processes_and_pickles_share_a_volume(volume, fs, monkeypatch):
    def work(number):
        fs.pipe(f"t/{number}", LARGE[number:])
        return fs.cat(f"t/{number}") == LARGE[number:]

    code = "[fs.pipe(f'p/{os.getpid()}-{i}', b'') for i in range(3)]"
    with ThreadPoolExecutor(8) as pool:
        others = [pool.submit(python, volume, code) for _ in range(2)]
        assert all(pool.map(work, range(16)))
        assert [each.result() for each in others] == [None, None]
    assert len(fs.ls("p")) == 6
    python(
        volume,
        "import multiprocessing as m; fs.ls('/')\n"
        "p = m.get_context('fork').Process(target=fs.pipe, args=['forked', b'x'])\n"
        "p.start(); p.join(); assert fs.cat('forked') == b'x'",
    )
    assert writer_of(volume) is None
    monkeypatch.chdir(volume.folder)
    pickled = pickle.dumps(fsspec.filesystem("keyless", config="volume.toml").open("t/0"))
    monkeypatch.chdir("/")
    assert pickle.loads(pickled).read() == LARGE


def test_it_works_beside_a_mount_and_follows_symlinks_only_inside(volume, fs, tmp_path):
    assert not fs.exists("d")
    with volume.mounted() as mount:
        fs.pipe("d/f", b"1")
        assert (mount / "d/f").read_bytes() == b"1"
        (mount / "d/f").write_bytes(b"22")
        os.chmod(mount / "d/f", 0o600)
        (mount / "e").mkdir()
        for name, target in {"e/f": "../d/f", "e/d": "../d", "e/out": volume.config}.items():
            (mount / name).symlink_to(target)
        assert fs.cat("e/f") == fs.cat("e/d/f") == b"22" and fs.size("e/f") == 2
        with pytest.raises(FileNotFoundError):
            fs.pipe("e/out", b"escaped")
        fs.pipe("e/f", b"333")
        fs.rm("e/d", recursive=True)
        fs.rm("e", recursive=True)
        assert os.listdir(mount) == ["d"] and (mount / "d/f").stat().st_mode & 0o777 == 0o600
        volume.run("snapshot", "create", volume.config, "then")
    fs.pipe("d/f", b"4")
    then = fsspec.filesystem("keyless", config=volume.config, snapshot="then")
    assert then.cat("d/f") == b"333"
    with pytest.raises(OSError, match="snapshot"):
        then.touch("x")


def test_an_unreachable_volume_does_not_pass_for_an_empty_one(volume, fs):
    for backend in volume.backends[:3]:
        backend.rename(f"{backend}-away")
    for question in (fs.exists, fs.isdir, fs.isfile, fs.find):
        with pytest.raises(keylessfs.Error):
            question("x")


def test_moves_that_collide_under_other_names_are_refused(fs):
    files = {"/a": b"a", "/d/c": b"c", "/e/f": b"f"}
    fs.pipe(files)
    with pytest.raises(FileExistsError):
        fs.mv(["/a", "/d/c"], ["/e/../d/c", "/old"])
    assert fs.cat(fs.find("/")) == files
