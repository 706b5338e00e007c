"""`Family`: how a kind of response turns linear predictors into weights, residuals and a deviance.

A fit of any family is weighted least squares, repeated with the weights of the last fit.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import ClassVar, Self

import numpy as np

from pcdist.moments.correlations import DETERMINED
from pcdist.support.arrays import Floats, Index, Numbers
from pcdist.terms.families.response import Response
from pcdist.terms.held import RowBlock

LARGEST = 200.0  # A larger log rate could overflow when it is squared.
# Each row's cell, and a column of weights for each table of sums by cell.
Shares = list[tuple[Index, Floats]]


@dataclass(frozen=True, eq=False)
class Working:
    """A block of rows at some fit, with the rows' own weights multiplied in."""

    weights: Floats  # Half the deviance's expected second derivatives: a line for each of `pairs`.
    residuals: Floats  # Minus half its first derivatives: a column for each linear predictor.
    deviance: float
    pearson: float = 0.0  # The sum of squared residuals over their variances, where that counts.


class Likelihood(ABC):
    """What a pass needs to give each row its weights and residuals."""

    predictors = 1  # How many linear predictors each row has.
    absorbed = 0  # The degrees of freedom that a baseline takes, beside the intercept's.

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return list(combinations_with_replacement(range(self.predictors), 2))

    @abstractmethod
    def outcome(self, rows: RowBlock) -> Floats:
        """Read the response and its companions as the lines that `working` takes."""

    @abstractmethod
    def working(self, eta: Floats, outcome: Floats, weights: Floats) -> Working:
        """Evaluate the deviance and its derivatives at the linear predictors `eta`."""


class Family(Likelihood):
    """A kind of response. The class has the words for it, and an instance suits some rows."""

    name: ClassVar[str]
    model: ClassVar[str]  # The name of its regression, as a sentence starts with it.
    ratio: ClassVar[str | None] = None  # What the exponential of a coefficient is called.
    heading: ClassVar[str] = "prediction"  # What its predictions are called.
    target: ClassVar[str] = "{}"  # What it predicts, in a sentence, given the response's name.
    remark: ClassVar[str] = ""  # A sentence on how to read its ratios.
    quadratic = False  # Whether the deviance is quadratic, so that one Gram matrix serves all fits.
    # Whether an effect for each of many small strata biases the other effects.
    biased_by_strata = False
    trusted_dispersion = np.inf  # With more, and enough rows, terms must pass a sandwich test too.
    classes: tuple[str, ...] = ()
    centre, scale = 0.0, 1.0  # A linear predictor in the data's units is centre + scale * eta.
    events: int | None = None

    @classmethod
    @abstractmethod
    def of(cls, response: Response) -> "Family":
        """Make the family for some rows, or refuse values that it cannot have."""

    @staticmethod
    def expected(eta: Floats) -> Floats:
        """Turn linear predictors, with a row for each row, into predictions."""
        return as_ratios(eta[:, 0])

    @property
    def deviance_unit(self) -> float:
        """What turns the deviance into the data's own units."""
        return self.scale**2

    def intercepts(self) -> Floats:
        """Return the intercepts of the model that has nothing else."""
        return np.zeros(self.predictors)

    def expected_events(self, outcome: Floats) -> Floats:
        """Return how many events, or their worth in information, each row has by chance."""
        return np.ones(outcome.shape[1])

    def dispersion(self, pearson: Numbers, left: Numbers) -> Numbers:
        """Return the factor of the variance, from a fit with `left` degrees of freedom."""
        return 1.0

    def statistic(self, gains: Floats, pearson: Numbers, left: Numbers, freedom: Numbers) -> Floats:
        """Put the deviance that terms save on the chi-square scale.

        `pearson` and `left` are those of the fit without the term. The dispersion is that of the
        fit with it, so that the term's own signal does not count as noise.
        """
        return gains / self.dispersion(pearson - gains, left - freedom)

    def explained(self, saved: Numbers, null: float) -> Numbers:
        """Turn the deviance that is saved from the `null` one into a share that is explained."""
        return saved / max(null, 1e-300)

    def shift(self, step: Floats) -> Floats:
        """Turn one step of Newton's method for an intercept into the whole way to its optimum."""
        return np.log1p(np.maximum(step, -1 + 1e-15))


class Dispersed(Family):
    """A family whose dispersion is estimated from the residuals."""

    def dispersion(self, pearson: Numbers, left: Numbers) -> Numbers:
        return np.maximum(pearson, 1e-300) / np.maximum(left, 1)

    def statistic(self, gains: Floats, pearson: Numbers, left: Numbers, freedom: Numbers) -> Floats:
        """Return the F test of a term as a chi-square, by Bartlett's factor.

        It is (left - freedom / 2 - 1) * log(pearson without the term / pearson with it).
        """
        share = np.clip(gains / np.maximum(pearson, 1e-300), 0, 1 - DETERMINED)
        return np.where(left - freedom > 1, -(left - freedom / 2 - 1) * np.log1p(-share), 0)


class Baseline(Likelihood):
    """A likelihood with a baseline for each of many *cells* of rows, which every fit profiles out.

    A pass first sums `shares` by cell, and `given` turns those into the baseline that `working`
    needs. Further sums of the design by cell give the information that the baseline takes.
    """

    cells: int
    constant: float = 0.0  # The part of the deviance that belongs to the cells, and not to rows.

    @abstractmethod
    def shares(self, eta: Floats, outcome: Floats, weights: Floats) -> Shares:
        """Return what each row adds to the sums by cell."""

    @abstractmethod
    def given(self, totals: Floats) -> Self:
        """Return this likelihood with the best baseline, from the sums of `shares` by cell."""

    @abstractmethod
    def shared(self, chunks: Iterator[tuple[slice, Floats]]) -> Floats:
        """Return the information that the baseline takes.

        `chunks` has the sums of `shares` times the design, by table and cell, the last cells first.
        """

    @abstractmethod
    def with_means(self, sums: Floats) -> Self:
        """Prepare `centred` for some functions, from the sums of `shares` times those."""

    @abstractmethod
    def centred(self, values: Floats, outcome: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Return the functions less their means in each row's cells, and a remainder.

        A row's score is its residual times the first, plus the second.
        """


def as_ratios(effects: Numbers) -> Numbers:
    """Turn effects on the log scale into ratios. One that is too large for a float is infinite."""
    with np.errstate(over="ignore"):
        return np.exp(effects)
