"""A mount whose backends go away, hang, fill up, or come back from the past."""

import errno
import os
import random
import shutil
import signal
import subprocess

import pytest

from tests.damage import Files, spoil, within
from tests.real import (
    LIMIT,
    Volume,
    contents,
    is_mounted,
    plug_in,
    populate,
    restore,
    store,
    unplug,
    wait_for,
)


def test_writes_go_on_without_one_backend_which_is_healed_on_its_return(volume):
    with volume.mounted(quiet=False) as root:
        unplug(volume.backends[0])
        tree = populate(root)
        store(root / "confidential-0" / "nested" / "letter-0", b"")
        status = volume.json("status", volume.config, expect=1)
        assert (status["state"], status["margin"]) == ("degraded", 1)
        assert status["backends"][0]["owed"] and not volume.backends[0].exists()
        plug_in(volume.backends[0])
        volume.await_health()
    volume.run("fsck", volume.config)
    assert volume.read(volume.config_of(volume.backends[:3])) == tree


def test_a_backend_from_an_old_backup_is_outvoted_and_catches_up(volume):
    volume.fill(1)
    backup = shutil.copytree(volume.backends[0], volume.folder / "backup")
    tree = volume.fill(2)
    restore(volume.backends[0], backup)
    with volume.mounted(quiet=False) as root:
        assert contents(root) == tree
        volume.await_health()
    volume.run("fsck", volume.config)


def test_a_bad_share_that_a_read_meets_is_rewritten(volume):
    tree = volume.fill()
    parse = volume.secret().parse
    shares = [(x, name) for x in map(Files, volume.backends) for name in within(x, "data")]
    # An object's first share holds data, so a healthy read asks for it.
    firsts = [(x, name) for x, name in shares if parse(f"data/{os.path.basename(name)}")[1] == 0]
    files, name = max(firsts, key=lambda each: len(each[0][each[1]]))
    good = files[name]
    spoil(files, "garbage", [name])
    with volume.mounted(quiet=False) as root:
        assert contents(root) == tree
        wait_for(lambda: files[name] == good)


def test_below_quorum_fsync_and_umount_fail_and_accepted_data_is_held(volume):
    mount = volume.start()
    unplug(*volume.backends[:2])
    with pytest.raises(OSError) as caught:
        store(mount.path / "held", b"not dropped")
    assert caught.value.errno == errno.EIO
    with pytest.raises(OSError):
        (mount.path / "refused").touch()
    assert volume.json("status", volume.config, expect=1)["state"] == "read-only"
    refusal = volume.run("umount", mount.path, expect=1).stderr
    assert "3 of 5 backends take writes" in refusal and "stays mounted" in refusal
    assert (mount.path / "held").read_bytes() == b"not dropped"

    subprocess.run(["fusermount3", "-u", mount.path], check=True, timeout=LIMIT)
    plug_in(*volume.backends[:2])
    assert mount.process.wait(LIMIT) == 0
    with volume.mounted(quiet=False) as root:
        assert (root / "held").read_bytes() == b"not dropped"


def test_a_forced_umount_below_quorum_fails_and_says_what_was_given_up(volume):
    mount = volume.start()
    unplug(*volume.backends[:2])
    (mount.path / "lost").write_bytes(b"given up")
    assert "are lost" in volume.run("umount", "--force", mount.path, expect=1).stderr
    assert mount.process.wait(LIMIT) == 1 and not is_mounted(mount.path)
    mount = volume.start()
    assert "mounted read-only: 3 of 5" in mount.log
    assert os.statvfs(mount.path).f_flag & os.ST_RDONLY
    volume.stop(mount)


@pytest.mark.parametrize("ending", ["umount", "Ctrl-C"])
def test_a_backend_that_hangs_holds_up_nothing(scratch, ending):
    other = Volume(scratch.folder / "other").init(backends=3)
    try:
        nas = other.start()
        scratch.init("--backend", nas.path / "share", backends=4)
        mount = scratch.start()
        tree = populate(mount.path, 1)
        store(mount.path / "synced", b"before")
        scratch.stop(mount)
        mount = scratch.start()
        assert contents(mount.path).items() >= tree.items()
        nas.process.send_signal(signal.SIGSTOP)
        populate(mount.path, 2)
        store(mount.path / "synced", b"after")
        tree = contents(mount.path)
        if ending == "umount":
            scratch.run("umount", mount.path)
        else:
            mount.process.send_signal(signal.SIGINT)
        assert mount.process.wait(60) == 0
        assert scratch.read() == tree
    finally:
        other.close()


