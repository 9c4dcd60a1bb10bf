"""Run the benchmarks, and put their tables and the chart into docs/performance.md."""

import os
import platform
import re
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import click

from benchmarks import (
    ageing,
    backup,
    buckets,
    dedup,
    degraded,
    kernel,
    lines,
    peers,
    remotes,
    scale,
    schemes,
    shared,
)
from benchmarks.tables import Rows, markdown

_DOCS = Path(__file__).parent.parent / "docs"
_PARTS: dict[str, Callable[[Path, int], tuple[Rows, ...]]] = {
    "peers": lambda folder, rounds: (peers.run(folder, rounds),),
    "degraded": lambda folder, rounds: (degraded.run(folder, rounds),),
    "scale": lambda folder, rounds: (scale.run(folder, rounds),),
    "dedup": dedup.run,
    "buckets": buckets.run,
    "ageing": lambda *_: (ageing.run(),),
    "remotes": lambda folder, rounds: (remotes.run(folder, rounds),),
    "backup": lambda folder, rounds: (backup.run(folder, rounds),),
    "shared": shared.run,
    "kernel": lambda *_: (kernel.run(),),
    "schemes": lambda *_: (schemes.run(),),
}


def _machine(folder: Path) -> str:
    def first_words(*command: str) -> str:
        return subprocess.run(command, capture_output=True, text=True).stdout.split(";")[0].strip()

    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    disk = first_words("findmnt", "-no", "FSTYPE", "-T", str(folder))
    return (
        f"{os.cpu_count()} cores of {model[1] if model else platform.machine()}, {memory:.0f} GiB, "
        f"one {disk} disk, Linux {platform.release().split('-')[0]}, "
        f"Python {platform.python_version()}, {first_words('gocryptfs', '-version')}."
    )


def _publish(part: str, text: str) -> None:
    page = _DOCS / "performance.md"
    before, rest = page.read_text().split(f"<!-- {part} -->\n")
    after = rest[rest.index("<!-- end -->") :]
    page.write_text(f"{before}<!-- {part} -->\n{text}\n{after}")


def _chart(rows: Rows) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 4.2), layout="constrained")
    axes = figure.subplots()
    ratios = [row[peers.RATIO] for row in rows]
    colours = ["#2a7f62" if ratio >= 1 else "#9aa5b1" for ratio in ratios]
    bars = axes.barh([row["work"] for row in rows], ratios, color=colours)
    axes.bar_label(bars, fmt="%.2f", padding=3, bbox={"color": "white", "pad": 1})
    axes.axvline(1, color="black", linewidth=0.8, zorder=2)
    axes.invert_yaxis()
    axes.margins(x=0.1)
    axes.set_xlabel("3-of-5 keylessfs, times the speed of gocryptfs")
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(_DOCS / "images" / "performance.png", dpi=100)


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice([*_PARTS, "lines"]))
@click.option("--rounds", default=3, show_default=True, help="Figures are medians of this many.")
@click.option("--under", type=click.Path(exists=True), help="A folder on the disk to measure.")
@click.option(
    "--line",
    "names",
    multiple=True,
    type=click.Choice(list(lines.LINES)),
    help="Run `lines` on this line only. May be repeated.",
)
@click.option("--publish", is_flag=True, help="Write the figures into docs/performance.md.")
def main(
    parts: tuple[str, ...], rounds: int, under: str | None, names: tuple[str, ...], publish: bool
) -> None:
    """Measure keylessfs. All parts take an hour, and 25 GiB of disk."""
    if os.geteuid() or not shutil.which("gocryptfs"):
        raise click.ClickException(
            "run this as root, which may empty the page cache, after "
            "`apt-get install gocryptfs libisal-dev restic`"
        )
    if names and publish:
        raise click.UsageError("--publish replaces the tables of all lines, so leave out --line.")
    every = {**_PARTS, "lines": lambda folder, _: lines.run(folder, names)}
    for part in parts or every:
        with tempfile.TemporaryDirectory(prefix="keylessfs-bench-", dir=under) as folder:
            tables = every[part](Path(folder), rounds)
            machine = _machine(Path(folder))
        text = "\n\n".join(map(markdown, tables))
        click.echo(f"## {part}\n\n{text}\n")
        if publish:
            _publish("machine", machine)
            _publish(part, text)
            if part == "peers":
                _chart(tables[0])


main(prog_name="scripts/bench")
