"""`Facet`: one effect of a column, which has its own words and its own panel.

Most columns have one facet. A date has its trend and each of its kept parts, and a number whose
whole values entered as levels has those beside its line or curve.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pcdist.support.arrays import Floats
from pcdist.terms import calendar
from pcdist.terms.axes import Levels, in_each_slot
from pcdist.terms.shapes import GAPS, Part, Shape

MANY_LEVELS = 30  # Of more levels, only the extremes and the spread are shown.


@dataclass(frozen=True, eq=False)
class Facet:
    """A function of `x`, which holds numbers, the positions of labels, or a date's reading."""

    shape: Shape
    part: Part | None = None  # None for the shape's own line, curve or levels.

    @property
    def reading(self) -> str:
        """The part of a date that `x` holds, or "" if it holds the column's own values."""
        return self.part.axes[0].reading if self.part else ""

    @property
    def name(self) -> str:
        return self.shape.name + f" ({self.reading or 'as levels'})" * bool(self.part)

    @property
    def form(self) -> str:
        """One of line, curve, levels and days, which are levels of which few stand out."""
        if self.part is None:
            return (
                "curve" if len(self.shape.knots) else "line" if len(self.shape.slope) else "levels"
            )
        if isinstance(self.part.axes[0], Levels):
            return "days" if self.reading.endswith("days") else "levels"
        return "curve"

    @cached_property
    def two_valued(self) -> bool:
        """Whether it is a line of two labels, or of a number with two values, such as 0 and 1."""
        return self.form == "line" and bool(
            self.shape.labels or self._bins.tolist() == [*self.shape.ends]
        )

    @property
    def has_levels(self) -> bool:
        return self.form in ("levels", "days") or self.two_valued

    @property
    def shrunk(self) -> bool:
        """Whether it has levels that are set against their mean, and drawn towards it."""
        return self.has_levels and self.reading != "weekday" if self.part else self.shape.shrunk

    @cached_property
    def x(self) -> Floats:
        """The levels that have rows, or ascending points of a number without its far outliers.

        NaN stands for a factor's gaps, and the first of its pooled labels for them all.
        """
        shape = self.shape
        if self.part:
            axis, rows = self.part.axes[0], self.part.rows
            if self.reading == "weekday" and rows is not None:
                return np.flatnonzero(rows[:-1]).astype(float)
            return np.arange(axis.size - 1.0) if axis.marks is None else axis.marks
        if shape.kind == "levels":
            shown = (np.array(shape.rows) > 0) & (~self._rare | (self._rare.cumsum() == 1))
            return np.append(np.arange(len(shape.labels)), np.nan)[shown]
        if self.two_valued:
            return np.array((0.0, 1.0) if shape.labels else shape.ends)
        marks, bulk = np.union1d(shape.knots, self.bulk), self.bulk
        return marks[np.abs(marks - marks.clip(bulk[0], bulk[-1])) <= np.ptp(bulk)]

    @cached_property
    def bulk(self) -> Floats:
        """Ascending values of a number that are spread like its rows, without the extremes."""
        knots = self.shape.knots
        if len(knots) and ((np.diff(knots) == 1).all() or len(self._bins) < 3):
            return knots  # Every whole number, such as each hour, has its own knot.
        if len(self._bins) < 3:
            return np.array(self.shape.ends)
        # One wild value can carry the mean of an outer bin far past the inner knots.
        low, high = knots[[1, -2]] if len(knots) > 12 else self._bins[[0, -1]]
        return np.unique(self._bins.clip(2 * low - high, 2 * high - low))

    @property
    def step(self) -> float:
        """A power of ten for which a line's effect is neither tiny nor vast."""
        return 10.0 ** math.floor(
            math.log10(span / 2 if (span := np.ptp(self.bulk)) > 2 else span or 1)
        )

    @cached_property
    def origin(self) -> Floats:
        """What `at` subtracts: the effect at a number's mean, or at the first of its values.

        Other levels have their baseline built in, and cycles have the mean 0.
        """
        if self.two_valued or self.reading == "weekday":
            return self.fitted(self.x[:1])[0]
        if self.part or self.has_levels:
            return 0 * self.shape.gap
        return self.fitted(np.array([self.shape.centre]))[0]

    def fitted(self, x: Floats) -> Floats:
        """Return what it adds to the linear predictors, with a row for each x."""
        if self.part is None:
            return self.shape.without_parts(x)
        return in_each_slot([replace(self.part.axes[0], reading="")], [x], self.part.values)

    def at(self, x: Floats) -> Floats:
        """Return its effects against the baseline that the table of effects has too."""
        return self.fitted(x) - self.origin

    def in_order(self, x: Floats) -> Floats:
        """Sort levels by their effect, unless they are few and have an order of their own."""
        if self.shape.kind != "levels" and len(x) <= MANY_LEVELS:
            return x
        effects = self.at(x)
        return x[np.argsort(effects[:, np.ptp(effects, axis=0).argmax()], kind="stable")]

    def rounded(self, x: float) -> float:
        """Round a number to the two digits that tell where in its column's range it lies."""
        if self.has_levels or self.shape.kind == "date":
            return x
        return round(x, 1 - math.floor(math.log10(min(np.ptp(self.bulk) / 2, abs(x)) or 1)))

    def is_pooled(self, x: float) -> bool:
        """Say whether a level had too few rows for an effect of its own."""
        return bool(self.shape.pooled) and self.shape.pooled[-1 if math.isnan(x) else int(x)]

    def word(self, x: float) -> str:
        """Write a value as people do. A date is as exact as its column's span calls for."""
        shape = self.shape
        if self.reading:
            return calendar.in_words(self.reading, x)
        if shape.kind == "date":
            days = np.ptp(shape.ends) / calendar.DAY
            unit = "M" if days > calendar.YEAR else "D" if days > 3 else "m"
            return str(np.datetime64(int(x), "s").astype(f"M8[{unit}]")).replace("T", " ")
        if shape.labels:
            label, rare = GAPS if math.isnan(x) else shape.labels[int(x)], self.is_pooled(x)
            if rare and self._rare.sum() > 1:
                return f"({self._rare.sum():,} rare)"
            return f"{label} (rare)" if rare else label
        return f"{self.rounded(x):{',' * bool(abs(x) >= 1e4 and not self.part)}.15g}"

    @cached_property
    def _bins(self) -> Floats:
        """The mean value in each bin of a sample of the rows, if there was one."""
        at = self.shape.observed.at if self.shape.observed else np.empty(0)
        return at[np.isfinite(at)]

    @cached_property
    def _rare(self) -> np.ndarray:
        return np.array(self.shape.pooled) & (np.array(self.shape.rows) > 0)


def is_tabled(shape: Shape) -> bool:
    """Say whether a few coefficients tell all, as those of a line or of flat levels do."""
    return shape.kind in ("line", "levels") and not shape.shrunk


def facets_of(shape: Shape) -> list[Facet]:
    """List a column's facets. If only its parts were kept, it has none of its own."""
    parts = sorted(shape.parts, key=lambda part: part.name.endswith("days"))
    own = not parts or shape.slope.any() or len(shape.knots) > 0
    return [Facet(shape)] * bool(own) + [Facet(shape, part) for part in parts]
