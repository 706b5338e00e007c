"""The figure of a predictor: a panel for each column, with its line, curve or levels.

Effects are drawn on the scale of the linear predictor. For a family that is the logarithm of a
ratio, and the ticks are labelled with the ratio itself. The panels are placed by arithmetic, in
inches, since a layout engine takes many seconds for sixty of them.
"""

import math
import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from pcdist.errors import percent
from pcdist.report.accounts import levels_of, number, quantiles, shortened, told_apart
from pcdist.report.drawing import (
    BLUE,
    GREY,
    LONGEST_NAME,
    PLAIN,
    RED,
    WIDTH,
    Picture,
    name_rows,
    plain_number,
)
from pcdist.support.arrays import Floats
from pcdist.terms.families import RATIOS
from pcdist.terms.predictor import Predictor
from pcdist.terms.shapes import Shape

MOST_PANELS = 60
_ACROSS, _MOST_LEVELS, _MOST_BARS, _LONGEST_LEVEL = 3, 44, 30, 26
_COLOURS = (BLUE, RED, "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_INK, _PALE = "#424a53", "#b6bec6"
# In inches: a panel's height, the room above, below and left of it, and one letter of a tick.
_HEIGHT, _ABOVE, _BELOW, _LEFT, _LETTER = 1.55, 0.38, 0.34, 0.72, 0.068


@dataclass(frozen=True, eq=False)
class Series:
    """What one set of axes shows. Effects have a column for each linear predictor."""

    x: Floats
    fitted: Floats
    seen_at: Floats
    seen: Floats
    errors: Floats
    labels: tuple[str, ...] = ()  # One for each x, if it stands for levels.
    borrowed: tuple[bool, ...] = ()  # For each level, whether it only has the reference's effect.


@dataclass(frozen=True, eq=False)
class Panel:
    shape: Shape
    main: Series
    gaps: Series | None = None  # The gaps of a number, which stand beside its axis.
    remark: str = ""

    @property
    def span(self) -> int:
        """How many of a row's places it needs."""
        return min(1 + max(len(self.main.labels) - 1, 0) // 12, _ACROSS)

    def folded(self, width: float) -> list[str] | None:
        """Break its labels into lines that fit this width, or return None if they must slant."""
        letters = max(int(width / _LETTER / max(len(self.main.labels), 1)) - 1, 1)
        lines = [
            textwrap.wrap(label, letters, break_long_words=False) for label in self.main.labels
        ]
        fit = all(len(each) <= 3 and all(len(line) <= letters for line in each) for each in lines)
        return ["\n".join(each) for each in lines] if fit else None

    def depth(self, width: float) -> float:
        """Return the room that its ticks need below it."""
        if (folded := self.folded(width)) is None:
            return _BELOW + 0.55 * _LETTER * max(map(len, self.main.labels))
        return _BELOW + 0.12 * max((label.count("\n") for label in folded), default=0)


def plot_shapes(
    predictor: Predictor,
    response: str,
    gains: Mapping[str, float] | None = None,
    bars: bool = False,
) -> Figure:
    """Draw how each column acts on the response, with the others held fixed.

    With `gains`, only the columns that it names are drawn, the largest gain first, and `bars` puts
    a chart of the gains above them. Without it, all are drawn, the covariates too.

    >>> import pandas as pd, pcdist
    >>> x = np.linspace(-1, 1, 500)
    >>> result = pcdist.select(pd.DataFrame({"x": x, "y": x**2 + np.sin(999 * x) / 9}), curves=True)
    >>> plot_shapes(result.predictor, "y").axes[0].get_title("left")
    'x'
    """
    shapes = list(predictor.shapes)
    if gains is not None:
        shapes = sorted((s for s in shapes if s.name in gains), key=lambda s: -gains[s.name])
    if not shapes:
        empty = Picture(figsize=(WIDTH, 1))
        words = f"No column was kept for {shortened(response)}."
        empty.text(0.5, 0.5, words, ha="center", va="center", **PLAIN)
        return empty
    panels = [_panel(shape) for shape in shapes[:MOST_PANELS]]
    rows, key = list(_rows(panels)), _key(predictor, panels)
    classes = max(len(words) for _, words in key[: len(predictor.intercept)])
    across = 6 if len(key) <= 6 and classes <= 6 else 4 if classes <= 20 else 2
    chart = 0.95 + 0.19 * min(len(shapes), _MOST_BARS) if bars and gains else 0
    top = chart + 0.4 + 0.2 * math.ceil(len(key) / across)
    depths = [max(panel.depth(width) for panel, _, width in row) for row in rows]
    height = top + sum(depths) + len(rows) * (_ABOVE + _HEIGHT)
    figure = Picture(figsize=(WIDTH, height))

    def place(left: float, down: float, width: float, tall: float) -> Axes:
        box = left / WIDTH, 1 - (down + tall) / height, width / WIDTH, tall / height
        axes = figure.add_axes(box, axisbelow=True)
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8, length=2.5, pad=2)
        return axes

    if chart and gains:
        names = told_apart([shape.name for shape in shapes[:_MOST_BARS]], LONGEST_NAME)
        left = 0.3 + max(len(name) * _letter(name) for name in names)
        axes = place(left, 0.35, WIDTH - left - 0.2, chart - 0.75)
        _draw_gains(axes, {shape.name: gains[shape.name] for shape in shapes}, predictor)
    heading = _heading(predictor, response)
    if len(shapes) > len(panels):
        heading += f" (the first {len(panels)} of {len(shapes):,})"
    figure.text(0.012, 1 - (chart + 0.12) / height, heading, va="top", fontsize=11, **PLAIN)
    corner = 0.006, 1 - (chart + 0.3) / height
    about: dict[str, Any] = {"ncols": across, "frameon": False, "fontsize": 8.5}
    marks = [mark for mark, _ in key]
    legend = figure.legend(marks, "-" * len(key), loc="upper left", bbox_to_anchor=corner, **about)
    # The words are set afterwards, as a legend would drop those that start with an underscore.
    for text, (_, words) in zip(legend.get_texts(), key, strict=True):
        text.set(text=words, **PLAIN)
    for row, depth in zip(rows, depths, strict=True):
        top += _ABOVE
        for panel, left, width in row:
            side = 0.4 * (panel.gaps is not None)
            axes = place(left, top, width - side, _HEIGHT)
            beside = place(left + width - 0.32, top, 0.32, _HEIGHT) if side else None
            _draw_panel(axes, beside, panel, predictor, panel.folded(width))
            gain = percent(gains[panel.shape.name]) if gains else ""
            name = shortened(
                panel.shape.name, int((width - 0.45 * bool(gain)) / _letter(panel.shape.name))
            )
            axes.set_title(name, loc="left", fontsize=9.5, pad=4, **PLAIN)
            (beside or axes).set_title(gain, loc="right", fontsize=8.5, pad=4, color=_INK)
        top += _HEIGHT + depth
    return figure


def _letter(name: str) -> float:
    """Estimate the width of one letter of a name, in inches. Capitals and CJK are wider."""
    wide = sum(c.isupper() + 2 * (not c.isascii()) for c in name) / max(len(name), 1)
    return 0.076 + 0.022 * wide


def _heading(predictor: Predictor, response: str) -> str:
    name, classes = shortened(response, 24), told_apart(predictor.classes, 14)
    what = {
        "gaussian": f"Change in {name}",
        "poisson": f"Rate ratio of {name}",
        "cox": "Hazard ratio",
    }.get(predictor.family)
    if what is None:
        which = classes[1] if len(classes) == 2 else "each"
        what = f"Odds ratio of {name}, {which} against {classes[0]}"
    return f"{what}, with the other columns held fixed"


def _colours(count: int) -> list[Any]:
    many = count > len(_COLOURS)
    return list(colormaps["turbo"](np.linspace(0, 1, count)) if many else _COLOURS[:count])


def _key(predictor: Predictor, panels: list[Panel]) -> list[tuple[Line2D, str]]:
    """List the entries of the legend."""
    count = len(predictor.intercept)
    names = ["fitted"] if count == 1 else told_apart(predictor.classes[1:], 20)
    key = [
        (Line2D([], [], color=colour, linewidth=2), name)
        for name, colour in zip(names, _colours(count), strict=True)
    ]
    if any(len(panel.main.seen) for panel in panels):
        dot = Line2D([], [], color=_INK, marker=".", linewidth=0)
        key.append((dot, "observed, ± 2 standard errors"))
    if any(any(panel.main.borrowed) for panel in panels):
        pale = Line2D([], [], color=_PALE, linewidth=2)
        key.append((pale, "no effect of its own: rare, or aliased"))
    return key


def _rows(panels: list[Panel]) -> Iterator[list[tuple[Panel, float, float]]]:
    """Fill rows in order, and yield each as its panels with their left edges and widths."""
    rows: list[list[Panel]] = [[]]
    for panel in panels:
        if sum(each.span for each in rows[-1]) + panel.span > _ACROSS:
            rows.append([])
        rows[-1].append(panel)
    for row in rows:
        spans = np.array([panel.span for panel in row])
        places = _ACROSS if row is rows[-1] and len(rows) > 1 else max(spans.sum(), 2)
        edges = np.append(0, spans.cumsum()) * (WIDTH - 0.2) / places
        yield list(zip(row, edges[:-1] + _LEFT, np.diff(edges) - _LEFT, strict=True))


def _panel(shape: Shape) -> Panel:
    """Gather what is drawn of a shape. A number's effect is set against that at its mean."""
    nothing, seen = np.empty((0, len(shape.gap))), shape.observed
    at, values, errors = (
        (seen.at, seen.values, seen.errors) if seen else (np.empty(0), *[nothing] * 2)
    )
    if shape.kind == "levels":
        return _of_levels(shape, np.nan_to_num(at, nan=len(shape.labels)), values, errors)
    base = shape.at(np.array([0.0 if shape.labels else shape.centre]))
    known, values, gaps = ~np.isnan(at), values - base, None
    # Gaps without an effect of their own are shown only if there are enough to say something.
    if (
        shape.indicated
        or (errors[~known] < 3 * np.median(errors[known] if known.any() else 0)).any()
    ):
        zero = np.zeros(1)
        own = zero[: (~known).sum()], values[~known], errors[~known]
        gaps = Series(zero, shape.gap - base, *own, ("gaps",))
    x = np.arange(2.0) if shape.labels else _grid(shape)
    labels = tuple(told_apart(shape.labels, _LONGEST_LEVEL))
    main = Series(x, shape.at(x) - base, at[known], values[known], errors[known], labels)
    return Panel(shape, main, gaps)


def _grid(shape: Shape) -> Floats:
    """Choose where to evaluate a number's shape: over its rows, without the most extreme ones."""
    seen = shape.observed.at[~np.isnan(shape.observed.at)] if shape.observed else np.empty(0)
    marks = np.union1d(shape.knots, seen if len(seen) > 1 else quantiles(shape))
    between = np.linspace(marks[:-1], marks[1:], 8) if shape.kind == "curve" else marks
    return np.union1d(marks, between)


def _of_levels(shape: Shape, at: Floats, values: Floats, errors: Floats) -> Panel:
    """Sort levels by their effect, and pool what was observed of those that share one."""
    names, fitted, groups = levels_of(shape)
    order, remark = np.argsort(fitted[:, np.ptp(fitted, axis=0).argmax()], kind="stable"), ""
    if len(order) > _MOST_LEVELS:
        half = _MOST_LEVELS // 2
        remark = f"the {half} lowest and {half} highest of {len(order):,} levels"
        order = np.r_[order[:half], order[-half:]]
    member = np.array([np.isin(at, groups[i]) for i in order]).reshape(len(order), len(at))
    places = np.flatnonzero(member.any(axis=1))
    weights = 1 / np.clip(errors, 1e-100, 1e100) ** 2
    mass = member[places] @ weights
    seen = places.astype(float), member[places] @ (weights * values) / mass, mass**-0.5
    labels = tuple(told_apart([names[i] for i in order], _LONGEST_LEVEL))
    reference = [int(np.argmax(shape.rows))]
    borrowed = tuple(groups[i] != reference and not fitted[i].any() for i in order)
    series = Series(np.arange(len(order), dtype=float), fitted[order], *seen, labels, borrowed)
    return Panel(shape, series, remark=remark)


def _draw_gains(axes: Axes, gains: dict[str, float], predictor: Predictor) -> None:
    names = list(gains)[:_MOST_BARS]
    bars = axes.barh(
        name_rows(axes, names), [100 * gains[name] for name in names], 0.65, color=BLUE
    )
    axes.bar_label(bars, [percent(gains[name]) for name in names], padding=3, fontsize=8)
    axes.tick_params(axis="y", labelsize=9)
    axes.margins(x=0.08)
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}%"))
    measure = "variance" if predictor.family == "gaussian" else "deviance"
    some = f" (the first {len(names)} of {len(gains):,})" * (len(names) < len(gains))
    title = f"Gain: the share of the {measure} lost without the column{some}"
    axes.set_title(title, loc="left", fontsize=11)


