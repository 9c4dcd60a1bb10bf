"""Two shared mounts, as real programs use them."""

import errno
import fcntl
import mmap
import os
import signal
import socket
import sqlite3
import stat
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, nullcontext, suppress

import pytest
import trio

from keylessfs.files.copying import drafting
from keylessfs.files.folder import Entry
from keylessfs.files.local import LocalFolder
from tests.real import LIMIT, Volume, store, wait_for


@pytest.fixture(scope="module")
def volume(tmp_path_factory):
    volume = Volume(tmp_path_factory.mktemp("shared")).init(backends=3)
    volume.set(poll_interval=0.5, commit_interval=1)
    yield volume
    volume.close()


@pytest.fixture(scope="module")
def mounts(volume):
    by_key = volume.folder / "shared.toml"
    by_key.write_text(f"{volume.config.read_text()}shared = true\n")
    one = volume.start("--shared", at="one")
    volume.environment["XDG_STATE_HOME"] = str(volume.folder / "another machine")
    other = volume.start(config=by_key, at="other")
    yield one, other
    for mount in one, other:
        volume.stop(mount)
        assert "bug in" not in mount.log
    volume.run("fsck", volume.config)


@pytest.fixture
def places(mounts, request):
    """One new directory, on each machine."""
    places = [mount.path / request.node.name for mount in mounts]
    places[0].mkdir()
    wait_for(places[1].exists)
    return places


def on_both(work, places):
    with ThreadPoolExecutor() as pool:
        return list(pool.map(work, "ab", places))


def test_each_name_is_made_once(places):
    (places[0] / "origin").touch()
    wait_for((places[1] / "origin").exists)

    def race(_, place):
        won = []
        makers = [lambda x: x.open("x").close(), os.mkdir, lambda x: os.link(place / "origin", x)]
        for number in range(30):
            with suppress(FileExistsError):
                makers[number % 3](place / str(number))
                won.append(number)
        return won

    first, second = on_both(race, places)
    assert sorted(first + second) == list(range(30))


def test_appends_never_overwrite_each_other(places):
    def log(name, place):
        for number in range(20):
            # With no seek, so that the kernel goes by the size that it remembers.
            descriptor = os.open(place / "log", os.O_WRONLY | os.O_CREAT | os.O_APPEND)
            os.write(descriptor, f"{name}{number}\n".encode())
            os.close(descriptor)

    on_both(log, places)
    for name, place in zip("cdef", places * 2, strict=True):
        log(name, place)
    lines = sorted(f"{name}{number}" for name in "abcdef" for number in range(20))
    for place in places:
        wait_for(lambda: sorted((place / "log").read_text().split()) == lines)  # noqa: B023


def test_appends_beside_a_reader_never_overwrite_each_other(places):
    store(places[0] / "log", b"")
    (places[1] / "anything").touch()

    def log(name, place):
        with open(place / "log", "rb", buffering=0) as held, ThreadPoolExecutor() as pool:
            appending, seen = pool.submit(append, name, held.fileno()), b""
            while not appending.done():
                before, seen = seen, os.pread(held.fileno(), 4096, 0)
                assert seen.startswith(before) and b"\0" not in seen
                time.sleep(0.002)
            appending.result()

    def append(name, held):
        for number in range(40):
            # As /dev/stdout is opened: with no lookup, which would tell the kernel the size.
            descriptor = os.open(f"/proc/self/fd/{held}", os.O_WRONLY | os.O_APPEND)
            os.write(descriptor, f"{name}{number}\n".encode())
            os.close(descriptor)
            time.sleep(0.1)

    on_both(log, places)
    (places[0] / "anything").touch()
    lines = sorted(f"{name}{number}" for name in "ab" for number in range(40))
    assert sorted((places[0] / "log").read_text().split()) == lines


