import os
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from keylessfs import schemes
from keylessfs.backends.base import Location
from keylessfs.config import Config, ConfigError, MountConfig, load, parse_options
from keylessfs.config.reader import interpret
from keylessfs.errors import UsageError

CLEAN = """\
# Café
[volume]
id = "00112233445566778899aabbccddeeff"
threshold = 3
scheme = "binary"
code = "15,5,7"
cipher = true

[[backend]]
url = "/home/ana/été 1"

[[backend]]
name = "usb"
url = "/media/usb"
mountpoint = true

[[backend]]
url = "s3://bucket/prefix"
endpoint = "https://s3.example.org"
timeout = 2.5

[mount]
cache_size = "256 MiB"
"""
SECRET = "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY"


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", "/home/ana")

    def read(data):
        path = tmp_path / "v.toml"
        path.write_bytes(data.encode() if isinstance(data, str) else data)
        return load(path)

    return read


def test_every_table_is_read(read, tmp_path):
    assert read(CLEAN) == Config(
        tmp_path / "v.toml",
        (
            Location("/home/ana/été 1", "été-1"),
            Location("/media/usb", "usb", mountpoint=True),
            Location(
                "s3://bucket/prefix", "prefix", timeout=2.5, endpoint="https://s3.example.org"
            ),
        ),
        id="00112233445566778899aabbccddeeff",
        threshold=3,
        scheme="binary",
        options={"code": "15,5,7", "cipher": "true"},
        mount=MountConfig(cache_size=268435456),
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encoding_and_line_ends_do_not_matter(read, encoding, newline):
    assert read(CLEAN.replace("\n", newline).encode(encoding)) == read(CLEAN)


def test_a_code_page_is_harmless_in_a_comment_and_refused_in_a_path(read):
    assert read(CLEAN.encode().replace("Café".encode(), b"Caf\xe9")) == read(CLEAN)
    with pytest.raises(ConfigError, match=r"line 10: .*save the file as UTF-8"):
        read(CLEAN.encode("cp1252"))


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        ("threshold = 3", '  Threshold=" 3 "  '),
        ("threshold = 3", "threshold\xa0=\xa03"),
        ('"binary"', '" Binary"'),
        ('"15,5,7"', "[15, 5, 7]"),
        ('"15,5,7"', '"(15, 5, 7)"'),
        ("cipher = true", "cipher = True"),
        ("mountpoint = true", 'mountpoint = "yes"'),
        ("[volume]", "[ VOLUME ]"),
        ("[[backend]]", "[[Backend]]"),
        ("aabbcc", "AABBCC"),
        ("/home/ana/été 1", "~/été 1/"),
        ("/home/ana/été 1", "FILE:///home/ana/%C3%A9t%C3%A9%201"),
        ("/media/usb", " //media/./usb// "),
        ("s3://bucket/prefix", "S3://bucket/prefix/"),
        ("https://s3.example.org", "HTTPS://S3.example.org/"),
        ("2.5", '"2500 ms"'),
        ('cache_size = "256 MiB"', "cache-size = 268435456"),
    ],
)
def test_other_spellings_mean_the_same(read, clean, typed):
    assert read(CLEAN.replace(clean, typed)) == read(CLEAN)


@pytest.mark.parametrize(
    ("typed", "size"), [("0", 0), ('"0 GiB"', 0), ("false", 0), ('"off"', 0), ('"2 GB"', 2 * 10**9)]
)
def test_the_disk_cache_takes_a_size_or_none(read, typed, size):
    assert read(CLEAN.replace("[mount]", f"[mount]\ndisk_cache = {typed}")).mount.disk_cache == size


@pytest.mark.parametrize(
    ("clean", "typed", "message"),
    [
        ("threshold", "treshold", "line 4: unknown key 'treshold'; did you mean threshold"),
        ("threshold = 3", "threshold = 2.5", "line 4: threshold must be a whole number"),
        ("threshold = 3", "threshold = true", "line 4: threshold must be a whole number"),
        ("threshold = 3", "threshold = 0", "line 4: .*from 1 to 64"),
        ("threshold = 3", "threshold = 3\nTHRESHOLD = 2", "given twice"),
        ("[volume]\n", "", r"line 2: id belongs under \[volume\]"),
        ("[mount]", "[mounts]", "line 22: .*did you mean mount"),
        ("ccddeeff", "", "line 3: id must be the 32 hex digits"),
        ('"binary"', "binary", "line 5: .*put text in quotes"),
        ('"binary"', "“binary”", "line 5: .*straight quotes"),
        ('url = "/media/usb"', 'path = "/media/usb"', "line 14: .*did you mean url"),
        ('url = "/media/usb"', "", "line 12: this backend has no url"),
        ('"/media/usb"', "'D:\\vault'", "line 14: .*Windows path"),
        ("/media/usb", "$HOME/usb", "line 14: .*not expanded"),
        ("/media/usb", "~/été 1", "line 14: .*listed twice"),
        ("/media/usb", "ftp://host/a", "line 14: .*unknown scheme"),
        ("timeout = 2.5", 'name = "USB"', "line 20: two backends are called"),
        ("mountpoint = true", 'region = "x"', "line 15: region is only for an s3"),
        ("https://s3", "s3", "line 19: endpoint must be an address"),
        ("2.5", "nan", "line 20: timeout must be a number"),
        ("2.5", "2,5", "line 20: .*with a point"),
        ('"256 MiB"', "256", "line 23: .*give the unit"),
        ("[mount]", "[snapshots]\nkeep_daily = -1\n[mount]", "line 23: keep_daily must"),
        ("[mount]", '[snapshots]\nevery = "1 month"\n[mount]', "line 23: every must be a time"),
        ("[mount]", "[mount]\nkeep_daily = 7", r"line 23: keep_daily belongs under \[snapshots"),
    ],
)
def test_a_mistake_is_named_with_its_line_and_fix(read, clean, typed, message):
    with pytest.raises(ConfigError, match=rf"v\.toml.*{message}"):
        read(CLEAN.replace(clean, typed))