def _draw_panel(
    axes: Axes, beside: Axes | None, panel: Panel, predictor: Predictor, folded: list[str] | None
) -> None:
    parts = [(axes, panel.main), *([(beside, panel.gaps)] if beside and panel.gaps else [])]
    low, high = _limits([series for _, series in parts])
    for own, series in parts:
        own.set_ylim(low, high)
        own.axhline(0, color=GREY, linewidth=0.7)
        own.grid(axis="y", color="#eaeef2")
        if predictor.family in RATIOS:
            own.set_yticks(*_ratio_ticks(low, high))
        else:
            own.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
            own.yaxis.set_major_formatter(FuncFormatter(lambda value, _: number(value + 0.0)))
        _draw_series(own, series, (low, high))
        if series.labels:
            slant = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
            turned: dict[str, Any] = slant if folded is None and own is axes else {}
            labels = folded if folded and own is axes else series.labels
            own.set_xticks(series.x, labels, **PLAIN, **turned)
            own.set_xlim(-0.6, len(series.x) - 0.4)
    if beside:
        beside.spines["left"].set_visible(False)
        beside.tick_params(left=False, labelleft=False)
    remark = panel.remark if panel.main.labels else _scale_numbers(axes, panel)
    if remark:
        where: dict[str, Any] = {"transform": axes.transAxes, "ha": "right", "va": "bottom"}
        axes.text(1, 0.01, remark, fontsize=7, color=GREY, **where)


