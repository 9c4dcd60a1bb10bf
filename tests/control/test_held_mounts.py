"""`umount` while a bind mount or another mount namespace still holds the mount."""

import os
import subprocess
from contextlib import contextmanager

import pytest

from tests.real import LIMIT, Volume, is_mounted, wait_for

pytestmark = pytest.mark.skipif(os.geteuid() != 0, reason="only root can bind a mount")


@contextmanager
def bound(path, to):
    to.mkdir()
    subprocess.run(["mount", "--bind", path, to], check=True, timeout=LIMIT)
    try:
        yield to
    finally:
        if is_mounted(to):
            subprocess.run(["umount", "-il", to], check=True, timeout=LIMIT)


def on_any_three(volume, name):
    return volume.run("get", volume.config_of(volume.backends[2:]), name, "-").stdout


def test_it_stores_all_names_the_bind_mount_and_the_daemon_ends_with_that(volume):
    volume.set(commit_interval=3600)
    mount = volume.start()
    with bound(mount.path, volume.folder / "other place") as other:
        (mount.path / "first").write_text("1")
        said = volume.run("umount", mount.path).stderr
        assert f"the mount on {other}" in said and f"umount --force {mount.path}`" in said
        assert not is_mounted(mount.path)
        (other / "second").write_text("2")
        assert volume.run("umount", other).stderr == ""
    assert mount.process.wait(LIMIT) == 0
    assert [on_any_three(volume, name) for name in ("first", "second")] == ["1", "2"]


def test_what_it_stored_outlives_the_daemon_that_it_left(volume):
    volume.set(commit_interval=3600)
    mount = volume.start()
    with bound(mount.path, volume.folder / "other"):
        (mount.path / "note").write_text("kept")
        volume.run("umount", mount.path)
        mount.kill()
    assert on_any_three(volume, "note") == "kept"


def test_it_names_a_process_with_its_own_mounts_and_force_cuts_that_off(volume):
    mount = volume.start()
    script = "echo ready; exec sleep 600"
    command = ["unshare", "--mount", "--propagation=private", "sh", "-c", script]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as container:
        try:
            container.stdout.readline()
            # It would hold the mounts of the tests that run beside this one too.
            drop = f"grep fuse. /proc/mounts | cut -d' ' -f2 | grep -vxF {mount.path}"
            enter = ["nsenter", "--mount", f"--target={container.pid}", "sh", "-c"]
            subprocess.run([*enter, f"{drop} | xargs -r umount -icl"], timeout=LIMIT, check=False)
            (mount.path / "note").write_text("kept")
            assert f"process {container.pid} (" in volume.run("umount", mount.path).stderr
            assert "mounted on" in volume.run("mount", volume.config, mount.path, expect=1).stderr
            volume.run("umount", "--force", mount.path)
            assert mount.process.wait(LIMIT) == 0
        finally:
            container.kill()
    with volume.mounted() as root:
        assert (root / "note").read_text() == "kept"


@pytest.mark.parametrize("flags", [(), ("--force",)])
def test_unmounting_the_second_place_leaves_the_first(volume, flags):
    with volume.mounted() as root, bound(root, volume.folder / "other") as other:
        assert f"the mount on {root}" in volume.run("umount", *flags, other).stderr
        assert not is_mounted(other)
        (root / "note").write_text("kept")


def test_a_daemon_that_ends_leaves_alone_what_was_mounted_in_its_place(volume):
    first, second = volume.start(), Volume(volume.folder / "second").init(backends=3)
    try:
        with bound(first.path, volume.folder / "other"):
            volume.run("umount", first.path)
            later = second.start(at=first.path)
            first.process.terminate()
            wait_for(lambda: first.process.poll() is not None)
        (later.path / "note").write_text("kept")
        second.stop(later)
        assert second.run("get", second.config, "note", "-").stdout == "kept"
    finally:
        second.close()
