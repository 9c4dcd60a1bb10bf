"""Real programs, and what must outlast a remount or a crash."""

import contextlib
import os
import random
import shutil
import stat
from pathlib import Path

import pytest

from tests.posix.calls import opened, run, together
from tests.real import contents, wait_for

SOURCE = Path(__file__).parent


def git(folder, *arguments):
    environment = {"PATH": os.environ["PATH"], "GIT_CONFIG_NOSYSTEM": "1"}
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
    return run("git", "-C", folder, *identity, *arguments, env=environment)


def test_git_clones_commits_repacks_and_checks(here):
    shutil.copytree(SOURCE, "origin", ignore=shutil.ignore_patterns("__pycache__"))
    git("origin", "init")
    git("origin", "add", ".")
    git("origin", "commit", "-m", "first")
    git(".", "clone", "origin", "clone")
    git("clone", "mv", "calls.py", "moved.py")
    Path("clone/conftest.py").write_text("changed")
    git("clone", "commit", "-am", "second")
    git("clone", "repack", "-adf")
    git("clone", "gc", "--prune=now")
    assert git("clone", "fsck", "--full", "--strict") == git("clone", "status", "-s") == ""
    git("clone", "checkout", "HEAD~")
    assert Path("clone/calls.py").read_bytes() == (SOURCE / "calls.py").read_bytes()


def test_sqlite_in_wal_mode_takes_two_writers(volume):
    program = """
import sqlite3
database = sqlite3.connect(sys.argv[2], timeout=100)
for row in range(60):
    with database:
        database.execute("insert into t values (?, ?, zeroblob(3000))", (int(sys.argv[1]), row))
    if row % 20 == 10:
        database.execute("pragma wal_checkpoint(truncate)")
"""
    with volume.mounted() as path:
        schema = "pragma journal_mode=wal; create table t(a, b, c); create index i on t(b)"
        assert run("sqlite3", path / "db", schema) == "wal\n"
        together(program, 2, path / "db")
    with volume.mounted() as path:
        query = "pragma integrity_check; select a, count(*), sum(b) from t group by a"
        assert run("sqlite3", path / "db", query).split() == ["ok", "0|60|1770", "1|60|1770"]


def test_fio_verifies_random_writes_of_mixed_sizes_across_a_remount(volume):
    job = ["fio", "--name=mixed", "--rw=randwrite", "--bsrange=512-192k", "--size=6m"]
    job += ["--numjobs=2", "--randseed=1", "--verify=crc32c", "--buffer_compress_percentage=50"]
    job += ["--verify_state_save=0", "--fallocate=none"]
    with volume.mounted() as path:
        run(*job, f"--directory={path}", "--do_verify=0", cwd=volume.folder)
    with volume.mounted() as path:
        report = run(*job, f"--directory={path}", "--verify_only", cwd=volume.folder)
    assert report.count("err= 0") == 2 and "READ:" in report


def _furnish(root):
    """One of everything that a filesystem can hold."""
    (root / "d/empty").mkdir(parents=True)
    for name in (b"\xff\xfe", b"n" * 255, b"d/file"):
        (root / os.fsdecode(name)).write_bytes(random.Random(name).randbytes(70_000))
    os.link(root / "d/file", root / "twin")
    os.symlink(b"../\xff\xfe", root / "d/link")
    os.mkfifo(root / "fifo")
    os.mknod(root / "socket", stat.S_IFSOCK | 0o600)
    with opened(root / "sparse") as file:
        os.pwrite(file, b"x", 8 << 20)
    if os.geteuid() == 0:
        os.mknod(root / "null", stat.S_IFCHR | 0o600, os.makedev(1, 3))
        os.chown(root / "twin", 4001, 4_000_000_000)
    os.setxattr(root / "twin", "user.note", b"\0\xff")
    run("setfacl", "-m", "u:4002:rx,d:g:4100:rwx", root / "d")
    os.chmod(root / "twin", 0o6751)
    os.utime(root / "twin", ns=(1, 1_234_567_890_123_456_789))


def _details(root):
    fields = [name for name in dir(os.stat_result) if name.startswith("st_") and name != "st_dev"]
    return {
        path: (
            [getattr(path.lstat(), field) for field in fields],
            {
                name: os.getxattr(path, name, follow_symlinks=False)
                for name in os.listxattr(path, follow_symlinks=False)
            },
        )
        for path in [root, *root.rglob("*")]
    }


def test_a_remount_keeps_everything_and_a_second_rsync_changes_nothing(volume):
    source = volume.folder / "source"
    _furnish(source)
    rsync = ["rsync", "-aHAXS", "--itemize-changes", "--modify-window=-1", f"{source}/"]
    with volume.mounted() as path:
        assert "twin" in run(*rsync, path / "copy")
        assert run(*rsync, path / "copy") == ""
        before = _details(path)
        (path / "gone").touch()
        gone = (path / "gone").stat().st_ino
        (path / "gone").unlink()
        del before[path]
    with volume.mounted() as path:
        assert run(*rsync, "--checksum", path / "copy") == ""
        assert _details(path / "copy") == before
        assert contents(path / "copy") == contents(source)
        assert (path / "copy/sparse").stat().st_blocks <= 8
        (path / "new").touch()
        assert (path / "new").stat().st_ino > gone


def _used(path):
    space = os.statvfs(path)
    return (space.f_blocks - space.f_bfree) * space.f_frsize, space.f_files - space.f_ffree


def _stored(volume):
    files = [path for backend in volume.backends for path in backend.rglob("*") if path.is_file()]
    return sum(path.stat().st_size for path in files if path.parent.name != ".reserve")


def test_the_space_of_an_open_deleted_file_comes_back_on_closing_or_after_a_crash(volume):
    size = 4 << 20
    mount = volume.start()
    with opened(mount.path / "closed") as file:
        os.unlink(mount.path / "closed")
        os.write(file, random.Random(1).randbytes(size))
        assert _used(mount.path) == (size, 2)
    wait_for(lambda: _used(mount.path) == (0, 1))

    file = os.open(mount.path / "crashed", os.O_RDWR | os.O_CREAT)
    os.unlink(mount.path / "crashed")
    os.write(file, random.Random(2).randbytes(size))
    os.fsync(file)
    mount.kill()
    with contextlib.suppress(OSError):  # the kernel may still try to tell the daemon
        os.close(file)
    mount.abort()
    assert _stored(volume) > size
    with volume.mounted() as path:
        wait_for(lambda: _used(path) == (0, 1))
    volume.run("gc", volume.config)
    assert _stored(volume) < size / 4


def test_df_shows_the_space_that_is_left_after_coding(here):
    # Five backends share one disk here, and three fifths of what they hold is data.
    shown = int(run("df", "-B1", "--output=avail", ".").split()[1])
    assert shown == pytest.approx(shutil.disk_usage(here.parent.parent).free * 3 / 5, rel=0.15)
