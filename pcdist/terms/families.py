"""Families: how a kind of response turns a linear predictor into weights, residuals and deviance.

A fit of any family is weighted least squares, repeated with the weights of the last fit.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Self

import numpy as np

from pcdist.moments.sums import Sums
from pcdist.support.arrays import Floats

_LARGEST = 200.0  # A larger log rate could overflow when it is squared.


@dataclass(frozen=True, eq=False)
class Working:
    """A block of rows at some fit, with the rows' own weights multiplied in."""

    weights: Floats  # The loss's second derivatives: one line for each of `Family.pairs`.
    residuals: Floats  # Minus its first derivatives: a column for each linear predictor.
    deviance: float


class Family(ABC):
    """A kind of response. It is given as one column, with any companion beside it."""

    name: str
    ratio: str | None = None  # What the exponential of a coefficient is called.
    predictors = 1  # How many linear predictors each row has.

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return list(combinations_with_replacement(range(self.predictors), 2))

    def prepared(self, response: Floats) -> Floats:
        """Turn the response and its companion, as the data has them, into what `working` takes."""
        return response

    @abstractmethod
    def working(self, eta: Floats, response: Floats, weights: Floats) -> Working:
        """Evaluate the loss at the linear predictors `eta`, which have a row for each row."""

    def intercepts(self) -> Floats:
        """Return the intercepts from which the first fit starts."""
        return np.zeros(self.predictors)


@dataclass(frozen=True)
class Gaussian(Family):
    """A measurement, taken in standard deviations from its mean. The deviance is sum (y - eta)²."""

    mean: float
    deviation: float
    ends: tuple[float, float] = (1.0, 1.0)  # How far its ends lie from the mean, in deviations.
    name = "gaussian"

    @classmethod
    def of(cls, sums: Sums) -> Self:
        """Describe the first column of the side."""
        low, high, offset = (float(each[sums.p]) for each in (sums.low, sums.high, sums.offset))
        deviation = float(sums.deviations(np.array([sums.p]))[0])
        return cls(low + offset, deviation, (offset / deviation, (high - low - offset) / deviation))

    def prepared(self, response: Floats) -> Floats:
        return (response - self.mean) / self.deviation

    def working(self, eta: Floats, response: Floats, weights: Floats) -> Working:
        errors = response - eta
        return Working(weights[None], errors * weights[:, None], float(weights @ errors[:, 0] ** 2))


@dataclass(frozen=True, eq=False)
class Multinomial(Family):
    """One of several classes. Each predictor is the log odds of a class against the first.

    The deviance is -2 sum log P(the row's class).
    """

    values: Floats  # The response's value in each class, ascending.
    shares: Floats  # The share of the rows in each class.
    name, ratio = "multinomial", "odds ratio"

    @property
    def predictors(self) -> int:  # type: ignore[override]
        return len(self.values) - 1

    def prepared(self, response: Floats) -> Floats:
        return (response == self.values[1:]).astype(np.float64)

    def working(self, eta: Floats, response: Floats, weights: Floats) -> Working:
        top = np.maximum(eta.max(axis=1), 0)
        chances = np.exp(eta - top[:, None])
        total = chances.sum(axis=1) + np.exp(-top)
        chances /= total[:, None]
        loss = np.log(total) + top - np.einsum("ij,ij->i", eta, response)
        second = [weights * chances[:, a] * ((a == b) - chances[:, b]) for a, b in self.pairs]
        residuals = (response - chances) * weights[:, None]
        return Working(np.array(second), residuals, 2 * float(weights @ loss))

    def intercepts(self) -> Floats:
        return np.log(self.shares[1:] / self.shares[0])


class Binomial(Multinomial):
    """An event or none: the case of two classes, with fewer operations for each row."""

    name = "binomial"

    def working(self, eta: Floats, response: Floats, weights: Floats) -> Working:
        sign = 1 - 2 * response[:, 0]
        against = sign * eta[:, 0]  # The log odds of the outcome that the row did not have.
        small = np.exp(-np.abs(against))
        likelier = 1 / (1 + small)
        loss = np.log1p(small) + np.maximum(against, 0)
        rarer = small * likelier
        residuals = -sign * weights * np.where(against > 0, likelier, rarer)
        second = weights * rarer * likelier
        return Working(second[None], residuals[:, None], 2 * float(weights @ loss))


@dataclass(frozen=True)
class Poisson(Family):
    """A count, whose mean mu is its exposure times exp(eta).

    The deviance is 2 sum y log(y / mu) - (y - mu).
    """

    rate: float  # The total count over the total exposure.
    name, ratio = "poisson", "rate ratio"

    def prepared(self, response: Floats) -> Floats:
        y = response[:, 0]
        exposure = response[:, 1] if response.shape[1] > 1 else np.ones(len(y))
        saturated = y * np.log(np.where(y > 0, y, 1) / np.where(y > 0, exposure, 1)) - y
        return np.column_stack([y, exposure, saturated])

    def working(self, eta: Floats, response: Floats, weights: Floats) -> Working:
        (y, exposure, saturated), log_rate = response.T, np.minimum(eta[:, 0], _LARGEST)
        mean = exposure * np.exp(log_rate)
        deviance = 2 * float(weights @ (saturated - y * log_rate + mean))
        return Working((weights * mean)[None], (weights * (y - mean))[:, None], deviance)

    def intercepts(self) -> Floats:
        return np.log([self.rate])


@dataclass(frozen=True, eq=False)
class Cox(Family):
    """A time that ends in an event or is censored, under proportional hazards.

    Given the baseline hazard, the events are Poisson counts whose exposure is the cumulative
    hazard. `risk.py` finds that hazard for each fit, and the partial likelihood with it.
    """

    times: Floats  # The distinct times of events, ascending.
    event: float  # The companion's value in a row that has the event.
    # For a row that has seen so many of `times`: its cumulative hazard if it is censored, and if
    # it has the event. Efron's rule for ties makes the two differ.
    hazard: Floats | None = None
    name, ratio = "cox", "hazard ratio"

    def prepared(self, response: Floats) -> Floats:
        seen = np.searchsorted(self.times, response[:, 0], side="right")
        return np.column_stack([seen, response[:, 1] == self.event]).astype(np.float64)

    def working(self, eta: Floats, response: Floats, weights: Floats) -> Working:
        assert self.hazard is not None
        (seen, event), log_risk = response.T.astype(np.intp), np.minimum(eta[:, 0], _LARGEST)
        expected = weights * self.hazard[seen, event] * np.exp(log_risk)
        events = weights * event
        return Working(expected[None], (events - expected)[:, None], -2 * float(events @ log_risk))
