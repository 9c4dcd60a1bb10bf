"""A put that was acknowledged to its sender arrives, whatever upkeep does meanwhile."""

import dataclasses
from contextlib import asynccontextmanager, suppress

import pytest
import trio

from keylessfs import schemes
from keylessfs.backends import BackendError
from keylessfs.backends.memory import MemoryBackend
from keylessfs.errors import Error
from keylessfs.files.commands.inbox_sender import sending
from keylessfs.files.folder import new_entry
from keylessfs.fs.records import ROOT
from keylessfs.store.codec import UserKeys
from keylessfs.store.connection import Connection
from keylessfs.store.parcels import get_parcel, list_folder
from keylessfs.store.records import INBOX
from keylessfs.upkeep.inbox import intake
from keylessfs.upkeep.inbox import records as steps
from keylessfs.upkeep.inbox.unpacking import Unpacking
from keylessfs.upkeep.membership import replace, reshape
from keylessfs.volume.maintenance import relayout, replacement, resharing
from keylessfs.volume.opening import open_store
from tests.files.commands.test_inbox import DATA, KEY, OPTIONS, Box, file, names, to
from tests.memory import OWNER, get, put
from tests.upkeep.rigging import everything

COMPACT = schemes.create("compact", 12)


@pytest.fixture
async def box():
    return await Box(count=12).create()


class Killed(BaseException):
    pass


async def die():
    raise Killed


def before(patch, module, name, action):
    """Have `action` happen just before the first call of a function."""
    original = getattr(module, name)

    async def wrapped(*arguments, **keywords):
        patch.setattr(module, name, original)
        await action()
        return await original(*arguments, **keywords)

    patch.setattr(module, name, wrapped)


@asynccontextmanager
async def sender(box, **changes):
    public = UserKeys(public_key=box.scheme.public_key())
    settings = dataclasses.replace(box.settings, keys=public, **changes)
    async with open_store([Connection(each) for each in box.backends], settings) as store:
        yield store, settings


async def send(box, *, wait=True, **changes):
    async with (
        sender(box, **changes) as (store, settings),
        sending(store, settings, to(b"sent"), wait=wait) as folder,
    ):
        draft = await folder.draft(steps.TOP)
        await draft.write(0, b"text" * 500)
        await draft.finish(steps.TOP, dataclasses.replace(new_entry(None), size=2000))


async def test_refreshes_and_a_taking_in_at_once_deliver_a_put_once_and_whole(box, monkeypatch):
    monkeypatch.setattr(steps, "PARCEL_SIZE", 1500)
    await box.send(to(b"sent"), *file())
    async with box.open() as fs:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(reshape.refresh, fs.volume)
            nursery.start_soon(reshape.refresh, fs.volume)
            nursery.start_soon(intake.take_in, fs)
        assert await names(fs) == [b"sent"] and await get(fs, b"sent") == DATA


@pytest.mark.parametrize("death", [None, "complete", "sweep"])
async def test_a_put_that_ends_as_a_reshape_drops_the_key_arrives(box, monkeypatch, death):
    before(monkeypatch, resharing, "deal", lambda: box.send(to(b"late"), *file()))
    async with box.open() as fs:
        if death:
            before(monkeypatch, relayout, death, die)
            with pytest.raises(Killed):
                await reshape.reshape(fs.volume, COMPACT, UserKeys())
        await reshape.reshape(fs.volume, COMPACT, UserKeys())
    async with box.open(keys=UserKeys()) as fs:
        assert await get(fs, b"late") == DATA and not box.waiting()


async def test_a_put_to_backends_that_all_leave_arrives_or_fails(box, monkeypatch):
    async def too_late():
        with pytest.raises(Error):
            await box.send(to(b"refused"), *file())

    before(monkeypatch, relayout, "sweep", lambda: box.send(to(b"late"), *file()))
    before(monkeypatch, resharing, "wipe", too_late)
    async with box.open() as fs:
        roster = fs.volume.roster
        leaving, joining = list(roster.conns), [Connection(MemoryBackend(x)) for x in "xyz"]
        for conn in joining:
            roster.add(conn)
        await reshape.reshape(fs.volume, schemes.create("compact", 3), UserKeys(), joining, leaving)
        assert await names(fs) == [b"late"] and await get(fs, b"late") == DATA


async def test_a_sender_fails_while_it_cannot_tell_which_layout_counts(box, monkeypatch):
    other = schemes.create("safe", 12, None, OPTIONS | {"noise": "3"}, KEY)
    async with box.open() as fs:
        before(monkeypatch, relayout, "complete", die)
        with pytest.raises(Killed):
            await reshape.reshape(fs.volume, other, UserKeys(KEY))
        box.scheme = other
        with pytest.raises(Error, match="being reshaped"):
            await send(box)
        await reshape.reshape(fs.volume, other, UserKeys(KEY))
        await send(box)