def test_an_append_that_waited_for_the_file_goes_to_its_end(places):
    def append():
        descriptor = os.open(places[1] / "log", os.O_WRONLY | os.O_CREAT | os.O_APPEND)
        os.write(descriptor, b"last")
        os.close(descriptor)

    with ThreadPoolExecutor() as pool, open(places[0] / "log", "wb", buffering=0) as file:
        waiting = pool.submit(append)
        with pytest.raises(TimeoutError):
            waiting.result(2)
        file.write(b"first, ")
    waiting.result()
    assert (places[1] / "log").read_bytes() == b"first, last"


@pytest.mark.parametrize(
    ("way", "names", "before", "after"),
    [("open", "ab", 0, 5000), ("fcntl", "a", 0, 5000), ("open", "ab", 50_000, 1)],
)
def test_appends_that_waited_for_a_new_file_follow_its_last_line(places, way, names, before, after):
    def append(name):
        flags = os.O_WRONLY | os.O_CREAT | (os.O_APPEND if way == "open" else 0)
        log = os.open(places[1] / "log", flags)  # with no fstat, which would tell the size
        try:
            fcntl.fcntl(log, fcntl.F_SETFL, os.O_APPEND)
            for number in range(300):
                os.write(log, f"{name}{number}\n".encode())
        finally:
            os.close(log)

    (places[1] / "anything").touch()
    with ThreadPoolExecutor() as pool, open(places[0] / "log", "ab", buffering=0) as file:
        file.write(b"old\n" * before)
        waiting = []
        for name in names:  # the first has not seen the name yet, and the second has
            waiting.append(pool.submit(append, name))
            time.sleep(1)
        file.truncate(0)
        file.write(b"first\n" * after)
        os.fsync(file.fileno())
    for each in waiting:
        each.result()
    (places[0] / "anything").touch()
    lines = (places[0] / "log").read_text().split()
    assert lines[:after] == ["first"] * after
    assert sorted(lines[after:]) == sorted(f"{x}{number}" for x in names for number in range(300))


def test_an_append_that_waited_can_go_on_to_write_in_place(places):
    def append_and_mark():
        log = os.open(places[1] / "log", os.O_WRONLY | os.O_CREAT | os.O_APPEND)
        try:
            os.write(log, b", last")
            fcntl.fcntl(log, fcntl.F_SETFL, 0)
            os.pwrite(log, b"F", 0)
            os.fsync(log)
        finally:
            os.close(log)

    (places[1] / "anything").touch()
    with ThreadPoolExecutor() as pool, open(places[0] / "log", "wb", buffering=0) as file:
        waiting = pool.submit(append_and_mark)
        time.sleep(1)
        file.write(b"first")
        file.close()
        waiting.result()
    assert (places[1] / "log").read_bytes() == b"First, last"


def test_an_open_that_waited_leaves_what_was_written_to_a_mapping(places):
    def count(name, mappings):
        descriptor = os.open(places[1] / name, os.O_RDWR | os.O_CREAT)
        stack.callback(os.close, descriptor)
        with counting:
            if not mappings:
                mappings.append(stack.enter_context(mmap.mmap(descriptor, 0)))
            mappings[0][-1] += 1

    counting = threading.Lock()
    for name, seconds in ("a", 3.3), ("b", 3.7):  # in one, the open that waited comes second
        mappings = []
        (places[1] / "anything").touch()
        with ExitStack() as stack, ThreadPoolExecutor() as pool:
            with open(places[0] / name, "wb", buffering=0) as file:
                file.write(bytes(100))
                waiting = pool.submit(count, name, mappings)
                time.sleep(seconds)
            count(name, mappings)
            (places[0] / "anything").touch()
            waiting.result()
            mappings[0].flush()
        (places[0] / "anything").touch()
        assert (places[0] / name).read_bytes()[-1] == 2


def test_no_stale_page_or_name_is_left(places):
    here, there = places
    store(here / "file", b"a" * 10_000)
    store(here / "doomed", b"")
    wait_for((there / "doomed").exists)
    with open(there / "file", "rb", buffering=0) as held:
        assert held.read() == b"a" * 10_000 and not (there / "new").exists()
        with open(here / "file", "r+b") as file:
            file.write(b"b" * 10_000)
        (here / "doomed").rename(here / "new")
        (there / "anything").touch()  # which takes a turn, and so needs no wait
        assert os.pread(held.fileno(), 20_000, 0) == b"b" * 10_000
        assert sorted(os.listdir(there)) == ["anything", "file", "new"]
        assert (there / "new").exists() and not (there / "doomed").exists()


