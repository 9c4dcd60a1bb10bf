"""Directories that are really remote storage behind a cache."""

from pathlib import PurePosixPath

import pytest

from keylessfs.backends import Location, connect, mounts


@pytest.mark.parametrize(
    ("kind", "advice"), [("fuse.sshfs", "sftp://"), ("fuse.rclone", "rclone:"), ("nfs4", None)]
)
async def test_a_caching_mount_is_named_with_the_url_to_use(tmp_path, monkeypatch, kind, advice):
    root = PurePosixPath("/")
    rows = [mounts.Mount("8:1", root, root, "ext4"), mounts.Mount("0:50", root, tmp_path, kind)]
    monkeypatch.setattr(mounts, "table", lambda: rows)
    cautions = await connect(Location(str(tmp_path / "vault"), "disk")).cautions()
    assert [f"use an {advice} URL" in x for x in cautions] == ([True] if advice else [])


def test_init_mount_and_refresh_say_what_is_unsafe_in_a_synced_folder(scratch):
    (scratch.folder / "Sync/.stfolder").mkdir(parents=True)
    places = ["--backend", "Sync/deep/vault", "--backend", "a", "--backend", "b"]
    said = scratch.run("init", scratch.config, *places).stderr
    assert said.count("which Syncthing syncs. Shares reach other machines late") == 1
    with scratch.mounted(quiet=False):
        assert "backend vault: it lies in" in scratch.mounts[-1].log
        assert "trash" in scratch.run("refresh", scratch.config, expect=1).stderr
