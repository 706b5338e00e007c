"""Figures of every column's own statistic: against chance, and along the genome."""

import re
from itertools import product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import log_ndtr, ndtri

from pcdist.report.figures.drawing import (
    BLUE,
    GREY,
    PLAIN,
    RED,
    caption,
    new_figure,
    with_legend,
)
from pcdist.report.formats import shortened
from pcdist.results.selection import Selection
from pcdist.support.arrays import Floats, Index

_MOST_LABELS = 12


def plot_quantiles(result: Selection) -> Figure:
    """Draw a QQ plot of each column's own statistic, which is that of order 0."""
    z = np.sort(result.marginal[result.marginal > 0])
    expected = ndtri(0.5 + (np.arange(len(z)) + 0.5) / (2 * max(len(z), 1)))
    shown = _distinct(expected, z)
    figure, (axes,) = new_figure(0)
    axes.plot(expected[shown], z[shown], ".", color=BLUE, label="columns", rasterized=True)
    end = np.array([0, expected.max(initial=1)])
    axes.plot(end, end, color=GREY, label="chance")
    if result.inflation is not None and result.inflation > 1.2:
        label = f"chance, at {result.inflation:,.1f} times the variance that the tests assume"
        axes.plot(end, end * result.inflation**0.5, "--", color=RED, label=label)
    axes.set(xlim=(0, None), ylim=(0, None))
    caption(
        axes, "Each column's own z against chance", "z expected by chance", "the column's own z"
    )
    return with_legend(figure)


def plot_manhattan(result: Selection) -> Figure:
    """Draw each variant's own p-value along the genome, with the kept ones and their stand-ins."""
    assert result.variants is not None
    names, which = np.unique(result.variants.chromosome, return_inverse=True)
    height = -(log_ndtr(-result.marginal) + np.log(2)) / np.log(10)
    place, middles = result.variants.position / 1e6, {}
    figure, (axes,) = new_figure(0)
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
    axes.set_ylim(0, 1.15 * height.max(initial=1))
    along = f"position on chromosome {next(iter(middles))} (Mb)"
    if len(names) > 1:
        along = "chromosome"
        axes.set_xticks(list(middles.values()), list(middles), parse_math=False, fontsize=8)
        axes.grid(False, axis="x")
    caption(axes, "Each variant's own test", along, "-log10 p")
    strongest = kept[np.argsort(-height[kept], kind="stable")][:_MOST_LABELS].tolist()
    drawn = np.concatenate([shown, others, kept])
    names_at = [(shortened(result.names[j]), place[j], height[j]) for j in strongest]
    _write_names(
        with_legend(figure), axes, names_at, np.column_stack([place[drawn], height[drawn]])
    )
    return figure


def _write_names(
    figure: Figure, axes: Axes, names: list[tuple[str, float, float]], points: Floats
) -> None:
    """Write each name at the nearest place, if any, that covers no point and no other name."""
    figure.draw_without_rendering()  # This settles the layout, and so where each point lies.
    figure.set_layout_engine("none")
    scale = 72 / figure.dpi
    points, frame = scale * axes.transData.transform(points), scale * axes.bbox.get_points()
    written: list[tuple[Floats, Floats]] = []
    for name, x, y in names:
        origin = scale * axes.transData.transform((x, y))
        half = np.array([2.7 * len(name) + 3, 7])  # Of the name's box with its margin, in points.
        places = product((0, half[0] + 3, -half[0] - 3), range(0, 80, 5))
        for offset in sorted(places, key=lambda each: each[1] + 12 * bool(each[0])):
            middle = origin + offset
            inside = (middle - half >= frame[0]).all() and (middle + half <= frame[1] + 4).all()
            leader = np.linspace(origin, middle, 12)
            clear = not (np.abs(points - middle) < half).all(axis=1).any()
            clear &= not any((np.abs(leader - a) < b - 2).all(axis=1).any() for a, b in written)
            if (
                inside
                and clear
                and not any((abs(middle - a) < half + b - 2).all() for a, b in written)
            ):
                written.append((middle, half))
                line = {"arrowstyle": "-", "color": "#57606a", "linewidth": 0.5, "shrinkA": 0}
                far = offset[1] > (0 if offset[0] else 15)
                label = axes.annotate(
                    name,
                    (x, y),
                    offset,
                    textcoords="offset points",
                    arrowprops=line if far else None,
                )
                label.set(ha="center", va="center", fontsize=8, **PLAIN)
                break


def _natural(name: str) -> tuple[float, str]:
    """Give a key that sorts chromosome 2 before 10, and both before X."""
    number = re.fullmatch(r"(?i:chr)?(\d{1,9})", name)
    return int(number[1]) if number else np.inf, name


def _distinct(x: Floats, y: Floats) -> Index:
    """Pick one point in each cell of a fine grid, as more would not change the picture."""
    if len(x) < 5000:
        return np.arange(len(x))
    across, up = (((v - v.min()) / (np.ptp(v) or 1) * 1500).astype(np.int64) for v in (x, y))
    return np.unique(across * 2000 + up // 3, return_index=True)[1]
