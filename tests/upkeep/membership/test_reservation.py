"""Two volumes that are given the same empty places at once."""

import dataclasses
import itertools
from contextlib import suppress

import pytest
import trio

from keylessfs import config as configs
from keylessfs.errors import Error
from keylessfs.fs.filesystem import open_filesystem
from keylessfs.progress import silent
from keylessfs.store.roster import Roster
from keylessfs.upkeep import access
from keylessfs.upkeep.membership import commands
from keylessfs.upkeep.membership.initialization import found

NEW = "x", "y", "z"


def opened(config, **changes):
    settings = dataclasses.replace(access.settings_of(config), **changes)
    return open_filesystem(access.backends_of(config), settings)


async def make(path, names):
    places = tuple(configs.locate(name, path.parent.parent) for name in names)
    path.parent.mkdir(exist_ok=True)
    await found(configs.Config(path, places), write_config=True)


async def init(path):
    await make(path, NEW)


async def reshape(path):
    config = configs.load(path)
    old = [each.name for each in config.backends]
    requested = commands.ReshapeOptions(NEW, old, None, None, {}, False)
    async with opened(config, write=True) as fs:
        await commands.reshape_volume(fs.volume, config, requested, path.parent.parent, silent)


async def replace(path):
    config = configs.load(path)
    old, base = config.backends[0].name, path.parent.parent
    async with opened(config, write=True) as fs:
        await commands.replace_backend(fs.volume, config, old, NEW[0], base, silent)


@pytest.mark.parametrize(("one", "other"), [*itertools.product([init, reshape, replace], repeat=2)])
async def test_only_one_gets_them_and_no_volume_is_harmed(tmp_path, monkeypatch, one, other):
    first, second = (tmp_path / name / "volume.toml" for name in ("first", "second"))
    for path, command in (first, one), (second, other):
        if command is not init:
            await make(path, [f"{path.parent.name}-{x}" for x in "abc"])
    prepare, stalled, rival_ended, succeeded = Roster.prepare, [], trio.Event(), []

    async def run(command, path):
        with suppress(Error):
            await command(path)
            succeeded.append(path)

    async def stall_before_the_first_write(roster, conn):
        if conn.name in NEW and not stalled:
            stalled.append(roster)
            await run(other, second)
            rival_ended.set()
        elif conn.name in NEW and roster in stalled:
            await rival_ended.wait()
        await prepare(roster, conn)

    monkeypatch.setattr(Roster, "prepare", stall_before_the_first_write)
    await run(one, first)
    assert stalled and len(succeeded) == 1
    for config in (configs.load(path) for path in (first, second) if path.exists()):
        for pair in itertools.combinations(config.backends, 2):
            async with opened(dataclasses.replace(config, backends=pair)):
                pass
    assert not list(tmp_path.glob("?/keylessjoin"))