def test_the_first_read_after_a_change_that_kept_the_mtime_is_new(places):
    here, there = places
    store(here / "file", b"a" * 10_000)
    (there / "anything").touch()
    with open(there / "file", "rb", buffering=0) as held:
        assert held.read() == b"a" * 10_000
        for letter in b"b", b"c":
            with open(here / "file", "r+b", buffering=0) as file:
                old = os.fstat(file.fileno())
                file.write(letter * 10_000)
                os.utime(file.fileno(), ns=(old.st_atime_ns, old.st_mtime_ns))
                os.fsync(file.fileno())
            time.sleep(1)
            assert os.pread(held.fileno(), 20_000, 0) == letter * 10_000


def test_the_first_read_of_a_file_that_has_grown_goes_to_its_end(places):
    here, there = places
    store(here / "file", b"a" * 5000)
    for number in range(3000):  # so that the reader must fetch nodes before it can answer
        (here / str(number)).symlink_to("x" * 200)
    (there / "anything").touch()
    with open(there / "file", "rb", buffering=0) as held:
        for size in range(6000, 9000, 1000):
            with open(here / "file", "r+b", buffering=0) as file:
                file.write(data := os.urandom(size))
                for number in range(2500):
                    os.utime(here / str(number), follow_symlinks=False)
                os.fsync(file.fileno())
            time.sleep(1)
            assert os.pread(held.fileno(), 20_000, 0) == data


def test_mapped_pages_follow_once_the_mount_is_asked_something(places):
    here, there = places
    store(here / "file", b"a" * 5000)
    (there / "anything").touch()
    with (
        open(there / "file", "rb") as held,
        mmap.mmap(held.fileno(), 0, prot=mmap.PROT_READ) as map,
    ):
        assert map[:1] == b"a"
        with open(here / "file", "r+b") as file:
            file.write(b"b" * 5000)
        wait_for(lambda: there.exists() and map[:1] == b"b")
        store(here / "file", b"c" * 9000)
        wait_for(lambda: os.fstat(held.fileno()).st_size == 9000)
        assert map[:1] == b"c"
        assert held.read() == b"c" * 9000


CHANGES = {
    "truncate": lambda path: os.truncate(path, 0),
    "open": lambda path: os.close(os.open(path, os.O_RDONLY | os.O_TRUNC)),
    "chmod": lambda path: os.chmod(path, 0o600),
    "utime": lambda path: os.utime(path, (0, 0)),
    "setxattr": lambda path: os.setxattr(path, "user.mark", b""),
}


@pytest.mark.parametrize(
    ("change", "held"),
    [
        *((change, held) for change in ("truncate", "open") for held in (None, "rb", "ab")),
        *((change, None) for change in ("chmod", "utime", "setxattr")),
        ("chmod", "rb"),
        ("setxattr", "ab"),
    ],
)
def test_a_change_by_path_spares_the_file_that_had_that_name(places, change, held):
    here, there = places
    store(there / "log", b"rotated")
    (here / "anything").touch()
    before = os.stat(here / "log")
    with open(there / "log", held) if held else nullcontext():
        (here / "anything").touch()
        assert (there / "log").exists()  # which it believes for a poll interval
        (here / "log").rename(here / "log.1")
        (here / "log").touch()
        CHANGES[change](there / "log")
    after = os.stat(there / "log.1")
    assert (there / "log.1").read_bytes() == b"rotated" and not os.listxattr(there / "log.1")
    assert (after.st_mode, after.st_mtime_ns) == (before.st_mode, before.st_mtime_ns)


def rotate(place):
    (place / "anything").touch()
    (place / "log").rename(place / "log.1")
    (place / "log").write_bytes(b"fresh")


