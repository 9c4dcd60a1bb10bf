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
