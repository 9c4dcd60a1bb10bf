"""What a command asks of a volume. Whoever has it open does the work: a mount, or the command."""

from collections.abc import Iterable
from pathlib import Path
from typing import ClassVar, Literal

import msgspec

from keylessfs import config as configs
from keylessfs.backends import is_bucket
from keylessfs.errors import Error
from keylessfs.fs.filesystem import Filesystem
from keylessfs.store.errors import Unavailable
from keylessfs.upkeep import fsck, gc, heal, rearranging, replace, reshape, snapshots, status
from keylessfs.upkeep.guard import exclusive
from keylessfs.upkeep.progress import Progress
from keylessfs.upkeep.report import Report

Need = Literal["read", "write", "write if possible"]


class Done(msgspec.Struct):
    notes: list[str] = []


class Request(msgspec.Struct, frozen=True, tag=True):
    @property
    def need(self) -> Need:
        return "write"

    @property
    def paths(self) -> list[str]:
        """The local files and directories that the work opens, the present backends aside."""
        return []

    while_mounted: ClassVar[bool] = True


def _directories(urls: Iterable[str], base: str) -> list[str]:
    locations = (configs.locate(url, Path(base)) for url in urls)
    return [location.url for location in locations if not is_bucket(location)]


class Status(Request, frozen=True):
    @property
    def need(self) -> Need:
        return "read"

    async def perform(self, filesystem: Filesystem, progress: Progress) -> status.Status:
        return await status.status(filesystem.volume)


class Check(Request, frozen=True):
    repair: bool = False
    quick: bool = False

    @property
    def need(self) -> Need:
        return "read"

    async def perform(self, filesystem: Filesystem, progress: Progress) -> "Checked":
        volume = filesystem.volume
        report = await fsck.check(volume, repair=self.repair, quick=self.quick, progress=progress)
        if volume.writer:
            if self.repair:
                await heal.heal(volume)
            return Checked(report)
        doubts = volume.history.doubts
        hopeless = bool(doubts) and all(doubt.hopeless for doubt in doubts)
        return Checked(report, bool(volume.history.commits[-1].owed) and not doubts, hopeless)


class Checked(msgspec.Struct):
    report: Report
    debts_on_record: bool = False
    hopeless_commits: bool = False


class Settle(Request, frozen=True):
    """After a repair: commit, so that the volume no longer records what has been put right."""

    async def perform(self, filesystem: Filesystem, progress: Progress) -> Done:
        writer = filesystem.volume.writing()
        await heal.heal(filesystem.volume)
        await writer.checkpoint()
        await writer.checkpoint()
        return Done()


class Collect(Request, frozen=True):
    dry_run: bool = False

    @property
    def need(self) -> Need:
        return "read" if self.dry_run else "write"

    async def perform(self, filesystem: Filesystem, progress: Progress) -> gc.Collected:
        if self.dry_run:
            return await gc.estimate(filesystem.volume, progress)
        return await gc.collect(filesystem, progress=progress)


class ListSnapshots(Request, frozen=True):
    @property
    def need(self) -> Need:
        return "read"

    async def perform(self, filesystem: Filesystem, progress: Progress) -> list[snapshots.Listed]:
        return await snapshots.listed(filesystem.volume)


class CreateSnapshot(Request, frozen=True):
    name: str

    async def perform(self, filesystem: Filesystem, progress: Progress) -> Done:
        await snapshots.create(filesystem.volume, self.name)
        return Done()


class DeleteSnapshot(Request, frozen=True):
    name: str

    async def perform(self, filesystem: Filesystem, progress: Progress) -> Done:
        await snapshots.delete(filesystem.volume, self.name)
        return Done()


class RestoreSnapshot(Request, frozen=True):
    name: str
    while_mounted: ClassVar[bool] = False

    async def perform(self, filesystem: Filesystem, progress: Progress) -> Done:
        kept = await snapshots.restore(filesystem.volume, self.name)
        return Done([f"the state until now is kept as snapshot {kept}"])


class Replace(Request, frozen=True):
    config: str
    base: str
    backend: str
    url: str

    @property
    def paths(self) -> list[str]:
        return [self.config, *_directories([self.url], self.base)]

    @property
    def need(self) -> Need:
        return "write if possible"

    async def perform(self, filesystem: Filesystem, progress: Progress) -> Done:
        config, volume = configs.load(Path(self.config)), filesystem.volume
        return Done(
            await rearranging.replace_backend(
                volume, config, self.backend, self.url, Path(self.base), progress
            )
        )


class Retire(Request, frozen=True):
    """The second half of `replace`."""

    @property
    def need(self) -> Need:
        return "write if possible"

    async def perform(self, filesystem: Filesystem, progress: Progress) -> Done:
        volume = filesystem.volume
        advice = "the old backend's shares still count until you run `keylessfs refresh`"
        try:
            async with exclusive(volume):
                if volume.writer is None or len(volume.shape.codings) > 1:
                    return Done([f"{advice}, once the volume is whole"])
                await replace.retire(volume)
        except Unavailable as error:
            return Done([f"{advice}: {error}"])
        return Done(
            [] if volume.codec.traits.cipher else [f"this scheme has no cipher, so {advice}"]
        )


class Reshape(Request, frozen=True):
    config: str
    base: str
    wishes: rearranging.Wishes

    @property
    def paths(self) -> list[str]:
        added = _directories(self.wishes.add, self.base)
        return [self.config, *added, *self.wishes.key_files.values()]

    async def perform(self, filesystem: Filesystem, progress: Progress) -> Done:
        config, volume = configs.load(Path(self.config)), filesystem.volume
        volume.writing()
        return Done(
            await rearranging.reshape_volume(volume, config, self.wishes, Path(self.base), progress)
        )


class Refresh(Request, frozen=True):
    async def perform(self, filesystem: Filesystem, progress: Progress) -> Done:
        volume = filesystem.volume
        notes = await reshape.refresh(volume, progress)
        calls = await volume.roster.ask(
            volume.roster.usable(), lambda x: x.call(x.backend.cautions)
        )
        if kept := [f"{x.name}: {text}" for x, texts in calls.answers.items() for text in texts]:
            raise Error("\n".join(["the old sharing was deleted, but may still be kept", *kept]))
        for link, error in calls.failures.items():
            notes.append(f"can't tell whether {link.name} keeps what is deleted from it: {error}")
        return Done(notes)


AnyRequest = (
    Status
    | Check
    | Settle
    | Collect
    | ListSnapshots
    | CreateSnapshot
    | DeleteSnapshot
    | RestoreSnapshot
    | Replace
    | Retire
    | Reshape
    | Refresh
)
