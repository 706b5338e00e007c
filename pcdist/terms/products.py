"""`Products`: the sums that tests need, whether they come from rows, a store or plain moments."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from pcdist.moments.sums import Sums
from pcdist.support.arrays import Floats
from pcdist.terms.catalogue import Catalogue
from pcdist.terms.design import Design
from pcdist.terms.factors import LevelSums
from pcdist.terms.families.base import Family
from pcdist.terms.families.gaussian import Gaussian
from pcdist.terms.term import INTERCEPT, Coefficients, Estimate, Term

_VAGUE = 1e8  # The prior variance of a flat effect on the log scale. It ends fits that separate.


@dataclass(frozen=True, eq=False)
class Slope:
    """The deviance at some coefficients, and minus half its gradient: the scores X'r."""

    at: Estimate
    scores: Coefficients
    deviance: float
    pearson: float


@dataclass(frozen=True, eq=False)
class Gram:
    """The quadratic model of the deviance around a fit, in the coordinates of a design.

    `matrix` is X'WX less what the baseline and the fit's sparse factors take from it. For least
    squares without sparse factors the model is exact.
    """

    design: Design
    matrix: Floats
    whole: Floats  # X'WX itself.
    slope: Slope
    rows: int  # Less the degrees of freedom that strata take.
    levels: Mapping[Term, LevelSums] = field(default_factory=dict)
    last: list[Any] = field(default_factory=lambda: [None])  # The factorisation of its last fit.

    @property
    def squares(self) -> Floats:
        return self.whole.diagonal()

    @cached_property
    def _start(self) -> tuple[Floats, Floats]:
        """The dense coefficients, and their scores once the sparse factors are at their best."""
        gather = self.design.gather
        at, scores = gather(self.slope.at.coefficients).ravel(), gather(self.slope.scores).ravel()
        for term, step in self.level_steps(0 * at).items():
            scores -= step[: len(cross := self.levels[term].cross)] @ cross
        return at, scores

    def level_steps(self, dense: Floats) -> dict[Term, Floats]:
        """Return how the fit's sparse factors follow a dense step. Several share that work."""
        at, scores = self.slope.at, self.slope.scores
        sparse = {term: variance for term, variance in at.variances.items() if term.sparse}
        return {
            t: self.levels[t].best_step(scores[t] - at.coefficients.get(t, 0) / v, v, dense)
            / len(sparse)
            for t, v in sparse.items()
        }

    @cached_property
    def with_y(self) -> Floats:
        """The products with the working response, which is the fit plus residuals / weights."""
        return self._start[1] + self.matrix @ self._start[0]

    @cached_property
    def to_nothing(self) -> float:
        """What the model adds to the deviance where all dense coefficients are 0.

        It includes the penalty of the sparse factors, which stay at their best.
        """
        at, score = self._start
        return float(at @ (score + self.with_y)) + self.slope.at.total_penalty(sparse_only=True)

    @property
    def is_profiled(self) -> bool:
        """Whether it allows exactly for the fit's sparse factors: for one, with all its levels."""
        kept = [sums for term, sums in self.levels.items() if term in self.slope.at.variances]
        return len(kept) < 2 and all(len(sums.cross) == len(sums.weights) for sums in kept)

    def moved(self, slope: Slope) -> Self:
        """Return the model around a nearby fit. Only the coordinates of that fit stay right."""
        return replace(self, slope=slope)


class Products(ABC):
    """Gives the Gram matrix of any terms of a catalogue."""

    catalogue: Catalogue
    family: Family
    rows: int
    rough = False  # Whether they only find where an exact search should start.

    @abstractmethod
    def gram(self, terms: Iterable[Term], at: Estimate) -> Gram:
        """Return the quadratic model around a fit, for its own terms and for others."""

    def for_column(self: Any, column: int) -> "Products":
        """Return the products for least squares, with a covariate in the response's place."""
        return replace(self, family=Gaussian.of_column(self.catalogue.sums, column))

    def is_exact(self, terms: Iterable[Term]) -> bool:
        """Say whether one Gram matrix holds all that can be known of the fits of these terms."""
        return True

    def flat_variance(self) -> float:
        return np.inf if self.family.quadratic else _VAGUE

    def first_variance(self, term: Term) -> float:
        """Return a prior variance to start from."""
        return 0.1 if term.shrunk else self.flat_variance()

    def origin(self) -> Estimate:
        """Return the fit that has an intercept alone."""
        return Estimate({INTERCEPT: np.inf}, {INTERCEPT: self.family.intercepts()[None]})


@dataclass(frozen=True, eq=False)
class MomentProducts(Products):
    """The products of lines, from moments that track their columns."""

    catalogue: Catalogue
    family: Gaussian
    rows: int

    @classmethod
    def of(cls, sums: Sums, absorbed: int = 0) -> Self:
        catalogue = Catalogue(sums, sums.cross.shape[1] - 1)
        return cls(catalogue, Gaussian.of_column(sums, sums.p), sums.n - absorbed)

    def gram(self, terms: Iterable[Term], at: Estimate) -> Gram:
        design, sums = Design([*at.variances, *terms], 1), self.catalogue.sums
        columns = np.array([*(line.column for line in design.layout.lines), self.family.column])
        of_x, side = columns < sums.p, columns[columns >= sums.p] - sums.p
        among = np.empty((len(columns),) * 2)
        among[np.ix_(of_x, of_x)] = sums.products(columns[of_x])
        among[:, ~of_x] = beside = sums.cross[np.ix_(columns, side)]
        among[~of_x] = beside.T
        unit = np.sqrt(sums.n / sums.squares[columns])
        products = np.pad(among * unit * unit[:, None], (1, 0))
        products[0, 0] = sums.n
        return least_squares(design, products, self)


def least_squares(design: Design, products: Floats, source: Products) -> Gram:
    """Make a Gram matrix from the products of a design and, in the last place, the response."""
    scores = design.scatter(products[:-1, -1], design.terms)
    slope = Slope(source.origin(), scores, *[float(products[-1, -1])] * 2)
    return Gram(design, products[:-1, :-1], products[:-1, :-1], slope, source.rows)
