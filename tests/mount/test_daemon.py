"""Every way for a mount to begin and to end."""

import mmap
import os
import signal
import socket
import subprocess
from contextlib import suppress

import pytest

from keylessfs.control.protocol import addresses
from tests.damage import Files
from tests.real import LIMIT, contents, is_mounted, populate, store, wait_for

NOBODY = 65534


def fusermount(mount):
    subprocess.run(["fusermount3", "-u", mount.path], check=True, timeout=LIMIT)


def test_a_background_mount_is_usable_on_return_and_gone_after_umount(volume):
    path = volume.folder / "with space"
    path.mkdir()
    try:
        assert volume.run("mount", "volume.toml", "with space").stderr == ""
        tree = populate(path)
        assert str(path) in volume.json("status", volume.config)["writer"]
        assert "already" in volume.run("mount", volume.config, path, expect=1).stderr
    finally:
        volume.run("umount", "with space/")
    assert not is_mounted(path) and not addresses(str(path))
    assert volume.read() == tree
    assert "no keylessfs volume" in volume.run("umount", path, expect=1).stderr


@pytest.mark.parametrize("ending", ["fusermount3", "SIGTERM", "SIGINT"])
def test_every_orderly_end_commits(volume, ending):
    volume.set(commit_interval=3600)
    mount = volume.start()
    tree = populate(mount.path)
    if ending == "fusermount3":
        fusermount(mount)
    else:
        mount.process.send_signal(getattr(signal, ending))
    assert (mount.process.wait(LIMIT), mount.warnings) == (0, [])
    assert not is_mounted(mount.path)
    assert volume.read() == tree


def test_sigterm_stores_what_was_written_through_a_mapping_that_is_still_open(volume):
    mount = volume.start()
    store(mount.path / "mapped", bytes(8192))
    file = os.open(mount.path / "mapped", os.O_RDWR)
    with mmap.mmap(file, 8192) as mapping:
        os.close(file)
        mapping[5000:5005] = b"dirty"
        mount.process.terminate()
        assert mount.process.wait(LIMIT) == 0
    with volume.mounted() as root:
        assert (root / "mapped").read_bytes()[5000:5005] == b"dirty"


def test_what_no_fsync_covered_is_safe_after_the_commit_interval(volume):
    volume.set(commit_interval=0.5)
    mount = volume.start()
    (mount.path / "unsynced").write_bytes(b"soon safe")
    tree = contents(mount.path)
    wait_for(lambda: volume.read() == tree)
    mount.kill()
    assert "daemon had died" in volume.run("umount", mount.path, expect=1).stderr
    assert not is_mounted(mount.path)


def test_a_mount_in_use_stays_until_it_is_forced(volume):
    mount = volume.start()
    file = os.open(mount.path / "held", os.O_CREAT | os.O_WRONLY)
    try:
        assert "Close the programs" in volume.run("umount", mount.path, expect=1).stderr
        os.write(file, b"still works")
        volume.run("umount", "--force", mount.path)
        assert mount.process.wait(LIMIT) == 0
    finally:
        with suppress(OSError):  # the mount is gone
            os.close(file)
    with volume.mounted() as root:
        assert (root / "held").read_bytes() == b"still works"


def test_a_second_writer_is_refused_with_the_host_and_process_of_the_first(volume):
    mount = volume.start()
    (volume.folder / "second").mkdir()
    refusal = volume.run("mount", volume.config, "second", expect=1).stderr
    assert f"process {mount.process.pid} on {socket.gethostname()}" in refusal
    store(mount.path / "unharmed", b"yes")
    volume.stop(mount)


def test_a_read_only_mount_writes_nothing(volume):
    tree = volume.fill()
    before = [dict(Files(each)) for each in volume.backends]
    with volume.mounted("-o", "ro,noexec") as root:
        assert contents(root) == tree
        assert os.statvfs(root).f_flag & os.ST_NOEXEC
        with pytest.raises(OSError, match="Read-only"):
            (root / "new").touch()
    assert [dict(Files(each)) for each in volume.backends] == before


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can act as another user")
def test_the_control_socket_admits_no_other_user(volume):
    mount = volume.start()
    (address,) = addresses(str(mount.path))

    def greeting(user):
        with socket.socket(socket.AF_UNIX) as channel:
            channel.settimeout(LIMIT)
            os.seteuid(user)
            try:
                channel.connect("\0" + address)
            finally:
                os.seteuid(0)
            return channel.recv(4096)

    assert greeting(NOBODY) == b""
    assert b"mountpoint" in greeting(0)


def test_nonsense_on_the_control_socket_does_not_end_the_mount(volume):
    mount = volume.start()
    (address,) = addresses(str(mount.path))
    for nonsense in (b"\xff", b"[]", b"{}", b'{"request": 1}', b'{"leaving": 1}', b"[" * 100_000):
        with socket.socket(socket.AF_UNIX) as channel:
            channel.settimeout(LIMIT)
            channel.connect("\0" + address)
            channel.sendall(nonsense + b"\n")
            while channel.recv(4096):
                pass
    store(mount.path / "alive", b"yes")
    volume.stop(mount)
