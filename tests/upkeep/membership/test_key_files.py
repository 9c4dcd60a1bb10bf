"""A volume gains, keeps and drops a key file."""

import hashlib
import itertools
import os
import shutil
import subprocess
import sys
from contextlib import suppress

import pytest
import trio
from msgspec.msgpack import decode

from keylessfs import config as configs
from keylessfs.errors import Error
from keylessfs.progress import silent
from keylessfs.store import anchor
from keylessfs.store.codec import UserKeys
from keylessfs.store.errors import TooNew
from keylessfs.store.password_hash import looks_random
from keylessfs.upkeep import access, key_files
from keylessfs.upkeep.membership import initialization, preflight, reshape
from keylessfs.upkeep.membership.commands import ReshapeOptions
from keylessfs.upkeep.requests import Reshape
from tests.files.commands.test_inbox import OPTIONS, die_after
from tests.memory import Rig, get, put
from tests.volume.test_format import derive
from tests.volumes.sample import PHRASE

RANDOM = hashlib.sha256(b"random").digest()


class Configured(Rig):
    """With a config on disk, which is all that names the key."""

    def __init__(self, folder):
        super().__init__(count=3)
        self.config, self.key, self.public = folder / "v.toml", folder / "key", folder / "public"
        self.config.write_text("".join(f'[[backend]]\nurl = "{folder}/{x}"\n' for x in "abc"))
        files = {"key_file": str(self.key), "public_key_file": str(self.public)}
        self.gain = ReshapeOptions((), [], None, "safe", OPTIONS, True, files)
        self.drop = ReshapeOptions((), [], 2, "compact", {}, False)

    def opened(self):
        keys = access.keys_of(configs.load(self.config))
        return self.open(keys=keys, steal=True, notes=self.config.parent / "notes")

    def request(self, requested):
        return Reshape(str(self.config), str(self.config.parent), requested)

    async def reshape(self, requested):
        async with self.opened() as fs:
            await self.request(requested).perform(fs, silent)

    def anchors(self):
        stored = self.disks[0].objects
        return [decode(stored[name][10:-48]) for name in stored if name.startswith("anchors/")]


@pytest.fixture
async def rig(tmp_path):
    rig = await Configured(tmp_path).create()
    async with rig.open() as fs:
        await put(fs, b"file", b"content")
    return rig


@pytest.mark.parametrize("encoding", ["utf-8", "koi8-r", "utf-16"])
def test_text_does_not_pass_for_random(encoding):
    assert not looks_random("съешь ещё этих мягких французских булок".encode(encoding)[:32])
    assert not looks_random(PHRASE) and not looks_random(bytes(32)) and looks_random(RANDOM)


async def test_a_guess_at_a_text_key_costs_a_password_hash(rig):
    rig.key.write_bytes(PHRASE)
    await rig.reshape(rig.gain)
    async with rig.opened() as fs:
        await reshape.refresh(fs.volume)
    await rig.reshape(rig.gain)
    [stored] = rig.anchors()
    check = stored["layout"][5]
    master = hashlib.scrypt(
        PHRASE, salt=check[16:40], n=1 << 17, r=8, p=1, maxmem=1 << 28, dklen=32
    )
    assert stored["features"] == ["password-hash"]
    assert check[:16] == derive("key file", master)[:16]
    assert check[40:] == derive("key file", rig.public.read_bytes())[:16]
    with pytest.raises(Error, match="not this volume's key"):
        async with rig.open(keys=UserKeys(master)):
            pass
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(anchor, "FEATURES", frozenset())
        with pytest.raises(TooNew, match="password-hash"):
            await rig.reshape(rig.drop)
    await rig.reshape(rig.drop)
    assert [each["features"] for each in rig.anchors()] == [[]]


async def test_a_random_key_switches_no_feature_on(rig):
    await rig.reshape(rig.gain)
    assert [each["features"] for each in rig.anchors()] == [[]]


