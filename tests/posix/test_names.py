"""Links, special files, renames and the limits on names."""

import os
import socket
import stat
from pathlib import Path

import pytest

from tests.posix.calls import EXCHANGE, NOREPLACE, needs_root, opened, refusal, rename, uncached
from tests.real import contents

pytestmark = pytest.mark.usefixtures("here")


def test_hard_links_are_one_file():
    Path("a").write_bytes(b"one")
    os.mkdir("d")
    os.link("a", "d/b")
    Path("d/b").write_bytes(b"two")
    assert os.stat("a") == os.stat("d/b")
    assert (os.stat("a").st_nlink, uncached("a")) == (2, b"two")
    os.unlink("a")
    assert (os.stat("d/b").st_nlink, uncached("d/b")) == (1, b"two")
    assert refusal(os.link, "d", "e") == "EPERM"


def test_a_directory_counts_its_subdirectories():
    for path in ("a/x", "a/y", "b/z"):
        os.makedirs(path)
    Path("a/file").touch()

    def links():
        return os.stat("a").st_nlink, os.stat("b").st_nlink

    assert links() == (4, 3)
    os.rename("a/x", "b/x")
    assert links() == (3, 4)
    os.rename("a/y", "b/z")
    assert links() == (2, 4)
    rename("a/file", "b/z", EXCHANGE)
    assert links() == (3, 3)
    os.rmdir("b/x")
    assert links() == (3, 2)


def test_a_fifo_and_a_socket_carry_data():
    os.mkfifo("fifo")
    with opened("fifo", os.O_RDONLY | os.O_NONBLOCK) as reader:
        Path("fifo").write_bytes(b"piped")
        assert os.read(reader, 9) == b"piped"
    with (
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as server,
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as client,
    ):
        server.bind("socket")
        client.sendto(b"sent", "socket")
        assert server.recv(9) == b"sent"
    assert Path("fifo").is_fifo() and Path("socket").is_socket()


@needs_root
def test_device_nodes_keep_their_numbers_and_work():
    os.mknod("zero", stat.S_IFCHR | 0o600, os.makedev(1, 5))
    os.mknod("block", stat.S_IFBLK | 0o600, os.makedev(4095, (1 << 20) - 1))
    with opened("zero", os.O_RDONLY) as zero:
        assert os.read(zero, 3) == bytes(3)
    assert Path("block").is_block_device()
    assert os.stat("block").st_rdev == os.makedev(4095, (1 << 20) - 1)


def _outcome(root, old, new, flags):
    for folder in ("empty", "full/inner/deep", "other/empty", "other/full/inner"):
        (root / folder).mkdir(parents=True)
    for file in ("file", "other/file", "full/file"):
        (root / file).write_text(file)
    os.link(root / "file", root / "twin")
    os.symlink("full", root / "symlink")
    try:
        rename(root / old, root / new, flags)
    except OSError as error:
        return error.errno, contents(root)
    for folder, folders, _ in os.walk(root):
        assert os.stat(folder).st_nlink in (1, 2 + sum(_real(folder, x) for x in folders))
    return 0, contents(root)


def _real(folder, name):
    return not Path(folder, name).is_symlink()


@pytest.mark.parametrize("flags", [0, NOREPLACE, EXCHANGE])
def test_every_kind_of_rename_ends_as_in_a_plain_directory(here, tmp_path, flags):
    olds = ["file", "full", "full/inner", "symlink", "absent"]
    news = ["file", "twin", "absent", "empty", "full", "full/inner/new"]
    news += ["other/file", "other/empty", "other/full", "other/new"]
    for number, (old, new) in enumerate((old, new) for old in olds for new in news):
        expected = _outcome(tmp_path / str(number), old, new, flags)
        assert _outcome(here / str(number), old, new, flags) == expected, (old, new)


def test_names_are_any_255_bytes():
    names = {b"\xff\xfe", b"x" * 255, "é".encode() * 127, "e\u0301".encode(), b"a", b"A", b" \n\\"}
    for name in names:
        with open(name, "xb") as file:
            file.write(name)
    assert {name: uncached(name) for name in os.listdir(b".")} == {name: name for name in names}


def test_what_is_too_long_is_refused():
    long = "x" * 256
    Path("a").touch()
    for call in (os.stat, os.mkdir, os.mkfifo, os.unlink, os.rmdir):
        assert refusal(call, long) == "ENAMETOOLONG"
    for call in (os.rename, os.link, os.symlink):
        assert refusal(call, "a", long) == "ENAMETOOLONG"
    os.symlink("t" * 4095, "longest")
    assert (os.readlink("longest"), os.lstat("longest").st_size) == ("t" * 4095, 4095)
    assert refusal(os.symlink, "t" * 4096, "longer") == "ENAMETOOLONG"
    assert refusal(os.stat, "./" * 2048) == "ENAMETOOLONG"
    assert os.pathconf(".", "PC_NAME_MAX") == 255


def test_a_tree_may_be_deeper_than_a_path_is_long():
    for _ in range(20):
        os.mkdir("d" * 255)
        os.chdir("d" * 255)
    Path("leaf").write_bytes(b"deep")
    assert uncached("leaf") == b"deep"


def test_nothing_can_be_made_in_a_removed_directory():
    os.mkdir("d")
    with opened("d", os.O_RDONLY) as folder:
        os.rmdir("d")
        assert (os.fstat(folder).st_nlink, os.listdir(folder)) == (0, [])
        assert refusal(os.mkdir, "e", dir_fd=folder) == "ENOENT"
