"""`keylessfs fsck`."""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import click

from keylessfs.cli.running import ask
from keylessfs.cli.terminal import (
    CONFIG,
    JSON,
    more_backends,
    printable,
    say,
    say_json,
    say_table,
    warn,
)
from keylessfs.errors import Error

if TYPE_CHECKING:
    from keylessfs.upkeep.fsck.report import Report

FAILED, MISUSED = 8, 16
_EXAMPLES = """\b
Exit codes: 0 clean, 1 repaired, 4 damage left, 8 could not check, 16 wrong usage.

\b
Examples:
  keylessfs fsck vault.toml --quick
  keylessfs fsck vault.toml --repair
"""
_SHOWN_AT_RISK = 10


@click.command("fsck", epilog=_EXAMPLES)
@CONFIG
@click.option("--repair", is_flag=True, help="Rebuild missing and corrupt shares.")
@click.option("--salvage", is_flag=True, help="Repair, and then give up what can't be read.")
@click.option("--quick", is_flag=True, help="Check only that shares exist and have their size.")
@JSON
def command(config: Path, repair: bool, salvage: bool, quick: bool, as_json: bool) -> int:
    """Check every share and the file tree. Changes nothing without --repair or --salvage."""
    from keylessfs.upkeep.requests import Check, Checked, CommitRepair, Committed

    logging.getLogger("keylessfs.store").setLevel(logging.ERROR)  # the table says it all
    repair = repair or salvage
    checked = ask(config, Check(repair, quick), Checked)
    report = checked.report
    if repair and (checked.hopeless_commits or checked.debts_on_record or report.forks):
        try:
            settled = ask(
                config, CommitRepair(salvage), Committed, accept_rollback=checked.hopeless_commits
            )
        except Error as error:
            warn([f"the repair could not be recorded in a commit: {error}"])
        else:
            report.mended += [f"{text}, for good" for text in report.unreadable_commits]
            report.unreadable_commits, report.forks = [], []
            for fork in settled.forks:
                report.add_rescued(fork.commit, fork.acknowledged, fork.resolved, fork.text)
    if as_json:
        say_json(report)
    else:
        _show(report, repair)
    return report.outcome


def _show(report: "Report", repair: bool) -> None:
    from keylessfs.upkeep.fsck.report import CLEAN, REPAIRED

    rows = [(x.name, x.url, x.missing, x.corrupt, x.repaired, x.state) for x in report.backends]
    say_table([("backend", "place", "missing", "corrupt", "repaired", "state"), *rows], "")
    for text in (*report.problems, *report.unreadable_commits, *report.mended, *report.notes):
        say(text)
    for fork in report.forks:
        say(fork.text, "red" if fork.acknowledged else None)
    for path in report.lost:
        say(f"lost: {printable(path)}", "red")
    worst = sorted(report.at_risk.items(), key=lambda each: each[1])
    for path, left in worst[:_SHOWN_AT_RISK]:
        say(f"margin {left}: {printable(path)}")
    if len(worst) > _SHOWN_AT_RISK:
        say("... and more files with less than the full margin")
    margin = f"{more_backends(report.margin)} may be lost." if report.margin >= 0 else ""
    if report.outcome == CLEAN:
        say(f"Clean: {report.objects:,} objects checked. {margin}", "green")
    elif report.outcome == REPAIRED:
        shares = f" {report.repaired:,} shares" if report.repaired else ""
        say(f"Repaired{shares}. {margin}", "green")
    else:
        say(f"Damage is left. {margin}".strip(), "red")
        for advice in _advice(report, repair):
            say(advice)


def _advice(report: "Report", repair: bool) -> Iterator[str]:
    harmed = [x for x in report.backends if x.missing + x.corrupt > x.repaired]
    if away := ", ".join(x.name for x in harmed if not x.repairable):
        yield f"Reconnect {away} and repair, or use `keylessfs replace`."
    if repair and not report.lost and (stuck := ", ".join(x.name for x in harmed if x.repairable)):
        yield f"{stuck} did not take every share. Make room or allow writing there, and repair."
    if not repair and (report.unreadable_commits or any(x.repairable for x in harmed)):
        yield "Run this with --repair to rebuild what can be rebuilt."
    if report.lost:
        yield "What is listed as lost can't be read whole from these backends. All the rest can."
