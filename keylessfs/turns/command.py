"""The turns of a command that changes files, such as `put`."""

import dataclasses
import math
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import trio

from keylessfs.errors import Error
from keylessfs.fs.filesystem import Filesystem
from keylessfs.progress import Upload
from keylessfs.store.objects import Store
from keylessfs.store.records import ObjectId
from keylessfs.turns.taker import Held, Phase, TurnTaker
from keylessfs.turns.usage import Usage
from keylessfs.upkeep.catchup import open_and_catch_up
from keylessfs.volume.errors import Fenced, Taken
from keylessfs.volume.settings import Observer, Settings
from keylessfs.volume.volume import Volume, Wait

_REMEMBERED = 60.0


class Contention:
    """Whether other writers have been met lately. It may outlive one opening of the volume."""

    def __init__(self) -> None:
        self._until = -math.inf

    def note(self) -> None:
        self._until = trio.current_time() + _REMEMBERED

    @property
    def recent(self) -> bool:
        return trio.current_time() < self._until


class _Shown(Observer):
    """The commits that were read with no turn. Any may be a fenced writer's late one."""

    def __init__(self) -> None:
        self.reader: Volume | None = None
        self.unconfirmed: dict[int, ObjectId] = {}
        """The newest of each epoch."""

    def moved_on(self) -> None:
        if self.reader:
            head = self.reader.chain[-1]
            self.unconfirmed[head.epoch] = head

    async def confirm(self, volume: Volume) -> None:
        """Else a file that was found may not exist, and a directory's number may be another's."""
        for epoch, commit in list(self.unconfirmed.items()):
            if not await volume.builds_on(commit):
                raise Error(
                    "this write went by another writer's changes, which the volume has given up "
                    "since. Run this again."
                )
            if self.unconfirmed.get(epoch) == commit:
                del self.unconfirmed[epoch]


class CommandTurns(TurnTaker):
    """It keeps a turn for as long as nobody else wants one. A lost turn is an error."""

    def __init__(
        self, store: Store, settings: Settings, wait: Wait, contention: Contention
    ) -> None:
        self._shown = _Shown()
        super().__init__(store, dataclasses.replace(settings, observer=self._shown))
        self.wait = wait
        self._contention = contention
        self._trying = self._taken = 0
        self.lost = False
        """Whether a turn was lost with changes, after which it takes no other."""

    @property
    def progress(self) -> Upload:
        """Over all its turns."""
        waiting = self.store.roster.patience.describe()
        now = self.held.volume.upload if self.held else Upload(waiting=waiting)
        return now._replace(taken=self._taken + now.taken)

    @asynccontextmanager
    async def open_turn(self) -> AsyncIterator[Filesystem]:
        settings = dataclasses.replace(self.settings, only_if_free=self._trying > 0)
        async with open_and_catch_up(self.store, settings, self.wait, blocks=self.blocks) as opened:
            yield opened
        self._taken += opened.volume.upload.taken

    def new_reader(self, filesystem: Filesystem) -> None:
        self._shown.reader = filesystem.volume
        self._shown.moved_on()

    async def begin(self, held: Held) -> None:
        if held.turn.queued:
            self._contention.note()

    async def end(self, held: Held) -> None:
        self._note_waiters()

    def _note_waiters(self) -> None:
        if self.held and self.held.turn.wanted.is_set() and not self.held.done:
            self._contention.note()

    def lose(self, held: Held) -> None:
        self.lost |= held.volume.unsaved_since is not None
        if not self.lost and (owed := held.volume.owed):
            self.warn_of(owed, self.wait)  # the end of the turn would have

    def _require_no_loss(self) -> None:
        if self.lost:
            raise Fenced(turn=True)

    async def alone(self) -> bool:
        """Whether it has the turn, or could just take it, with no other writer about."""
        self._note_waiters()
        if not (self._contention.recent or self.changing_now()):
            self._trying += 1
            try:
                await super().changing()
            except Taken:
                self._contention.note()
            finally:
                self._trying -= 1
        return not self._contention.recent

    async def changing(self, *, finishing: bool = False) -> Usage:
        while True:
            self._require_no_loss()
            try:
                usage = await super().changing(finishing=finishing)
            except Taken:
                continue  # that attempt was made for one who would not wait
            self._require_no_loss()
            if not self._shown.unconfirmed:
                return usage
            with usage as filesystem:
                await self._shown.confirm(filesystem.volume)

    async def confirm_reads(self) -> None:
        """Even one who changed nothing needs a turn to say that its files are on all backends."""
        if self._shown.unconfirmed:
            with await self.changing():
                pass

    async def sync(self) -> None:
        """Also waits for every backend, and warns of those that are behind."""
        await super().sync()
        self._require_no_loss()
        held = self.held
        if held and (usage := self.changing_now(finishing=True)):
            with usage:
                self.wait.warn(await held.volume.maintenance.catch_up(self.wait))
            self._note_waiters()
            if self._contention.recent:
                held.done = True
                held.turn.wanted.set()
        else:
            while held and self.held is held and held.phase > Phase.ENDING:
                await self._news.wait()  # its end waits for the backends

    async def close(self) -> None:
        try:
            await super().close()
        except KeyboardInterrupt:
            self.wait.end()  # the lease is still to be handed back
            await super().close()
            raise
        self._require_no_loss()