async def test_a_put_for_a_former_key_is_kept_and_holds_nothing_up(box):
    await box.send(to(b"stranded"), *file())
    parcels = [(disk, name, disk.objects.pop(name)) for disk, name in box.waiting()]
    async with box.open() as fs:
        await reshape.reshape(fs.volume, COMPACT, UserKeys())
    keys = UserKeys(bytes(32))
    async with box.open(keys=UserKeys()) as fs:
        fs.volume.store.user = keys
        await reshape.reshape(fs.volume, schemes.create("safe", 12, None, OPTIONS, keys.key), keys)
        for disk, name, share in parcels:
            disk.objects[name] = share
        [note] = await reshape.refresh(fs.volume)
    assert "are kept" in note and len(box.waiting()) == len(parcels)


@pytest.mark.parametrize("compression", [False, True])
async def test_a_sender_compresses_only_if_its_config_allows(box, compression):
    await send(box, compression=compression)
    async with box.open(write=False) as fs:
        listing = await list_folder(fs.volume.roster, INBOX, 12)
        [parcel] = [await get_parcel(fs.volume.store, x, listing) for x in listing.objects]
    assert parcel.content().startswith(b"z" if compression else b"-")


@pytest.mark.parametrize(("trouble", "wait"), [("slow", True), ("slow", False), ("refuses", True)])
async def test_a_sender_reaches_every_backend_or_warns(
    autojump_clock, box, monkeypatch, caplog, trouble, wait
):
    put = box.disks[0].put

    async def troubled(*arguments, **keywords):
        if trouble == "refuses":
            raise BackendError("access denied")
        await trio.sleep(5)
        await put(*arguments, **keywords)

    monkeypatch.setattr(box.disks[0], "put", troubled)
    await send(box, wait=wait)
    reached = trouble == "slow" and wait
    assert len(box.waiting()) == 11 + reached
    assert ("b0 did not get all" in caplog.text and "fsck --repair" in caplog.text) != reached


async def test_a_put_that_is_delivered_during_a_checkpoint_survives_a_crash(
    box, monkeypatch, autojump_clock
):
    await box.send(to(b"sent"), *file())
    folding, delivered, crashed = trio.Event(), trio.Event(), []

    async def hold_the_fold():
        folding.set()
        await delivered.wait()

    async def checkpoint_and_crash():
        await fs.volume.maintenance.checkpoint()
        crashed.extend(everything(box))

    async def begin_a_checkpoint():
        before(monkeypatch, fs.volume.files, "finish_fold", hold_the_fold)
        before(monkeypatch, fs.volume.maintenance, "confirm", go_on)
        nursery.start_soon(checkpoint_and_crash)
        await folding.wait()

    async def go_on():
        delivered.set()

    async with box.open() as fs, trio.open_nursery() as nursery:
        before(monkeypatch, Unpacking, "deliver", begin_a_checkpoint)
        await intake.take_in(fs)
    for disk, objects in zip(box.disks, crashed, strict=True):
        disk.objects = objects
    async with box.open(steal=True) as fs:
        await intake.take_in(fs)
        assert await names(fs) == [b"sent"] and await get(fs, b"sent") == DATA


async def test_a_refresh_gives_up_no_put_for_a_fault_in_reading_its_destination(box, monkeypatch):
    async with box.open() as fs:
        await fs.create(ROOT, b"folder", 0o040755, OWNER)
        for number in range(40):  # so that the tree outgrows its root
            await put(fs, b"%d" % number, b"x")
    await box.send(to(b"folder", b"sent"), *file())
    way = Unpacking._way

    async def during_a_fault(unpacking, address):
        state = fs.volume._state
        await state.writer.checkpoint()
        state.view.files.nodes.clear()
        patch.setattr(state.blocks, "peek", lambda *_: None)  # as if nothing were cached
        patch.setattr(state.blocks, "read", lambda *place, **_: state.store.read(*place))
        for backend in box.backends:
            backend.down = True
        try:
            return await way(unpacking, address)
        finally:
            for backend in box.backends:
                backend.down = False
            await fs.volume.roster.revive()

    with monkeypatch.context() as patch, suppress(Error):
        patch.setattr(Unpacking, "_way", during_a_fault)
        async with box.open() as fs:
            await reshape.refresh(fs.volume)
    async with box.mount() as fs:
        assert await get(fs, b"folder/sent") == DATA


async def test_replace_hands_on_no_parcel_of_another_member(box, monkeypatch, autojump_clock):
    new = MemoryBackend("new")

    async def show_a_neighbours_share():
        with pytest.raises(Error, match="has been replaced"):  # but its parcels are there
            await send(box)
        theirs = {x: data for x, data in box.disks[1].objects.items() if x.startswith(INBOX)}
        box.disks[0].objects |= theirs
        shown.update(theirs)

    shown = set()
    before(monkeypatch, replacement, "_disown", show_a_neighbours_share)
    async with box.open() as fs:
        await replace.replace(fs.volume, fs.volume.roster.conns[0], Connection(new), lambda: None)
    handed = {name for name in new.objects if name.startswith(INBOX)}
    assert shown and handed and not handed & shown
