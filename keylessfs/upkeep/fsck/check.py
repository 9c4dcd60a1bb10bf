"""Check a volume, and rebuild what can be rebuilt. It deletes no data, and needs no lease."""

from contextlib import suppress
from dataclasses import dataclass

from keylessfs.errors import Error
from keylessfs.progress import Progress, silent
from keylessfs.store.connection import describe_denials
from keylessfs.store.errors import Damaged, Unreadable
from keylessfs.upkeep.fsck.report import ForkReport, Report
from keylessfs.upkeep.fsck.share_check import Depth, ShareCheck
from keylessfs.upkeep.fsck.tree_check import TreeCheck
from keylessfs.volume import catalog as catalogs
from keylessfs.volume.tree.btree import Tree
from keylessfs.volume.volume import Frozen, Volume

_MOST_LOST = 1_000_000
_MOST_AT_RISK = 100


@dataclass
class Findings:
    report: Report
    broken: list[int]
    """The packs that can't be read whole."""
    needs_mending: bool
    """Whether there is damage that no rebuilding of shares can put right."""


async def check(
    volume: Volume, *, repair: bool = False, quick: bool = False, progress: Progress = silent
) -> Report:
    return (await examine(volume, Depth(0 if quick else 1), progress, repair=repair)).report


async def examine(volume: Volume, depth: Depth, progress: Progress, *, repair: bool) -> Findings:
    audit = ShareCheck(volume, progress, depth, repair=repair)
    report = audit.report
    async with volume.maintenance.holding_objects():
        await audit.begin()
        with suppress(Error):  # a writer below quorum is just what fsck is for
            await volume.sync()
        frozen, moves = volume.freeze(), volume.moves
        await audit.objects(frozen.catalog)
        await audit.kept_states()
        async with volume.maintenance.holding_commits():
            await audit.commits()
            await audit.anchors()
            if repair:
                volume.maintenance.conclude_repair()
        if audit.has_lost_commits:
            await _store_anew(volume, report, repair=repair)
        of_backends = len(report.problems)
        await _check_tree(audit, frozen, frozen.files, "", frozen.usage.inodes, progress)
        gaps: list[tuple[bytes, bytes]] = []
        async for name, snapshot in catalogs.snapshots(frozen.catalog, gaps):
            tree = frozen.tree_of(snapshot)
            await _check_tree(audit, frozen, tree, f"@{name}", snapshot.inodes, progress)
    if denials := describe_denials(volume.roster.conns):
        report.notes.append(denials)
    if gaps:
        report.problems.append("part of the list of snapshots can't be read")
    try:
        report.forks = [ForkReport.of(fork) for fork in await volume.forks()]
        report.notes += await volume.unreadable_forks()
    except (Unreadable, Damaged):
        report.problems.append("part of the record of earlier writers can't be read")
    faulty = bool(audit.has_lost_objects or report.lost or report.problems[of_backends:])
    if report.lost and not volume.writable and await volume.moved_since(moves):
        raise Error(
            "a writer elsewhere changed the volume during the check, and some of it could not be "
            "read. Run fsck on that machine, or again when it is quiet."
        )
    head = volume.chain[-1].number
    report.unreadable_commits = [
        f"commit {x.id.number} can't be read; the volume opens as of commit {head}"
        for x in volume.doubts
    ]
    return Findings(report, [x for x, margin in audit.weak.items() if margin < 0], faulty)


async def _store_anew(volume: Volume, report: Report, *, repair: bool) -> None:
    problem = "too few backends hold the newest commits, which only this mount still has"
    if not repair:
        report.problems.append(f"{problem}. Repair before you unmount")
        return
    try:
        await volume.maintenance.checkpoint()
    except Error as error:
        report.problems.append(f"{problem}, and they can't be stored anew: {error}")
    else:
        report.mended.append("the newest commits were lost, and the mount has stored them anew")


async def _check_tree(
    audit: ShareCheck, frozen: Frozen, tree: Tree, prefix: str, inodes: int, progress: Progress
) -> None:
    report, structure = audit.report, TreeCheck(frozen, tree, audit.weak, progress)
    await structure.check(inodes)
    report.problems += [f"{prefix} {text}".strip() for text in structure.problems]
    async for path, margin in structure.harmed_paths():
        if margin >= 0:
            if len(report.at_risk) < _MOST_AT_RISK:
                report.at_risk[prefix + path] = margin
        elif len(report.lost) < _MOST_LOST:
            report.lost.append(prefix + path)
        else:
            report.problems.append(f"more than these {_MOST_LOST:,} files are lost")
            break