def test_a_call_that_failed_does_not_let_the_next_one_go_by_an_old_name(places):
    here, there = places
    store(there / "log", b"rotated")
    store(there / "lock", b"")
    (here / "anything").touch()
    (here / "lock").unlink()
    with pytest.raises(FileNotFoundError):
        (there / "lock").unlink()
    (here / "anything").touch()
    assert (there / "log").exists()  # which it believes for a poll interval
    rotate(here)
    os.truncate(there / "log", 0)
    assert (there / "log.1").read_bytes() == b"rotated"


def test_a_look_at_the_new_name_does_not_let_a_change_go_by_the_old_one(places):
    here, there = places
    store(there / "log", b"rotated")
    watch = "import os, sys\nprint(flush=True)\nwhile True: os.path.exists(sys.argv[1])"
    command = [sys.executable, "-c", watch, there / "log.1"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as watcher:
        try:
            watcher.stdout.readline()
            for _ in range(3):
                rotate(here)
                before = (here / "log.1").read_bytes()
                (there / "log").write_bytes(b"new")
                assert (there / "log.1").read_bytes() == before
                (there / "log").write_bytes(b"rotated")
        finally:
            watcher.kill()


def test_a_pipe_is_made_in_the_directory_that_has_that_name_now(places):
    here, there = places
    (there / "run").mkdir()
    (here / "anything").touch()
    (here / "run").rename(here / "old")
    (here / "run").mkdir()
    os.mkfifo(there / "run/pipe")
    assert os.listdir(there / "run") == ["pipe"]


def test_a_socket_can_be_bound_between_turns(places, monkeypatch):
    monkeypatch.chdir(places[1])
    (places[0] / "anything").touch()
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind("socket")
    assert (places[1] / "socket").is_socket()


@pytest.mark.parametrize("make", [os.mkdir, os.mkfifo, os.mknod])
def test_a_change_by_descriptor_follows_a_file_that_is_renamed(places, make):
    here, there = places
    make(there / "old")
    descriptor = os.open(there / "old", os.O_RDONLY | os.O_NONBLOCK)
    try:
        wait_for((here / "old").exists)
        (here / "old").rename(here / "new")
        os.fchmod(descriptor, 0o750)
    finally:
        os.close(descriptor)
    assert (there / "new").stat().st_mode & 0o777 == 0o750


def test_a_temporary_file_outlasts_the_others_turns(places):
    with open(places[0] / "scratch", "w+b", buffering=0) as file:
        os.unlink(file.name)
        for count in range(2):
            (places[1] / str(count)).touch()
            assert os.fstat(file.fileno()).st_size == count
            file.write(b"x")
        assert os.pread(file.fileno(), 10, 0) == b"xx"


@pytest.mark.parametrize("journal", ["delete", "wal"])
def test_sqlite_loses_no_update(places, journal):
    with closing(sqlite3.connect(places[0] / "db")) as db:
        db.executescript(
            f"PRAGMA journal_mode={journal}; CREATE TABLE t(n); INSERT INTO t VALUES(0)"
        )

    def count(_, place):
        for _ in range(5):
            with closing(sqlite3.connect(place / "db")) as db, db:
                db.execute("UPDATE t SET n = n + 1")

    on_both(count, places)
    with closing(sqlite3.connect(places[1] / "db")) as db:
        assert db.execute("SELECT n FROM t").fetchall() == [(10,)]
        assert db.execute("PRAGMA integrity_check").fetchall() == [("ok",)]


SQL = """
import sqlite3, sys
db = sqlite3.connect(sys.argv[1], isolation_level=None)
for line in sys.stdin:
    print(db.execute(line).fetchall(), flush=True)
db.close()
"""


def test_a_woken_database_leaves_the_log_of_the_machine_that_took_it_over(mounts, places):
    def program(place):
        command = [sys.executable, "-c", SQL, place / "db"]
        return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)

    def ask(process, statement):
        print(statement, file=process.stdin, flush=True)
        return process.stdout.readline()

    with closing(sqlite3.connect(places[0] / "db")) as db:
        db.executescript("PRAGMA journal_mode=wal; CREATE TABLE t(n)")
    with program(places[0]) as sleeper, program(places[1]) as successor:
        assert ask(sleeper, "SELECT n FROM t") == "[]\n"
        (places[1] / "anything").touch()
        mounts[0].process.send_signal(signal.SIGSTOP)
        try:
            assert ask(successor, "INSERT INTO t VALUES(1)") == "[]\n"
        finally:
            mounts[0].process.send_signal(signal.SIGCONT)
        successor.kill()
        successor.wait(LIMIT)
        (places[0] / "anything").touch()
        with pytest.raises(OSError, match="Input/output error"):
            (places[0] / "db-wal").open("r+b")
    with closing(sqlite3.connect(places[0] / "db")) as db:
        assert db.execute("SELECT n FROM t").fetchall() == [(1,)]


