"""What a put finds with no turn may be outdated, and must not decide which file is changed."""

import dataclasses
import os
import stat
from contextlib import asynccontextmanager, contextmanager, suppress

import pytest
import trio

from keylessfs.errors import Error
from keylessfs.files import opening
from keylessfs.files.commands import get_put, protection
from keylessfs.files.deletion import Deletion
from keylessfs.files.options import Options
from keylessfs.files.spec.handles import Upload
from keylessfs.files.spec.sessions import Session
from keylessfs.fs.attributes import Change
from keylessfs.fs.records import ROOT
from keylessfs.progress import silent
from keylessfs.tasks import tasks
from tests import memory
from tests.files.parallel.puts import checked_files, opened
from tests.memory import OWNER

UPDATE = Options(update=True)


@pytest.fixture
def source(tmp_path):
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub/file").write_bytes(b"old")
    return tmp_path


@pytest.fixture
def put(monkeypatch, laptop, source):
    @asynccontextmanager
    async def store_of(_):
        async with laptop.store() as store:
            yield store, laptop.settings

    async def no_backends(_):
        return []

    async def put(path, options=None, local=f"{source}/."):
        def complain(_, why):
            raise Error(why)

        sources = [os.fsencode(local)]
        await get_put.put(None, sources, path, complain, silent, options=options or Options())

    monkeypatch.setattr(opening, "store_of", store_of)
    monkeypatch.setattr(protection, "identities_of_backends", no_backends)
    return put


@asynccontextmanager
async def in_a_turn(machine):
    """What is changed in it is not committed until another writer asks for the turn."""
    machine.settings = dataclasses.replace(machine.settings, commit_interval=600)
    async with machine.mounted() as shared:
        with await shared.changing() as fs:
            pass
        await trio.sleep(1)  # the turn begins with a commit
        yield fs


@contextmanager
def failing_at_most():
    try:
        yield
    except Error as error:
        if "another writer" not in str(error).lower():
            raise


async def number_of(fs, path):
    return (await fs.resolve(path))[0]


@pytest.mark.parametrize("moved", [b"backup", b"backup/sub"])
async def test_a_put_leaves_a_directory_alone_that_was_moved_away_before_it_began(
    autojump_clock, rig, desktop, source, put, moved
):
    await put(b"/backup")
    (source / "sub/file").write_bytes(b"new")
    async with in_a_turn(desktop) as fs:
        above, _, name = moved.rpartition(b"/")
        await fs.rename(await number_of(fs, above), name, ROOT, b"archive")
        with failing_at_most():
            await put(b"/backup")
        await put(b"/backup")
    archived = b"backup/sub/file".replace(moved, b"archive")
    assert await checked_files(rig) == {archived: b"old", b"backup/sub/file": b"new"}


async def test_a_put_follows_no_symlink_that_was_changed_before_it_began(
    autojump_clock, rig, desktop, source, put
):
    await put(b"/monday")
    await put(b"/tuesday")
    async with rig.open() as fs:
        await fs.create(ROOT, b"today", stat.S_IFLNK | 0o777, OWNER, 0, b"monday")
    (source / "sub/file").write_bytes(b"new")
    async with in_a_turn(desktop) as fs:
        await fs.unlink(ROOT, b"today")
        await fs.create(ROOT, b"today", stat.S_IFLNK | 0o777, OWNER, 0, b"tuesday")
        with failing_at_most():
            await put(b"/today")
    assert (await checked_files(rig))[b"monday/sub/file"] == b"old"


async def test_a_put_does_not_take_a_directory_that_was_just_made_for_its_own_copy(
    autojump_clock, rig, desktop, source, put
):
    async with in_a_turn(desktop) as fs:
        folder, _ = await fs.create(ROOT, b"theirs", stat.S_IFDIR | 0o755, OWNER)
        await memory.put(fs, b"file", b"precious", folder)
        with failing_at_most():
            await put(b"/theirs", local=source / "sub")
    assert await checked_files(rig) == {b"theirs/file": b"precious"}


