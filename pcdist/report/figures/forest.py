"""The forest plot: a line for each effect, with its interval, its numbers and what it rests on."""

import numpy as np
from matplotlib.axes import Axes

from pcdist.report.effects import Row, comparison, effect_rows, estimate, whole_columns
from pcdist.report.figures.drawing import BLUE, GREY, INK, name_rows
from pcdist.report.figures.scales import scale_effects
from pcdist.report.formats import shortened
from pcdist.results.estimates import SELECTED
from pcdist.results.selection import Selection

_MOST_LINES, _MOST_LEVELS, LONGEST_LABEL = 60, 30, 58


def forest_rows(result: Selection) -> list[Row]:
    """Choose the effects of whole columns, as far as there is room, and give each its `label`.

    A line's effect is for a round step of its column, so that the lines can share one axis.
    """
    known = [row for row in effect_rows(result) if row["effect"] is not None]
    return [
        {
            **row,
            **{key: row[key] and row["step"] * row[key] for key in ("effect", "low", "high")},
            "label": f"{shortened(row['name'], 24)}: {comparison(row, row['step'])}",
        }
        for row in whole_columns(known, _MOST_LINES, _MOST_LEVELS)
    ]


def draw_forest(axes: Axes, rows: list[Row], ratio: str | None) -> None:
    """Draw the rows. An interval that the selection made too narrow has a hollow mark."""
    effect, low, high = np.array([[r["effect"], r["low"], r["high"]] for r in rows], float).T
    places = name_rows(axes, [row["label"] for row in rows], LONGEST_LABEL)
    axes.axvline(0, color=GREY, linewidth=0.7)
    axes.hlines(places, low, high, color=BLUE, linewidth=1.3)
    faces = ["white" if row["basis"] == SELECTED else BLUE for row in rows]
    axes.scatter(effect, places, 18, facecolors=faces, edgecolors=BLUE, zorder=3)
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    scale_effects(axes.xaxis, ratio)
    lines = [
        (f"{ratio or 'effect'} (95% interval)", "basis"),
        *(("{} ({})".format(*estimate(row, ratio, 3)), row["basis"]) for row in rows),
    ]
    for place, line in enumerate(lines, -1):
        for words, offset in zip(line, (8, 148), strict=True):
            text = axes.annotate(
                words.removesuffix(" ()"),
                (1, place),
                (offset, 0),
                xycoords=("axes fraction", "data"),
                textcoords="offset points",
            )
            text.set(va="center", size=8, color=INK if place < 0 else "k", annotation_clip=False)
