"""The figure of effects: a forest plot, and under it a panel for each column and each pair.

The panels are placed by arithmetic, in inches, since a layout engine takes many seconds for sixty
of them.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pcdist.errors import counted, percent
from pcdist.report.effects import Row
from pcdist.report.facets import Facet, facets_of, is_tabled
from pcdist.report.figures.drawing import BLUE, INK, PLAIN, WIDTH, Picture, colours, plain_legend
from pcdist.report.figures.forest import LONGEST_LABEL, draw_forest, forest_rows
from pcdist.report.figures.pair_panels import panel_of_pair
from pcdist.report.figures.panels import Panel, panel_of
from pcdist.report.formats import shortened, told_apart
from pcdist.report.pairs import surfaces_of
from pcdist.results.selection import Selection
from pcdist.terms.predictor import Predictor

MOST_PANELS, _MOST_PAIRS, _SIXTHS = 60, 24, 6
# In inches: a panel's height, the room above, below and left of it, one letter, and one line.
_HEIGHT, _ABOVE, _BELOW, _LEFT, _LETTER, _LINE = 1.55, 0.38, 0.34, 0.72, 0.068, 0.19
_NUMBERS = 2.9  # The inches on the right of the forest plot.
_SLANT: dict[str, Any] = {"rotation": 50, "ha": "right", "rotation_mode": "anchor"}
Corners = Mapping[tuple[str, ...], str]  # By its sorted columns, what stands in a panel's corner.


def plot_effects(result: Selection, for_paper: bool = False) -> Figure:
    """Draw a selection's effects, the largest gain first, without the entangled columns.

    The figure for a paper has no dots, no gains, and no panel that only repeats the forest plot.
    """
    assert result.predictor is not None
    forest, gains = forest_rows(result), result.gains
    listed = {row["name"] for row in forest}
    # A covariate's indicators are its levels in the forest plot.
    hidden = {*result.entangled, *(f"{r['name']}={r['level']}" for r in result.described.effects)}
    shapes = [
        shape
        for shape in sorted(result.predictor.shapes, key=lambda s: -gains.get(s.name, -1))
        if result.by_terms and shape.name not in hidden
        if not for_paper or shape.name not in listed or not is_tabled(shape)
    ]
    corners: dict[tuple[str, ...], str] = {
        (s.name,): percent(gains[s.name]) if s.name in gains else "covariate" for s in shapes
    }
    corners |= {tuple(sorted(pair["columns"])): percent(pair["gain"]) for pair in result.pairs}
    figure = plot_shapes(
        result.predictor,
        result.response,
        dict.fromkeys(corners, "") if for_paper else corners,
        forest,
        not for_paper,
    )
    # With terms, the columns that the forest plot has no room for have panels.
    if forest and not result.by_terms and (more := len(result.described.effects) - len(forest)):
        figure.axes[0].set_xlabel(f"effects.csv has {counted(more, 'more row')}", size=7, color=INK)
    return figure


def plot_shapes(
    predictor: Predictor,
    response: str,
    corners: Corners | None = None,
    forest: Sequence[Row] = (),
    dots: bool = True,
) -> Figure:
    """Draw how each column and each pair acts on the response, with the others held fixed.

    With `corners`, only the columns and pairs that it has are drawn, in its order.

    >>> import numpy as np, pandas as pd, pcdist
    >>> x = np.linspace(-1, 1, 500)
    >>> result = pcdist.select(pd.DataFrame({"x": x, "y": x**2 + np.sin(999 * x) / 9}), curves=True)
    >>> plot_shapes(result.predictor, "y").axes[0].get_title("left")
    'x'
    """
    shapes, surfaces = {(s.name,): s for s in predictor.shapes}, surfaces_of(predictor)
    if corners is None:
        corners = dict.fromkeys([*shapes, *(surface.columns for surface in surfaces)], "")
    facets = [
        (facet, "" if k else corners[key])  # A date's gain is that of all its parts.
        for key in corners
        if key in shapes
        for k, facet in enumerate(facets_of(shapes[key]))
    ]
    pairs = [(s, corners[key]) for key in corners for s in surfaces if s.columns == key]
    panels = [(panel_of(f, predictor.kind.ratio, dots), gain) for f, gain in facets[:MOST_PANELS]]
    panels += [(panel_of_pair(each, predictor), gain) for each, gain in pairs[:_MOST_PAIRS]]
    heading = _heading(predictor, response)
    if len(panels) < len(facets) + len(pairs):
        heading += f" ({len(panels)} of {len(facets) + len(pairs):,} panels)"
    elif not (panels or forest):
        heading = f"There is no effect on {shortened(response)} to draw."

    rows, key = list(_rows(panels)), _key(predictor, [facet for facet, _ in facets], dots)
    depths = [max(_depth(panel, width) for panel, _, _, width in row) for row in rows]
    chart = 0.45 + (0.65 + _LINE * len(forest)) * bool(forest)
    top = chart + _LINE * math.ceil(len(key) / 4)
    height = top + sum(depths) + len(rows) * (_ABOVE + _HEIGHT)
    figure = Picture(figsize=(WIDTH, height))
    figure.text(0.012, 1 - 0.12 / height, heading, va="top", fontsize=11, **PLAIN)

    def place(left: float, down: float, width: float, tall: float) -> Axes:
        box = left / WIDTH, 1 - (down + tall) / height, width / WIDTH, tall / height
        axes = figure.add_axes(box, axisbelow=True)
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8, length=2.5, pad=2)
        return axes

    if forest:
        left = 0.25 + 0.85 * max(_width(row["label"][:LONGEST_LABEL]) for row in forest)
        axes = place(left, 0.65, WIDTH - left - _NUMBERS, _LINE * len(forest) + 0.05)
        draw_forest(axes, list(forest), predictor.kind.ratio)
    plain_legend(
        figure,
        key,
        loc="upper left",
        bbox_to_anchor=(0.006, 1 - chart / height),
        ncols=4,
        fontsize=8.5,
        borderaxespad=0,
    )
    for row, depth in zip(rows, depths, strict=True):
        for panel, gain, left, width in row:
            axes = place(left, top + _ABOVE, width, _HEIGHT)
            panel.draw(axes)
            if panel.labels:
                slant = _SLANT if _depth(panel, width) > _BELOW else {}
                axes.set_xticks(range(len(panel.labels)), panel.labels, **PLAIN, **slant)
            room = (width + panel.side - _width(gain)) / _width(panel.title) * len(panel.title)
            title = shortened(panel.title, max(int(room), 8))
            axes.set_title(title, loc="left", fontsize=9.5, pad=4, **PLAIN)
            axes.set_title(gain, loc="right", x=1 + panel.side / width, size=8.5, pad=4, color=INK)
        top += _ABOVE + _HEIGHT + depth
    return figure


def _width(text: str) -> float:
    """Estimate the inches that some text takes. Capitals and CJK are wider."""
    return 0.074 * len(text) + 0.022 * sum(c.isupper() + 2 * (not c.isascii()) for c in text) + 0.01


def _depth(panel: Panel, width: float) -> float:
    """Return the room that a panel's ticks need below it. Labels that do not fit will slant."""
    longest = max(map(len, panel.labels), default=0)
    return _BELOW + 0.7 * _LETTER * longest * (_LETTER * (longest + 1) * len(panel.labels) > width)


