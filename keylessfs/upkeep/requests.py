"""What a command asks of a volume. Whoever has it open does the work: a mount, or the command."""

from collections.abc import Iterable
from pathlib import Path
from typing import ClassVar, Literal

import msgspec

from keylessfs import config as configs
from keylessfs.backends import is_remote
from keylessfs.fs.filesystem import Filesystem
from keylessfs.progress import Progress
from keylessfs.upkeep import snapshots, status
from keylessfs.upkeep.fsck import check as fsck
from keylessfs.upkeep.fsck import fork_needs, fork_rescue
from keylessfs.upkeep.fsck.mending import trees
from keylessfs.upkeep.fsck.report import Report
from keylessfs.upkeep.fsck.share_check import Depth
from keylessfs.upkeep.gc import collection as gc
from keylessfs.upkeep.membership import commands, replace, reshape
from keylessfs.volume.errors import StillKept, Unfolded

Need = Literal["read", "write", "write if possible"]


class Done(msgspec.Struct):
    notes: list[str] = []


class Request(msgspec.Struct, frozen=True, tag=True):
    """Its tag and fields go to a mount that may be of an older version, so they never change."""

    @property
    def need(self) -> Need:
        return "write"

    @property
    def paths(self) -> list[str]:
        """The local files and directories that the work opens, the present backends aside."""
        return []

    while_mounted: ClassVar[bool] = True
    accepts_fork: ClassVar[bool] = False
    """Whether it goes ahead though what this machine last saw lies in a fork."""


def _directories(urls: Iterable[str], base: str) -> list[str]:
    locations = (configs.locate(url, Path(base)) for url in urls)
    return [location.url for location in locations if not is_remote(location)]


class Status(Request, frozen=True):
    accepts_fork: ClassVar[bool] = True

    @property
    def need(self) -> Need:
        return "read"

    async def perform(self, filesystem: Filesystem, progress: Progress) -> status.Status:
        return await status.status(filesystem.volume)


class Check(Request, frozen=True):
    repair: bool = False
    quick: bool = False
    sample: float = 1.0
    suspects: tuple[int, ...] = ()
    accepts_fork: ClassVar[bool] = True

    @property
    def need(self) -> Need:
        return "read"

    async def perform(self, filesystem: Filesystem, progress: Progress) -> "Checked":
        with filesystem.volume.bypassing_disk_cache():
            return await self._check(filesystem, progress)

    async def _check(self, filesystem: Filesystem, progress: Progress) -> "Checked":
        volume = filesystem.volume
        depth = Depth(0 if self.quick else self.sample, self.suspects)
        found = await fsck.examine(volume, depth, progress, repair=self.repair)
        checked = Checked(found.report, broken=found.broken, needs_mending=found.needs_mending)
        if not volume.writable:
            doubts = volume.doubts
            checked.debts_on_record = volume.has_debts_on_record and not doubts
            checked.hopeless_commits = bool(doubts) and all(doubt.hopeless for doubt in doubts)
        elif self.repair:
            await volume.maintenance.heal()
        checked.absent = volume.maintenance.absent_members()
        return checked


class Checked(msgspec.Struct):
    report: Report
    debts_on_record: bool = False
    hopeless_commits: bool = False
    broken: list[int] = []
    needs_mending: bool = False
    absent: list[str] = []


class MendTrees(Request, frozen=True):
    """It renames files and changes their bytes, which a kernel that has them open would not see."""

    salvage: bool = False
    suspects: tuple[int, ...] = ()
    while_mounted: ClassVar[bool] = False
    accepts_fork: ClassVar[bool] = True

    async def perform(self, filesystem: Filesystem, progress: Progress) -> trees.Mended:
        with filesystem.volume.bypassing_disk_cache():
            return await trees.mend(
                filesystem.volume, self.suspects, progress, salvage=self.salvage
            )


class Committed(msgspec.Struct):
    forks: list[fork_rescue.Rescued] = []


class CommitRepair(Request, frozen=True, tag="Settle"):
    """After a repair: resolve the forks, and commit what has been put right."""

    salvage: bool = False
    accepts_fork: ClassVar[bool] = True

    async def perform(self, filesystem: Filesystem, progress: Progress) -> Committed:
        maintenance = filesystem.volume.maintenance
        await maintenance.heal()
        forks = await fork_rescue.rescue(filesystem, progress, give_up=self.salvage)
        await maintenance.checkpoint()
        await maintenance.checkpoint()
        return Committed(forks)


