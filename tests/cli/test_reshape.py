import shutil
import signal
import subprocess
import sys

import pytest

from tests.damage import Files
from tests.real import COMMAND, LIMIT, unplug, wait_for


def test_backends_are_added_and_removed_and_an_outdated_config_is_told(scratch):
    volume = scratch.init(backends=3)
    tree, outdated = volume.fill(), shutil.copy(volume.config, volume.folder / "outdated.toml")
    (volume.backends[0] / "mine").write_text("not the volume's")
    requested = ["--add", "x", "--add", "y", "--add", "z", "--remove", "b0", "--threshold", 3]
    volume.run("reshape", volume.config, *requested)
    assert list(Files(volume.backends[0])) == ["mine"]
    status = volume.json("status", volume.config)
    assert [x["name"] for x in status["backends"]] == ["b1", "b2", "x", "y", "z"]
    assert volume.read(volume.config_of("xyz")) == tree
    told = volume.run("mount", outdated, "mount", expect=1).stderr
    assert "2 of 5 backends answer, and 3 are needed" in told and "config" in told


def test_a_dead_backend_can_be_removed(volume):
    tree = volume.fill()
    unplug(volume.backends[4])
    assert "b4" in volume.run("reshape", volume.config, "--threshold", 2, expect=1).stderr
    assert "erase it" in volume.run("reshape", volume.config, "--remove", "b4").stderr
    assert volume.json("status", volume.config)["shares"] == 4
    assert volume.read() == tree


def test_a_finished_removal_can_be_run_again_and_a_typo_still_fails(scratch):
    volume = scratch.init(backends=4)
    for backend in ("b0", "b0", volume.backends[0]):
        done = volume.run("reshape", volume.config, "--remove", backend)
        assert "survives the loss of no backend" in done.stderr
    volume.run("reshape", volume.config, "--remove", "b9", "--threshold", 2, expect=1)
    assert "--threshold" in volume.run("reshape", volume.config, "--remove", "b1", expect=2).stderr
    status = volume.json("status", volume.config)
    assert (status["threshold"], status["shares"]) == (3, 3)


def test_a_key_file_stays_needed_unless_the_new_scheme_takes_none(scratch):
    volume = scratch.init("--scheme", "sec", "--option", "key_file=key", backends=3)
    volume.run("reshape", volume.config, "--add", "b3")
    volume.run("fsck", volume.config)
    keyless = volume.config_of(["b0", "b1", "b2", "b3"])
    assert "key_file" in volume.run("fsck", keyless, expect=8).stderr


def test_leave_for_one_weak_setting_does_not_outlast_it(scratch):
    volume = scratch.init("--threshold", 1, "--allow-weak", backends=3)
    volume.run("reshape", volume.config, "--threshold", 2)
    assert "weak" in volume.run("reshape", volume.config, "--threshold", 1, expect=2).stderr


def test_nothing_that_a_mounted_volume_needs_can_be_put_inside_it(scratch):
    volume = scratch.init(backends=3)
    with volume.mounted() as root:
        (volume.folder / "link").symlink_to(root)
        shutil.copy(volume.config, root / "copy.toml")
        for arguments in (
            ["reshape", volume.config, "--add", "mount/new"],
            ["reshape", volume.config, "--scheme", "sec", "--option", "key_file=mount/key"],
            ["reshape", root / "copy.toml", "--threshold", 3],
            ["replace", volume.config, "b0", "link/deep/new"],
        ):
            assert "inside the volume" in volume.run(*arguments, expect=2, timeout=30).stderr
        assert [path.name for path in root.iterdir()] == ["copy.toml"]


def test_an_impossible_wish_changes_nothing(volume):
    before = volume.config.read_text()
    volume.run("reshape", volume.config, "--threshold", 7, "--add", "x", expect=2)
    volume.run("reshape", volume.config, "--remove", "b9", expect=1)
    assert "--add" in volume.run("reshape", volume.config, expect=2).stderr
    assert volume.config.read_text() == before and not (volume.folder / "x").exists()