def _heading(predictor: Predictor, response: str) -> str:
    name, classes = shortened(response, 24), told_apart(predictor.classes, 14)
    what = f"{ratio.capitalize()} for" if (ratio := predictor.kind.ratio) else "Change in"
    which = (
        f", {'each class' if classes[2:] else classes[1]} against {classes[0]}" if classes else ""
    )
    return f"{what} {name}{which}, with the other columns held fixed"


def _key(predictor: Predictor, facets: list[Facet], dots: bool) -> list[tuple[Line2D, str]]:
    """List the entries of the legend: the classes if there are several, the bands and the dots."""
    classes = told_apart(predictor.classes[1:], 20) * bool(predictor.classes[2:] and facets)
    key = [
        (Line2D([], [], color=colour, linewidth=2), name)
        for name, colour in zip(classes, colours(len(classes)), strict=True)
    ]
    if any(facet.shape.band for facet in facets):
        key.append((Line2D([], [], color=BLUE, alpha=0.2, linewidth=7), "95% band"))
    if dots and any(f.shape.observed and not (f.part or f.has_levels) for f in facets):
        key.append((Line2D([], [], color=INK, marker=".", lw=0), "observed, ± 2 standard errors"))
    return key


def _rows(panels: list[tuple[Panel, str]]) -> Iterator[list[tuple[Panel, str, float, float]]]:
    """Fill rows in order, and yield each one's panels with their corners, left edges and widths."""
    rows: list[list[tuple[Panel, str]]] = []
    for panel, gain in panels:
        if not rows or sum(each.span for each, _ in rows[-1]) + panel.span > _SIXTHS:
            rows.append([])
        rows[-1].append((panel, gain))
    for row in rows:
        spans = [panel.span for panel, _ in row]
        sixth = (WIDTH - 0.2) / max(sum(spans), 4 if spans == [2] else _SIXTHS * (len(row) == 1))
        yield [
            (panel, gain, sum(spans[:i]) * sixth + _LEFT, panel.span * sixth - _LEFT - panel.side)
            for i, (panel, gain) in enumerate(row)
        ]
