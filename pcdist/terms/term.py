"""`Candidate`: what can be selected. `Term`: one of its forms, which is kept or left whole."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pcdist.support.arrays import Floats
from pcdist.terms.axes import Axis, Levels, Line, in_each_slot

MOST_DENSE_LEVELS = 150  # A factor with more slots never enters a dense matrix.
Owner = tuple[int, ...]  # The columns that a candidate reads.


@dataclass(frozen=True, eq=False)
class Term:
    """Some coordinates of a model: a line, or functions on one axis or on the product of two.

    The coefficients of a *shrunk* term have the prior N(0, variance * dispersion * I), and the data
    sets that variance. Those of any other term are *flat*: they have no prior.
    """

    owner: Owner
    part: str  # What it is to its candidate, such as "line", "curve" or "weekday".
    line: Line | None = None
    axes: tuple[Axis, ...] = ()
    basis: Floats | None = None  # Its coordinates in each slot. None means one for each slot.
    shrunk: bool = False
    needs: tuple["Term", ...] = ()  # Flat terms of its own candidate, which enter and stay with it.
    share: float = 1.0  # Its share of the level at which its candidate is tested.
    # How far its two ends lie from its mean, in deviations. The default is an indicator's.
    ends: tuple[float, float] = (0.03, 30.0)
    keeps: tuple["Term", ...] = ()  # Of a pair: the terms of its columns that it keeps in a fit.

    @cached_property
    def slots(self) -> int:
        return math.prod(axis.size for axis in self.axes)

    @cached_property
    def width(self) -> int:
        """The number of its coordinates."""
        return self.slots if self.basis is None else self.basis.shape[1]

    @cached_property
    def sparse(self) -> bool:
        """Whether it is a factor of so many levels that only its sums by level are kept."""
        return self.basis is None and self.slots > MOST_DENSE_LEVELS

    @property
    def columns(self) -> list[int]:
        """The column of its line, or of each of its axes."""
        return [self.line.column] if self.line else [axis.column for axis in self.axes]

    @property
    def factor(self) -> Levels:
        assert isinstance(self.axes[0], Levels)
        return self.axes[0]

    @cached_property
    def reach(self) -> Floats:
        """About how far a coefficient of 1 moves a prediction, for each coordinate."""
        if self.basis is not None:
            return np.ptp(self.basis, axis=0)
        return np.full(self.width, sum(self.ends) if self.line else float(bool(self.axes)))

    def at(self, values: Sequence[Floats]) -> Floats:
        """Return its coordinates in a few rows, from the `values` of the columns that it reads."""
        if self.line:
            return np.nan_to_num((values[0][:, None] - self.line.centre) * self.line.unit)
        return in_each_slot(self.axes, values, self.in_slots(np.eye(self.width)))

    def in_slots(self, coefficients: Floats) -> Floats:
        """Turn coefficients into the term's value in each slot."""
        return coefficients if self.basis is None else self.basis @ coefficients


INTERCEPT = Term((), "intercept")
# By term, a row for each of its coordinates and a column for each linear predictor.
Coefficients = Mapping[Term, Floats]


@dataclass(frozen=True, eq=False)
class Margin:
    """A coarse view of a column, or of a date's part, from which pairs are made.

    Both bases have mean 0 over the rows and are 0 in gaps, so a pair holds no average effect.
    """

    axis: Axis
    flat: Floats | None  # Its line, or contrasts of its few levels.
    smooth: Floats  # Functions whose sum with independent coefficients is a likely effect.
    own: Term  # The column's own term, which a pair keeps in the fit.
    if_kept: bool = False  # Whether pairs are made of it only while that term is kept.


@dataclass(frozen=True, eq=False)
class Candidate:
    """A column or a pair of columns, with the terms through which it can act."""

    owner: Owner
    terms: tuple[Term, ...]
    margins: tuple[Margin, ...] = ()


@dataclass(frozen=True, eq=False)
class Estimate:
    """The terms of a model with their prior variances, and their coefficients.

    A flat term's variance is that of its effect over its `reach`, and mostly infinite or vague.
    A term that has no coefficients here has zeros.
    """

    variances: Mapping[Term, float]
    coefficients: Coefficients

    def with_terms(self, more: Mapping[Term, float]) -> "Estimate":
        """Add terms with their variances, to start a wider fit from these coefficients."""
        return Estimate({**self.variances, **more}, self.coefficients)

    def penalty(self, term: Term) -> Floats:
        """Return what multiplies each of a term's squared coefficients in the deviance."""
        return (np.ones(term.width) if term.shrunk else term.reach**2) / self.variances[term]

    def total_penalty(self, sparse_only: bool = False) -> float:
        return sum(
            float(self.penalty(term) @ np.square(own).sum(axis=1))
            for term, own in self.coefficients.items()
            if term.sparse or not sparse_only
        )
