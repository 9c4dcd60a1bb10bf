"""Volumes on real SFTP and WebDAV servers, through the real `ssh` and rclone."""

import os
import random
import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.line import Line
from tests.real import contents, populate, store, wait_for
from tests.remotes.servers import Ssh, WebDav, children, free_port, is_running


@pytest.fixture
def ssh(tmp_path):
    with Ssh(tmp_path / "ssh") as server:
        yield server


@pytest.fixture
def webdav(tmp_path):
    with WebDav(tmp_path / "webdav") as server:
        yield server


def set_remotes(volume, *sections):
    (volume.folder / "rclone.conf").write_text("".join(sections))
    kept = {k: v for k, v in volume.environment.items() if not k.lower().endswith("_proxy")}
    volume.environment = kept | {"RCLONE_CONFIG": str(volume.folder / "rclone.conf")}


def init(volume, *urls, **keywords):
    return volume.run("init", volume.config, *(f"--backend={url}" for url in urls), **keywords)


def started_by(volume):
    """Every running process that has inherited this volume's environment."""
    mark, found = f"HOME={volume.home}\0".encode(), []
    for process in Path("/proc").glob("[0-9]*"):
        try:
            found += [process.name] if mark in (process / "environ").read_bytes() else []
        except OSError:
            continue  # it has ended, or is another user's
    return list(filter(is_running, found))


def test_every_command_works_and_leaves_no_process(scratch, ssh, webdav):
    def run(command, *arguments):
        result = scratch.run(*command.split(), scratch.config, *arguments)
        assert not started_by(scratch)
        return result.stdout

    set_remotes(scratch, webdav.remote("cloud"))
    init(scratch, "disk", ssh.url("one"), "rclone:cloud:one")
    tree = populate(scratch.folder / "source")
    run("put", "source", "/tree")
    run("snapshot create", "first")
    assert "tree" in run("ls")
    run("replace", "nas", "rclone:cloud:two?name=second")
    run("reshape", "--add", ssh.url("two"), "--remove", "disk")
    for command in ("refresh", "gc", "status", "fsck"):
        run(command)
    run("get", "/tree", "copy")
    assert contents(scratch.folder / "copy") == tree
    assert not list((ssh.files / "one").glob("anchors/*"))


def test_killing_ssh_and_rclone_in_mid_copy_costs_nothing(scratch, ssh, webdav):
    data = random.Random(1).randbytes(12_000_000)
    with Line(up=80, down=80, round_trip=0.002) as line, ThreadPoolExecutor() as pool:
        set_remotes(scratch, webdav.remote("cloud", line.forward(webdav.port)))
        # With two backends and a threshold of two, neither can stand in for the other.
        init(scratch, ssh.url("v", Port=line.forward(ssh.port)), "rclone:cloud:v")

        def amid(direction, work, *arguments):
            start, daemon = direction.bytes, scratch.mounts[-1].process.pid
            running = pool.submit(work, *arguments)
            wait_for(lambda: direction.bytes > start + len(data) // 4)
            line.cut()
            (first,), (second,) = children(daemon, "ssh"), children(daemon, "rclone")
            assert not running.done()
            for pid in (first, second):
                os.kill(pid, signal.SIGKILL)
            line.restore()
            return running.result()

        with scratch.mounted() as root:
            amid(line.up, store, root / "large", data)
        with scratch.mounted() as root:
            assert amid(line.down, (root / "large").read_bytes) == data
        scratch.run("fsck", scratch.config)


def test_no_child_outlives_a_killed_daemon(scratch, ssh, webdav):
    set_remotes(scratch, webdav.remote("cloud"))
    init(scratch, ssh.url("v"), "rclone:cloud:v")
    mount = scratch.start()
    running = [x for name in ("ssh", "rclone") for x in children(mount.process.pid, name)]
    assert len(running) == 2
    for pid in running:  # so that they can't notice by themselves
        os.kill(pid, signal.SIGSTOP)
    mount.kill()
    wait_for(lambda: not started_by(scratch))


def test_init_names_every_failure_with_its_fix(scratch, ssh, webdav):
    set_remotes(scratch, webdav.remote("down", free_port()))
    unknown = ssh.url("v", UserKnownHostsFile=os.devnull)
    urls = "disk", unknown, "rclone:down:v", "rclone:typo:v"
    said = init(scratch, *urls, expect=1, start_new_session=True).stderr
    for words in ("Run `ssh nas` once", "connection refused", "add it with `rclone config`"):
        assert words in said
    assert not scratch.config.exists() and not (scratch.folder / "disk").exists()


def test_init_warns_of_a_key_and_a_config_that_each_reach_a_threshold(scratch, ssh, webdav):
    set_remotes(scratch, webdav.remote("c"), webdav.remote("d"))
    urls = ssh.url("a", host="a"), ssh.url("b", host="b"), "rclone:c:c", "rclone:d:d"
    places = [f"--backend={url}" for url in urls]
    said = scratch.run("init", scratch.config, "--threshold=2", *places).stderr
    assert "the ssh key SHA256:" in said and "reaches a, b" in said
    assert "rclone.conf reaches c, d" in said


def test_init_refuses_two_names_for_one_place(scratch, webdav):
    set_remotes(scratch, webdav.remote("a"), webdav.remote("b"))
    assert "lead to one place" in init(scratch, "rclone:a:v", "rclone:b:v", expect=2).stderr
    assert not [path for path in webdav.files.rglob("*") if path.is_file()]
