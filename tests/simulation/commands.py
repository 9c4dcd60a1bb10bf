"""Commands that open the volume for themselves, in the steps that the command line takes."""

from contextlib import AsyncExitStack, asynccontextmanager

from keylessfs.progress import silent
from keylessfs.upkeep import requests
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
    checked = await ask(machine, requests.Check(repair=True))
    if checked.hopeless_commits or checked.debts_on_record or checked.report.forks:
        rollback = checked.hopeless_commits
        async with writing(machine, accept_rollback=rollback, accept_fork=True) as fs:
            await requests.CommitRepair().perform(fs, silent)
    return checked.report