async def test_a_put_may_fill_a_directory_that_was_just_made(autojump_clock, rig, desktop, put):
    async with in_a_turn(desktop) as fs:
        await fs.create(ROOT, b"backup", stat.S_IFDIR | 0o755, OWNER)
        await put(b"/backup")
    assert await checked_files(rig) == {b"backup/sub/file": b"old"}


async def test_an_update_sends_a_file_that_was_deleted_before_it_began(
    autojump_clock, rig, desktop, put
):
    await put(b"/backup")
    async with in_a_turn(desktop) as fs:
        await fs.unlink(await number_of(fs, b"backup/sub"), b"file")
        await put(b"/backup", UPDATE)
    assert await checked_files(rig) == {b"backup/sub/file": b"old"}


async def test_an_update_does_not_make_another_writers_file_pass_for_its_own(
    autojump_clock, rig, desktop, source, put, monkeypatch
):
    await put(b"/backup")
    (source / "sub/file").chmod(0o600)

    class Overtaken(get_put.Copy):
        async def _update(self, *arguments):
            with await shared.changing() as fs:
                await fs.write(await number_of(fs, b"backup/sub/file"), 0, b"odd")
            return await super()._update(*arguments)

    async with desktop.mounted() as shared:
        with monkeypatch.context() as patch:
            patch.setattr(get_put, "Copy", Overtaken)
            await put(b"/backup", UPDATE)
    await put(b"/backup", UPDATE)
    assert await checked_files(rig) == {b"backup/sub/file": b"old"}


@pytest.mark.parametrize("commits", [False, True])
async def test_a_hard_link_never_leads_to_another_writers_file(
    autojump_clock, rig, desktop, source, put, commits
):
    os.link(source / "sub/file", source / "sub/twin")
    replaced = []

    async def replace_the_first_name():
        while not replaced:
            with await shared.changing() as fs, suppress(FileNotFoundError):
                folder = await number_of(fs, b"sub")
                replaced.extend([name async for name, _ in fs.entries(folder)])
                await fs.unlink(folder, replaced[0])
                await memory.put(fs, replaced[0], b"odd", folder)
            await trio.sleep(0.01)

    class Pausing(get_put.Copy):
        async def _link(self, level, name, new, entry, there):
            if self._linked and not commits:
                await replace_the_first_name()
            return await super()._link(level, name, new, entry, there)

        async def _send(self, level, name, new, entry):
            await super()._send(level, name, new, entry)
            if commits and not replaced:
                await level.sink.entry(new)
                await replace_the_first_name()
                await trio.sleep(20)

    desktop.settings = dataclasses.replace(desktop.settings, commit_interval=600)
    async with desktop.mounted() as shared:
        with await shared.changing():
            pass
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(get_put, "Copy", Pausing)
            await put(b"/")
    assert sorted((await checked_files(rig)).values()) == [b"odd", b"old"]


async def test_fsspec_leaves_a_directory_alone_that_was_moved_away_before(
    autojump_clock, rig, laptop, desktop, put, monkeypatch
):
    await put(b"/")
    monkeypatch.setattr(Session, "_writing", lambda _: opened(laptop))
    async with in_a_turn(desktop) as fs, tasks() as nursery:
        await fs.rename(ROOT, b"sub", ROOT, b"archive")
        session = Session(nursery, None)
        with failing_at_most():
            await Upload("/sub/file", "wb").write(session, b"new", finish=True)
        await Upload("/sub/file", "wb").write(session, b"new", finish=True)
        await session.end()
    assert await checked_files(rig) == {b"archive/file": b"old", b"sub/file": b"new"}