class Collect(Request, frozen=True):
    dry_run: bool = False
    purge: bool = False
    force: bool = False

    @property
    def need(self) -> Need:
        return "read" if self.dry_run else "write"

    async def perform(self, filesystem: Filesystem, progress: Progress) -> gc.Collected:
        if self.dry_run:
            return await gc.estimate(filesystem.volume, progress, purge=self.purge)
        needs = await fork_needs.needed_packs(filesystem.volume) if self.force else None
        return await gc.collect(
            filesystem, progress=progress, purge=self.purge, force=self.force, fork_needs=needs
        )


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


class CreateAutomaticSnapshot(Request, frozen=True):
    async def perform(self, filesystem: Filesystem, progress: Progress) -> str:
        return await snapshots.create(filesystem.volume)


class PruneSnapshots(Request, frozen=True):
    policy: dict[str, int]
    dry_run: bool = False

    @property
    def need(self) -> Need:
        return "read" if self.dry_run else "write"

    async def perform(self, filesystem: Filesystem, progress: Progress) -> list[snapshots.Pruned]:
        return await snapshots.prune(filesystem.volume, self.policy, dry_run=self.dry_run)


class DeleteSnapshot(Request, frozen=True):
    name: str

    async def perform(self, filesystem: Filesystem, progress: Progress) -> Done:
        await filesystem.volume.maintenance.delete_snapshot(self.name)
        await snapshots.account(filesystem.volume)
        return Done()


class RestoreSnapshot(Request, frozen=True):
    name: str
    while_mounted: ClassVar[bool] = False

    async def perform(self, filesystem: Filesystem, progress: Progress) -> Done:
        volume, losses = filesystem.volume, []
        try:
            kept = await volume.maintenance.restore_snapshot(self.name)
        except Unfolded:
            # Only a salvage of the state that is being left lets a snapshot keep its last changes.
            mended = await trees.mend(volume, (), progress, salvage=True, only_present=True)
            kept = await volume.maintenance.restore_snapshot(self.name)
            losses = [f"@{kept}{loss.path}: {loss.text}" for loss in mended.given_up]
        await snapshots.account(volume)
        return Done([f"the state until now is kept as snapshot {kept}", *losses])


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
            await commands.replace_backend(
                volume, config, self.backend, self.url, Path(self.base), progress
            )
        )


class Retire(Request, frozen=True):
    """The second half of `replace`."""

    url: str = ""
    """The new place."""

    @property
    def need(self) -> Need:
        return "write if possible"

    async def perform(self, filesystem: Filesystem, progress: Progress) -> Done:
        return Done(await replace.retire(filesystem.volume, self.url))


class Reshape(Request, frozen=True):
    config: str
    base: str
    requested: commands.ReshapeOptions = msgspec.field(name="wishes")

    @property
    def paths(self) -> list[str]:
        added = _directories(self.requested.add, self.base)
        return [self.config, *added, *self.requested.key_files.values()]

    async def perform(self, filesystem: Filesystem, progress: Progress) -> Done:
        config, volume = configs.load(Path(self.config)), filesystem.volume
        volume.require_writable()
        base = Path(self.base)
        notes = await commands.reshape_volume(volume, config, self.requested, base, progress)
        try:
            return Done(notes + await volume.maintenance.remains_of_old_sharing())
        except StillKept as error:
            return Done([*notes, str(error)])


class Refresh(Request, frozen=True):
    async def perform(self, filesystem: Filesystem, progress: Progress) -> Done:
        notes = await reshape.refresh(filesystem.volume, progress)
        return Done(notes + await filesystem.volume.maintenance.remains_of_old_sharing())


AnyRequest = (
    Status
    | Check
    | MendTrees
    | CommitRepair
    | Collect
    | ListSnapshots
    | CreateSnapshot
    | CreateAutomaticSnapshot
    | PruneSnapshots
    | DeleteSnapshot
    | RestoreSnapshot
    | Replace
    | Retire
    | Reshape
    | Refresh
)
