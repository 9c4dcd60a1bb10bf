"""A put that was interrupted goes on where it stopped, and its progress counts what is stored."""

import random
from contextlib import closing
from functools import partial

import pytest
import trio

from keylessfs.files.commands.meter import metered
from keylessfs.files.copying import Copy
from keylessfs.files.local import LocalFolder
from keylessfs.files.options import Options
from keylessfs.files.stored import Opened, StoredFolder
from keylessfs.fs.presence import is_present
from keylessfs.fs.records import ROOT
from keylessfs.progress import silent
from keylessfs.volume.volume import Wait
from tests.fs.dedup.copies import shares_of
from tests.memory import get
from tests.shared_line import SharedLine, behind

MB = 1_000_000
DATA = random.Random(0).randbytes(40 * MB)


@pytest.fixture(autouse=True)
def no_threads(monkeypatch):
    """The fake clock would run on while a thread reads."""
    monkeypatch.setattr("keylessfs.files.local._WORTH_A_THREAD", 1 << 30)


async def send(fs, folder, progress=silent, name=b"file"):
    job = Copy(StoredFolder(Opened(fs)), lambda *why: pytest.fail(str(why)), progress)
    job.resumes = partial(is_present, fs.volume)
    with closing(LocalFolder.at(bytes(folder))) as source:
        await job.run(source, name, name, name)


async def interrupted(folder):
    (folder / "file").write_bytes(DATA)
    rig = await behind(line := SharedLine(25 * MB, 25 * MB, slice_size=1 << 20))
    with trio.CancelScope() as crash:
        async with rig.open() as fs, trio.open_nursery() as nursery:

            def pace(stage, done, total):
                if 20 * MB < done < 21 * MB:
                    nursery.start_soon(commit_and_crash)

            async def commit_and_crash():
                pending = fs.volume.upload.left
                line.up.rate = 1e12
                await fs.sync()
                assert pending
                crash.cancel()

            await send(fs, folder, pace)
    assert crash.cancelled_caught
    return rig, line


async def finish(rig, folder, data):
    (folder / "file").write_bytes(data)
    async with rig.open(steal=True) as fs:
        await send(fs, folder)
    async with rig.open(rig.faults, write=False) as fs:
        root = StoredFolder(Opened(fs))
        assert await get(fs, b"/file") == data
        assert [name async for name in root.names()] == [b"file"]
        assert not await root.xattrs(b"file")


async def test_a_second_put_sends_only_the_rest_and_downloads_no_data(tmp_path, autojump_clock):
    rig, line = await interrupted(tmp_path)
    before = line.up.bytes
    await finish(rig, tmp_path, DATA)
    assert line.up.bytes - before < 21 * MB * 5 / 3
    assert line.down.bytes < MB


@pytest.mark.parametrize(
    "change",
    [lambda x: x[:MB] + b"other" + x[MB + 5 :], lambda x: x[: 10 * MB], lambda x: x[: 21 * MB] * 2],
    ids=["altered", "shorter", "another end"],
)
async def test_a_source_that_has_changed_since_arrives_as_it_is(change, tmp_path, autojump_clock):
    rig, _ = await interrupted(tmp_path)
    await finish(rig, tmp_path, change(DATA))


@pytest.mark.parametrize("harmed", [1, 3])
async def test_a_draft_that_has_lost_shares_is_not_built_on(harmed, tmp_path, autojump_clock):
    rig, _ = await interrupted(tmp_path)
    async with rig.open(rig.faults, steal=True) as fs:
        await fs.volume.maintenance.catch_up(Wait())
        (draft,) = [number async for _, number in fs.entries(ROOT)]
        shares = await shares_of(rig, fs, draft)
    for disk, name in shares[:harmed]:
        del disk.objects[name]
    await finish(rig, tmp_path, DATA)
    async with rig.open(rig.faults[:3], write=False) as fs:
        assert await get(fs, b"/file") == DATA


@pytest.mark.parametrize("compressible", [False, True])
async def test_progress_goes_by_what_has_crossed_the_line(compressible, tmp_path, autojump_clock):
    data = DATA[: 10 * MB].hex().encode() if compressible else DATA[: 20 * MB]
    (tmp_path / "tree").mkdir()
    (tmp_path / "tree" / "one").write_bytes(data[: 5 * MB])
    (tmp_path / "tree" / "two").write_bytes(data[5 * MB :])
    rig, reports = await behind(line := SharedLine(2.5 * MB, 10 * MB, slice_size=64 << 10)), []

    def show(stage, done, total):
        reports.append((done, total, line.up.bytes))

    async def gauge():
        return fs.volume.upload

    async def source():
        return LocalFolder.at(bytes(tmp_path)), b"tree"

    async with metered(show, Options(watched=True)) as meter, rig.open() as fs:
        await meter.follow(gauge)
        meter.count(source)
        await send(fs, tmp_path, meter, b"tree")
    assert len(reports) > 20
    for done, total, sent in reports:
        assert total == len(data)
        assert done / total == pytest.approx(sent / line.up.bytes, abs=0.1)
