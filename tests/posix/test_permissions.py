"""Several users on one mount: modes, setuid, setgid, sticky directories and ACLs."""

import os
import shutil
import struct
from pathlib import Path

import pytest

from tests.posix.calls import mode_of, needs_root, opened, refusal, run, user

pytestmark = pytest.mark.usefixtures("here")
OWNER, OTHER, GROUP = 4001, 4002, 4100


def acl_of(path):
    return run("getfacl", "-cnE", path).split()


@needs_root
def test_each_user_owns_what_they_make_and_modes_keep_others_out():
    with user(OWNER):
        Path("f").write_text("private")
        os.chmod("f", 0o640)
        assert refusal(os.chown, "f", OTHER, -1) == "EPERM"
    assert (os.stat("f").st_uid, os.stat("f").st_gid) == (OWNER, OWNER)
    with user(OTHER):
        assert refusal(open, "f") == "EACCES"
        assert refusal(os.chmod, "f", 0o666) == "EPERM"
    with user(OTHER, OWNER):
        assert Path("f").read_text() == "private"
        assert refusal(open, "f", "w") == "EACCES"


@needs_root
def test_in_a_sticky_directory_only_the_owner_removes():
    os.chmod(".", 0o1777)
    with user(OWNER):
        os.mknod("theirs", 0o666)
    with user(OTHER):
        os.mknod("mine")
        assert refusal(os.unlink, "theirs") == "EPERM"
        assert refusal(os.rename, "theirs", "x") == "EPERM"
        assert refusal(os.rename, "mine", "theirs") == "EPERM"
    with user(OWNER):
        os.unlink("theirs")
    assert os.listdir() == ["mine"]


@needs_root
def test_a_setgid_directory_hands_down_its_group():
    os.chown(".", -1, GROUP)
    os.chmod(".", 0o2777)
    with user(OWNER):
        os.mkdir("d")
        os.mknod("outsiders", 0o2755)
    with user(OWNER, GROUP):
        os.mknod("members", 0o2755)
    assert {name: (os.stat(name).st_gid, mode_of(name)) for name in os.listdir()} == {
        "d": (GROUP, 0o2755),
        "outsiders": (GROUP, 0o755),
        "members": (GROUP, 0o2755),
    }


def _append():
    with open("f", "ab") as file:
        file.write(b"x")


@needs_root
@pytest.mark.parametrize(
    "change", [_append, lambda: os.truncate("f", 1), lambda: open("f", "w").close()]
)
def test_a_change_by_a_user_clears_setuid_and_setgid_but_one_by_root_does_not(change):
    Path("f").write_bytes(b"content")
    os.chmod("f", 0o6777)
    change()
    assert mode_of("f") == 0o6777
    with user(OTHER):
        change()
    assert run("stat", "-c", "%a", "f") == "777\n"  # asks for the mode alone, which may be cached
    assert mode_of("f") == 0o777


@needs_root
def test_chown_clears_setuid_and_a_write_clears_capabilities():
    os.mknod("f", 0o6755)
    os.chown("f", OWNER, GROUP)
    assert mode_of("f") == 0o755
    os.setxattr("f", "security.capability", struct.pack("<5I", 0x02000000, 1 << 13, 0, 0, 0))
    _append()
    assert os.listxattr("f") == []


@needs_root
def test_a_setuid_program_runs_as_its_owner():
    shutil.copy(shutil.which("id"), "id")
    os.chown("id", OWNER, -1)
    os.chmod("id", 0o4755)
    assert run("./id", "-u", user=OTHER) == f"{OWNER}\n"


@needs_root
def test_an_acl_grants_and_denies_and_its_mask_limits():
    Path("f").write_text("content")
    run("setfacl", "-m", f"u:{OWNER}:rw,u:{OTHER}:-,g:{GROUP}:r", "f")
    with user(OWNER):
        _append()
    with user(OTHER):
        assert refusal(open, "f") == "EACCES"
    os.chmod("f", 0o640)
    with user(OWNER):
        assert refusal(_append) == "EACCES"
    with user(4003, GROUP):
        assert Path("f").read_text() == "contentx"


@needs_root
@pytest.mark.parametrize(("groups", "mode"), [((), 0o775), ((GROUP,), 0o2775)])
def test_an_acl_set_from_outside_the_group_clears_setgid(groups, mode):
    os.mknod("f")
    os.chown("f", OWNER, GROUP)
    os.chmod("f", 0o2755)
    run("setfacl", "-m", f"u:{OTHER}:rwx", "f", user=OWNER, group=OWNER, extra_groups=groups)
    assert mode_of("f") == mode


def test_an_acl_and_the_mode_follow_each_other():
    os.mknod("f", 0o640)
    run("setfacl", "-m", f"u:{OTHER}:rwx", "f")
    assert mode_of("f") == 0o670
    os.chmod("f", 0o514)
    assert acl_of("f") == [
        "user::r-x",
        f"user:{OTHER}:rwx",
        "group::r--",
        "mask::--x",
        "other::r--",
    ]
    run("setfacl", "--set", "u::rw,g::r,o::-", "f")
    assert (mode_of("f"), os.listxattr("f")) == (0o640, [])


def test_a_default_acl_is_inherited_and_overrides_the_umask():
    os.umask(0o077)
    os.mkdir("d")
    run("setfacl", "-d", "--set", f"u::rwx,u:{OTHER}:rwx,g::rx,o::rx", "d")
    os.mkdir("d/inner")
    os.mkfifo("d/fifo")
    os.symlink("fifo", "d/link")
    for path, mode in (("d/inner/f", 0o666), ("d/private", 0o600), ("plain", 0o666)):
        with opened(path, mode=mode):
            pass
    modes = {"d/inner": 0o775, "d/fifo": 0o664, "d/inner/f": 0o664, "d/private": 0o600}
    modes |= {"d/link": 0o777, "plain": 0o600}
    assert {path: mode_of(path) for path in modes} == modes
    rules = ["user::rw-", f"user:{OTHER}:rwx", "group::r-x", "mask::rw-", "other::r--"]
    assert acl_of("d/inner/f") == rules
    run("setfacl", "-k", "d")
    os.mkdir("d/later")
    assert (mode_of("d/later"), os.listxattr("d/later")) == (0o700, [])


@needs_root
def test_trusted_attributes_are_for_root_alone():
    os.mknod("f", 0o644)
    os.setxattr("f", "trusted.a", b"1")
    os.setxattr("f", "user.a", b"2")
    assert sorted(os.listxattr("f")) == ["trusted.a", "user.a"]
    with user(OTHER):
        assert os.listxattr("f") == ["user.a"]
        assert refusal(os.getxattr, "f", "trusted.a") == "ENODATA"
        assert refusal(os.setxattr, "f", "user.a", b"") == "EACCES"
