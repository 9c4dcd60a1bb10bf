"""`keylessfs plan`: which setting to choose, and what it is worth."""

import json
import math
from pathlib import Path

import click

from keylessfs.errors import Error, UsageError

_EXAMPLES = """\b
Examples:
  keylessfs plan --backends 5
  keylessfs plan --backends 7 --risk 1%,0.1%,5%
  keylessfs plan --nines 6 --scheme perfect
  keylessfs plan --backends 9 --vector 3,1,2
  keylessfs plan --backends 14 --draw-region region.png
"""
_PICTURE = click.Path(dir_okay=False, path_type=Path)


@click.command("plan", epilog=_EXAMPLES)
@click.option("--backends", type=int, metavar="N", help="Default: the fewest that meet the target.")
@click.option("--scheme", metavar="NAME", help="Consider only this scheme.")
@click.option("--threshold", type=int, metavar="M", help="Consider only this threshold.")
@click.option("--option", "options", multiple=True, metavar="KEY=VALUE", help="Fix an option.")
@click.option(
    "--risk",
    default="1%",
    show_default=True,
    metavar="P",
    help="A backend's chance of being read, of lying and of being lost: one figure, or three.",
)
@click.option("--nines", type=click.IntRange(1, 100), metavar="K", help="Target: this many nines.")
@click.option("--vector", metavar="C,D,E", help="Target: survive C read, D lying and E lost.")
@click.option("--key-risk", metavar="Q", help="As --risk, for a keyed design's key. Default: P.")
@click.option("--uptime", default="90%", show_default=True, metavar="U", help="Of each backend.")
@click.option("--draw-region", type=_PICTURE, help="Draw the resilience region to a file.")
@click.option("--draw-nines", type=_PICTURE, help="Draw nines against risk to a file.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def command(
    backends: int | None,
    scheme: str | None,
    threshold: int | None,
    options: tuple[str, ...],
    risk: str,
    nines: int | None,
    vector: str | None,
    key_risk: str | None,
    uptime: str,
    draw_region: Path | None,
    draw_nines: Path | None,
    as_json: bool,
) -> None:
    """Compare settings before you make a volume.

    Lists those worth having, safest first; or those that meet a target, cheapest first.
    The probability is that the data stays both secret and readable.
    """
    from keylessfs.config import parse_options
    from keylessfs.plan import report, search
    from keylessfs.plan.candidates import Given
    from keylessfs.plan.odds import Risk
    from keylessfs.schemes.base import MAX_SHARES, Resilience

    given = Given(scheme and scheme.strip().lower(), threshold, parse_options(options))
    assumed = report.Assumptions(
        Risk(*_fates("--risk", risk)),
        Risk(*_fates("--key-risk", key_risk or risk)),
        _chance("--uptime", uptime),
    )
    if assumed.risk == Risk(0, 0, 0):
        raise UsageError("with no risk, any setting will do; give --risk a figure above 0")
    target = search.Target(nines or 0, Resilience(*_vector(vector)) if vector else None)
    choice = [] if backends is None else search.settings(backends, given)
    needed = None
    if target == search.Target():
        if backends is None:
            raise UsageError("give --backends N, or a target: --nines K or --vector C,D,E")
        plans = search.worth_having(choice, assumed.risk)
    else:
        needed = search.fewest_backends(target, assumed.risk, given)
        count = backends or needed
        plans = search.meeting(target, count, assumed.risk, given) if count else []

    if plans and (draw_region or draw_nines):
        from keylessfs.plan import charts

        best = plans[0].scheme
        if draw_region:
            charts.draw_region(draw_region, best, choice or search.settings(best.shares, given))
        if draw_nines:
            charts.draw_nines(draw_nines, best, assumed.key_risk if key_risk else None)
    if as_json:
        listed = [report.figures(plan, assumed) for plan in plans]
        click.echo(json.dumps({"plans": listed, "backends_needed": needed}, indent=2))
    elif plans:
        if needed:
            click.echo(f"That target takes at least {needed} backends.")
        click.echo(report.words(plans, assumed))
    if not plans and needed:
        raise Error(f"no setting on {backends} backends meets that target; it takes {needed}")
    if not plans:
        raise Error(
            f"no such setting on up to {MAX_SHARES} backends meets that target; "
            "lower it, or leave the scheme, threshold and options open"
        )


def _chance(flag: str, text: str) -> float:
    figure = text.strip()
    try:
        chance = float(figure.removesuffix("%")) / (100 if figure.endswith("%") else 1)
    except ValueError:
        chance = math.nan
    if not 0 <= chance <= 1:
        raise UsageError(f"{flag} takes chances from 0 to 1, such as 0.01 or 1%, not {text!r}")
    return chance


def _fates(flag: str, text: str) -> list[float]:
    parts = text.split(",")
    if len(parts) not in (1, 3):
        raise UsageError(f"{flag} takes one figure, such as 0.01, or three: READ,LYING,LOST")
    return [_chance(flag, part) for part in parts] * (3 // len(parts))


def _vector(text: str) -> list[int]:
    parts = [part.strip() for part in text.strip().strip("()").split(",")]
    if len(parts) != 3 or not all(part.isdecimal() and len(part) < 9 for part in parts):
        raise UsageError(f"--vector takes three whole numbers, such as 2,1,1, not {text!r}")
    return [int(part) for part in parts]
