"""Commands that open the volume for themselves, in the steps that the command line takes."""

from contextlib import AsyncExitStack, asynccontextmanager

from keylessfs.errors import Error
from keylessfs.progress import silent
from keylessfs.upkeep import fsck_steps, requests
from keylessfs.upkeep.background import open_tended
from keylessfs.volume.errors import Busy


@asynccontextmanager
async def writing(machine, **changes):
    """With `--steal` if it takes that."""
    async with AsyncExitStack() as stack:

        async def enter(steal):
            settings = machine.settings(write=True, steal=steal, **changes)
            return await stack.enter_async_context(open_tended(machine.ports(), settings))

        try:
            fs = await enter(steal=False)
        except Busy:
            fs = await enter(steal=True)
        fs.volume._state.writing()
        yield fs


async def ask(machine, request):
    async with open_tended(
        machine.ports(), machine.settings(accept_fork=request.accepts_fork)
    ) as fs:
        return await request.perform(fs, silent)


async def repair(machine):
    """All of `fsck --repair`. Gives the report."""
    report, warnings = await run_fsck(machine, salvage=False)
    if warnings:
        raise Error(warnings[0])
    return report


async def run_fsck(machine, *, salvage):
    async def perform(request, result, accept_rollback=False):
        if request.need == "read":
            return await ask(machine, request)
        async with writing(machine, accept_rollback=accept_rollback, accept_fork=True) as fs:
            return await request.perform(fs, silent)

    return await fsck_steps.run_fsck(perform, requests.Check(repair=True), salvage=salvage)
