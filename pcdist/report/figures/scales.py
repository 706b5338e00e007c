"""The ticks of a panel: ratios, numbers, dates and levels."""

import math
import re

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.dates import AutoDateLocator, num2date
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from pcdist.report.facets import Facet
from pcdist.report.figures.drawing import GREY, plain_number
from pcdist.report.formats import number
from pcdist.terms import calendar

_STEPS = [1, 2, 5, 10]
_CYCLES = {"season": [0, 90, 181, 273], "hour": [0, 6, 12, 18, 24]}


def scale_effects(axis: Axis, ratio: str | None) -> None:
    """Label an axis of effects, whose limits are set. With a `ratio` it holds the logarithms."""
    low, high = axis.get_view_interval()
    if not ratio:
        axis.set_major_locator(MaxNLocator(5, steps=_STEPS))
        axis.set_major_formatter(FuncFormatter(lambda value, _: number(value + 0.0)))
        return
    if (decades := (high - low) / math.log(10)) > 2.4:
        powers = MaxNLocator(5, integer=True).tick_values(low / math.log(10), high / math.log(10))
        ticks = {p * math.log(10): f"{10**p:g}" if abs(p) < 4 else f"1e{p:.0f}" for p in powers}
    else:
        ratios = np.outer(10.0 ** np.arange(-9, 10), [1, 2, 5] if decades < 1.8 else [1, 3])
        if decades < 0.8:
            ratios = np.array(MaxNLocator(5, steps=_STEPS).tick_values(*np.exp([low, high])))
        ticks = {math.log(each): f"{each:g}" for each in ratios[ratios > 0].tolist()}
    within = [tick for tick in ticks if low <= tick <= high]
    axis.set_ticks(within, [ticks[tick] for tick in within])


def scale_values(axes: Axes, which: str, facet: Facet, stretch: bool = True) -> None:
    """Label the "x" or "y" axis of a number, a date or a cycle. A skewed curve's can `stretch`."""
    axis, low, high = getattr(axes, f"{which}axis"), facet.x[0], facet.x[-1]
    size = max(abs(low), abs(high))
    if facet.shape.kind == "date":
        ticks = _CYCLES.get(facet.reading) or _round_times(low, high)
        words = [facet.word(tick) for tick in ticks]
        yearly = all(re.fullmatch(r"\d+-01", word) for word in words)
        axis.set_ticks(ticks, [word[:-3] for word in words] if yearly else words)
        return
    if stretch and facet.form == "curve" and low >= 0 and np.median(facet.bulk) < 0.1 * high:
        first = math.floor(math.log10(facet.x[facet.x > 0][0]))
        axes.set_xscale("symlog", linthresh=10.0**first, linscale=0.6)
        powers = 10.0 ** np.arange(first, math.floor(math.log10(high)) + 1)
        marks = np.outer(powers, [1, 3]).ravel() if high < min(100 * low, 3000) else powers
        marks = marks[(low <= marks) & (marks <= high)]
        axis.set_ticks([0] * bool(low == 0) + marks[:: -1 - len(marks) // 5][::-1].tolist())
        axis.set_minor_locator(NullLocator())
        remark(axes, "log axis")
    else:
        count, whole = 5 if 1e-3 < size < 1e5 else 3, bool((facet.x % 1 == 0).all())
        axis.set_major_locator(MaxNLocator(count, steps=_STEPS, integer=whole))
    # Beyond these sizes, Matplotlib writes a shared offset or power.
    if size <= 1e4 * (high - low) and size < 1e9:
        axis.set_major_formatter(FuncFormatter(plain_number))


def _round_times(low: float, high: float) -> list[float]:
    """Choose a few round times between two, all in seconds. More years fit than dates."""
    ends = num2date([low / calendar.DAY, high / calendar.DAY])
    days = AutoDateLocator(minticks=3, maxticks=8).tick_values(*ends)
    times = [round(day * calendar.DAY) for day in days if low <= day * calendar.DAY <= high]
    room = (
        5
        if high - low > 3 * calendar.YEAR * calendar.DAY
        else 3
        if high - low > 3 * calendar.DAY
        else 2
    )
    return times[:: max(math.ceil(len(times) / room), 1)]


def remark(axes: Axes, text: str) -> None:
    """Write a few small words in a panel's lower right corner."""
    axes.text(1, 0.01, text, size=7, color=GREY, transform=axes.transAxes, ha="right", va="bottom")
