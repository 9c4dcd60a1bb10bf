"""Have a request done by the mount that holds the volume, or else here."""

import dataclasses
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from typing import TypeVar

import msgspec

from keylessfs.config import Config, load
from keylessfs.control.client import Daemon, Silent, reach, require_outside
from keylessfs.errors import Error
from keylessfs.progress import Progress, silent
from keylessfs.store.connection import Connection
from keylessfs.store.objects import Store
from keylessfs.upkeep import access
from keylessfs.upkeep.catchup import open_and_catch_up
from keylessfs.upkeep.gc.collection import Collected
from keylessfs.upkeep.requests import AnyRequest, Check
from keylessfs.volume.errors import GiveWay
from keylessfs.volume.opening import current_holder, open_store
from keylessfs.volume.settings import Settings
from keylessfs.volume.volume import Wait

T = TypeVar("T")
log = logging.getLogger(__name__)


def _warn(silence: Silent) -> None:
    log.warning("%s", silence)


@asynccontextmanager
async def local_writer(
    store: Store,
    settings: Settings,
    on_silence: Callable[[Silent], None] = _warn,
    *,
    even_shared: bool = False,
) -> AsyncIterator[Daemon | None]:
    """The mount on this machine that holds the lease, if this user may talk to it.

    A shared mount does no work for commands, since its turn may end at any moment.
    """
    holder = await current_holder(store)
    if holder and holder.turn and not even_shared:
        holder = None
    if not (holder and holder.control and settings.process.is_neighbour(holder)):
        yield None
        return
    async with AsyncExitStack() as stack:
        try:
            daemon = await stack.enter_async_context(reach(holder.control, holder.is_peer))
        except Silent as error:
            on_silence(error)  # reading needs no daemon, and writing meets its lease
            daemon = None
        volume = store.secret.volume_id.hex()
        # Only a version that records no uid in its lease may leave its volume unnamed.
        if daemon and daemon.volume != volume and (daemon.volume or holder.uid is not None):
            daemon = None
        # A copy of the backends carries the lease along, and is none of that mount's business.
        ours = daemon and any(conn.url in daemon.urls for conn in store.roster.conns)
        yield daemon if ours else None


async def dispatch(
    config: Config,
    request: AnyRequest,
    result: type[T],
    progress: Progress = silent,
    *,
    conns: list[Connection] | None = None,
    accept_rollback: bool = False,
    on_silence: Callable[[Silent], None] = _warn,
) -> T:
    earlier = Collected()
    while True:
        try:
            outcome = await _dispatch(
                config, request, result, progress, conns, accept_rollback, on_silence
            )
        except GiveWay as pause:
            # What it has done is committed, and it queues for another turn. A reshape has
            # changed the config by now.
            config, conns, accept_rollback = load(config.path), None, False
            if isinstance(pause.done, Collected):
                earlier.add_counts(pause.done)
        else:
            if isinstance(outcome, Collected):
                outcome.add_counts(earlier)
            return outcome


async def _dispatch(
    config: Config,
    request: AnyRequest,
    result: type[T],
    progress: Progress,
    conns: list[Connection] | None,
    accept_rollback: bool,
    on_silence: Callable[[Silent], None],
) -> T:
    write = request.need != "read"
    settings = dataclasses.replace(access.settings_of(config), turns=True, gives_way=True)
    settings = dataclasses.replace(
        settings, write=write, accept_rollback=accept_rollback, accept_fork=request.accepts_fork
    )
    wait = Wait(progress=progress)
    conns = conns or [Connection(backend) for backend in access.backends_of(config)]
    async with open_store(conns, settings) as store:
        await require_outside(request.paths, store.secret.volume_id)
        async with local_writer(store, settings, on_silence) as daemon:
            if daemon and not request.while_mounted:
                raise Error(f"the volume is mounted on {daemon.mountpoint}. Unmount it first.")
            if daemon:
                answer = await daemon.ask(progress, request=request)
                if write or (isinstance(request, Check) and request.repair):
                    wait.warn(await daemon.catch_up(progress, wait=True))
                return msgspec.convert(answer, result)
        await store.roster.revive()
        async with open_and_catch_up(store, settings, wait) as filesystem:
            if request.need == "write":
                filesystem.volume.require_writable()
            outcome = await request.perform(filesystem, progress)
            return msgspec.convert(msgspec.to_builtins(outcome), result)
