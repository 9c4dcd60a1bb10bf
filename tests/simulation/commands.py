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


async def _perform(machine, request, opener, **changes):
    async def attempt(**word):
        async with opener(machine, **changes, **word) as fs:
            return await request.perform(fs, silent)

    return await confirming(machine, attempt)


async def confirming(machine, attempt):
    """A host that has not heard of a reshape asks the user to confirm its layout."""
    try:
        return await attempt()
    except Error as error:
        wanted = getattr(machine.world.unfinished, "coding", None)
        if not (wanted and f"threshold = {wanted.threshold}" in str(error)):
            raise
    return await attempt(declared=wanted.declared)


def _reading(machine, **changes):
    return open_tended(machine.ports(), machine.settings(**changes))


async def ask(machine, request):
    return await _perform(machine, request, _reading, accept_fork=request.accepts_fork)


async def write(machine, request):
    return await _perform(machine, request, writing)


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
        changes = {"accept_rollback": accept_rollback, "accept_fork": True}
        return await _perform(machine, request, writing, **changes)

    return await fsck_steps.run_fsck(perform, requests.Check(repair=True), salvage=salvage)
