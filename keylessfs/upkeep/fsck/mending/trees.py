"""Mend the present tree and every snapshot, and say what that did and what it gave up."""

import os
from collections.abc import Collection, Sequence

import msgspec

from keylessfs.fs.records import ROOT
from keylessfs.progress import Progress, silent
from keylessfs.upkeep.fsck.mending.evidence import Evidence
from keylessfs.upkeep.fsck.mending.inodes import InodeMender, move_data
from keylessfs.upkeep.fsck.mending.names import NameMender
from keylessfs.upkeep.fsck.mending.records import SCHEMA, Records, WouldLose, whole_span
from keylessfs.upkeep.fsck.report import GivenUp
from keylessfs.volume.errors import MayBeElsewhere
from keylessfs.volume.records import SNAPSHOTS
from keylessfs.volume.scratch import scratch_tables
from keylessfs.volume.tree.blocked import when_unblocked
from keylessfs.volume.tree.btree import END
from keylessfs.volume.volume import Mending, Version, Volume

_TABLES = 16 << 20
_MOST_LISTED = 1_000_000


class Mended(msgspec.Struct):
    changed: bool = False
    mended: list[str] = []
    given_up: list[GivenUp] = []


async def mend(
    volume: Volume,
    suspects: Collection[int] = (),
    progress: Progress = silent,
    *,
    salvage: bool,
    only_present: bool = False,
) -> Mended:
    """`suspects` are the packs that a check could not read whole.

    Nothing may use the filesystem meanwhile.
    """
    async with volume.maintenance.mending(suspects) as job:
        present, snapshots = job.present(), await job.snapshots()
        others = sorted([present, *job.older_commits(), *snapshots], key=lambda x: -x.time)
        broken = -1
        while broken != job.broken:  # a tree that is done may point into a pack found broken since
            broken, trees = job.broken, _Trees(job, others, progress, salvage=salvage)
            for version in [present] if only_present else [present, *snapshots]:
                await trees.mend(version)
        result, whole = trees.result, trees.whole and not only_present
        losses = _catalog_losses(job)
        cut = whole and (salvage or not losses)
        result.given_up += losses if cut else []
        if result.given_up and (absent := volume.maintenance.absent_members()):
            raise MayBeElsewhere(absent)
        result.changed = await job.adopt(
            drop_packs=whole, cut_catalog=cut, gives_up=bool(result.given_up)
        )
        result.mended += _catalog_news(job, cut=cut)
        if whole and job.broken:
            result.mended.append(f"broken packs that nothing needs any more: {job.broken:,}")
    return result


def _catalog_losses(job: Mending) -> list[GivenUp]:
    """Lost entries of packs are not among them: those show as the files that they harm."""
    catalog = job.catalog
    texts = {
        "part of the list of snapshots, so any that is no longer listed": catalog.touches(
            SNAPSHOTS
        ),
        "part of the record of earlier writers, so older forks can no longer be found": (
            catalog.loses_ancestry
        ),
    }
    return [GivenUp("", text) for text, lost in texts.items() if lost]


def _catalog_news(job: Mending, *, cut: bool) -> list[str]:
    restored = job.catalog.restored
    names = [os.fsdecode(key[1:]) for key in restored if key[:1] == SNAPSHOTS[0]]
    news = [f"snapshot {name} is listed again, as an older commit has it" for name in names]
    if restored:
        news.append(f"entries of the catalog taken from another commit: {len(restored):,}")
    if cut and job.catalog.gaps:
        news.append(f"lost nodes of the catalog removed: {len(job.catalog.gaps):,}")
    return news


class _Trees:
    def __init__(
        self, job: Mending, others: Sequence[Version], progress: Progress, *, salvage: bool
    ) -> None:
        self._job = job
        self._others = others
        self._progress = progress
        self._salvage = salvage
        self.result = Mended()
        self.whole = True
        """Whether every pointer of every tree now leads to bytes that are safe."""

    async def mend(self, version: Version) -> None:
        try:
            await self._rebuild(version)
        except WouldLose:
            self.whole = False
            draft = await self._job.draft(version, cut=False)
            with scratch_tables(_TABLES, SCHEMA) as tables:
                records = Records(self._job, draft, tables, salvage=False)
                await move_data(records, whole_span(ROOT)[0], END)
            if draft.moved or draft.tree.version:
                self._tell(version, "what could still be read of broken packs is stored anew")
            await self._job.stage(draft)

    async def _rebuild(self, version: Version) -> None:
        draft = await self._job.draft(version, cut=True)
        with scratch_tables(_TABLES, SCHEMA) as tables:
            records = Records(self._job, draft, tables, salvage=self._salvage)
            evidence = Evidence(records)
            await evidence.fill([other for other in self._others if other is not version])
            number, done = ROOT, 0
            while number:
                await InodeMender(records, number).mend()
                self._progress("mending the tree", done := done + 1, draft.usage.inodes)
                after = await when_unblocked(draft.tree.scan, whole_span(number)[1], END, 1)
                number = int.from_bytes(after[0][0][:8]) if after else 0
            names = NameMender(records, evidence.former_names)
            await names.mend()
            await self._list_losses(records, names)
        self.whole &= not records.has_lost_data
        records.mended["lost nodes removed"] = len(draft.gaps)
        for text, count in (+records.mended).items():
            self._tell(version, f"{text}: {count:,}")
        if not +records.mended and (draft.moved or draft.tree.version) and not records.losses:
            self._tell(version, "what could still be read of broken packs is stored anew")
        await self._job.stage(draft)

    def _tell(self, version: Version, text: str) -> None:
        self.result.mended.append(f"{_prefix(version)} {text}".strip())

    async def _list_losses(self, records: Records, names: NameMender) -> None:
        prefix, listed = _prefix(records.draft.of), self.result.given_up
        room = max(0, _MOST_LISTED - len(listed))
        for number, name, text in records.losses[:room]:
            path = await names.path(number) + (b"/" + name if name else b"")
            listed.append(GivenUp(prefix + os.fsdecode(path or b"/"), text))
        if more := records.unlisted + len(records.losses[room:]):
            listed.append(
                GivenUp(prefix + "/", f"{more:,} more losses, which are too many to list")
            )


def _prefix(version: Version) -> str:
    return "" if version.snapshot is None else f"@{version.snapshot}"
