"""Directories that change while they are read."""

import ctypes
import itertools
import os
import struct
from pathlib import Path

import pytest

from tests.posix.calls import checked, libc, opened, run

NAMES = [f"entry-{number:03}" for number in range(300)]


@pytest.fixture
def folder(here):
    os.mkdir("d")
    for name in NAMES:
        os.mknod(f"d/{name}")
    with opened("d", os.O_RDONLY) as descriptor:
        yield descriptor


def records(folder):
    """(name, inode, next offset), a few at a time: libc's own buffer would hide any change."""
    buffer = ctypes.create_string_buffer(512)
    while size := checked(libc.getdents64(folder, buffer, len(buffer))):
        data = buffer.raw[:size]
        while data:
            inode, offset, length = struct.unpack_from("QqH", data)
            yield data[19:length].split(b"\0")[0].decode(), inode, offset
            data = data[length:]


def names(folder):
    listed = (name for name, _, _ in records(folder) if name not in (".", ".."))
    return itertools.islice(listed, 3 * len(NAMES))


def test_each_survivor_is_listed_once_while_others_are_deleted(folder):
    doomed, seen = NAMES[::-2], []
    for name in names(folder):
        seen.append(name)
        if doomed:
            os.unlink(f"d/{doomed.pop(len(doomed) // 2)}")
    assert len(seen) == len(set(seen))
    assert set(seen) >= set(NAMES[::2]) == set(os.listdir("d"))


def test_deleting_each_entry_as_it_is_listed_empties_the_directory(folder):
    for name in names(folder):
        os.unlink(f"d/{name}")
    assert os.listdir("d") == []


def test_rm_finishes(folder):
    run("cp", "-r", "d", "copy")
    os.rename("copy", "d/copy")
    run("rm", "-r", "d")
    assert os.listdir() == []


@pytest.mark.parametrize("change", [os.rename, os.link])
def test_a_listing_ends_though_each_entry_gives_rise_to_another(folder, change):
    seen = []
    for name in names(folder):
        seen.append(name)
        change(f"d/{name}", f"d/{name}~")
    assert sorted(seen) == NAMES


def test_an_entry_renamed_ahead_of_a_listing_is_not_missed(folder):
    listing = names(folder)
    first = next(listing)
    os.rename(f"d/{NAMES[-1]}", "d/renamed")
    assert sorted([first, *listing]) == [*NAMES[:-1], "renamed"]


def test_an_offset_stays_good_and_rewinding_shows_what_is_new(folder):
    before = list(records(folder))
    for name, _, _ in before[50:150]:
        os.unlink(f"d/{name}")
    os.lseek(folder, before[99][2], os.SEEK_SET)
    assert list(records(folder)) == before[150:]
    Path("d/new").touch()
    os.lseek(folder, 0, os.SEEK_SET)
    assert "new" in names(folder)


def test_listed_inode_numbers_are_those_of_stat(folder):
    os.mkdir("elsewhere")
    os.rename("d", "elsewhere/d")
    listed = {name: inode for name, inode, _ in records(folder)}
    assert listed == {x: os.stat(f"elsewhere/d/{x}").st_ino for x in [".", "..", *NAMES]}
