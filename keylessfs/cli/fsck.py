"""`keylessfs fsck`."""

import logging
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import click

from keylessfs.cli.config_argument import CONFIG
from keylessfs.cli.running import asking, run
from keylessfs.cli.terminal import (
    JSON,
    more_backends,
    printable,
    say,
    say_json,
    say_name,
    say_table,
    warn,
)

if TYPE_CHECKING:
    from keylessfs.upkeep.fsck.report import Report

FAILED, MISUSED = 8, 16
_EXAMPLES = """\b
Exit codes: 0 clean, 1 repaired, 4 damage left, 8 could not check, 16 wrong usage.

\b
Examples:
  keylessfs fsck vault.toml --quick
  keylessfs fsck vault.toml --sample 5%
  keylessfs fsck vault.toml --repair
"""
_SHOWN_AT_RISK = 10


def _part(context: click.Context, option: click.Parameter, text: str | None) -> float | None:
    if text is None:
        return None
    with suppress(ValueError):
        if 0 < (percent := float(text.removesuffix("%"))) <= 100:
            return percent / 100
    raise click.BadParameter("give a percentage above 0 and up to 100, such as 5%")


@click.command("fsck", epilog=_EXAMPLES)
@CONFIG
@click.option(
    "--repair", is_flag=True, help="Rebuild bad shares and mend the tree, losing nothing."
)
@click.option("--salvage", is_flag=True, help="Repair, and then give up what can't be read.")
@click.option("--quick", is_flag=True, help="Check only that shares exist and have their size.")
@click.option(
    "--sample", metavar="PERCENT", callback=_part, help="As --quick, but read a random part too."
)
@JSON
def command(
    config: Path, repair: bool, salvage: bool, quick: bool, sample: float | None, as_json: bool
) -> int:
    """Check every share and the file tree. Changes nothing without --repair or --salvage."""
    from keylessfs.upkeep.fsck_steps import run_fsck
    from keylessfs.upkeep.requests import Check

    if quick and sample:
        raise click.UsageError("--quick reads no data, and --sample reads some. Choose one.")
    logging.getLogger("keylessfs.store").setLevel(logging.ERROR)  # the table says it all
    repair = repair or salvage
    check = Check(repair, quick, sample or 1.0)
    with asking(config) as ask:
        report, warnings = run(lambda: run_fsck(ask, check, salvage=salvage))
    warn(warnings)
    if as_json:
        say_json(report)
    else:
        _show(report, repair, salvage)
    return report.outcome


def _show(report: "Report", repair: bool, salvage: bool) -> None:
    from keylessfs.upkeep.fsck.report import CLEAN, REPAIRED

    rows = [(x.name, x.url, x.missing, x.corrupt, x.repaired, x.state) for x in report.backends]
    say_table([("backend", "place", "missing", "corrupt", "repaired", "state"), *rows], "")
    for text in (*report.problems, *report.unreadable_commits, *report.mended, *report.notes):
        say(text)
    for fork in report.forks:
        say(fork.text, "red" if fork.acknowledged else None)
    for loss in report.given_up:
        place = f"{printable(loss.path)}: " if loss.path else ""
        say(f"given up: {place}{loss.text}", "red")
    for path in report.lost:
        say_name(f"lost: {path}", "red")
    worst = sorted(report.at_risk.items(), key=lambda each: each[1])
    for path, left in worst[:_SHOWN_AT_RISK]:
        say_name(f"at risk, with {left} spare share{'s' * (left != 1)}: {path}")
    if len(worst) > _SHOWN_AT_RISK:
        say("... and more files that have fewer spare shares than they should")
    margin = f"{more_backends(report.margin)} may be lost." if report.margin >= 0 else ""
    if report.outcome == CLEAN:
        say(f"Clean: {report.objects:,} objects checked. {margin}", "green")
    elif report.outcome == REPAIRED and report.given_up:
        say(f"Salvaged: the volume is clean, without what is listed above. {margin}", "green")
    elif report.outcome == REPAIRED:
        shares = f" {report.repaired:,} shares" if report.repaired else ""
        say(f"Repaired{shares}. {margin}", "green")
    else:
        say(f"Damage is left. {margin}".strip(), "red")
        for advice in _advice(report, repair, salvage):
            say(advice)


def _advice(report: "Report", repair: bool, salvage: bool) -> Iterator[str]:
    harmed = [x for x in report.backends if x.missing + x.corrupt > x.repaired]
    if away := ", ".join(x.name for x in harmed if not x.repairable):
        yield f"Reconnect {away} and repair, or use `keylessfs replace`."
    beyond_shares = bool(report.lost) or report.margin < 0
    stuck = ", ".join(x.name for x in harmed if x.repairable)
    if repair and stuck and not beyond_shares:
        yield f"{stuck} did not take every share. Make room or allow writing there, and repair."
    if not repair and (report.unreadable_commits or stuck or (report.problems and not away)):
        yield "Run this with --repair to rebuild what can be rebuilt."
    if report.lost:
        yield "What is listed as lost can't be read whole from these backends. All the rest can."
    if repair and not (salvage or away) and (beyond_shares or report.problems):
        yield "If the missing shares won't be back, --salvage gives up what can't be mended."
