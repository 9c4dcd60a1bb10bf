import socket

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


def test_a_mount_in_the_directory_of_a_backend_warns_that_it_shows_the_files_there(volume):
    mount = volume.start(at="b0/files")
    volume.stop(mount)
    assert "lies in the directory of backend b0" in mount.log


@pytest.mark.parametrize("directory", ["home/.cache", "home/.cache/keylessfs/volume"])
def test_a_mount_of_remote_backends_never_covers_the_disk_cache(scratch, directory):
    (scratch.folder / directory).mkdir(parents=True)
    with socket.create_server(("127.0.0.1", 0)) as server:
        endpoint = f"http://127.0.0.1:{server.getsockname()[1]}"
        scratch.config.write_text(f'[[backend]]\nurl = "s3://b/a"\nendpoint = "{endpoint}"\n')
        refusal = scratch.run("mount", "-f", scratch.config, directory, expect=2, timeout=30)
    assert "XDG_CACHE_HOME" in refusal.stderr and not is_mounted(scratch.folder / directory)


def test_directories_use_no_disk_cache_and_may_be_mounted_in_its_place(volume):
    with volume.mounted(at="home/.cache") as root:
        (root / "note").write_text("kept")
    assert volume.run("get", volume.config, "/note", "-").stdout == "kept"
    assert not list((volume.home / ".cache").iterdir())


def test_a_mount_whose_folder_was_renamed_is_stored_and_not_taken_for_dead(volume):
    (volume.folder / "old").mkdir()
    mount = volume.start(at="old/mount")
    (mount.path / "note").write_text("kept")
    mount.path = (volume.folder / "old").rename(volume.folder / "new") / "mount"
    volume.stop(mount)
    assert not is_mounted(mount.path)
    assert volume.run("get", volume.config, "/note", "-").stdout == "kept"
