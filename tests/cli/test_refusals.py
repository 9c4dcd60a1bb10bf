"""What can't be done gives a short message with the cause and the fix, and the right exit code."""

import os

import msgspec
import pytest

from keylessfs.errors import Error
from keylessfs.mount.options import require_fuse
from keylessfs.store import anchor
from tests.damage import Files, within
from tests.real import Volume, contents, unplug


@pytest.fixture(autouse=True)
def empty_directory(scratch):
    (scratch.folder / "empty").mkdir()


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        (["frobnicate"], 2, "No such command"),
        (["fsck"], 16, "CONFIG"),
        (["fsck", "absent.toml"], 8, "absent.toml"),
        (["status", "typo.toml"], 1, "url"),
        (["mount", "broken.toml", "."], 1, "broken.toml"),
        (["mount", "empty.toml", "absent"], 1, "mkdir"),
        (["mount", "empty.toml", "."], 2, "lies inside"),
        (["mount", "empty.toml", "empty"], 1, "keylessfs init"),
        (["mount", "empty.toml", "empty", "-o", "allow_others"], 2, "allow_other?"),
        (["mount", "empty.toml", "empty", "--steal", "--read-only"], 2, "no lease"),
        (["snapshot", "create", "empty.toml", "a/b"], 2, "slash"),
        (["reshape", "empty.toml", "--option", "nonsense"], 2, "KEY=VALUE"),
    ],
)
def test_a_mistake_is_named(scratch, arguments, code, words):
    (scratch.folder / "typo.toml").write_text('[[backend]]\nulr = "a"\n')
    (scratch.folder / "broken.toml").write_text("[[backend\n")
    scratch.config_of(["nowhere"], "empty.toml")
    result = scratch.run(*arguments, expect=code)
    assert words in result.stderr and result.stderr.count("\n") <= 4 and not result.stdout


def test_too_few_backends_are_listed_once_each_with_their_trouble(volume):
    unplug(*volume.backends[:3])
    volume.backends[0].mkdir()
    lines = volume.run("mount", volume.config, "empty", expect=1).stderr.splitlines()
    assert lines[0] == "keylessfs: 2 of 5 backends answer, and 3 are needed"
    assert "empty" in lines[1] and "does not exist" in lines[2] and "Reconnect 1" in lines[4]
    status = volume.json("status", volume.config, expect=1)
    assert status["state"] == "unavailable" and status.keys() >= {"scheme", "threshold"}
    assert [row["state"] == "ok" for row in status["backends"]] == [False] * 3 + [True] * 2
    volume.run("fsck", volume.config, expect=8)


def test_a_foreign_backend_is_an_error_without_an_id_and_is_left_alone_with_one(volume):
    tree, other = volume.fill(), Volume(volume.folder / "other").init()
    unplug(volume.backends[0])
    other.backends[0].rename(volume.backends[0])
    before = dict(Files(volume.backends[0]))
    refusal = volume.run("mount", volume.config_of(volume.backends), "empty", expect=1).stderr
    assert "different volumes" in refusal and "`id`" in refusal
    mount = volume.start()
    assert "b0" in mount.log and "another volume" in mount.log and contents(mount.path) == tree
    (mount.path / "new").touch()
    volume.run("fsck", volume.config, "--repair", expect=4)
    volume.run("gc", volume.config)
    volume.stop(mount)
    assert dict(Files(volume.backends[0])) == before


@pytest.mark.parametrize(
    ("change", "words"), [({"format": 2}, "format 2"), ({"features": ("warp",)}, "'warp'")]
)
def test_a_volume_from_the_future_is_refused_untouched(volume, change, words):
    held = [(x, name) for x in map(Files, volume.backends) for name in within(x, "anchors")]
    anchors = [anchor.Envelope.unwrap(files[name]).read() for files, name in held]
    secret = volume.secret()
    for (files, name), each in zip(held, anchors, strict=True):
        files[name] = msgspec.structs.replace(each, **change).stored(secret)
    before = dict(Files(volume.folder))
    for arguments, code in [(("mount", "empty"), 1), (("fsck", "--repair"), 8), (("gc",), 1)]:
        refusal = volume.run(arguments[0], volume.config, *arguments[1:], expect=code).stderr
        assert words in refusal and "Upgrade" in refusal
    assert dict(Files(volume.folder)) == before


def test_without_pyfuse3_only_mounting_fails(volume):
    (volume.folder / "pyfuse3.py").write_text("raise ImportError('libfuse3.so.3: not found')")
    refusal = volume.run("mount", volume.config, "empty", expect=1).stderr
    assert "libfuse3.so.3" in refusal and "Install the fuse3 package" in refusal
    volume.run("fsck", volume.config)


def test_a_missing_fuse_device_is_named(monkeypatch):
    exists = os.path.exists
    monkeypatch.setattr(os.path, "exists", lambda path: path != "/dev/fuse" and exists(path))
    with pytest.raises(Error, match="modprobe fuse"):
        require_fuse()


def test_the_version_names_the_kernel(scratch):
    assert scratch.run("--version").stdout.endswith(("(avx2 kernel)\n", "(baseline kernel)\n"))
