import ctypes
import os

import pytest

from tests.posix.calls import checked, libc, refusal


@pytest.fixture(autouse=True)
def file(here):
    os.mknod("f")


def test_attributes_are_set_listed_replaced_and_removed():
    values = {b"user.empty": b"", b"user.\xff": bytes(range(256))}
    for name, value in values.items():
        assert refusal(os.setxattr, "f", name, value, os.XATTR_REPLACE) == "ENODATA"
        os.setxattr("f", name, b"first", os.XATTR_CREATE)
        os.setxattr("f", name, value, os.XATTR_REPLACE)
        assert refusal(os.setxattr, "f", name, b"", os.XATTR_CREATE) == "EEXIST"
    assert {os.fsencode(name): os.getxattr("f", name) for name in os.listxattr("f")} == values
    for name in values:
        os.removexattr("f", name)
        assert refusal(os.getxattr, "f", name) == refusal(os.removexattr, "f", name) == "ENODATA"
    assert os.listxattr("f") == []


def test_a_buffer_that_is_too_small_is_refused():
    os.setxattr("f", "user.a", b"12345")
    buffer = ctypes.create_string_buffer(4)
    assert libc.getxattr(b"f", b"user.a", None, 0) == 5
    assert refusal(checked, libc.getxattr(b"f", b"user.a", buffer, 4)) == "ERANGE"


@pytest.mark.parametrize(
    ("name", "error"),
    [("other.a", "EOPNOTSUPP"), ("user.", "EINVAL"), ("user." + "n" * 251, "ERANGE")],
    ids=["namespace", "empty", "long"],
)
def test_bad_names_are_refused(name, error):
    assert refusal(os.setxattr, "f", name, b"") == error
    assert refusal(os.getxattr, "f", name) == refusal(os.removexattr, "f", name) == error


def test_values_have_a_limit_each_and_one_together():
    largest = bytes(range(256)) * 256
    os.setxattr("f", "user.a", largest)
    assert os.getxattr("f", "user.a") == largest
    assert refusal(os.setxattr, "f", "user.a", largest + b"!") == "E2BIG"
    assert refusal(os.setxattr, "f", "user.b", largest) == "ENOSPC"
    os.removexattr("f", "user.a")
    os.setxattr("f", "user.b", largest)
    assert os.listxattr("f") == ["user.b"]


def test_as_many_names_as_fit_can_be_listed():
    names = [f"user.{number:0250}" for number in range(256)]
    for name in names:
        os.setxattr("f", name, b"")
    assert refusal(os.setxattr, "f", "user.more", b"") == "ENOSPC"
    assert sorted(os.listxattr("f")) == names
