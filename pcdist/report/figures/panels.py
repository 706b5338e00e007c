"""The panel of one facet of a column: its line, its curve with a band, or its levels.

Effects are drawn on the scale of the linear predictor. For a family that is the logarithm of a
ratio, and the ticks are labelled with the ratio itself.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from pcdist.report.facets import MANY_LEVELS, Facet
from pcdist.report.figures.drawing import GREY, INK, colours
from pcdist.report.figures.scales import remark, scale_effects, scale_values
from pcdist.report.formats import told_apart
from pcdist.support.arrays import Floats

_EXTREMES = 8  # Of many levels, so many are drawn at each end.


@dataclass(frozen=True)
class Panel:
    """What a sheet must know to make room for a picture, and the function that draws it."""

    title: str
    draw: Callable[[Axes], None]
    labels: Sequence[str] = ()  # The levels that the sheet writes under it.
    side: float = 0.0  # The inches that it needs on its right.
    span: int = 2  # The least width that it needs, in sixths of the sheet.


def panel_of(facet: Facet, ratio: str | None, dots: bool) -> Panel:
    """Plan the panel of a facet. With `dots`, it shows what a sample of the rows says too."""
    side = 0.4 * (facet.shape.indicated and not facet.part)
    if not facet.has_levels:
        return Panel(facet.name, partial(_draw_number, facet, ratio, dots), side=side)
    if len(x := facet.in_order(facet.x)) > MANY_LEVELS:
        x, side = np.r_[x[:_EXTREMES], x[-_EXTREMES:]], 0.4
    span = 2 if len(x) <= 10 else 3 if len(x) <= 2 * _EXTREMES else 6
    return Panel(
        facet.name, partial(_draw_levels, facet, x, ratio), labels_of(facet, x, 20), side, span
    )


def labels_of(facet: Facet, x: Floats, most: int) -> list[str]:
    """Write values for ticks or a legend, with a date's weekdays cut to three letters."""
    words = [facet.word(each) for each in x]
    if facet.reading:
        words = [re.sub(r"^the |(?<=\b[A-Z]..)[a-z]*day", "", word) for word in words]
    return told_apart(words, most)


def frame(axes: Axes, fitted: Floats, others: Sequence[Floats], ratio: str | None) -> None:
    """Make an axis of effects span a fit and other values, but let no wild one flatten the fit."""
    low, high = np.nanmin(fitted, initial=0), np.nanmax(fitted, initial=0)
    values = np.nan_to_num(np.concatenate([[low, high], *map(np.ravel, others)]))
    room = 0.5 * (high - low) + 1.5 * np.quantile(np.abs(values - values.clip(low, high)), 0.8)
    low, high = max(values.min(), low - room), min(values.max(), high + room)
    margin = 0.06 * (high - low) or 1
    axes.set_ylim(low - margin, high + margin)
    axes.axhline(0, color=GREY, linewidth=0.7)
    axes.grid(axis="y", color="#eaeef2")
    scale_effects(axes.yaxis, ratio)


def _draw_number(facet: Facet, ratio: str | None, dots: bool, axes: Axes) -> None:
    shape, x, fitted, band = facet.shape, facet.x, facet.at(facet.x), []
    if shape.band and not facet.part:
        # With rows set aside, the band is around the curve of those rows.
        fitted, *band = (
            np.column_stack([np.interp(x, shape.band.at, each) for each in values.T])
            for values in (shape.band.effect, shape.band.low, shape.band.high)
        )
    seen = shape.observed if dots and not facet.part else None
    means = [seen.values - facet.origin] if seen else []
    frame(axes, np.vstack([fitted, _gap(facet)]), [*band, *means], ratio)
    for k, colour in enumerate(colours(count := fitted.shape[1])):
        axes.plot(x, fitted[:, k], color=colour, linewidth=1.6)
        if band:
            axes.fill_between(x, band[0][:, k], band[1][:, k], color=colour, alpha=0.2, lw=0)
        if seen:  # A bar that would fill the panel says nothing, and would hide the curves.
            telling = seen.errors[:, k] < np.ptp(axes.get_ylim()) / (2 if count == 1 else 5)
            shown = telling & (x[0] <= seen.at) & (seen.at <= x[-1])
            axes.errorbar(
                seen.at[shown],
                means[0][shown, k],
                2 * seen.errors[shown, k],
                fmt="o",
                color=INK if count == 1 else colour,
                ms=2.2,
                lw=0.6,
            )
    scale_values(axes, "x", facet)
    if len(gap := _gap(facet)):
        _draw_marks(_beside(axes, "gaps"), gap)


def _draw_levels(facet: Facet, x: Floats, ratio: str | None, axes: Axes) -> None:
    """Draw the levels `x`. If there are more, draw a histogram of them all on the right."""
    frame(axes, np.vstack([facet.at(x), gap := _gap(facet)]), [], ratio)
    _draw_marks(axes, facet.at(x))
    if len(x) < len(facet.x):
        axes.axvline(_EXTREMES - 0.5, color=GREY, linewidth=0.7, linestyle=":")
        remark(axes, f"the {_EXTREMES} lowest and highest of {len(facet.x):,}")
        _beside(axes, "all").hist(
            facet.at(facet.x),
            40,
            color=colours(gap.shape[1]),
            histtype="stepfilled",
            orientation="horizontal",
            alpha=0.7,
        )
    elif len(gap):
        _draw_marks(_beside(axes, "gaps"), gap)


def _gap(facet: Facet) -> Floats:
    """Return the effect of a number's gaps as one row, or no row if they have none of their own."""
    return (facet.shape.gap - facet.origin)[None][: facet.shape.indicated and not facet.part]


def _draw_marks(axes: Axes, effects: Floats) -> None:
    """Draw a dash for each level, at the places 0, 1, 2, ..., with its classes side by side."""
    for k, colour in enumerate(colours(count := effects.shape[1])):
        starts = np.arange(len(effects)) + 0.7 * (k / count - 0.5)
        axes.hlines(effects[:, k], starts, starts + 0.7 / count, color=colour, linewidth=2.2)
    axes.set_xlim(-0.6, len(effects) - 0.4)


def _beside(axes: Axes, label: str) -> Axes:
    """Add a narrow panel on the right, with the same axis of effects."""
    inches = axes.get_position().width * axes.figure.bbox.width / axes.figure.dpi
    side = axes.inset_axes((1 + 0.08 / inches, 0, 0.32 / inches, 1), ylim=axes.get_ylim())
    side.spines[["top", "right", "left"]].set_visible(False)
    side.axhline(0, color=GREY, linewidth=0.7)
    side.set(xticks=[], yticks=[])
    side.set_xlabel(label, fontsize=8)
    return side
