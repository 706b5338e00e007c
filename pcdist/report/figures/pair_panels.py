"""The panel of a pair: a curve for each of a few values of one column, or a map or grid of both.

It shows the joint effect, which is both columns' average effects plus the pair's own, and is faint
where the sample has few rows.
"""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from pcdist.report.accounts import most_moved
from pcdist.report.figures.drawing import PLAIN, colours, plain_legend
from pcdist.report.figures.panels import Panel, frame, labels_of
from pcdist.report.figures.scales import scale_effects, scale_values
from pcdist.report.formats import shortened
from pcdist.report.pairs import FEW_POINTS, Side, Surface
from pcdist.support.arrays import Floats
from pcdist.terms.predictor import Predictor

_ENOUGH_ROWS, _FAINT = 10, 0.25
_ALIKE = 2.5  # Two numbers get a map if neither's average effect is so many times the other's.
_PIXELS = 80


def panel_of_pair(surface: Surface, predictor: Predictor) -> Panel:
    first, second = surface.ordered
    k, whose = most_moved(surface.parts[0].values, predictor)
    sizes = [np.ptp(side.average(side.x)[:, k]) for side in surface.sides]
    as_map = surface.parts[0].name == "surface" and max(sizes) <= _ALIKE * min(sizes)
    many = len(first.x) > FEW_POINTS and (first.facet.has_levels or as_map)
    return Panel(
        f"{shortened(second.facet.name)} by {shortened(first.facet.name)}{whose}",
        partial(_draw_map if many else _draw_curves, surface, k, predictor.kind.ratio),
        labels_of(second.facet, second.x, 16) if second.facet.has_levels else (),
        side=0.95,
        span=6 if second.facet.has_levels and len(second.x) > 14 else 3,
    )


def _places(side: Side, fine: Floats) -> tuple[Floats, Floats]:
    """Return the values at which to read a side, and where they go on its axis."""
    return (side.x, np.arange(len(side.x), dtype=float)) if side.facet.has_levels else (fine, fine)


def _draw_curves(surface: Surface, k: int, ratio: str | None, axes: Axes) -> None:
    first, second = surface.ordered
    down, (across, places) = first.x, _places(second, np.union1d(second.x, second.facet.x))
    if not first.facet.has_levels and max(len(down), len(first.facet.bulk)) > FEW_POINTS:
        # Take a low, a middle and a high value, or a cycle's quarters.
        shares = surface.rows(down, second.x).sum(axis=1).cumsum()
        wanted = [0.125, 0.375, 0.625, 0.875] if first.facet.reading else [0.12, 0.5, 0.88]
        down = np.unique(down[np.searchsorted(shares / shares[-1], wanted)])
    joint, rows = surface.joint(down, across)[:, :, k], surface.rows(down, across)
    firm = rows >= min(_ENOUGH_ROWS, rows.max() / 4)
    if not (second.facet.has_levels or second.facet.shape.kind == "date"):
        firm &= across == across.clip(*second.facet.bulk[[0, -1]])
    frame(axes, np.where(firm, joint, 0), [joint], ratio)
    marker, lines = "o" if second.facet.has_levels else "", []
    for values, known, colour in zip(joint, firm, colours(len(down)), strict=True):
        axes.plot(places, values, marker=marker, ms=3, color=colour, lw=1, alpha=_FAINT)
        lines += axes.plot(places, np.where(known, values, np.nan), marker=marker, ms=3, c=colour)
    plain_legend(
        axes,
        list(zip(lines, labels_of(first.facet, down, 12), strict=True)),
        loc="upper left",
        bbox_to_anchor=(1, 1),
        borderaxespad=0,
        fontsize=7.5,
        handlelength=1,
        handletextpad=0.4,
    )
    if not second.facet.has_levels:
        scale_values(axes, "x", second.facet)


def _draw_map(surface: Surface, k: int, ratio: str | None, axes: Axes) -> None:
    (down, y), (across, x) = (
        _places(side, np.linspace(side.x[0], side.x[-1], _PIXELS)) for side in surface.ordered
    )
    joint, rows = surface.joint(down, across)[:, :, k], surface.rows(down, across)
    weights = (rows / min(_ENOUGH_ROWS, rows.max() / 4)).clip(_FAINT / 2, 1)
    scale = ScalarMappable(Normalize(*np.quantile(joint[weights == 1], [0, 1])), "viridis")
    pixels = 1 - weights[:, :, None] * (1 - scale.to_rgba(joint)[:, :, :3])
    axes.pcolormesh(x, y, pixels, shading="nearest", rasterized=True)
    bar = axes.figure.colorbar(scale, axes.inset_axes((1.03, 0, 0.04, 1)))
    bar.ax.tick_params(labelsize=8, length=2.5, pad=2)
    scale_effects(bar.ax.yaxis, ratio)
    first, second = (side.facet for side in surface.ordered)
    if first.has_levels:
        axes.set_yticks(y, labels_of(first, down, 9), size=min(8, 105 / len(down)), **PLAIN)
    else:
        scale_values(axes, "y", first, stretch=False)
        axes.set_ylabel(shortened(first.name, 24), size=8, labelpad=1, **PLAIN)
    if not second.has_levels:
        scale_values(axes, "x", second, stretch=False)
