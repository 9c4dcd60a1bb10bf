"""What every backend must do alike."""

import mmap
import random

import pytest
import trio

from keylessfs.backends import Location, Missing, Swapped, Witness, connect, prove
from keylessfs.backends.memory import MemoryBackend
from keylessfs.backends.wrappers.faults import Faulty
from tests.backends.conftest import listed
from tests.remotes.servers import openssh

CONTENT = random.Random(1).randbytes(10_000)


def on_openssh(request, tmp_path):
    command = openssh(request.getfixturevalue("tmp_path_factory").mktemp("openssh"))
    return connect(Location(f"sftp://nas{tmp_path}", "nas", ssh_command=command))


def through_ssh(request):
    server, path = map(request.getfixturevalue, ("ssh", "fresh"))
    return connect(server.location(path))


def on_webdav(request):
    server, path, open_remote = map(request.getfixturevalue, ("webdav", "fresh", "open_remote"))
    return open_remote(server.remote("cloud", pacer_min_sleep="0s"), path)


def on_rclones_object_store(request):
    """Like a bucket, it has no folders, and its uploads are atomic."""
    return request.getfixturevalue("open_remote")("[cloud]\ntype = memory\n", "bucket/vault")


def on_rclones_disk(request, tmp_path):
    return request.getfixturevalue("open_remote")("[cloud]\ntype = local\n", tmp_path)


REMOTES = ["openssh", "ssh", "rclone-webdav", "rclone-objects"]


@pytest.fixture(params=["memory", "faulty", "directory", "s3", "rclone-serve-s3", *REMOTES])
def unprepared(request, tmp_path):
    backend = {
        "memory": MemoryBackend,
        "faulty": lambda: Faulty(MemoryBackend()),
        "directory": lambda: connect(Location(str(tmp_path), "disk")),
        "s3": lambda: request.getfixturevalue("open_bucket")(),
        "rclone-serve-s3": lambda: request.getfixturevalue("rclone_bucket"),
        "openssh": lambda: on_openssh(request, tmp_path),
        "ssh": lambda: through_ssh(request),
        "rclone-webdav": lambda: on_webdav(request),
        "rclone-disk": lambda: on_rclones_disk(request, tmp_path),
        "rclone-objects": lambda: on_rclones_object_store(request),
    }[request.param]()
    yield backend
    backend.close()


@pytest.fixture
async def backend(unprepared):
    await unprepared.create()
    await unprepared.prepare(["data", "data2", "commits"])
    return unprepared


@pytest.mark.parametrize("name", ["data/abc", "commits/" + "z7" * 50])
async def test_an_object_is_put_read_listed_and_deleted(backend, name):
    folder = name.partition("/")[0]
    await backend.put(name, CONTENT)
    assert await backend.get(name, 0, len(CONTENT)) == CONTENT
    assert await backend.size(name) == len(CONTENT)
    assert await listed(backend, folder) == [name]
    await backend.delete([name])
    assert await listed(backend, folder) == []
    with pytest.raises(Missing):
        await backend.get(name, 0, 1)


async def test_a_listing_that_comes_with_a_put_is_made_after_it(backend):
    await backend.put("commits/old", b"1")
    witness = Witness("commits/old", b"1")
    listing = await backend.put_then_list(witness, "commits/new", b"2", "commits")
    assert sorted(listing) == ["commits/new", "commits/old"]
    assert await backend.put_then_list(witness, "data/a", CONTENT, "data2") == []
    assert await backend.get("data/a", 0, 1 << 20) == CONTENT


async def test_a_put_ends_well_only_beside_its_witness(backend):
    await backend.put("commits/mark", b"mine")
    await backend.put_beside(Witness("commits/mark", b"mine"), "data/a", b"1")
    await backend.put_beside(Witness("commits/other", None), "data/b", b"2")
    assert await listed(backend, "data") == ["data/a", "data/b"]
    for content in (b"your", b"min", b"mine too", None):
        with pytest.raises(Swapped):
            await backend.put_beside(Witness("commits/mark", content), "data/c", b"3")
    with pytest.raises(Swapped):
        await backend.put_beside(Witness("commits/other", b"mine"), "data/c", b"3")


@pytest.mark.parametrize("unprepared", ["directory", "openssh", "rclone-disk"], indirect=True)
async def test_a_put_with_a_listing_leaves_nothing_on_another_disk(backend):
    await backend.put("commits/mark", b"another's")
    with pytest.raises(Swapped):
        await backend.put_then_list(Witness("commits/mark", b"mine"), "commits/a", b"1", "data")
    assert await listed(backend, "commits") == ["commits/mark"]