def _draw_series(axes: Axes, series: Series, limits: tuple[float, float]) -> None:
    count = series.fitted.shape[1]
    for k, colour in enumerate(_colours(count)):
        shift = 0.7 * ((k + 0.5) / count - 0.5) * bool(series.labels)
        x, at, seen = series.x + shift, series.seen_at + shift, series.seen[:, k]
        if series.labels:
            half = 0.35 / count
            inks = [_PALE if each else colour for each in series.borrowed] or colour
            axes.hlines(series.fitted[:, k], x - half, x + half, color=inks, linewidth=2.2)
        else:
            # Past the outermost means lie few rows, so the fit is drawn faintly there.
            bulk = (at[0] <= x) & (x <= at[-1]) if len(at) > 2 else np.ones(len(x), bool)
            axes.plot(x, series.fitted[:, k], color=colour, linewidth=1, alpha=0.4)
            axes.plot(x[bulk], series.fitted[bulk, k], color=colour, linewidth=1.8)
        ink, reach = _INK if count == 1 else colour, 2 * series.errors[:, k]
        if count > 1 and not series.labels:
            # The bars of classes that a bin hardly has would hide the curves.
            telling = reach < np.ptp(limits) / 2
            at, seen, reach = at[telling], seen[telling], reach[telling]
        ends = np.clip([seen - reach, seen + reach], *limits)
        axes.vlines(at, *ends, color=ink, linewidth=0.7, alpha=0.8 if count == 1 else 0.4)
        # A mean that lies beyond the axis is marked by an arrowhead at its edge.
        side = (seen > limits[1]).astype(int) - (seen < limits[0])
        for own, marker in ((side == 0, "o"), (side > 0, "^"), (side < 0, "v")):
            if own.any():
                y = np.clip(seen[own], *limits)
                axes.plot(at[own], y, marker, color=ink, markersize=2.4, clip_on=False)


