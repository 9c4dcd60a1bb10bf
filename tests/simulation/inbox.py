"""Senders with only the public key put files, while the owner mounts, refreshes and reshapes."""

import stat
from contextlib import suppress

import trio

from keylessfs.errors import Error
from keylessfs.files.commands.inbox_sender import sending
from keylessfs.files.folder import Entry
from keylessfs.store.codec import UserKeys
from keylessfs.store.connection import Connection
from keylessfs.upkeep.inbox import records as inbox_records
from keylessfs.upkeep.membership import reshape
from keylessfs.volume.opening import open_store
from tests.simulation import commands
from tests.simulation.codings import Coding
from tests.simulation.deposits import Deposits
from tests.simulation.machines import Machine


async def _send(world, deposits, keys):
    machine = Machine(world, "sender", "c")
    name, content = deposits.draw()
    entry = Entry(stat.S_IFREG | 0o600, uid=0, gid=0, atime=0, mtime=0, size=len(content))
    conns = [Connection(port) for port in machine.ports()]
    settings = machine.settings(keys=keys)
    try:
        async with (
            open_store(conns, settings) as store,
            sending(store, settings, inbox_records.Address([], name, into=True)) as folder,
        ):
            draft = await folder.draft(inbox_records.TOP)
            await draft.write(0, content)
            await draft.finish(inbox_records.TOP, entry)
    except Error as error:
        world.record(machine.name, "fails:", error)  # its user is told to run it again
    else:
        deposits.acknowledge(machine, content)
        world.did("sent")
    machine.dead = True


async def _rearrange(machine, fs, coding):
    """A refresh, or a reshape to that coding."""
    for _ in range(machine.world.random.randint(0, 40)):
        await trio.lowlevel.checkpoint()
    try:
        if coding:
            await reshape.reshape(fs.volume, coding.create(), coding.keys)
        else:
            await reshape.refresh(fs.volume)
    except Error as error:
        machine.world.record(machine.name, "fails:", error)  # it may give way to the other


async def _own(world, deposits, keys, coding):
    machine, pick = Machine(world, "owner"), world.random
    if world.chance(0.4):
        machine.after(pick.randint(10, 300), machine.crash)
    async with trio.open_nursery() as senders:
        for _ in range(pick.randint(1, 2)):
            machine.after(
                pick.randint(1, 200), lambda: senders.start_soon(_send, world, deposits, keys)
            )
        with machine.scope, suppress(Error):
            async with commands.writing(machine) as fs, trio.open_nursery() as nursery:
                await _send(world, deposits, keys)
                for each in pick.choice([[None], [None, None], [coding], [coding, None]]):
                    nursery.start_soon(_rearrange, machine, fs, each)
        machine.dead = True


async def story(world):
    deposits = Deposits(world)
    keys = UserKeys(public_key=world.coding.create().public_key())
    keyless = Coding("compact", *world.coding.shape)
    world.exposure.chosen.add(keyless.terms)
    await _send(world, deposits, keys)
    await _own(world, deposits, keys, keyless)
    await world.settle()
    machine = Machine(world, "last")
    with machine.attempt("the owner's mount", "write"):
        async with commands.writing(machine) as fs:
            await deposits.require_all(fs, "once the inbox is taken in")
