"""Another writer comes between a look of fsspec's and what it does next."""

import dataclasses
import stat

import fsspec
import pytest
import trio

from keylessfs.config import load
from keylessfs.files import opening
from keylessfs.files.spec import sessions
from keylessfs.files.stored import StoredFolder
from keylessfs.fs.records import ROOT
from keylessfs.turns.shared_volume import open_shared
from keylessfs.volume.volume import Wait
from tests import memory
from tests.real import LIMIT, Volume


@pytest.fixture
def volume(tmp_path):
    return Volume(tmp_path).init(backends=3)


@pytest.fixture
def fs(volume):
    fs = fsspec.filesystem("keyless", config=volume.config)
    yield fs
    sessions.call(fs._key, lambda session: session.writers.recall())


async def beside_a_mount(volume, files, call):
    """Make the call while a shared mount has accepted these files, and not committed them."""
    with trio.fail_after(LIMIT):
        async with opening.store_of(load(volume.config)) as (store, settings):
            settings = dataclasses.replace(settings, commit_interval=600)
            async with open_shared(store, settings, Wait()) as shared:
                with await shared.changing() as mounted:
                    await memory.put(mounted, b"first", b"")
                    await mounted.sync()
                    mode = stat.S_IFDIR | 0o755
                    folder, _ = await mounted.create(ROOT, b"theirs", mode, memory.OWNER)
                    for name in files:
                        await memory.put(mounted, name, b"precious", folder)
                await trio.to_thread.run_sync(call)


async def test_a_touch_never_empties_a_file_that_it_did_not_see(volume, fs):
    await beside_a_mount(volume, [b"file"], lambda: fs.touch("/theirs/file", truncate=False))
    fs.touch("/new/file", truncate=False)
    assert (fs.cat_file("/theirs/file"), fs.cat_file("/new/file")) == (b"precious", b"")


@pytest.mark.parametrize("how", ["copy", "put"])
async def test_a_tree_goes_into_a_directory_that_was_just_made(volume, fs, tmp_path, how):
    fs.pipe("/ours/file", b"ours")
    fs.get("/ours", local := str(tmp_path / "ours"), recursive=True)
    source, copy = local if how == "put" else "/ours", getattr(fs, how)
    await beside_a_mount(volume, [b"file"], lambda: copy(source, "/theirs", recursive=True))
    assert fs.cat(fs.find("/theirs")) == {"/theirs/file": b"precious", "/theirs/ours/file": b"ours"}


@pytest.mark.parametrize("how", ["rm", "mv"])
async def test_a_pattern_is_judged_by_the_newest_names(volume, fs, how):
    arguments = ["/the*/a"] if how == "rm" else ["/theirs/a*", "/moved"]
    await beside_a_mount(volume, [b"a", b"a*"], lambda: getattr(fs, how)(*arguments))
    assert fs.ls("/theirs", detail=False) == ["/theirs/a*" if how == "rm" else "/theirs/a"]


def test_a_listing_has_each_lasting_file_once(volume, fs, monkeypatch):
    fs.pipe({f"/table/{name}": b"old" for name in "abcd"})
    entry, overtaken = StoredFolder.entry, []

    async def slow(self, name):
        if name == b"a" and not overtaken:
            overtaken.append(True)
            await trio.to_thread.run_sync(change)
        return await entry(self, name)

    def change():
        fs.rm_file("/table/b")
        fs.pipe({"/table/c": b"newer", "/table/d": b"newer"})
        sessions.call(fs._key, lambda session: session.writers.recall())
        volume.run("gc", volume.config)
        fs.info("/table")

    monkeypatch.setattr(StoredFolder, "entry", slow)
    listed = [(each["name"], each["size"]) for each in fs.ls("/table")]
    assert listed == [("/table/a", 3), ("/table/c", 5), ("/table/d", 5)]


async def test_an_open_file_that_is_overwritten_gives_no_mix_of_both(volume, fs):
    fs.pipe("/file", b"old old")
    with fs.open("/file", cache_type="none") as file:
        assert file.read(4) == b"old "
        with trio.fail_after(LIMIT):
            async with (
                opening.store_of(load(volume.config)) as (store, settings),
                open_shared(store, settings, Wait()) as shared,
            ):
                with await shared.changing() as mounted:
                    number, _ = await mounted.lookup(ROOT, b"file")
                    await mounted.write(number, 0, b"new new")
        assert fs.cat_file("/file") == b"new new"
        with pytest.raises(OSError, match="while it was being read"):
            file.read()