def test_a_restore_of_every_backend_is_refused_until_it_is_accepted(volume):
    tree = volume.fill(1)
    backups = [shutil.copytree(each, f"{each}.backup") for each in volume.backends]
    volume.fill(2)
    for backend, backup in zip(volume.backends, backups, strict=True):
        restore(backend, backup)
    assert "--accept-rollback" in volume.run("mount", volume.config, "mount", expect=1).stderr
    assert "--accept-rollback" in volume.run("fsck", volume.config, expect=8).stderr
    volume.stop(volume.start("--accept-rollback"))
    with volume.mounted() as root:
        assert contents(root) == tree


def test_an_unreadable_newest_commit_leaves_the_one_before_until_a_repair(volume):
    tree = volume.fill(1)
    volume.set(commit_interval=3600)
    with volume.mounted() as root:
        (root / "doomed").touch()
    secret, everywhere = volume.secret(), list(map(Files, volume.backends))
    newest = max(secret.parse(name)[0] for x in everywhere for name in within(x, "commits"))
    for files in everywhere:
        spoil(files, "garbage", files.keys() & set(secret.names(newest, 5)))
    mount = volume.start()
    assert "read-only" in mount.log and "fsck --repair" in mount.log
    assert contents(mount.path) == tree
    volume.stop(mount)
    volume.run("fsck", volume.config, expect=4)
    volume.run("fsck", volume.config, "--repair", expect=1)
    with volume.mounted() as root:
        store(root / "writable", b"again")
    volume.run("fsck", volume.config)


def test_the_mount_point_of_an_unplugged_disk_is_never_written_to(scratch, disks):
    usb, drawer = scratch.folder / "b0", scratch.folder / "drawer"
    disks.mount(usb, "32m")
    scratch.init()
    assert "mountpoint = true" in scratch.config.read_text()
    with scratch.mounted(quiet=False) as root:
        disks.move(usb, drawer)
        tree = populate(root)
    assert "is not mounted" in scratch.run("fsck", scratch.config, "--repair", expect=4).stdout
    scratch.run("gc", scratch.config)
    scratch.stop(scratch.start(config=scratch.config_of(scratch.backends)))
    scratch.run("fsck", scratch.config_of(scratch.backends), "--repair", expect=4)
    assert os.listdir(usb) == []
    disks.move(drawer, usb)
    scratch.run("fsck", scratch.config, "--repair", expect=1)
    scratch.run("status", scratch.config)
    assert scratch.read(scratch.config_of(scratch.backends[:3])) == tree


def test_one_full_disk_degrades_and_more_give_enospc_until_files_are_deleted(scratch, disks):
    for number, size in enumerate(["4m", "16m", "16m", "16m", "16m"]):
        disks.mount(scratch.folder / f"b{number}", size)
    scratch.init()
    generator, kept = random.Random(3), {}

    def add(root):
        name, data = f"file-{generator.random()}", generator.randbytes(2 << 20)
        store(root / name, data)
        kept[name] = data

    with scratch.mounted(quiet=False) as root:
        for _ in range(8):
            add(root)
        assert scratch.json("status", scratch.config, expect=1)["state"] == "degraded"
        with pytest.raises(OSError) as caught:
            for _ in range(30):
                add(root)
        assert caught.value.errno == errno.ENOSPC and len(kept) >= 16
    with scratch.mounted(quiet=False) as root:
        assert all((root / name).read_bytes() == data for name, data in kept.items())
        for path in root.iterdir():
            path.unlink()
        for _ in range(2):
            add(root)
        scratch.run("gc", scratch.config)
        scratch.await_health()
    scratch.run("fsck", scratch.config)


def test_a_mount_collects_its_garbage_unasked(volume):
    def stored():
        return sum(path.stat().st_size for path in volume.backends[0].glob("data/*/*"))

    noise = random.Random(4).randbytes(8 << 20)
    with volume.mounted() as root:
        for _ in range(10):
            store(root / "overwritten", noise)
        wait_for(lambda: not_raced(stored) < 6 * len(noise) / 3)
        assert (root / "overwritten").read_bytes() == noise


def not_raced(measure):
    while True:
        try:
            return measure()
        except FileNotFoundError:
            continue  # gc deleted a share between the listing and the stat
