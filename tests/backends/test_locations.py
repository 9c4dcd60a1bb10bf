from pathlib import PurePosixPath

import pytest

from keylessfs.backends import BackendError, Location, create, is_mount_point, mounts, overlap


def at(url, **settings):
    return Location(str(url), "any", **settings)


@pytest.mark.parametrize(
    ("one", "other", "expected"),
    [
        ("a", "a", True),
        ("a", "a/not/yet/made", True),
        ("a", "link", True),
        ("a/b", "link/b/c", True),
        ("a", "ab", False),
        ("a/b", "link/c", False),
    ],
)
def test_directories_overlap_however_they_are_spelt(tmp_path, one, other, expected):
    (tmp_path / "a").mkdir()
    (tmp_path / "link").symlink_to("a")
    one, other = at(tmp_path / one), at(tmp_path / other)
    assert overlap(one, other) is overlap(other, one) is expected


def test_a_bind_mount_is_the_place_it_shows(tmp_path, monkeypatch):
    (tmp_path / "bound").mkdir()
    table = [("8:1", "/", "/"), ("8:2", "/", "/disk"), ("8:2", "/vault", tmp_path / "bound")]
    rows = [mounts.Mount(device, *map(PurePosixPath, paths), "ext4") for device, *paths in table]
    monkeypatch.setattr(mounts, "table", lambda: rows)
    assert overlap(at("/disk/vault"), at(tmp_path / "bound/inner"))
    assert not overlap(at("/disk/other"), at(tmp_path / "bound"))
    assert not overlap(at("/vault"), at(tmp_path / "bound"))
    assert is_mount_point(str(tmp_path / "bound"))


@pytest.mark.parametrize(
    ("one", "other", "expected"),
    [
        (at("s3://b"), at("s3://b/x"), True),
        (at("s3://b/x"), at("s3://b/xy"), False),
        (at("s3://b"), at("s3://c"), False),
        (at("s3://b"), at("/b"), False),
        (at("sftp://NAS/a"), at("sftp://nas/a/b"), True),
        (at("sftp://nas/a"), at("sftp://nas:2222/a"), False),
        (at("sftp://ann@nas/~/a"), at("sftp://bob@nas/~/a"), False),
        (at("rclone:box:"), at("rclone:box:a"), True),
        (at("rclone:box:a"), at("rclone:drive:a"), False),
        (at("s3://b"), at("s3://b", endpoint="https://s3.eu-west-1.amazonaws.com"), True),
        (at("s3://b"), at("s3://b", endpoint="https://s3.example"), False),
        (at("s3://b", endpoint="https://X:443/"), at("s3://b", endpoint="https://x"), True),
        (at("s3://b", endpoint="http://x:1"), at("s3://b", endpoint="http://x:2"), False),
    ],
)
def test_remote_backends_overlap_by_server_and_path(one, other, expected):
    assert overlap(one, other) is overlap(other, one) is expected


def test_mount_points_are_told_from_plain_directories(tmp_path):
    assert is_mount_point("/")
    assert is_mount_point("/proc")
    assert not is_mount_point(str(tmp_path))
    assert not is_mount_point(str(tmp_path / "absent"))


def test_create_names_what_is_in_the_way(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(BackendError, match="file is not a directory"):
        create(at(tmp_path / "file"))
    with pytest.raises(BackendError, match="usb is not mounted"):
        create(at(tmp_path / "usb", mountpoint=True))
    assert not (tmp_path / "usb").exists()
