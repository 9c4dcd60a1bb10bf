"""Ordinary mishaps end well, and in words that a newcomer can act on."""

import fcntl
import os
import pty
import shlex
import shutil
import struct
import subprocess
import termios
from contextlib import suppress

import pytest

from tests.real import COMMAND, LIMIT, Volume, is_mounted, wait_for

OWNER = 54321
as_root = pytest.mark.skipif(os.geteuid() != 0, reason="it takes root's rights")


def files_of(volume):
    return [path for backend in volume.backends for path in backend.rglob("*")]


@as_root
def test_what_root_writes_to_a_users_backends_stays_that_users(volume):
    for path in [*volume.backends, *files_of(volume)]:
        os.chown(path, OWNER, OWNER + 1)
    for folder in volume.backends[0].iterdir():
        shutil.rmtree(folder)
    volume.run("put", volume.config, "-", "large", input=os.urandom(3 << 20), text=False)
    volume.run("fsck", volume.config, "--repair", expect=1)
    owners = {(path.stat().st_uid, path.stat().st_gid) for path in files_of(volume)}
    assert owners == {(OWNER, OWNER + 1)} and list(volume.backends[0].glob("data/*/*"))


def without_override(volume, *arguments):
    """As root, but bound by the files' modes as any user is."""
    rights = "-dac_override,-dac_read_search"
    bound = ["setpriv", f"--bounding-set={rights}", f"--inh-caps={rights}"] * (os.geteuid() == 0)
    done = subprocess.run(
        [*bound, *COMMAND, *map(str, arguments)],
        env=volume.environment,
        capture_output=True,
        text=True,
        timeout=LIMIT,
    )
    return done.returncode, done.stdout + done.stderr


@pytest.mark.parametrize("folders", [("commits",), ("data",), ("commits", "data", "leases")])
@pytest.mark.parametrize("with_note", [True, False])
def test_shares_that_may_not_be_read_are_called_that_and_never_given_up(volume, folders, with_note):
    volume.run("put", volume.config, "-", "old", input="1")
    before, data = set(files_of(volume)), os.urandom(3 << 20)
    volume.run("put", volume.config, "-", "new", input=data, text=False)
    closed = [
        path
        for path in set(files_of(volume)) - before
        if path.is_file() and set(folders) & set(path.relative_to(volume.folder).parts)
    ]
    for path in closed:
        path.chmod(0)
    if not with_note:
        shutil.rmtree(volume.home / ".local")
    for command in (
        ("get", "new", volume.folder / "out"),
        ("fsck", "--repair"),
        ("fsck", "--salvage"),
    ):
        code, said = without_override(volume, command[0], volume.config, *command[1:])
        assert code and "permission denied" in said, said
        assert not any(x in said for x in ("accept-rollback", "gives it up", "Traceback")), said
    for path in closed:
        path.chmod(0o600)
    assert volume.run("get", volume.config, "new", "-", text=False).stdout == data


@pytest.mark.parametrize("closed", [3, 5])
def test_backends_that_may_not_be_entered_are_not_taken_for_empty_or_unplugged(volume, closed):
    for backend in volume.backends[:closed]:
        backend.chmod(0)
    code, said = without_override(volume, "ls", volume.config)
    for backend in volume.backends:
        backend.chmod(0o700)
    assert code and "Give this user access" in said, said
    assert not any(x in said for x in ("keylessfs init", "backends holds", "Reconnect")), said


def test_nobody_is_told_to_make_a_new_volume_while_backends_are_unplugged(volume):
    for backend in volume.backends:
        backend.rename(f"{backend}.unplugged")
    said = volume.run("ls", volume.config, expect=1).stderr
    assert "does not exist" in said and "keylessfs init" not in said


def test_status_does_not_promise_a_degraded_volume_its_full_margin(volume):
    shutil.rmtree(volume.backends[0])
    said = volume.run("status", volume.config, expect=1).stdout
    assert "when it is healthy, any 2 backends may be lost" in said
    assert "1 more backend may be lost" in said


def test_fsck_says_in_words_how_near_a_file_is_to_being_lost(volume):
    volume.run("put", volume.config, "-", "file", input=os.urandom(1 << 20), text=False)
    shutil.rmtree(volume.backends[0])
    said = volume.run("fsck", volume.config, expect=4).stdout
    assert "at risk, with 1 spare share: /file" in said


def test_a_refused_umount_suggests_a_command_that_can_be_pasted(volume):
    mount = volume.start()
    for backend in volume.backends[:2]:
        backend.rename(f"{backend}.unplugged")
    (mount.path / "unsaved").write_text("only in memory")
    said = volume.run("umount", mount.path, expect=1).stderr
    volume.run(*shlex.split(said.split("`")[-2])[1:], expect=1)
    assert not is_mounted(mount.path)


