import errno
import os
import shutil
import subprocess

import pytest

from tests.real import LIMIT, contents, populate, wait_for


def fails_with(work):
    try:
        work()
    except OSError as error:
        return error.errno
    return None


def test_yesterdays_files_are_one_cp_away_on_every_mount(volume, tmp_path):
    volume.set(poll_interval=0.1)
    with volume.mounted() as root:
        monday, past = populate(root), root / ".snapshots" / "monday"
        minutes = "confidential-0/minutes.txt"
        os.setxattr(root / minutes, "user.note", b"kept")
        assert os.listdir(past.parent) == [] and not past.exists()
        volume.run("snapshot", "create", volume.config, "monday")
        assert os.listdir(past.parent) == ["monday"]
        assert not os.path.samefile(root / minutes, past / minutes)
        assert os.path.samefile(past / "../..", root)
        found = subprocess.run(["find", root], capture_output=True, check=True, timeout=LIMIT)
        assert len(found.stdout.splitlines()) == len(monday) + 1
        shutil.rmtree(root / "confidential-0")
        volume.run("gc", volume.config)
        with volume.mounted("--read-only", at="reader") as reader:
            assert contents(reader / ".snapshots/monday") == monday
            subprocess.run(["cp", "-a", f"{past}/.", root], check=True, timeout=LIMIT)
            volume.run("snapshot", "create", volume.config, "tuesday")
            wait_for((reader / ".snapshots/tuesday").exists)
            assert contents(reader / ".snapshots/tuesday") == monday
        assert contents(root) == monday
        assert os.getxattr(root / minutes, "user.note") == b"kept"
        with volume.mounted("--snapshot", "monday", at="past") as other:
            assert contents(other / ".snapshots/tuesday") == monday


def test_nothing_in_it_can_be_changed_and_a_deleted_one_is_stale(volume):
    with volume.mounted(quiet=False) as root:
        (root / "file").write_bytes(b"content")
        volume.run("snapshot", "create", volume.config, "then")
        past = root / ".snapshots" / "then"
        file = past / "file"
        attempts = [
            *(file.unlink, file.touch, past.rmdir, (past / "new").touch, (past / "new").mkdir),
            lambda: file.write_bytes(b"other"),
            lambda: file.chmod(0o600),
            lambda: os.truncate(file, 0),
            lambda: file.rename(root / "out"),
            lambda: (root / "file").rename(past / "in"),
            lambda: os.link(root / "file", past / "in"),
            lambda: os.setxattr(file, "user.note", b""),
            lambda: (past.parent / "new").mkdir(),
        ]
        assert list(map(fails_with, attempts)) == [errno.EROFS] * len(attempts)
        assert fails_with(lambda: os.link(file, root / "out")) == errno.EXDEV
        with open(file, "rb", buffering=0) as held:
            os.fsync(held.fileno())
            volume.run("snapshot", "delete", volume.config, "then")
            (root / "file").write_bytes(b"newer")
            volume.run("snapshot", "create", volume.config, "then")
            assert fails_with(held.read) == errno.ESTALE
        assert file.read_bytes() == b"newer"


def test_a_real_entry_of_that_name_wins(volume, tmp_path):
    (source := tmp_path / "source/.snapshots").mkdir(parents=True)
    (source / "mine").write_text("content")
    with volume.mounted() as root:
        volume.run("snapshot", "create", volume.config, "then")
        with pytest.raises(FileExistsError):
            (root / ".snapshots").mkdir()
        volume.run("put", volume.config, source, "/")
        assert os.listdir(root) == [".snapshots"]
        assert os.listdir(root / ".snapshots") == ["mine"]
        shutil.rmtree(root / ".snapshots")
        assert os.listdir(root / ".snapshots") == ["then"]


def test_a_mount_follows_its_schedule(volume):
    schedule = '\n[snapshots]\nevery = "200 ms"\nkeep_last = 1\n'
    volume.config.write_text(volume.config.read_text() + schedule)
    with volume.mounted() as root:
        (root / "first").mkdir()
        first = wait_for(lambda: os.listdir(root / ".snapshots"))[0]
        (root / "second").mkdir()
        wait_for(lambda: first not in os.listdir(root / ".snapshots"))
        (second,) = (root / ".snapshots").iterdir()
        assert os.listdir(second) == ["first", "second"]
