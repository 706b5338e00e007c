"""Figures of every column's own statistic: against chance, and along the genome."""

import re

import numpy as np
from matplotlib.figure import Figure
from scipy.special import log_ndtr, ndtri

from pcdist.report.drawing import (
    BLUE,
    GREY,
    RED,
    add_legend,
    caption,
    new_figure,
    panels_of,
    shortened,
)
from pcdist.results.selection import Selection
from pcdist.support.arrays import Floats, Index

_MOST_LABELS = 12


def plot_quantiles(result: Selection) -> Figure:
    """A QQ plot of the statistics of order 0."""
    z = np.sort(result.marginal[result.marginal > 0])
    expected = ndtri(0.5 + (np.arange(len(z)) + 0.5) / (2 * max(len(z), 1)))
    figure, shown = new_figure(0), _distinct(expected, z)
    (axes,) = panels_of(figure, (1,))
    axes.plot(expected[shown], z[shown], ".", color=BLUE, label="columns", rasterized=True)
    end = np.array([0, expected.max(initial=1)])
    axes.plot(end, end, color=GREY, label="chance")
    if result.inflation is not None and result.inflation > 1.2:
        label = f"chance, with the variance {result.inflation:,.1f} times too large"
        axes.plot(end, end * result.inflation**0.5, "--", color=RED, label=label)
    axes.set(xlim=(0, None), ylim=(0, None))
    caption(axes, "Each column's own z against chance", "z expected by chance", "z at order 0")
    add_legend(figure)
    return figure


def plot_manhattan(result: Selection) -> Figure:
    """Each variant's own p-value along the genome, with the kept ones and their stand-ins."""
    assert result.variants is not None
    names, which = np.unique(result.variants.chromosome, return_inverse=True)
    height = -(log_ndtr(-result.marginal) + np.log(2)) / np.log(10)
    figure, place, middles = new_figure(0), result.variants.position / 1e6, {}
    (axes,) = panels_of(figure, (1,))
    start, shade = 0.0, np.zeros(result.p, bool)
    for turn, k in enumerate(sorted(range(len(names)), key=lambda k: _natural(str(names[k])))):
        own = which == k
        if len(names) > 1:
            place[own] += start - place[own].min()
        start, shade[own] = place[own].max() + 0.05 * np.ptp(place[own]) + 1e-6, turn % 2
        middles[shortened(str(names[k]))] = (place[own].min() + place[own].max()) / 2
    shown = _distinct(place, height)
    for part, colour in ((shown[~shade[shown]], GREY), (shown[shade[shown]], "#c3cad1")):
        axes.plot(place[part], height[part], ".", color=colour, markersize=3, rasterized=True)
    kept, sets = result.kept, result.refinement.stand_ins if result.refinement else []
    if len(others := np.setdiff1d(np.concatenate([kept, *(each for each, _ in sets)]), kept)):
        axes.plot(place[others], height[others], "o", color=RED, markersize=3.5, label="stand-ins")
    axes.plot(place[kept], height[kept], "D", color=BLUE, markersize=5, label="kept")
    top, written = 1.12 * height.max(initial=1), list[tuple[float, float]]()
    for j in kept[np.argsort(-height[kept], kind="stable")][:_MOST_LABELS].tolist():
        x, y = (place[j] - place.min()) / max(np.ptp(place), 1e-9), height[j] / top
        if all(abs(x - a) > 0.12 or abs(y - b) > 0.07 for a, b in written):
            written.append((x, y))
            label = axes.annotate(
                shortened(result.names[j]),
                (place[j], height[j]),
                (0, 6),
                textcoords="offset points",
            )
            label.set(ha="center", fontsize=8, parse_math=False, usetex=False)
    axes.set_ylim(0, top)
    along = f"position on chromosome {next(iter(middles))} (Mb)"
    if len(names) > 1:
        along = "chromosome"
        axes.set_xticks(list(middles.values()), list(middles), parse_math=False, fontsize=8)
        axes.grid(False, axis="x")
    caption(axes, "Each variant's own test", along, "-log10 p")
    add_legend(figure)
    return figure


def _natural(name: str) -> tuple[float, str]:
    """Chromosome 2 comes before 10, and both before X."""
    number = re.fullmatch(r"(?i:chr)?(\d{1,9})", name)
    return int(number[1]) if number else np.inf, name


def _distinct(x: Floats, y: Floats) -> Index:
    """One of the points in each cell of a fine grid. A million points would draw no more."""
    if len(x) < 5000:
        return np.arange(len(x))
    across, up = (((v - v.min()) / (np.ptp(v) or 1) * 1500).astype(np.int64) for v in (x, y))
    return np.unique(across * 2000 + up // 3, return_index=True)[1]
