"""A command that ends with 0 and no warning has left its work on every backend."""

import random
import signal
import subprocess

import pytest

from tests.real import COMMAND, LIMIT, is_mounted, store, unplug, wait_for
from tests.s3.proxy import Proxy
from tests.s3.server import Server

DATA = random.Random(0).randbytes(300_000)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("s3"), ["far"]) as server:
        yield server


@pytest.fixture
def line(scratch, server):
    """The line to a bucket, which is the third backend beside two disks."""
    with Proxy(server.port) as proxy:
        scratch.backends = [scratch.folder / "b0", scratch.folder / "b1"]
        bucket = server.config("far", scratch.folder.name).replace(server.endpoint, proxy.endpoint)
        disks = scratch.config_of(scratch.backends).read_text()
        scratch.config.write_text(f'{disks}{bucket}name = "far"\ntimeout = 60\n')
        scratch.run("init", scratch.config)
        (scratch.folder / "file").write_bytes(DATA)
        yield proxy


def require_on_the_bucket(volume, line):
    line.set_delay(0)
    volume.run("status", volume.config)
    unplug(volume.backends[0])
    assert volume.run("get", volume.config, "file", "-", text=False).stdout == DATA


@pytest.mark.parametrize("ending", ["umount", "fusermount3", "SIGTERM"])
def test_a_mount_waits_for_a_slow_bucket_however_it_ends(scratch, line, ending):
    mount = scratch.start()
    line.set_delay(0.6)
    for _ in range(3):
        store(mount.path / "file", DATA)
    if ending == "umount":
        assert scratch.run("umount", mount.path).stderr == ""
    elif ending == "fusermount3":
        subprocess.run(["fusermount3", "-u", mount.path], check=True, timeout=LIMIT)
    else:
        mount.process.terminate()
    assert (mount.process.wait(LIMIT), mount.warnings) == (0, [])
    require_on_the_bucket(scratch, line)


@pytest.mark.parametrize("mounted", [False, True])
def test_put_waits_for_a_slow_bucket(scratch, line, mounted):
    mount = mounted and scratch.start()
    line.set_delay(0.4)
    assert scratch.run("put", scratch.config, "file", "file").stderr == ""
    if mount:
        mount.abort()
    require_on_the_bucket(scratch, line)


@pytest.mark.parametrize("how", ["--no-wait", "--force", "Ctrl-C", "--force later"])
def test_the_wait_of_umount_can_be_declined_or_ended(scratch, line, how):
    mount = scratch.start()
    line.set_delay(50)
    store(mount.path / "file", DATA)
    if how in ("--no-wait", "--force"):
        assert "backend far is behind" in scratch.run("umount", how, mount.path).stderr
    else:
        with subprocess.Popen([*COMMAND, "umount", mount.path]) as first:
            wait_for(lambda: not is_mounted(mount.path))
            if how == "Ctrl-C":
                first.send_signal(signal.SIGINT)
            else:
                assert "far is behind" in scratch.run("umount", "--force", mount.path).stderr
            assert first.wait(LIMIT) == (130 if how == "Ctrl-C" else 0)
    assert mount.process.wait(LIMIT) == 0
    assert "far is behind: it was not waited for" in mount.log


def test_put_without_waiting_says_which_backend_is_behind(scratch, line):
    line.set_delay(50)
    warning = scratch.run("put", "--no-wait", scratch.config, "file", "file").stderr
    assert "far" in warning and "is behind" in warning


@pytest.mark.parametrize("mounted", [False, True])
def test_every_writing_command_warns_of_an_absent_backend(scratch, mounted):
    volume = scratch.init(backends=3)
    mount = mounted and volume.start()
    unplug(volume.backends[2])
    commands = [
        ["put", volume.config, volume.config, "file"],
        ["snapshot", "create", volume.config, "monday"],
        ["umount", mount.path] if mount else ["snapshot", "restore", volume.config, "monday"],
        ["snapshot", "delete", volume.config, "monday"],
        ["gc", volume.config],
    ]
    for command in commands:
        warning = volume.run(*command).stderr
        assert "backend b2 is behind" in warning and "fsck --repair" in warning, command


def test_fsspec_waits_for_a_slow_bucket(scratch, line):
    program = (
        "import fsspec, os\n"
        "fs = fsspec.filesystem('keyless', config='volume.toml')\n"
        "fs.put_file('file', 'file')\n"
        "os._exit(0)"
    )
    line.set_delay(0.4)
    done = subprocess.run(
        [COMMAND[0], "-c", program],
        cwd=scratch.folder,
        env=scratch.environment,
        capture_output=True,
        timeout=LIMIT,
    )
    assert (done.returncode, done.stderr) == (0, b"")
    require_on_the_bucket(scratch, line)
