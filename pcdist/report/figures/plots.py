"""Matplotlib figures of the results."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from pcdist.report.figures.drawing import (
    BLUE,
    GREY,
    RED,
    caption,
    name_rows,
    new_figure,
    plain_number,
    with_legend,
)
from pcdist.report.formats import shortened
from pcdist.results.alpha_path import AlphaPath
from pcdist.results.model import Model
from pcdist.results.selection import Selection
from pcdist.results.stability import Stability

_MOST_NAMES, _MOST_DROPPED = 30, 6


def plot_selection(result: Selection) -> Figure:
    """Draw the kept columns and the last to leave against the cutoff, and the active set's size."""
    search, (low, high) = result.found, result.bracket()
    kept = result.kept[np.isfinite(high[result.kept])]
    cutoff = result.refinement.cutoff if result.refinement else result.cutoff
    kept = kept[np.argsort(-high[kept], kind="stable")]
    half = _MOST_NAMES // 2
    shown = np.delete(kept, slice(half, -half))
    left = np.flatnonzero(
        (search.removed_at < 0) if result.refinement else (search.removed_at >= 0)
    )
    left = left[np.isin(left, [*search.aliases, *result.indices], invert=True)]
    left = left[np.lexsort((-high[left], -search.removed_at[left]))[:_MOST_DROPPED]]

    figure, (columns, sizes) = new_figure(len(shown) + len(left), (3, 2))
    places = name_rows(columns, [result.names[j] for j in (*shown, *left)])
    upper, lower = places[: len(shown)], places[len(shown) :]
    if len(shown):
        label = "kept" if result.complete else "kept so far"
        columns.plot(high[shown], upper, "o", color=BLUE, label=label, clip_on=False)
    if (loose := low[shown] < high[shown]).any():
        columns.hlines(
            upper[loose],
            low[shown][loose],
            high[shown][loose],
            color=BLUE,
            linewidth=2,
            label="bracket",
        )
    if len(left):
        label = "removed by refining" if result.refinement else "last to leave"
        columns.plot(high[left], lower, "o", color=GREY, label=label, clip_on=False)
    columns.axvline(cutoff, color=RED, linestyle="--", label=f"cutoff {cutoff:.3g}")
    title = "Kept columns against the cutoff"
    if len(shown) < len(kept):
        title = f"The {half} strongest and {half} weakest of {len(kept):,} kept"
    if len(shown) and not result.population and high[shown].max() > 20 * cutoff:
        columns.set_xscale("symlog", linthresh=1, linscale=0.4)
        columns.xaxis.set_major_formatter(FuncFormatter(plain_number))
    columns.set_xlim(left=0)
    statistic = "atanh |r|" if result.population else "z"
    given = f"{statistic} given the other kept columns"
    caption(columns, title, given if result.refinement else f"smallest {statistic}")
    _draw_sizes(sizes, result)
    return with_legend(figure)


def _draw_sizes(axes: Axes, result: Selection) -> None:
    sizes = [result.p, *result.sizes]
    orders = np.arange(-1, len(sizes) - 1)
    axes.plot(orders, sizes, "o-", color=BLUE, markersize=4, clip_on=False)
    step = -(-len(sizes) // 10)
    written = -1
    for i, size in enumerate(sizes):
        if size != written and (i < 3 or i % step == 0):
            axes.annotate(f"{size:,}", (orders[i], size), (4, 4), textcoords="offset points")
            written = size
    axes.set_yscale("symlog", linthresh=1, linscale=0.4)
    axes.set(ylim=(0, 2.5 * result.p), xlim=(-1.3, orders[-1] + 0.5 * step))
    axes.yaxis.set_major_formatter(FuncFormatter(plain_number))
    axes.set_xticks(orders[::step], ["start", *map(str, orders[step::step])])
    caption(axes, "PC-simple's active set", "after order", "columns")


def plot_path(result: AlphaPath) -> Figure:
    """Draw the criterion, and the size of the selection, against alpha."""
    figure, (scores, sizes) = new_figure(0, (1, 1))
    if result.cv_error is not None:
        scores.errorbar(
            result.alphas,
            result.cv_error,
            result.cv_standard_error,
            fmt="o-",
            color=BLUE,
            capsize=3,
        )
        caption(scores, "Cross-validated error, with standard errors", result.noun, result.measure)
    else:
        scores.plot(result.alphas, result.ebic, "o-", color=BLUE)
        caption(scores, "Extended BIC", result.noun, "lower is better")
    counts = [len(selection.indices) for selection in result.selections]
    sizes.plot(result.alphas, counts, "o-", color=BLUE, clip_on=False)
    sizes.set_ylim(0, 1.1 * max(*counts, 1))
    sizes.yaxis.set_major_locator(MaxNLocator(6, integer=True))
    caption(sizes, "Size of the selection", result.noun, "columns")
    for axes, label in ((scores, f"chosen: {result.noun} {result.alpha:g}"), (sizes, None)):
        axes.axvline(result.alpha, color=RED, linestyle="--", label=label)
        axes.set_xscale("log")
        if result.alphas[-1] < 100 * result.alphas[0]:
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter(FuncFormatter(plain_number))
        axes.xaxis.set_minor_formatter(NullFormatter())
    return with_legend(figure)


def plot_stability(result: Stability) -> Figure:
    """Draw the most frequent columns against the threshold."""
    stable = len(result.indices)
    shown = result._ranking()[: min(max(stable + _MOST_DROPPED, 15), _MOST_NAMES)]
    names, labels = result.selection.named(shown.tolist()), ("stable", "not selected")
    figure, axes = _bars(names, result.frequency[shown], np.arange(len(shown)) < stable, labels)
    if result.threshold is not None:
        label = f"threshold {result.threshold:.3g}: at most {result.bound:.2g} false ones expected"
        axes.axvline(result.threshold, color=RED, linestyle="--", label=label)
    axes.set_xlim(0, 1.01)
    title = f"The {len(shown)} most frequent columns" if len(shown) > 1 else "Selection frequency"
    caption(axes, title, f"share of {2 * result.pairs:,} half-samples that select the column")
    return with_legend(figure)


def plot_model(model: Model) -> Figure:
    """Draw the change in the prediction for one standard deviation of each column."""
    effects = {name: b * model.deviations[name] for name, b in model.coefficients.items()}
    names = sorted(effects, key=lambda name: -abs(effects[name]))[:_MOST_NAMES]
    selected = np.array([name not in model.covariates for name in names], bool)
    values = np.array([effects[name] for name in names])
    figure, axes = _bars(names, values, selected, ("selected", "covariate"))
    axes.axvline(0, color="black", linewidth=0.8)
    title = "Coefficients"
    if len(names) < len(effects):
        title = f"The {len(names)} largest of {len(effects):,} coefficients"
    target = shortened(model.response) if model.event is None else "log odds"
    caption(axes, title, f"change in {target} for one standard deviation")
    return with_legend(figure)


def _bars(
    names: list[str], values: np.ndarray, chosen: np.ndarray, labels: tuple[str, str]
) -> tuple[Figure, Axes]:
    """Draw a bar for each name: blue for the chosen ones, and grey for the others."""
    figure, (axes,) = new_figure(len(names))
    places = name_rows(axes, names)
    for part, colour, label in zip((chosen, ~chosen), (BLUE, GREY), labels, strict=True):
        axes.barh(places[part], values[part], 0.6, color=colour, label=label * bool(part.any()))
    return figure, axes
