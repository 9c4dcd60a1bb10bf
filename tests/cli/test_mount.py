import pytest

from tests.real import is_mounted


@pytest.mark.parametrize(
    ("directory", "words"),
    [
        ("real", "backend c lies inside"),
        ("a/data", "part of backend a"),
        ("home", "XDG_STATE_HOME"),
    ],
)
def test_a_mount_never_hides_what_its_daemon_needs(scratch, directory, words):
    (scratch.folder / "real").mkdir()
    (scratch.folder / "link").symlink_to("real")
    scratch.run("init", scratch.config, "--backend", "a", "--backend", "b", "--backend", "link/c")
    refusal = scratch.run("mount", "-f", scratch.config, directory, expect=2, timeout=30)
    assert words in refusal.stderr and not is_mounted(scratch.folder / directory)


def test_a_mount_whose_folder_was_renamed_is_stored_and_not_taken_for_dead(volume):
    (volume.folder / "old").mkdir()
    mount = volume.start(at="old/mount")
    (mount.path / "note").write_text("kept")
    mount.path = (volume.folder / "old").rename(volume.folder / "new") / "mount"
    volume.stop(mount)
    assert not is_mounted(mount.path)
    assert volume.run("get", volume.config, "/note", "-").stdout == "kept"
