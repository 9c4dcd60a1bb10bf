from pathlib import Path

import pytest

from keylessfs.backends.base import Location
from keylessfs.config import Config, ConfigError, find, locate

BASE = Path("/base")


@pytest.mark.parametrize(
    ("url", "expected"),
    [
        ("a/b/", Location("/base/a/b", "b")),
        ("/why?name=x", Location("/why?name=x", "why-name-x")),
        ("file://localhost/a%20b?name=x", Location("/a b", "x")),
        ("s3://bucket", Location("s3://bucket", "bucket")),
        (
            "s3://b//p/?endpoint=http://127.0.0.1:9000&region=r&profile=p+q&name=n",
            Location("s3://b/p", "n", endpoint="http://127.0.0.1:9000", region="r", profile="p+q"),
        ),
    ],
)
def test_a_url_takes_its_normal_form(url, expected):
    assert locate(url, BASE) == expected


@pytest.mark.parametrize(
    "url",
    [
        "",
        "s3:/b",
        "s3://",
        "s3://host:9000/b",
        "s3://b/../c",
        "s3://b?x",
        "file://a/b",
        "me@nas:/a",
    ],
)
def test_a_mistyped_url_does_not_become_a_directory(url):
    with pytest.raises(ConfigError, match="bad backend"):
        locate(url, BASE)


def test_a_default_name_avoids_those_taken_and_a_chosen_one_may_not_clash():
    assert locate("/x/usb", BASE, ["USB", "usb-2"]).name == "usb-3"
    with pytest.raises(ConfigError, match="another name"):
        locate("s3://b?name=usb", BASE, ["usb"])


def test_a_backend_is_found_by_name_or_url():
    usb = Location("/base/disk", "usb")
    one = Location("s3://b", "one", endpoint="https://one.example.org")
    two = Location("s3://b", "two", endpoint="https://two.example.org")
    config = Config(BASE / "v.toml", (usb, one, two))
    assert [find(config, word) for word in ("USB", "/base/disk/", "disk")] == [usb] * 3
    assert find(config, "s3://b?endpoint=https://two.example.org") == two
    with pytest.raises(ConfigError, match="one, two"):
        find(config, "s3://b")
    with pytest.raises(ConfigError, match="Did you mean usb"):
        find(config, "usv")
