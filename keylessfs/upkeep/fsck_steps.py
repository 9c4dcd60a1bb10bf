"""The requests that one run of fsck makes. Only some of them need the volume's lease."""

from typing import Protocol, TypeVar

from msgspec.structs import replace

from keylessfs.errors import Error
from keylessfs.upkeep.fsck.mending.trees import Mended
from keylessfs.upkeep.fsck.report import Report
from keylessfs.upkeep.requests import AnyRequest, Check, Checked, CommitRepair, Committed, MendTrees
from keylessfs.volume.errors import MayBeElsewhere

T = TypeVar("T")


class Ask(Protocol):
    async def __call__(
        self, request: AnyRequest, result: type[T], *, accept_rollback: bool = False
    ) -> T: ...


async def run_fsck(ask: Ask, check: Check, *, salvage: bool = False) -> tuple[Report, list[str]]:
    """Gives the report, and warnings about the steps that could not be taken."""
    checked = await ask(check, Checked)
    warnings: list[str] = []
    if not check.repair:
        return checked.report, warnings
    first = checked.report
    if salvage and first.unreadable_commits and first.repaired and not checked.hopeless_commits:
        # An emptied backend can't even say that it lacks a commit, until it has been refilled.
        checked = await ask(check, Checked)
        checked.report.add_earlier(first)
    # The trees first: each commit lets go of an older one, which may prove what they held.
    if checked.needs_mending:
        try:
            checked = await _mend(ask, check, checked, salvage=salvage)
        except Error as error:
            warnings.append(f"the file tree was left as it is: {error}")
    report = checked.report
    # That the debts are paid can be recorded later, when no salvage needs the older commits.
    paid = checked.debts_on_record and not checked.needs_mending
    if checked.hopeless_commits or paid or report.forks:
        request = CommitRepair(salvage and not checked.absent)
        try:
            settled = await ask(request, Committed, accept_rollback=checked.hopeless_commits)
        except Error as error:
            warnings.append(f"the repair could not be recorded in a commit: {error}")
        else:
            report.mended += [f"{text}, for good" for text in report.unreadable_commits]
            report.unreadable_commits, report.forks = [], []
            for fork in settled.forks:
                report.add_rescued(fork.commit, fork.acknowledged, fork.resolved, fork.text)
            if salvage and report.forks and checked.absent:
                warnings.append(str(MayBeElsewhere(checked.absent)))
    return report, warnings


async def _mend(ask: Ask, check: Check, first: Checked, *, salvage: bool) -> Checked:
    if first.absent and first.report.margin < 0:
        raise MayBeElsewhere(first.absent)  # before asking for a lease that may not be had
    suspects = tuple(first.broken)
    request = MendTrees(salvage, suspects)
    mended = await ask(request, Mended, accept_rollback=first.hopeless_commits)
    if not mended.changed:
        return first
    try:
        checked = await ask(replace(check, suspects=suspects), Checked)
    except Error as error:
        checked = first  # what was given up must be told in any case
        checked.report.problems.append(f"the mended volume could not be checked: {error}")
    else:
        checked.report.add_earlier(first.report)
        gone = set(first.report.unreadable_commits) - set(checked.report.unreadable_commits)
        checked.report.mended += [f"{text}, for good" for text in sorted(gone)]
    checked.report.mended += mended.mended
    checked.report.given_up = mended.given_up
    return checked