def test_a_lapsed_mapping_never_writes_through_a_later_open(volume, places):
    path = places[0] / "file"
    store(path, b"good")
    with open(path, "r+b", buffering=0) as old, mmap.mmap(old.fileno(), 0) as lapsed:
        volume.run("snapshot", "create", volume.config, "mapped")
        volume.run("snapshot", "restore", volume.config, "mapped")
        with open(path, "r+b", buffering=0) as new, ExitStack() as maps:
            with suppress(OSError):
                maps.enter_context(mmap.mmap(new.fileno(), 0))
            new.write(b"G")
            assert path.read_bytes() == b"Good"
            lapsed[1:] = b"one"
            with pytest.raises(OSError, match="Input/output error"):
                lapsed.flush()
    (places[1] / "anything").touch()
    assert [(place / "file").read_bytes() for place in places] == [b"Good"] * 2


def test_an_append_beside_a_lapsed_writer_goes_to_the_end(volume, places):
    def keep_trying():
        while not done:
            with suppress(OSError):
                lapsed.write(b"lapsed\n")

    done, lines = False, []
    with open(places[0] / "log", "ab", buffering=0) as lapsed, ThreadPoolExecutor() as pool:
        volume.run("snapshot", "create", volume.config, "logging")
        volume.run("snapshot", "restore", volume.config, "logging")
        pool.submit(keep_trying)
        try:
            for number in range(6):
                lines.append(f"line{number}")
                log = os.open(places[1 - number % 2] / "log", os.O_WRONLY | os.O_APPEND)
                os.write(log, f"{lines[-1]}\n".encode())
                os.close(log)
        finally:
            done = True
    (places[1] / "anything").touch()
    assert (places[1] / "log").read_text().split() == lines


def test_an_append_by_fsspec_takes_no_file_from_under_a_mount(volume, places):
    append = "import fsspec, sys; f = fsspec.open(sys.argv[1], 'ab', config=sys.argv[2]).open()"
    append += "; f.write(b'2'); f.close()"
    command = [sys.executable, "-c", append, f"keyless://{places[0].name}/log", volume.config]
    with open(places[0] / "log", "ab", buffering=0) as file:
        file.write(b"1")
        os.fsync(file.fileno())
        process = subprocess.Popen(command, env=volume.environment, stderr=subprocess.PIPE)
        with suppress(subprocess.TimeoutExpired):
            process.wait(5)
        file.write(b"3")
        os.fsync(file.fileno())
    assert b"append again" in process.communicate(timeout=LIMIT)[1]
    subprocess.run(command, env=volume.environment, timeout=LIMIT, check=True)
    wait_for(lambda: (places[0] / "log").read_bytes() == b"132")


def git(folder, *arguments, check=True):
    command = ["git", "-c", "user.name=a", "-c", "user.email=a@example.org", *map(str, arguments)]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=LIMIT)
    assert not (check and done.returncode), done.stderr
    return done