async def test_a_text_key_that_was_never_hashed_keeps_working(rig):
    rig.key.write_bytes(PHRASE)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(initialization, "looks_random", lambda _: True)
        await rig.reshape(rig.gain)
    await rig.reshape(rig.gain)
    async with rig.opened() as fs:
        await reshape.refresh(fs.volume)
        assert await get(fs, b"file") == b"content"
    assert [each["features"] for each in rig.anchors()] == [[]]


async def test_init_salts_a_text_key_anew_for_each_volume(tmp_path):
    (tmp_path / "key").write_bytes(PHRASE)
    checks = set()
    for name in "vw":
        places = tuple(configs.locate(f"{name}{x}", tmp_path) for x in "abc")
        config = configs.Config(tmp_path / name, places, scheme="sec", key_file=tmp_path / "key")
        await initialization.found(config, write_config=True)
        [stored] = (x for x in (tmp_path / f"{name}a/anchors").rglob("*") if x.is_file())
        checks.add(decode(stored.read_bytes()[10:-48])["layout"][5][:16])
    assert len(checks - {derive("key file", PHRASE)[:16]}) == 2


@pytest.mark.parametrize("change", ["gain", "drop"])
async def test_a_reshape_killed_anywhere_is_finished_by_the_same_command(rig, change):
    rig.key.write_bytes(PHRASE)
    if change == "drop":
        await rig.reshape(rig.gain)
    requested, text = getattr(rig, change), rig.config.read_text()
    saved = [dict(disk.objects) for disk in rig.disks]
    for requests in itertools.count():
        rig.config.write_text(text)
        shutil.rmtree(rig.config.parent / "notes", ignore_errors=True)
        for disk, objects in zip(rig.disks, saved, strict=True):
            disk.objects.clear()
            disk.objects.update(objects)
        with trio.CancelScope() as life, pytest.MonkeyPatch.context() as patch:
            die_after(patch, requests, life)
            await rig.reshape(requested)
        await rig.reshape(requested)
        async with rig.opened() as fs:
            assert await get(fs, b"file") == b"content"
            assert fs.volume.shape.has_key_file == (change == "gain")
        assert (configs.load(rig.config).key_file is not None) == (change == "gain")
        if not life.cancel_called:
            break
    assert requests > 20


async def test_two_reshapes_at_once_leave_a_config_that_opens_the_volume(rig):
    async with rig.opened() as fs:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(rig.request(rig.gain).perform, fs, silent)
            await trio.lowlevel.checkpoint()
            await trio.lowlevel.checkpoint()
            nursery.start_soon(rig.request(rig.drop).perform, fs, silent)
        assert fs.volume.codec.layout.scheme == "compact"
    config = configs.load(rig.config)
    assert (config.scheme, config.key_file, config.options) == ("compact", None, {})


def test_a_kill_while_a_key_file_is_written_leaves_none_that_is_cut_short(tmp_path):
    program = (
        "import builtins, os, pathlib, sys\n"
        "from keylessfs.upkeep import key_files\n"
        "builtins.open = lambda *_: os._exit(9)\n"
        "key_files.write_new(pathlib.Path(sys.argv[1]), bytes(32))"
    )
    path = tmp_path / "key"
    killed = subprocess.run([sys.executable, "-c", program, path], timeout=60, check=False)
    assert killed.returncode == 9
    key_files.write_new(path, RANDOM)
    with pytest.raises(Error, match="exists"):
        key_files.write_new(path, os.urandom(32))
    assert key_files.read_key(path) == RANDOM


async def test_a_key_file_that_appears_during_a_reshape_is_not_taken_for_its_own(rig, monkeypatch):
    prove = preflight.prove

    async def prove_while_another_writes_its_key(*arguments):
        rig.key.write_bytes(RANDOM)
        return await prove(*arguments)

    sec = ReshapeOptions((), [], None, "sec", {}, False, {"key_file": str(rig.key)})
    monkeypatch.setattr(preflight, "prove", prove_while_another_writes_its_key)
    with suppress(Error):
        await rig.reshape(sec)
    async with rig.opened() as fs:
        assert await get(fs, b"file") == b"content"
    await rig.reshape(sec)
    async with rig.open(keys=UserKeys(RANDOM)) as fs:
        assert fs.volume.shape.has_key_file and await get(fs, b"file") == b"content"
