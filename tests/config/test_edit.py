import errno
import os
from dataclasses import replace

import pytest

from keylessfs.backends.base import Location
from keylessfs.config import (
    Config,
    ConfigError,
    MountConfig,
    add_backend,
    load,
    remove_backend,
    replace_backend,
    update_volume,
    write_new,
)

TEXT = """\
# Café
[Volume]
Threshold = 2  # of three

# at home
[[backend]]
url = "/a/v"

# in the drawer
[[backend]]
url = "/b/v"  # blue
mountpoint = true

# tuning
[mount]
compression = false
"""
A, B, NEW = Location("/a/v", "v"), Location("/b/v", "v-2", True), Location("/c", "new")


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "v.toml"
    path.write_text(TEXT)
    return path


def test_a_new_config_reads_back_the_same(tmp_path):
    config = Config(
        tmp_path / "new.toml",
        (
            B,
            Location('/odd "\\\udcff\n? ', "odd"),
            Location("s3://b/p", "s", timeout=3, region="r", profile="p", ca_file="/ca.pem"),
        ),
        id="1" * 32,
        threshold=2,
        scheme="binary",
        options={"code": "8,4,4", "cipher": "false", "segments": "1"},
        allow_weak=True,
        key_file=tmp_path / "key",
        mount=MountConfig(cache_size=2**21, compression=False),
    )
    write_new(config)
    write_new(config)
    assert load(config.path) == config
    assert os.listdir(tmp_path) == ["new.toml"]


@pytest.mark.parametrize("hard_links", [True, False])
def test_a_new_config_overwrites_nothing(path, monkeypatch, hard_links):
    def refuse(*_):
        raise OSError(errno.EPERM, "no links")

    if not hard_links:
        monkeypatch.setattr(os, "link", refuse)
    with pytest.raises(ConfigError, match="never overwritten"):
        write_new(Config(path, (A,)))
    assert path.read_text() == TEXT
    write_new(Config(path.with_name("other.toml"), (A,)))
    assert load(path.with_name("other.toml")).backends == (A,)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_an_update_changes_only_its_keys(path, encoding):
    path.write_bytes(TEXT.replace("\n", "\r\n").encode(encoding))
    update_volume(path, {"threshold": 1, "privacy": "0", "scheme": None})
    expected = TEXT.replace("2  # of three\n", "1  # of three\nprivacy = 0\n")
    assert path.read_bytes() == expected.replace("\n", "\r\n").encode(encoding)


@pytest.mark.parametrize(
    "text",
    [
        TEXT,
        'backend = [{url = "/a/v"}, {url = "/b/v", mountpoint = true}]',
        '[[Backend]]\nURL = "/a/v"\n[[backend]]\nurl = "/b/v"\nmountpoint = True',
        '[[backend]]\nurl = "/a/v"\n[volume]\n[[backend]]\nurl = "/b/v"\nmountpoint = true',
    ],
    ids=["plain", "inline", "mixed case", "interleaved"],
)
@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda path: add_backend(path, NEW), {A, B, NEW}),
        (lambda path: remove_backend(path, A), {B}),
        (lambda path: remove_backend(path, B), {A}),
        (lambda path: replace_backend(path, B, NEW), {A, NEW}),
        (lambda path: replace_backend(path, A, B), {B}),
        (lambda path: replace_backend(path, A, replace(A, name="x")), {replace(A, name="x"), B}),
        (lambda path: update_volume(path, {"id": "f" * 32}), {A, B}),
    ],
)
def test_a_change_keeps_comments_and_names_and_can_be_repeated(path, text, change, expected):
    path.write_text(text)
    change(path)
    once = path.read_text()
    change(path)
    assert path.read_text() == once != text
    assert set(load(path).backends) == expected
    assert all(line in once for line in text.splitlines() if line.startswith("#"))


def test_a_comment_stays_above_its_table(path):
    add_backend(path, NEW)
    remove_backend(path, A)
    assert '# in the drawer\n[[backend]]\nurl = "/b/v"  # blue' in path.read_text()
    assert "# tuning\n[mount]" in path.read_text()


def test_a_link_and_the_mode_survive(path):
    link = path.with_name("link.toml")
    link.symlink_to(path)
    path.chmod(0o640)
    update_volume(link, {"threshold": None})
    assert link.is_symlink()
    assert (path.stat().st_mode & 0o777, load(path).threshold) == (0o640, None)


def test_a_failed_or_invalid_change_leaves_the_file_alone(path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.raises(ConfigError, match="threshold"):
        update_volume(path, {"threshold": 0})
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(ConfigError, match="No space"):
        add_backend(path, NEW)
    assert (path.read_text(), os.listdir(path.parent)) == (TEXT, ["v.toml"])