@pytest.mark.parametrize("mode", ["wb", "ab"])
async def test_fsspec_does_not_undo_a_chmod(
    autojump_clock, rig, laptop, desktop, put, monkeypatch, mode
):
    await put(b"/")
    monkeypatch.setattr(Session, "_writing", lambda _: opened(laptop))
    async with in_a_turn(desktop) as fs, tasks() as nursery:
        await fs.change(await number_of(fs, b"sub/file"), Change(mode=stat.S_IFREG | 0o600))
        session = Session(nursery, None)
        await Upload("/sub/file", mode).write(session, b"new", finish=True)
        await session.end()
    async with rig.open(write=False) as fs:
        assert stat.S_IMODE((await fs.resolve(b"sub/file"))[1].mode) == 0o600


@pytest.mark.parametrize("after", [b"first", b"keep/a"])
async def test_delete_spares_a_directory_that_is_moved_away_while_it_runs(
    autojump_clock, rig, desktop, put, monkeypatch, after
):
    await put(b"/backup")
    async with rig.open() as fs:
        await memory.put(fs, b"first", b"", backup := await number_of(fs, b"backup"))
        keep, _ = await fs.create(backup, b"keep", stat.S_IFDIR | 0o755, OWNER)
        for name in b"a", b"b":
            await memory.put(fs, name, b"precious", keep)
    unlink = Deletion._unlink

    async def overtaken(self, target, route, name, entry):
        await unlink(self, target, route, name, entry)
        if b"/".join([*route, name]) == after:
            with await shared.changing() as fs:
                await fs.rename(backup, b"keep", ROOT, b"saved")

    monkeypatch.setattr(Deletion, "_unlink", overtaken)
    async with desktop.mounted() as shared:
        with failing_at_most():
            await put(b"/backup", Options(delete=True))
    assert (await checked_files(rig))[b"saved/b"] == b"precious"


async def test_a_stream_does_not_undo_a_chmod(autojump_clock, rig, desktop, put):
    await put(b"/")
    async with in_a_turn(desktop) as fs:
        await fs.change(await number_of(fs, b"sub/file"), Change(mode=stat.S_IFREG | 0o600))
        with open(__file__, "rb") as stream:
            await put(b"/sub/file", local=f"/dev/fd/{stream.fileno()}")
    async with rig.open(write=False) as fs:
        assert stat.S_IMODE((await fs.resolve(b"sub/file"))[1].mode) == 0o600


async def test_an_append_does_not_undo_a_write_that_kept_the_mtime(
    autojump_clock, rig, laptop, desktop, put, monkeypatch
):
    await put(b"/")
    monkeypatch.setattr(Session, "_writing", lambda _: opened(laptop))
    async with desktop.mounted() as shared, tasks() as nursery:
        session, upload = Session(nursery, None), Upload("/sub/file", "ab")
        await upload.write(session, b"er", finish=False)
        with await shared.changing() as fs:
            number, inode = await fs.resolve(b"sub/file")
            mtime = inode.mtime
            await fs.write(number, 0, b"odd")
            await fs.change(number, Change(mtime=mtime))
        with pytest.raises(OSError, match="append again"):
            await upload.write(session, b"", finish=True)
        await session.end()
    assert await checked_files(rig) == {b"sub/file": b"odd"}


async def test_a_failed_write_can_be_run_again_while_another_file_is_open(
    autojump_clock, rig, laptop, desktop, put, monkeypatch
):
    await put(b"/")
    monkeypatch.setattr(Session, "_writing", lambda _: opened(laptop))
    async with in_a_turn(desktop) as fs, tasks() as nursery:
        await fs.rename(ROOT, b"sub", ROOT, b"archive")
        session, lasting = Session(nursery, None), Upload("/log", "wb")
        await lasting.write(session, b"begun", finish=False)
        with pytest.raises(Error, match="Run this again"):
            await Upload("/sub/file", "wb").write(session, b"new", finish=True)
        await Upload("/sub/file", "wb").write(session, b"new", finish=True)
        with pytest.raises(Error, match="Run this again"):
            await lasting.write(session, b"", finish=True)
        await session.end()
    named = {x: data for x, data in (await checked_files(rig)).items() if not x.endswith(b".part")}
    assert named == {b"archive/file": b"old", b"sub/file": b"new"}
