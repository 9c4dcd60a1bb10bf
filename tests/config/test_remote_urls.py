"""`sftp://` and `rclone:` URLs. No part of one may become an option or a shell word."""

from pathlib import Path

import pytest

from keylessfs.config import ConfigError, locate


@pytest.mark.parametrize(
    ("written", "url", "name"),
    [
        ("SFTP://ann@nas:2222//srv/./vault/", "sftp://ann@nas:2222/srv/vault", "nas"),
        ("sftp://nas/~/my%20vault", "sftp://nas/~/my vault", "nas"),
        ("sftp://ann%40work@[::1]/a%3Fb", "sftp://ann@work@[::1]/a%3Fb", "1"),
        ("rclone:My Drive:a//b/", "rclone:My Drive:a/b", "My-Drive"),
        ("rclone:box:/a?name=cloud", "rclone:box:/a", "cloud"),
        ("./box:vault", "/base/box:vault", "box-vault"),
    ],
)
def test_a_url_has_one_normal_form(written, url, name):
    location = locate(written, Path("/base"))
    assert (location.url, location.name) == (url, name)
    assert locate(url, Path("/base")).url == url


@pytest.mark.parametrize(
    ("url", "message"),
    [
        ("sftp://-oPort=1/a", "bad user, host or port"),
        ("sftp://-l@nas/a", "bad user, host or port"),
        ("sftp://a$(b)@nas/a", "bad user, host or port"),
        ("sftp://nas;b/a", "bad user, host or port"),
        ("sftp://nas:vault", "bad user, host or port"),
        ("sftp://nas:70000/a", "bad user, host or port"),
        ("sftp://ann:s3cret@nas/a", "holds a password"),
        ("sftp://nas", "names no directory"),
        ("sftp://nas/a/../b", r"has \.\."),
        ("sftp://nas/a%0Ab", "unprintable"),
        ("sftp://nas/a?ssh_command=-v", "must start with a program"),
        ("ssh://nas/a", "write sftp://"),
        ("rclone::sftp,pass=s3cret:a", "names no remote"),
        ("rclone:box,pass=s3cret:a", "names no remote"),
        ("rclone:--config:a", "names no remote"),
        ("rclone:vault", "names no remote"),
        ("rclone:box:a?ssh_command=ssh", "only for an sftp://"),
        ("box:vault", r"rclone:box:vault.*\./box:vault"),
    ],
)
def test_a_bad_url_is_refused_with_its_fix_and_without_its_secret(url, message):
    with pytest.raises(ConfigError, match=message) as caught:
        locate(url, Path("/base"))
    assert "s3cret" not in str(caught.value)
