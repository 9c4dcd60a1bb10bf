"""Two pictures of a plan. Only this file needs matplotlib, which is an optional extra."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from keylessfs.errors import Error, UsageError
from keylessfs.plan import odds
from keylessfs.plan.odds import Risk
from keylessfs.plan.region import Region, region
from keylessfs.plan.report import title
from keylessfs.schemes.base import Scheme

try:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator
except ImportError as missing:
    raise Error("drawing needs matplotlib: pip install 'keylessfs[plot]'") from missing

_VOLUME, _BARE, _KEYED = "#d55e00", "#000000", "#0072b2"
_MOST_LABELLED = 24


def draw_region(path: Path, chosen: Scheme, choice: Sequence[Scheme]) -> None:
    """For each (d, e), the highest c of any setting in `choice`; and what `chosen` survives."""
    regions = {region(scheme) for scheme in choice}
    shape = (max(r.liars for r in regions) + 1, max(r.spare for r in regions) + 1)
    privacy = np.full(shape, -1)
    for survived in regions:
        for d in range(survived.liars + 1):
            cells = privacy[d, : survived.losses(d) + 1]
            np.maximum(cells, survived.privacy, out=cells)
    figure, axes = _canvas(f"Resilience on {chosen.shares} backends", "e: lost", "d: lying")
    masked = np.ma.masked_array(privacy, privacy < 0)
    top = 1.8 * max(1, privacy.max())
    axes.imshow(masked, origin="lower", cmap="Blues", vmin=-2, vmax=top, aspect="auto")
    if chosen.shares <= _MOST_LABELLED:
        for row, column in np.argwhere(privacy >= 0):
            axes.text(column, row, str(privacy[row, column]), ha="center", va="center")
    label = f"{title(chosen)}: c = {chosen.traits.privacy}"
    _outline(axes, region(chosen), label, _VOLUME, "-")
    _outline(axes, _bare(chosen), "its code without tags", _BARE, "--")
    axes.set(xlim=(-0.6, shape[1] - 0.4), ylim=(-0.6, shape[0] * 1.3 - 0.4))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.legend(title="in each cell: the most backends that may be read (c)", loc="upper right")
    _save(figure, path)


def draw_nines(path: Path, chosen: Scheme, key_risk: Risk | None) -> None:
    """Nines against a risk that is the same for being read, lying and being lost.

    Without a `key_risk`, the rival's key is as safe as one backend, at every point.
    """
    chances = np.geomspace(1e-4, 0.1, 61).tolist()
    risks = [Risk(chance, chance, chance) for chance in chances]
    figure, axes = _canvas(title(chosen), "chance of each fate, for each backend", "nines")
    n, m = chosen.shares, chosen.threshold
    keyed = "a keyed design, with one copy of its key, as safe as one backend"
    if key_risk:
        exposed = key_risk.read + key_risk.lying + key_risk.lost
        keyed = f"a keyed design, its key read, altered or lost with chance {exposed * 100:g}%"
    curves = [
        ("the volume", _VOLUME, "-", [odds.failure(region(chosen), risk) for risk in risks]),
        ("its code without tags", _BARE, "--", [odds.failure(_bare(chosen), r) for r in risks]),
        (keyed, _KEYED, ":", [odds.keyed_failure(n, m, r, key_risk or r) for r in risks]),
    ]
    if key_risk is None:
        never_lost = [odds.keyed_failure(n, m, r, Risk(r.read, 0, 0)) for r in risks]
        curves.append(("the same, if its key can be read but never lost", _KEYED, "-.", never_lost))
    for label, colour, style, failures in curves:
        axes.semilogx(chances, [*map(odds.nines, failures)], style, color=colour, label=label, lw=2)
    axes.set(xlim=(chances[0], chances[-1]), ylim=(0, None))
    axes.set_xticks([1e-4, 1e-3, 1e-2, 1e-1], ["0.01%", "0.1%", "1%", "10%"])
    axes.grid(color="#dddddd")
    figure.legend(loc="outside lower center", frameon=False)
    _save(figure, path)


def _bare(scheme: Scheme) -> Region:
    return Region.of_code(scheme.shares, scheme.threshold, scheme.traits.privacy)


def _canvas(heading: str, across: str, up: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(7, 4.6), layout="constrained")
    axes = figure.add_subplot(title=heading, xlabel=across, ylabel=up)
    axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _outline(axes: Axes, survived: Region, label: str, colour: str, style: str) -> None:
    corners = [(-0.5, -0.5)]
    for d in range(survived.liars + 1):
        corners += [(survived.losses(d) + 0.5, d - 0.5), (survived.losses(d) + 0.5, d + 0.5)]
    corners += [(-0.5, survived.liars + 0.5), corners[0]]
    axes.plot(*zip(*corners, strict=True), color=colour, linestyle=style, label=label, lw=2)


def _save(figure: Figure, path: Path) -> None:
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise UsageError(f"{path}: end the picture's name in .png, .svg or .pdf")
    try:
        figure.savefig(path)
    except OSError as error:
        raise Error(f"can't write {path}: {error.strerror}") from error
