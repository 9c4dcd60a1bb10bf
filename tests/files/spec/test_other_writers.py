"""Another writer comes between a look of fsspec's and what it does next."""

import fsspec
import pytest
import trio

from keylessfs.files.spec import sessions
from keylessfs.files.stored import StoredFolder
from tests.real import Volume


@pytest.fixture
def volume(tmp_path):
    return Volume(tmp_path).init(backends=3)


@pytest.fixture
def fs(volume):
    fs = fsspec.filesystem("keyless", config=volume.config)
    yield fs
    sessions.call(fs._key, lambda session: session.writers.recall())


def test_a_touch_never_empties_a_file_that_it_did_not_see(fs, monkeypatch):
    fs.pipe("/file", b"precious")
    monkeypatch.setattr(fs, "_info_if_any", lambda _: {})
    fs.touch("/file", truncate=False)
    fs.touch("/new/file", truncate=False)
    assert (fs.cat_file("/file"), fs.cat_file("/new/file")) == (b"precious", b"")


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