def _limits(parts: list[Series]) -> tuple[float, float]:
    """Span the fit and the observed means, but let no poorly known mean flatten the rest."""
    fitted, seen, errors = (
        np.concatenate([getattr(series, key).ravel() for series in parts])
        for key in ("fitted", "seen", "errors")
    )
    low, high = min(fitted.min(), 0), max(fitted.max(), 0)
    if len(seen):
        room = max(0.5 * (high - low), 5 * np.quantile(errors, 0.3))
        seen, errors = seen[errors <= room], errors[errors <= room]
        low = np.clip((seen - 2 * errors).min(), low - room, low)
        high = np.clip((seen + 2 * errors).max(), high, high + room)
    margin = 0.06 * (high - low) or 1
    return float(low - margin), float(high + margin)


def _ratio_ticks(low: float, high: float) -> tuple[list[float], list[str]]:
    """Place round ratios on an axis of their logarithms."""
    decades = np.array([low, high]) / math.log(10)
    if np.ptp(decades) > 2.4:
        powers = map(int, MaxNLocator(5, integer=True).tick_values(*decades))
        ticks = {p * math.log(10): f"{10.0**p:g}" if abs(p) < 4 else f"1e{p}" for p in powers}
    else:
        ratios = np.outer(10.0 ** np.arange(-3, 4), [1, 2, 5] if np.ptp(decades) < 1.8 else [1, 3])
        if np.ptp(decades) < 0.8:
            even = MaxNLocator(5, steps=[1, 2, 5, 10])
            ratios = np.array(even.tick_values(math.exp(low), math.exp(high)))
        ticks = {math.log(ratio): f"{ratio:g}" for ratio in ratios[ratios > 0].tolist()}
    within = [tick for tick in ticks if low <= tick <= high]
    return within, [ticks[tick] for tick in within]