@as_root
def test_backends_on_read_only_media_mount_read_only_and_say_why(volume):
    volume.run("put", volume.config, "-", "note", input="kept")
    try:
        for backend in volume.backends:
            subprocess.run(["mount", "-o", "bind,ro", backend, backend], check=True, timeout=LIMIT)
        mount = volume.start()
        assert (mount.path / "note").read_text() == "kept"
        assert "mounted read-only" in mount.log and "read-only file system" in mount.log
        assert "is back" not in mount.log and "Reconnect" not in mount.log
        volume.stop(mount)
    finally:
        for backend in filter(is_mounted, volume.backends):
            subprocess.run(["umount", "-l", backend], check=True, timeout=LIMIT)


@as_root
def test_a_container_that_was_killed_mounts_again_at_once_with_its_state_folder(volume):
    (path := volume.folder / "mount").mkdir()
    inside = shlex.join([*COMMAND, "mount", "-f", str(volume.config), str(path)])
    command = ["unshare", "--pid", "--uts", "--kill-child", "sh", "-c"]
    script = f"hostname container && exec {inside}"
    with subprocess.Popen([*command, script], env=volume.environment) as container:
        try:
            wait_for(lambda: is_mounted(path))
            (second := volume.folder / "second").mkdir()
            assert "on container" in volume.run("mount", volume.config, second, expect=1).stderr
            copied = Volume(volume.folder / "copied")
            shutil.copytree(volume.home, copied.home, dirs_exist_ok=True)
            assert "on container" in copied.run("mount", volume.config, second, expect=1).stderr
        finally:
            container.kill()
            container.wait(LIMIT)
            subprocess.run(["fusermount3", "-uz", path], timeout=LIMIT, check=False)
    wait_for(lambda: volume.run("gc", volume.config, expect=None).returncode == 0, 20)


def test_a_second_mount_is_told_where_the_first_is(volume):
    (second := volume.folder / "second").mkdir()
    with volume.mounted() as root:
        assert f"mounted on {root}" in volume.run("mount", volume.config, second, expect=1).stderr


def test_a_mount_point_that_is_not_empty_gets_a_warning(volume):
    (volume.folder / "mount").mkdir()
    (hidden := volume.folder / "mount" / "hidden").write_text("mine")
    volume.stop(mount := volume.start())
    assert "is not empty" in mount.log and hidden.read_text() == "mine"


def test_init_and_status_speak_plainly_first_and_say_what_one_disk_means(scratch):
    places = [word for name in "abcde" for word in ("--backend", name)]
    for said in (scratch.run("init", "v.toml", *places), scratch.run("status", "v.toml")):
        plain = "ny 2 backends may be lost, and any 2 may be read without revealing your files"
        assert said.stdout.index(plain) < said.stdout.index("(c, d, e)")
        assert "a, b, c, d and e lie on one disk: if it fails, the volume is lost" in said.stdout


def test_replacing_a_file_with_an_empty_stream_gets_a_warning(volume):
    assert volume.run("put", volume.config, "-", "dump", input="").stderr == ""
    assert volume.run("put", volume.config, "-", "dump", input="rows").stderr == ""
    assert "held 4 bytes" in volume.run("put", volume.config, "-", "dump", input="").stderr


def on_a_terminal(scratch, *arguments):
    ours, theirs = pty.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("HHHH", 24, 80, 0, 0))
    environment, said = scratch.environment | {"NO_COLOR": "1"}, b""
    with subprocess.Popen(
        [*COMMAND, *arguments], stdout=theirs, stderr=theirs, env=environment, cwd=scratch.folder
    ):
        os.close(theirs)
        with suppress(OSError):  # how a terminal tells that the program has ended
            while chunk := os.read(ours, 4096):
                said += chunk
    os.close(ours)
    return said.decode().splitlines()


def test_a_narrow_terminal_breaks_no_word_and_its_commands_can_be_pasted(scratch):
    places = [word for name in "abc" for word in ("--backend", name)]
    made = on_a_terminal(scratch, "init", "my vault.toml", *places)
    assert shlex.split(made[-1]) == ["Next:", "keylessfs", "mount", "my vault.toml", "DIR"]
    refused = on_a_terminal(scratch, "snapshot", "delete", "my vault.toml", "x" * 40)
    assert any("`keylessfs snapshot list`" in line for line in refused) and len(refused) > 1
    assert max(map(len, made + refused)) <= 80
