import dataclasses
import os
import random
import re
import stat
from contextlib import asynccontextmanager

import pytest
import trio

from keylessfs import schemes
from keylessfs.backends.memory import MemoryBackend
from keylessfs.errors import Error
from keylessfs.files.commands.inbox_sender import InboxFolder, Parcels
from keylessfs.fs.filesystem import create_filesystem
from keylessfs.fs.records import ROOT
from keylessfs.store.codec import UserKeys
from keylessfs.store.connection import Connection
from keylessfs.upkeep.background import open_tended
from keylessfs.upkeep.inbox import intake
from keylessfs.upkeep.inbox import records as steps
from keylessfs.upkeep.inbox.records import TOP
from keylessfs.upkeep.membership import replace, reshape
from keylessfs.volume.opening import anchored_layout, open_store
from tests.files.trees import facts, plant
from tests.memory import OWNER, Rig, get, put

KEY = bytes(range(32))
OPTIONS = {"length": "256", "errors": "16", "noise": "2"}
DATA = random.Random(6).randbytes(3000)


def attributes(mode=0o644, size=0, xattrs=None):
    return steps.Attributes(mode, 1, 2, size, xattrs or {})


def file(name=TOP, **more):
    parts = [steps.Data(at, DATA[at : at + 1000]) for at in (0, 1000, 2000)]
    return [steps.Begin(name), *parts, steps.End(attributes(size=len(DATA), **more))]


def to(*path):
    return steps.Address(list(path), b"own", False)


class Box(Rig):
    async def create(self):
        self.scheme = schemes.create("safe", len(self.disks), None, OPTIONS, KEY)
        self.settings = dataclasses.replace(self.settings, keys=UserKeys(KEY))
        await create_filesystem(self.backends, self.scheme, OWNER, self.settings)
        return self

    @asynccontextmanager
    async def sender(self, *script):
        public = UserKeys(public_key=self.scheme.public_key())
        settings = dataclasses.replace(self.settings, keys=public)
        async with open_store([Connection(each) for each in self.backends], settings) as store:
            parcels = Parcels(store)
            for step in script:
                await parcels.add(step)
            yield parcels

    async def send(self, *script, finish=True):
        async with self.sender(*script) as parcels:
            if finish:
                await parcels.finish()

    def mount(self):
        return self.open(opener=open_tended)

    def waiting(self):
        return [(x, name) for x in self.disks for name in x.objects if name.startswith("inbox/")]


@pytest.fixture
async def box(monkeypatch):
    monkeypatch.setattr(steps, "PARCEL_SIZE", 1500)
    return await Box(count=12).create()


async def names(fs, parent=ROOT):
    return sorted([name async for name, _ in fs.entries(parent)])


def test_a_machine_with_the_public_key_puts_and_reads_nothing(scratch, tmp_path):
    options = ["--option", "key_file=key", "--option", "public_key_file=public"]
    volume = scratch.init("--scheme", "safe", "--allow-weak", "--option", "noise=t", *options)
    public = tmp_path / "public.toml"
    public.write_text(re.sub(r"(?m)^key_file.*\n", "", volume.config.read_text()))
    tree = plant(tmp_path / "tree", privileged=False)
    for command in (["ls"], ["get", "/", "out"], ["gc"], ["fsck"]):
        result = volume.run(command[0], public, *command[1:], expect=None)
        assert result.returncode and "public key" in result.stderr, result.stderr
    assert "at most 255 bytes" in volume.run("put", public, tree, "n" * 256, expect=2).stderr
    volume.run("put", public, tree, "/")
    volume.run("gc", volume.config)
    with volume.mounted() as mount:
        assert facts(mount / "tree") == facts(tree)
        assert not (mount / "a").exists()
        volume.run("put", public, "-", "a/b", input="while mounted")
        volume.run("refresh", volume.config)
        assert (mount / "a/b").read_text() == "while mounted"
        assert sorted(os.listdir(mount)) == ["a", "tree"]
    assert not [x for each in volume.backends for x in each.glob("inbox/**/*") if x.is_file()]
    volume.run("fsck", volume.config)


async def test_a_put_with_another_volumes_public_key_is_refused(box):
    other = schemes.create("safe", len(box.disks), None, OPTIONS, bytes(32)).public_key()
    settings = dataclasses.replace(box.settings, keys=UserKeys(public_key=other))
    async with open_store([Connection(backend) for backend in box.backends], settings) as store:
        with pytest.raises(Error, match="not this volume's"):
            store.codec(anchored_layout(store.roster))


async def test_nothing_is_replaced_and_no_symlink_followed(box, caplog):
    async with box.open() as fs:
        await put(fs, b"taken", b"mine")
        folder, _ = await fs.create(ROOT, b"folder", stat.S_IFDIR | 0o755, OWNER)
        await fs.create(ROOT, b"link", stat.S_IFLNK | 0o777, OWNER, target=b"folder")
    for path in [b"taken"], [b"link", b"x"], [b"..", b"..", b"y"], [b"folder"]:
        await box.send(to(*path), *file(mode=0o6755, xattrs={b"security.capability": b"all"}))
    async with box.mount() as fs:
        assert await names(fs) == (
            [b"folder", b"link", b"own.inbox-1", b"taken", b"taken.inbox-1", b"x.inbox-1"]
        )
        assert await names(fs, folder) == [b"own"] and await get(fs, b"taken") == b"mine"
        assert await get(fs, b"taken.inbox-1") == DATA
        number, inode = await fs.resolve(b"folder/own")
        assert (inode.mode, inode.uid) == (stat.S_IFREG | 0o755, OWNER.uid)
        assert await fs.list_xattrs(number) == []
    assert "or the like: 3" in caplog.text and not box.waiting()