@pytest.mark.parametrize("interruption", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.parametrize(
    "requested", [["reshape", "--add", "new", "--threshold", "4"], ["replace", "b0", "new"]]
)
def test_an_interrupted_command_does_no_harm_and_is_finished_by_a_rerun(
    volume, requested, interruption
):
    tree, arguments = volume.fill(), [requested[0], str(volume.config), *requested[1:]]
    with subprocess.Popen(
        [*COMMAND, *arguments], cwd=volume.folder, env=volume.environment, stderr=subprocess.PIPE
    ) as process:
        wait_for(lambda: any(volume.folder.glob("new/data/*")) or process.poll() is not None)
        process.send_signal(interruption)
        assert b"bug in" not in process.communicate(timeout=LIMIT)[1]
    assert volume.read() == tree
    volume.run(*arguments)
    volume.run("fsck", volume.config)
    assert volume.read(volume.config_of(["new", "b2", "b3", "b4"])) == tree


@pytest.mark.parametrize("how", ["--read-only", "--shared"])
def test_no_mount_of_a_volume_can_hold_its_key_file(scratch, how):
    volume = scratch.init()
    volume.run("put", volume.config, "-", "key", input=bytes(range(32)).hex())
    with volume.mounted(how) as mount:
        option = ["--scheme", "sec", "--option", f"key_file={mount}/key"]
        refusal = volume.run("reshape", volume.config, *option, expect=2, timeout=30)
        assert "inside the volume" in refusal.stderr
    volume.run("ls", volume.config)


def test_the_place_of_the_key_file_does_not_become_a_backend(scratch):
    (keys := scratch.folder / "keys").mkdir()
    volume = scratch.init("--scheme", "sec", "--option", f"key_file={keys}/key")
    for command, *arguments in ("reshape", "--add"), ("replace", "b0"):
        refusal = volume.run(command, volume.config, *arguments, keys, expect=2)
        assert "lies in backend" in refusal.stderr
    assert [path.name for path in keys.iterdir()] == ["key"]


def sender_for(volume):
    lines = volume.config.read_text().splitlines(keepends=True)
    sender = volume.folder / "sender.toml"
    sender.write_text("".join(line for line in lines if not line.startswith("key_file")))
    return sender


def test_a_reshape_that_outdates_the_public_key_says_how_to_get_a_new_one(scratch):
    keys = ["--option", "key_file=key", "--option", "public_key_file=old.pub"]
    volume = scratch.init("--scheme", "safe", "--allow-weak", "--option", "noise=t", *keys)
    told = volume.run("reshape", volume.config, "--option", "errors=36", "--option", "noise=t")
    assert "old.pub no longer fits" in told.stderr
    told = volume.run("reshape", volume.config, "--option", "public_key_file=new.pub")
    assert "no longer fits" not in told.stderr
    volume.run("put", sender_for(volume), "-", "letter", input="arrives")


def killed_reshape(volume, step, *wishes):
    program = (
        "import os, runpy\n"
        "from keylessfs.volume.maintenance import relayout, resharing\n"
        f"{step} = lambda *_: os._exit(9)\n"
        "runpy.run_module('keylessfs', run_name='__main__')"
    )
    command = [sys.executable, "-c", program, "reshape", volume.config, *wishes]
    how = {"cwd": volume.folder, "env": volume.environment, "timeout": 60}
    assert subprocess.run(command, **how, check=False).returncode == 9


@pytest.mark.parametrize("step", ["relayout.move", "resharing.outgrow"])
@pytest.mark.parametrize("refreshed", [False, True])
def test_a_reshape_without_flags_takes_the_last_steps_of_a_killed_one(scratch, step, refreshed):
    volume = scratch.init(backends=3)
    volume.run("put", volume.config, "-", "file", input="data")
    wishes = ["--remove", "b0", "--remove", "b1", "--add", "x", "--add", "y", "--threshold", "3"]
    killed_reshape(volume, step, *wishes)
    back = volume.run("reshape", volume.config, "--add", "b0", "--remove", "x", expect=None)
    assert back.returncode
    if refreshed:
        assert "without flags" in volume.run("refresh", volume.config).stderr
    volume.run("reshape", volume.config)
    assert not any(map(Files, volume.backends[:2]))
    assert [x["name"] for x in volume.json("status", volume.config)["backends"]] == ["b2", "x", "y"]
    assert "threshold = 3" in volume.config.read_text()
    assert "say what is to change" in volume.run("reshape", volume.config, expect=2).stderr


@pytest.mark.parametrize("step", ["relayout.move", "resharing.outgrow"])
@pytest.mark.parametrize("wishes", [[], ["--remove", "b0"]])
@pytest.mark.parametrize("traded", [False, True])
def test_a_disk_that_shows_at_the_place_of_one_that_leaves_stays(volume, step, wishes, traded):
    volume.run("put", volume.config, "-", "file", input="data")
    killed_reshape(volume, step, "--remove", "b0")
    leaving, staying = volume.backends[:2]
    unplug(leaving)
    staying.rename(leaving)
    if traded:
        leaving.with_suffix(".away").rename(staying)
    volume.run("reshape", volume.config, *wishes, expect=None)
    assert volume.json("status", volume.config, expect=None)["shares"] == 4
    three = volume.config_of([leaving, *volume.backends[2:4]])
    assert volume.run("get", three, "file", "-").stdout == "data"


@pytest.mark.parametrize("step", ["relayout.complete", "resharing.outgrow"])
def test_a_refresh_that_ends_a_reshape_turns_senders_away_from_the_old_backends(scratch, step):
    keys = ["--option", "key_file=key", "--option", "public_key_file=public"]
    volume = scratch.init(
        "--scheme", "safe", "--allow-weak", "--option", "noise=t", *keys, backends=2
    )
    sender = sender_for(volume)
    killed_reshape(volume, step, "--remove", "b0", "--remove", "b1", "--add", "x", "--add", "y")
    volume.run("refresh", volume.config)
    volume.run("put", sender, "-", "letter", input="would never arrive", expect=1)