def _scale_numbers(axes: Axes, panel: Panel) -> str:
    """Set a number's axis, and return a remark if it is logarithmic. A line's never is."""
    x, bulk, remark = panel.main.x, quantiles(panel.shape), ""
    low, high = x[0], x[-1]
    whole = bool((panel.main.seen_at % 1 == 0).all()) and len(panel.main.seen_at) > 0
    size = max(abs(low), abs(high))
    count = 5 if 1e-3 < size < 1e5 else 3
    axes.xaxis.set_major_locator(MaxNLocator(count, steps=[1, 2, 5, 10], integer=whole))
    if low == high:
        axes.set_xticks([low])
    elif size > 1e4 * (high - low) or size >= 1e9:  # Matplotlib writes a shared offset or power.
        axes.xaxis.get_offset_text().set_fontsize(7)
        return remark
    if panel.shape.kind == "curve" and low >= 0 and np.median(bulk) < 0.1 * high:
        if low > 0:
            axes.set_xscale("log")
            first = math.floor(math.log10(low))
        else:
            first = math.floor(math.log10(panel.shape.knots[panel.shape.knots > 0][0]))
            axes.set_xscale("symlog", linthresh=10.0**first, linscale=0.6)
        powers = 10.0 ** np.arange(first, math.floor(math.log10(high)) + 1)
        ticks = np.outer(powers, [1, 3]).ravel() if high < min(100 * low, 3000) else powers
        ticks = ticks[(low <= ticks) & (ticks <= high)]
        axes.set_xticks([0] * bool(low == 0) + ticks[:: -1 - len(ticks) // 5][::-1].tolist())
        axes.xaxis.set_minor_locator(NullLocator())
        remark = "log axis"
    axes.xaxis.set_major_formatter(FuncFormatter(plain_number))
    return remark
