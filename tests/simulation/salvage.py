"""Past the budget, `fsck --salvage` must leave a clean, writable volume with all that remains."""

import re
import stat
from contextlib import AsyncExitStack, suppress

from keylessfs.errors import Error
from keylessfs.fs.records import ROOT
from keylessfs.store.errors import Unavailable, Unreadable
from keylessfs.store.membership import RETIRED
from keylessfs.store.records import DATA
from keylessfs.upkeep import requests
from keylessfs.upkeep.background import open_tended
from keylessfs.upkeep.fsck.report import CLEAN, DAMAGED
from keylessfs.upkeep.fsck.share_check import NO_MEMBER, OLD_LAYOUT_LOST, SUPERSEDED
from keylessfs.volume.errors import RolledBack
from tests.salvaging import files_of, under_their_own_names
from tests.simulation import commands
from tests.simulation.machines import Machine
from tests.simulation.model import LOST_AND_FOUND, read_all, require
from tests.simulation.workload import OWNER

_NO_COMMIT = re.compile(
    r"backends answer, and \d+ are needed|backends (holds|shows) volume|commits can be read"
)


def lose_objects(world):
    """Each loses more shares than it can spare."""
    world.budget.reckless, odds = True, world.random.choice([0.05, 0.2, 0.5])
    names = {name for disk in world.members for name in disk.list(DATA)}
    objects = sorted({world.secret.parse(name)[0] for name in names})
    for object_id in [each for each in objects if world.chance(odds)]:
        count = world.random.randint(world.budget.spare + 1, len(world.members))
        for disk in world.random.sample(world.members, count):
            world.budget.harm(disk)
            disk.delete([x for x in disk.list(DATA) if world.secret.parse(x)[0] == object_id])
    world.budget.exceeded = True
    world.did("objects lost")


async def _readable(fs, number=ROOT, path=b""):
    found = {}
    with suppress(Error):
        if not stat.S_ISDIR((await fs.stat(number)).mode):
            return {path: await read_all(fs, number)}
        async for name, child in fs.entries(number):
            if (number, name) != (ROOT, LOST_AND_FOUND):
                found |= await _readable(fs, child, path + b"/" + name)
    return found


async def salvage(world, *, only_data_lost=False):
    """With `only_data_lost`, nothing excuses a volume that won't open, or a refusal."""
    machine = Machine(world, "salvage", "new")
    await _salvage(world, machine, only_data_lost)
    machine.dead = True


async def _open(machine, stack, *, may_be_rolled_back):
    """After a rollback, the user takes the steps of the recovery guide."""

    def opening(**changes):
        return open_tended(machine.ports(), machine.settings(**changes))

    try:
        return await stack.enter_async_context(opening(accept_fork=True))
    except RolledBack as error:
        require(may_be_rolled_back, f"a rollback is reported where there was none: {error}")
    async with opening(write=True, steal=True, accept_rollback=True):
        pass
    machine.world.did("rollback accepted for salvage")
    return await stack.enter_async_context(opening(accept_fork=True))


def _require_no_commit_left(world, error, only_data_lost):
    excused = not only_data_lost and _NO_COMMIT.search(str(error))
    require(excused, f"the volume can't be opened for salvage: {error}")
    world.did("no commit is left", error)


async def _salvage(world, machine, only_data_lost):
    async with AsyncExitStack() as stack:
        try:
            fs = await _open(machine, stack, may_be_rolled_back=not only_data_lost)
        except (Unreadable, Unavailable) as error:
            _require_no_commit_left(world, error, only_data_lost)
            return
        before = await _readable(fs)
    report, warnings = await commands.run_fsck(machine, salvage=True)
    # A reshape was killed, so the config lists one too many, and fsck says to remove it.
    if left := {row.name for row in report.backends if row.state in (RETIRED, NO_MEMBER)}:
        machine.config = world.config = [x for x in world.config if x.name not in left]
        try:
            report, warnings = await commands.run_fsck(machine, salvage=True)
        except Unavailable as error:  # only the anchor of the one that has left had opened it
            _require_no_commit_left(world, error, only_data_lost)
            return
    # The commits of a refresh are lost, or the old anchors of a reshape, which a refresh ends too.
    if {SUPERSEDED, OLD_LAYOUT_LOST}.intersection(report.problems) and not warnings:
        await commands.write(machine, requests.Refresh())
        report, warnings = await commands.run_fsck(machine, salvage=True)
    world.record("salvage:", report, warnings)
    checked = await commands.ask(machine, requests.Check())
    if checked.absent:
        require(not only_data_lost, f"salvage takes {checked.absent} for absent")
        require(not report.given_up, "salvage gave something up while a backend is absent")
        world.did("salvage refused")
        return
    require(report.outcome != DAMAGED and not warnings, f"salvage fails: {warnings} {report}")
    require(checked.report.outcome == CLEAN, f"fsck is not clean after salvage: {checked.report}")
    async with AsyncExitStack() as stack:
        fs = await commands.confirming(
            machine, lambda **word: stack.enter_async_context(commands.writing(machine, **word))
        )
        after = under_their_own_names(await files_of(fs))
        require(before.items() <= after.items(), "salvage gave up a file that could be read")
        for path, data in after.items():
            number, _ = await fs.resolve(path)
            require((number, data) in world.model.contents, f"{path} has wrong bytes")
        number, _ = await fs.create(ROOT, b"after salvage", stat.S_IFREG | 0o600, OWNER)
        await fs.write(number, 0, b"works")
    async with open_tended(machine.ports(), machine.settings()) as fs:
        require(await read_all(fs, number) == b"works", "a write after salvage can't be read")
    world.did("salvaged with losses" if report.given_up else "salvaged")