@pytest.mark.parametrize("content", [CONTENT, b"x", b""], ids=len)
async def test_a_range_is_what_a_slice_would_be(backend, content):
    await backend.put("data/a", content)
    assert await backend.size("data/a") == len(content)
    for offset in (0, 1, 4097, 9999, 10_000, 1 << 40):
        for length in (0, 1, 5000, 10_000, 1 << 62):
            expected = content[offset : offset + length]
            assert await backend.get("data/a", offset, length) == expected
            assert backend.peek("data/a", offset, length) in (None, expected)


async def test_any_kind_of_buffer_is_stored_whole(backend):
    large = random.Random(2).randbytes(2_800_123)
    aligned = mmap.mmap(-1, len(large))
    aligned[:] = large
    view = memoryview(aligned)
    for number, data in enumerate([bytearray(CONTENT), large, view, view[3:], view[: 1 << 20]]):
        await backend.put(f"data/{number}", data)
        assert bytes(await backend.get(f"data/{number}", 0, 1 << 30)) == bytes(data)


async def test_a_put_keeps_no_hold_on_its_buffer(backend):
    data = bytearray(b"before")
    await backend.put("data/a", data)
    data[:] = b"after!"
    assert await backend.get("data/a", 0, 6) == b"before"


async def test_a_shorter_replacement_leaves_no_tail(backend):
    await backend.put("data/a", CONTENT)
    await backend.get("data/a", 0, 10)
    await backend.put("data/a", b"short")
    assert await backend.get("data/a", 0, 100) == b"short"
    assert await listed(backend, "data") == ["data/a"]


async def test_an_absent_object_is_missing(backend):
    await backend.put("data/abc", b"x")
    for name in ("data/ab", "data/zzz", "commits/abc", "inbox/abc"):
        for length in (0, 10):
            with pytest.raises(Missing):
                await backend.get(name, 0, length)
        with pytest.raises(Missing):
            await backend.size(name)
        assert backend.peek(name, 0, 1) is None


async def test_delete_spares_the_rest_and_ignores_the_absent(backend):
    for name in ("data/a", "data/ab", "data/b", "commits/a"):
        await backend.put(name, b"x")
    await backend.delete([])
    await backend.delete(["data/q"])
    await backend.delete(["data/a", "data/zz", "commits/a", "inbox/a", "data/a"])
    assert await listed(backend, "data") == ["data/ab", "data/b"]
    assert await listed(backend, "commits") == []


async def test_a_folder_does_not_list_one_whose_name_it_begins(backend):
    await backend.put("data2/a", b"x")
    assert await listed(backend, "data") == []


async def test_many_objects_are_put_at_once_and_deleted_while_listed_in_pages(backend):
    # A put through rclone is a dozen requests, and its pages are cut by the same code as SFTP's.
    count = 60 if backend.location.url.startswith("rclone:") else 1010
    names = [f"data/{number * 2654435761 % 2**32:08x}" for number in range(count)]
    async with trio.open_nursery() as nursery:
        for name in names:
            nursery.start_soon(backend.put, name, b"")
    pages = []
    async for page in backend.list("data"):
        pages.append(page)
        await backend.delete(page[:5])
    assert max(map(len, pages)) <= 1000
    assert sorted(name for page in pages for name in page) == sorted(names)
    await backend.delete(names)
    assert await listed(backend, "data") == []


@pytest.mark.parametrize("name", ["data", "data/", "data/../a", "/data/a", "data/A", "data/a\n"])
async def test_a_malformed_name_is_refused(backend, name):
    with pytest.raises(ValueError, match="lower-case"):
        await backend.put(name, b"x")
    with pytest.raises(ValueError, match="lower-case"):
        await backend.delete([name])


async def test_a_call_that_is_cancelled_beforehand_does_nothing(backend):
    with trio.CancelScope() as scope:
        scope.cancel()
        await backend.put("data/a", b"x")
    assert scope.cancelled_caught
    assert await listed(backend, "data") == []


async def test_upkeep_harms_no_object(backend):
    await backend.put("data/a", CONTENT)
    await backend.prepare(["data"])
    await backend.tidy()
    await backend.unprepare(["data", "commits", "inbox"])
    assert await backend.get("data/a", 0, len(CONTENT)) == CONTENT


async def test_a_sound_backend_is_proved_and_left_as_it_was(unprepared, tmp_path, request):
    await unprepared.create()
    await prove(unprepared)
    assert list(tmp_path.iterdir()) == []
    await unprepared.prepare(["keylessprobe"])
    assert await listed(unprepared, "keylessprobe") == []
    # The SFTP server that the real ssh is tried against has no fsync.
    assert len(await unprepared.cautions()) == (request.node.callspec.id == "ssh")