async def test_a_put_addressed_to_where_puts_are_unpacked_is_not_lost(box):
    await box.send(to(b".keylessfs-inbox", b"x"), *file())
    async with box.mount() as fs:
        assert await names(fs) == [b"own.inbox-1"]


async def test_a_sender_refuses_a_name_that_would_spoil_the_whole_put(box):
    async with box.sender(to(b"d"), steps.Enter(TOP)) as parcels:
        with pytest.raises(OSError, match="too long"):
            await InboxFolder(parcels, (TOP,)).draft(b"n" * 256)
        await parcels.add(steps.Leave(attributes()))
        await parcels.finish()
    async with box.mount() as fs:
        assert await names(fs) == [b"d"]


async def test_puts_that_make_no_tree_are_kept_and_hold_up_no_other(box, caplog):
    async with box.open() as fs:
        await put(fs, b"secret", b"mine")
    bad = [
        [to(b"x"), steps.Enter(TOP), *file(b"../../y"), steps.Leave(attributes())],
        [to(b"x"), steps.Leave(attributes()), *file()],
        [to(b"x"), steps.HardLink(TOP, [b"..", b"secret"])],
        [to(b"x"), steps.Special(TOP, attributes(stat.S_IFBLK | 0o666), b"")],
        [to(b"x"), steps.Begin(TOP), steps.Data((1 << 63) - 1, b"far"), steps.End(attributes())],
        [to(b"x"), steps.Begin(TOP)],
        [to(b"x"), "no step"],
        file(),
    ]
    for script in bad:
        await box.send(*script)
    before = box.waiting()
    await box.send(to(b"good"), *file())
    async with box.mount() as fs:
        assert await names(fs) == [b"good", b"secret"]
    assert box.waiting() == before and f"deletes the rest: {len(bad)}" in caplog.text


async def test_an_unfinished_put_waits_until_refresh_ends_it_and_tells_its_sender(box, caplog):
    async with box.sender(to(b"slow"), *file()) as parcels:
        async with box.mount() as fs:
            assert await names(fs) == [] and box.waiting() and "not finished" in caplog.text
            [note] = await reshape.refresh(fs.volume)
            assert "deleted" in note and not box.waiting()
            assert await get(fs, b"slow.incomplete") == DATA[:2000]
        with pytest.raises(Error, match="Run it again"):
            await parcels.finish()


async def test_a_sender_is_told_if_a_backend_is_replaced_during_its_put(box):
    async with box.sender(to(b"slow"), *file()) as parcels:
        async with box.open() as fs:
            old, new = fs.volume.roster.conns[0], Connection(MemoryBackend("new"))
            await replace.replace(fs.volume, old, new, lambda: None)
        with pytest.raises(Error, match="Run it again"):
            await parcels.finish()


async def test_reshape_leaves_no_put_on_the_old_backends(box):
    await box.send(to(b"whole"), *file())
    await box.send(to(b"cut"), *file(), finish=False)
    async with box.open() as fs:
        leaving = fs.volume.roster.conns[:2]
        smaller = schemes.create("safe", 10, None, OPTIONS, KEY)
        await reshape.reshape(fs.volume, smaller, UserKeys(KEY), leaving=leaving)
        assert await names(fs) == [b"cut.incomplete", b"whole"]
        assert await get(fs, b"whole") == DATA and not box.waiting()


async def test_a_put_is_taken_once_wherever_the_taking_is_killed(box):
    await box.send(to(b"a", b"b"), steps.Enter(TOP), *file(b"f"), steps.Leave(attributes()))
    saved = [dict(disk.objects) for disk in box.disks]
    for requests in range(0, 1000, 11):
        for disk, objects in zip(box.disks, saved, strict=True):
            disk.objects.clear()
            disk.objects.update(objects)
        with trio.CancelScope() as life, pytest.MonkeyPatch.context() as patch:
            die_after(patch, requests, life)
            async with box.open() as fs:
                await intake.take_in(fs)
        async with box.open(opener=open_tended, steal=True, accept_rollback=True) as fs:
            assert await names(fs) == [b"a"] and await get(fs, b"a/b/f") == DATA
            assert await names(fs, (await fs.resolve(b"a"))[0]) == [b"b"]
        assert not box.waiting()
        if not life.cancel_called:
            break
    assert 50 < requests < 990


def die_after(patch, count, life):
    left = iter(range(count))

    def mortal(request):
        async def wrapped(*arguments):
            if next(left, None) is None:
                life.cancel()
                await trio.lowlevel.checkpoint()
            return await request(*arguments)

        return wrapped

    patch.setattr(Connection, "put", mortal(Connection.put))
    patch.setattr(Connection, "delete", mortal(Connection.delete))
