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
