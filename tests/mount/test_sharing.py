"""Readers beside the writer, and one writer after another."""

import errno
import json
import os
import random
import re
import signal
import subprocess

import pytest

from tests.real import LIMIT, contents, populate, store, wait_for


def test_a_reader_follows_whole_commits_and_drops_stale_caches(volume):
    volume.set(poll_interval=0.3, commit_interval=3600)
    with volume.mounted() as root:
        store(root / "file", b"old" * 5000)
        store(root / "doomed", b"")
        with (
            volume.mounted("--read-only", at="reader") as reader,
            open(reader / "file", "rb") as held,
        ):
            assert held.read() == b"old" * 5000 and (reader / "doomed").exists()
            assert not (reader / "confidential-0").exists()
            (root / "doomed").unlink()
            populate(root)
            with open(root / "file", "r+b") as file:
                file.write(b"new" * 5000)
            store(root / "last", b"")
            wait_for((reader / "last").exists)
            assert contents(reader / "confidential-0") == contents(root / "confidential-0")
            wait_for(lambda: os.pread(held.fileno(), 20_000, 0) == b"new" * 5000)
            wait_for(lambda: not (reader / "doomed").exists())


def test_gc_under_a_reader_gives_the_right_bytes_or_estale(volume):
    volume.set(poll_interval=3600)
    files = {name: random.Random(name).randbytes(3_000_000) for name in ("deleted", "moved")}
    with volume.mounted() as root:
        for name, data in files.items():
            (root / name).write_bytes(data)
    with (
        volume.mounted("--read-only", at="reader", quiet=False) as reader,
        open(reader / "deleted", "rb") as deleted,
        open(reader / "moved", "rb") as moved,
    ):
        with volume.mounted() as root:
            (root / "deleted").unlink()
            assert "1 repacked" in volume.run("gc", volume.config).stdout
        try:
            assert deleted.read() == files["deleted"]
        except OSError as error:
            assert error.errno in (errno.ESTALE, errno.EIO)  # the page cache turns it into EIO
        assert moved.read() == files["moved"]


def test_a_writer_that_wakes_after_a_steal_harms_nothing_and_says_what_it_lost(volume):
    volume.set(commit_interval=3600)
    old = volume.start(at="old")
    store(old.path / "acknowledged", b"kept")
    (old.path / "unsaved").write_bytes(b"only in memory")
    old.process.send_signal(signal.SIGSTOP)
    (volume.folder / "new").mkdir()
    assert "--steal" in volume.run("mount", volume.config, "new", expect=1).stderr
    status = json.loads(volume.run("status", volume.config, "--json", expect=1).stdout)
    assert status["state"] == "degraded" and "gave no answer" in status["notes"][-1]
    new = volume.start("--steal", at="new")
    assert os.listdir(new.path) == ["acknowledged"]
    tree = populate(new.path)
    store(new.path / "acknowledged", b"kept")

    old.process.send_signal(signal.SIGCONT)
    with pytest.raises(OSError), open(old.path / "unsaved", "ab") as file:
        os.fsync(file.fileno())
    refusal = volume.run("umount", old.path, expect=1).stderr
    assert "another writer" in refusal
    advice = re.search("`(find .*?)`", refusal)[1]
    listed = subprocess.run(advice, shell=True, capture_output=True, text=True, timeout=LIMIT)
    assert str(old.path / "unsaved") in listed.stdout.splitlines()
    assert (old.path / "unsaved").read_bytes() == b"only in memory"
    assert "are lost" in volume.run("umount", "--force", old.path, expect=1).stderr
    assert old.process.wait(LIMIT) == 1 and "are lost" in old.log

    volume.stop(new)
    assert new.warnings == [] and volume.read() == tree
    volume.run("fsck", volume.config)


def test_a_writer_that_was_robbed_with_nothing_unsaved_unmounts_cleanly(volume):
    old = volume.start(at="old")
    store(old.path / "saved", b"kept")
    with volume.mounted("--steal", at="new") as root:
        tree = populate(root)
    volume.stop(old)
    assert volume.read() == tree
