import shutil

import pytest

from tests.real import contents, populate


def test_a_snapshot_is_made_listed_mounted_restored_and_deleted(volume):
    def names():
        return [x["name"] for x in volume.json("snapshot", "list", volume.config)["snapshots"]]

    with volume.mounted() as root:
        monday = populate(root, 1)
        volume.run("snapshot", "create", volume.config, "monday")
        assert (
            "already" in volume.run("snapshot", "create", volume.config, "monday", expect=1).stderr
        )
        shutil.rmtree(root / "confidential-1")
        tuesday = populate(root, 2)
        volume.run("gc", volume.config)
        with volume.mounted("--snapshot", "monday", at="past") as past:
            assert contents(past) == monday
            with pytest.raises(OSError, match="Read-only"):
                (past / "new").touch()
        refusal = volume.run("snapshot", "restore", volume.config, "monday", expect=1).stderr
        assert "Unmount it first" in refusal
    said = volume.run("snapshot", "restore", volume.config, "monday").stdout
    assert volume.read() == monday
    volume.run("snapshot", "delete", volume.config, "monday")
    (kept,) = names()
    assert kept in said
    assert (
        "monday"
        in volume.run("mount", volume.config, "past", "--snapshot", "monday", expect=1).stderr
    )
    volume.run("snapshot", "restore", volume.config, kept)
    assert volume.read() == tuesday
    volume.run("fsck", volume.config)


def test_unnamed_snapshots_are_compared_and_pruned(volume):
    def snapshot(command, *arguments, **keywords):
        return volume.run("snapshot", command, volume.config, *arguments, **keywords)

    snapshot("create", "empty")
    assert volume.json("snapshot", "diff", volume.config, "empty") == {"changes": []}
    with volume.mounted() as root:
        (root / "folder").mkdir()
        first = snapshot("create").stdout.split()[-1].rstrip(".")
        (root / "folder/two\nlines").write_text("content")
        (root / "folder").rename(root / "moved")
        assert snapshot("diff", first).stdout.splitlines()[0] == "R /folder/ -> /moved/"
        snapshot("create")
        assert "Would delete 1 of 2" in snapshot("prune", "--keep-last", 1, "--dry-run").stdout
    assert volume.json("snapshot", "diff", volume.config, first)["changes"] == [
        {"change": "renamed", "path": "/moved", "directory": True, "from": "/folder"},
        {"change": "added", "path": "/moved/two\nlines", "directory": False},
    ]
    assert snapshot("diff", "empty", first).stdout == "+ /folder/\n"
    assert "no snapshot 'never'" in snapshot("diff", "never", expect=1).stderr
    assert "--keep-daily" in snapshot("prune", expect=2).stderr
    assert "Deleted 1 of 2" in snapshot("prune", "--keep-last", 1).stdout
    left = volume.json("snapshot", "list", volume.config)["snapshots"]
    assert [each["automatic"] for each in left] == [False, True] and left[1]["name"] != first
    assert "2, which alone hold" in volume.run("status", volume.config).stdout
