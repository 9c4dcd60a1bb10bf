import shutil
import signal
import subprocess

import pytest

from tests.damage import Files
from tests.real import COMMAND, LIMIT, unplug, wait_for


def test_backends_are_added_and_removed_and_an_outdated_config_is_told(scratch):
    volume = scratch.init(backends=3)
    tree, outdated = volume.fill(), shutil.copy(volume.config, volume.folder / "outdated.toml")
    (volume.backends[0] / "mine").write_text("not the volume's")
    wishes = ["--add", "x", "--add", "y", "--add", "z", "--remove", "b0", "--threshold", 3]
    volume.run("reshape", volume.config, *wishes)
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


def test_an_impossible_wish_changes_nothing(volume):
    before = volume.config.read_text()
    volume.run("reshape", volume.config, "--threshold", 7, "--add", "x", expect=2)
    volume.run("reshape", volume.config, "--remove", "b9", expect=1)
    assert "--add" in volume.run("reshape", volume.config, expect=2).stderr
    assert volume.config.read_text() == before and not (volume.folder / "x").exists()


@pytest.mark.parametrize("interruption", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.parametrize(
    "wishes", [["reshape", "--add", "new", "--threshold", "4"], ["replace", "b0", "new"]]
)
def test_an_interrupted_command_does_no_harm_and_is_finished_by_a_rerun(
    volume, wishes, interruption
):
    tree, arguments = volume.fill(), [wishes[0], str(volume.config), *wishes[1:]]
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