@pytest.mark.parametrize(
    "lines",
    [
        f'url = "s3://b"\nsecret_key = "{SECRET}"',
        f'url = "s3://b"\naws_secret_access_key = {SECRET}',
        f'url = "s3://b"\naccess_key_env = "A"\nsecret_key_env = "{SECRET}"',
        f'url = "s3://b"\nendpoint = "https://me:{SECRET}@example.org"',
        f'url = "s3://me:{SECRET}@b"',
        f'url = "s3://b?secret_key={SECRET}"',
    ],
)
def test_a_secret_is_refused_and_not_repeated(read, lines):
    with pytest.raises(ConfigError) as caught:
        read(f"[[backend]]\n{lines}\n")
    assert SECRET[:8].lower() not in str(caught.value).lower()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "no backend"),
        (b"#" * (2**20 + 1), "over 1 MiB"),
        (b"\x7fELF\0\0", "not text"),
        (b"a = " + b"[" * 5000, "nested"),
        (b'[backend]\nurl = "/a"', "two brackets"),
        ("".join(f'[[backend]]\nurl = "/{i}"\n' for i in range(65)), "at most 64"),
    ],
    ids=range(6),
)
def test_what_is_no_config_is_refused(read, data, message):
    with pytest.raises(ConfigError, match=message):
        read(data)


def test_a_missing_file_points_at_init(tmp_path):
    with pytest.raises(ConfigError, match="keylessfs init"):
        load(tmp_path / "absent.toml")


def test_relative_paths_start_beside_the_real_file(tmp_path):
    (tmp_path / "real").mkdir()
    (tmp_path / "real/v.toml").write_text('volume.key_file = "k"\n[[backend]]\nurl = "../a"')
    (tmp_path / "link.toml").symlink_to("real/v.toml")
    config = load(tmp_path / "link.toml")
    assert (config.backends[0].url, config.key_file) == (f"{tmp_path}/a", tmp_path / "real/k")


def test_default_names_are_unique_in_any_order(read):
    entries = ['url = "/a/v"', 'url = "/b/v"', 'url = "/c"\nname = "V"']
    for order in (entries, entries[::-1]):
        config = read("".join(f"[[backend]]\n{entry}\n" for entry in order))
        assert {b.url: b.name for b in config.backends} == {"/a/v": "v-2", "/b/v": "v-3", "/c": "V"}


def test_loading_never_looks_at_a_backend(read, monkeypatch):
    seen = []
    for call in ("stat", "lstat"):
        real = getattr(os, call)
        monkeypatch.setattr(os, call, lambda p, real=real, **k: seen.append(p) or real(p, **k))
    read(CLEAN)
    assert seen
    assert not [path for path in seen if str(path).startswith(("/media", "/home/ana"))]


@settings(derandomize=True, max_examples=300, deadline=None, database=None)
@given(
    st.integers(0, len(CLEAN)), st.integers(0, 12), st.text("\"'[]{}=.,#\\\n ~/:?@%0a-", max_size=5)
)
def test_any_slip_gives_a_config_or_a_message_with_the_file(start, length, typed):
    try:
        config = interpret(CLEAN[:start] + typed + CLEAN[start + length :], Path("/v.toml"))
    except ConfigError as error:
        assert str(error).startswith("/v.toml")
    else:
        assert all(backend.url.startswith(("/", "s3://")) for backend in config.backends)


def test_options_from_the_command_line_take_the_same_form():
    assert parse_options(["Cipher=YES", "code=8, 4, 4"]) == {"cipher": "true", "code": "8,4,4"}
    for bad in (["privacy"], ["privcy=1"], ["privacy=1", "privacy=2"], ["privacy=x"]):
        with pytest.raises(UsageError):
            parse_options(bad)


@pytest.mark.parametrize("name", schemes.NAMES)
def test_every_option_of_every_scheme_is_a_key(name):
    options = schemes.create(name, 7).options
    assert parse_options(f"{key}={value}" for key, value in options.items()) == options


def test_noise_may_be_t():
    assert parse_options(["noise=T"]) == {"noise": "t"}


@pytest.mark.parametrize("typed", ['"24 h"', '"1 day"', '"1d"', '"1440 min"', "86400"])
def test_a_schedule_is_read(read, typed):
    plan = read(f"{CLEAN}[snapshots]\nevery = {typed}\nkeep_daily = 7\nkeep_last = 0").snapshots
    assert (plan.every, plan.keep) == (86400, {"daily": 7})