def test_no_push_to_one_repository_is_lost(places, tmp_path):
    git(places[0], "init", "--bare", "--template=", "-b", "main", "repo")
    git(tmp_path, "init", "-b", "main", "a")
    git(tmp_path / "a", "commit", "--allow-empty", "-m", "first")
    git(tmp_path / "a", "push", places[0] / "repo", "main")
    git(tmp_path, "clone", "a", "b")

    def push(name, place):
        work = tmp_path / name
        for number in range(4):
            (work / f"{name}{number}").write_text(name)
            git(work, "add", ".")
            git(work, "commit", "-m", f"{name}{number}")
            while git(work, "push", place / "repo", "main", check=False).returncode:
                git(work, "pull", "--rebase", place / "repo", "main", check=False)

    on_both(push, places)
    (places[0] / "anything").touch()
    git(places[0] / "repo", "fsck", "--strict")
    pushed = git(places[0] / "repo", "log", "--format=%s", "main").stdout.split()
    assert sorted(pushed) == [f"{name}{number}" for name in "ab" for number in range(4)] + ["first"]


def test_commands_take_turns_beside_them(volume, places):
    (volume.folder / "local").write_text("from a command")
    with open(places[0] / "open", "w") as file:
        volume.run("put", volume.config, "local", f"/{places[0].name}")
        volume.run("snapshot", "create", volume.config, "beside")
        volume.run("gc", places[1].parent)
        file.write("still open")
    for place in places:
        wait_for((place / "local").exists)
    snapshot = places[1].parent / ".snapshots" / "beside" / places[0].name
    wait_for(snapshot.exists)
    assert (snapshot / "local").read_text() == "from a command"
    with pytest.raises(OSError) as refused:
        (snapshot / "local").write_text("")
    assert refused.value.errno == errno.EROFS


def test_a_stopped_machine_is_passed_and_carries_on(mounts, places):
    sleeper = mounts[0]
    with open(places[0] / "draft", "wb", buffering=0) as file:
        os.fsync(file.fileno())
        file.write(b"never stored")
        sleeper.process.send_signal(signal.SIGSTOP)
        try:
            (places[1] / "meanwhile").mkdir()
        finally:
            sleeper.process.send_signal(signal.SIGCONT)
        (places[0] / "afterwards").mkdir()
        if (places[0] / "draft").read_bytes() != b"never stored":  # it may just have committed
            for refused in (lambda: file.write(b"more"), lambda: os.fsync(file.fileno())):
                with pytest.raises(OSError, match="Input/output error"):
                    refused()
            (rescued,) = sleeper.path.glob("lost+found/turn-*/*/draft")
            assert rescued.read_bytes() == b"never stored"
    assert sorted(os.listdir(places[0])) == ["afterwards", "draft", "meanwhile"]


def test_a_get_never_gives_the_name_to_half_of_another_machines(places, monkeypatch):
    def entry():
        return Entry(stat.S_IFREG | 0o644, os.geteuid(), os.getegid(), 0, 0, size=5)

    async def begin_theirs():
        theirs = await stack.enter_context(closing(LocalFolder.at(places[1]))).draft(b"file")
        stack.callback(theirs.close)
        await theirs.write(0, b"ha")

    def rename_late(*arguments, **keywords):
        """As when the turn ends just before it."""
        monkeypatch.undo()
        with ThreadPoolExecutor() as pool:
            pool.submit(trio.run, begin_theirs).result(LIMIT)
        os.rename(*arguments, **keywords)

    async def get():
        folder = stack.enter_context(closing(LocalFolder.at(places[0])))
        async with drafting(folder, b"file") as draft:
            await draft.write(0, b"whole")
            monkeypatch.setattr(os, "rename", rename_late)
            await draft.finish(b"file", entry())

    store(places[0] / "file", b"old")
    expected = b"old"
    with ExitStack() as stack, suppress(OSError):
        trio.run(get)
        expected = b"whole"
    (places[0] / "anything").touch()
    assert (places[0] / "file").read_bytes() == expected


def test_a_get_into_a_shared_mount_leaves_only_its_file(volume, places):
    store(places[0] / "source", b"whole")
    store(places[0] / "copy", b"old")
    (places[1] / "anything").touch()
    volume.run("get", volume.config, f"{places[0].name}/source", places[1] / "copy")
    assert sorted(os.listdir(places[1])) == ["anything", "copy", "source"]
    assert (places[1] / "copy").read_bytes() == b"whole"
