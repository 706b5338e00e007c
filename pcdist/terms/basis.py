"""`Basis`: the columns that each candidate stands for, and the forms in which it can enter.

A number has its line, an indicator of its gaps, and a curve that is linear between knots. A
factor has an indicator for each level. A *form* is the first so many of a candidate's columns, so
that each form contains the ones before it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from statistics import NormalDist

import numpy as np

from pcdist.support.arrays import Floats, Index, Mask

FEWEST_ROWS = 10  # A level, or the gaps of a number, need so many rows for an indicator.
MOST_FORMS = 6
_DEGREES = (2, 5, 11)  # Of the smooth forms. The last form of a curve is free at every knot.
_PIECES = ((10_000, 24), (600, 12), (150, 6), (60, 3))  # From so many rows, so many pieces.
_MOST_VALUES = 32  # A column with no more values than this gets a knot at each.


@dataclass(frozen=True, eq=False)
class Basis:
    """How to expand each column. The candidates come first, and then the covariates."""

    candidates: int
    centre: Floats
    unit: Floats  # A line is (x - centre) * unit, and 0 in a gap. A constant has unit 0.
    low: Floats
    high: Floats
    gaps: Index  # How many rows lack a value.
    indicate: bool = False  # Whether the gaps of a number get an indicator.
    knots: Mapping[int, Floats] = field(default_factory=dict)
    # For each factor, the slot of each of its labels and then that of a gap. Slot 0 is the
    # reference, and has no indicator.
    slots: Mapping[int, Index] = field(default_factory=dict)
    rows: Mapping[int, Index] = field(default_factory=dict)  # Likewise, how many rows each has.
    complete: bool = False  # Whether no row has a gap, even among rows that were not counted.

    def ends(self, column: int) -> tuple[float, float]:
        return float(self.low[column]), float(self.high[column])

    def extremes(self, rows: int) -> Floats:
        """Return how far the two ends of each column lie from its mean, in deviations.

        Each end has a row for each column: for its first form, and for its others.
        """
        ends = np.where(self.unit > 0, [self.centre - self.low, self.high - self.centre], 0)
        found, rarest = np.repeat((ends * self.unit)[..., None], 2, axis=2), FEWEST_ROWS / rows
        found[..., 1] = np.sqrt([[rarest], [1 / rarest]])  # Those of an indicator.
        for j, slots in self.slots.items():
            share = max(np.bincount(slots, self.rows[j]).min(), 1) / rows
            found[:, j] = np.sqrt([[share], [1 / share]])
        return found

    @property
    def covariates(self) -> Index:
        return np.arange(self.candidates, len(self.centre))

    def indicated(self, columns: Index) -> Mask:
        """Say which of the columns are numbers with an indicator of their gaps."""
        return (self.gaps[columns] >= FEWEST_ROWS) & self.indicate

    def usable(self) -> Index:
        """List the candidates that vary."""
        everything = np.arange(self.candidates)
        varies = (self.unit[everything] > 0) | self.indicated(everything)
        varies &= self.low[everything] <= self.high[everything]
        for j, slots in self.slots.items():
            varies[j] = slots.max() > 0
        return everything[varies]


def slots_of(rows: Index) -> Index:
    """Give each level of a factor its slot, from the number of rows of each.

    The most frequent level is the reference. Rare levels share the last slot; if they are rare
    even together, they join the reference.
    """
    common, slots = rows >= FEWEST_ROWS, np.zeros(len(rows), np.int64)
    others = common & (np.arange(len(rows)) != rows.argmax())
    slots[others] = 1 + np.arange(others.sum())
    if common.any() and rows[~common].sum() >= FEWEST_ROWS:
        slots[~common] = 1 + others.sum()
    return slots


def knots_of(sample: Floats) -> Floats | None:
    """Place a column's knots, or return None if it has too few rows or values for a curve.

    They lie at evenly spaced normal scores, which puts more of them in the tails, where skewed
    columns bend, than evenly spaced quantiles would.
    """
    values = np.sort(sample[~np.isnan(sample)])
    pieces = next((count for rows, count in _PIECES if len(values) >= rows), 0)
    if not pieces:
        return None
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) <= min(_MOST_VALUES, 2 * pieces):
        knots = distinct[counts >= FEWEST_ROWS]
    else:
        normal = NormalDist()
        end = -normal.inv_cdf(min(2 * FEWEST_ROWS / len(values), 0.1))
        shares = np.array([normal.cdf(z) for z in np.linspace(-end, end, pieces + 1)])
        knots = np.unique(values[(shares * len(values)).astype(np.int64)])
    return knots if len(knots) > 2 else None


@cache
def smoothest_first(knots: int) -> tuple[Floats, tuple[int, ...]]:
    """Return curves by their values at the knots, the smoothest first, and where the forms end.

    They are the orthogonal polynomials in the number of the knot, less the constant.
    """
    place = np.linspace(-1, 1, knots)
    curves = np.ones((knots, knots)) / np.sqrt(knots)
    for degree in range(1, knots):
        curve, earlier = place * curves[:, degree - 1], curves[:, :degree]
        for _ in range(2):  # Once is not enough in floating point.
            curve = curve - earlier @ (curve @ earlier)
        curves[:, degree] = curve / np.linalg.norm(curve)
    ends = [degree for degree in _DEGREES if degree < 0.8 * (knots - 1)]
    return curves[:, 1:] * np.sqrt(knots), (*ends, knots - 1)
