"""Counts and costs: responses of 0 or more, whose mean is mu = exposure * exp(eta).

Their variance is the dispersion times mu to a `power`: 1 for counts, 2 for costs that are all
positive, and 1.5 for costs with zeros.
"""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from pcdist.support.arrays import Floats, Numbers
from pcdist.terms.families.base import LARGEST, Dispersed, Family, Working
from pcdist.terms.families.response import Response
from pcdist.terms.held import RowBlock


@dataclass(frozen=True)
class Tweedie(Dispersed):
    """A cost that may be 0. The deviance is 4 sum w (sqrt(y) - sqrt(mu))² / sqrt(mu)."""

    columns: tuple[int, ...]  # The response, and its exposure if it has one.
    mean: float
    mean_exposure: float
    name, model, ratio = "tweedie", "Tweedie regression", "mean ratio"
    power: ClassVar[float] = 1.5
    trusted_dispersion = 0.0  # The power is a convention, which the data need not follow.
    precision = 1.0  # What the deviance in units of the mean is multiplied by, where that matters.

    @classmethod
    def of(cls, response: Response) -> Self:
        response.require_numbers(cls.name)
        y = response.column
        response.refuse(y, lambda values: values < 0, f"The response {response.name} is negative")
        if cls.power == 2:
            problem = f"--family tweedie takes zeros, but gamma does not, and {response.name} is 0"
            response.refuse(y, lambda values: values == 0, problem)
        for name, column in (exposures := response.companions).items():
            response.refuse(column, lambda v: v <= 0, f"The exposure {name} is not positive")
        means = [response.mean(column) for column in exposures.values()] or [1.0]
        return cls((y, *exposures.values()), response.mean(y), means[0])

    def outcome(self, rows: RowBlock) -> Floats:
        """Return y and the exposure in units of their means, so that their scale is no matter."""
        y, *exposure = rows.lines(self.columns)
        return np.array(
            [y / self.mean, exposure[0] / self.mean_exposure if exposure else 0 * y + 1]
        )

    @property
    def centre(self) -> float:  # type: ignore[override]
        return float(np.log(self.mean / self.mean_exposure))

    def working(self, eta: Floats, outcome: Floats, weights: Floats) -> Working:
        y, mu = outcome[0], outcome[1] * np.exp(np.clip(eta[:, 0], -LARGEST, LARGEST))
        over_variance = weights * self.precision / mu**self.power
        residuals = over_variance * mu * (y - mu)
        deviance = self.precision * float(weights @ self.deviances(y, mu))
        pearson = self.pearson(weights, y, mu)
        return Working((over_variance * mu**2)[None], residuals[:, None], deviance, pearson)

    @property
    def deviance_unit(self) -> float:
        return self.mean ** (2 - self.power) / self.precision

    def deviances(self, y: Floats, mu: Floats) -> Floats:
        return 4 * (np.sqrt(y) - np.sqrt(mu)) ** 2 / np.sqrt(mu)

    def pearson(self, weights: Floats, y: Floats, mu: Floats) -> float:
        return self.precision * float(weights @ ((y - mu) ** 2 / mu**self.power))


class Gamma(Tweedie):
    """A positive cost. The deviance is 2 sum w (y / mu - 1 - log(y / mu))."""

    name, model, power = "gamma", "Gamma regression", 2.0
    trusted_dispersion = np.inf

    def deviances(self, y: Floats, mu: Floats) -> Floats:
        return 2 * (y / mu - 1 - np.log(y / mu))


class Poisson(Tweedie):
    """A count. The deviance is 2 sum w (y log(y / mu) - y + mu), and the dispersion at least 1."""

    name, model, ratio, heading = "poisson", "Poisson regression", "rate ratio", "expected_count"
    power, trusted_dispersion = 1.0, 1.2

    @property
    def precision(self) -> float:  # type: ignore[override]
        return self.mean

    def deviances(self, y: Floats, mu: Floats) -> Floats:
        return 2 * (y * np.log(np.where(y > 0, y, mu) / mu) - y + mu)

    def pearson(self, weights: Floats, y: Floats, mu: Floats) -> float:
        """Where counts average under 1, weigh the rows by their means, as a test does.

        Otherwise one event in a row with a tiny exposure would decide the dispersion.
        """
        if self.mean < 1:
            return self.mean * float(weights @ (y - mu) ** 2)
        return super().pearson(weights, y, mu)

    def expected_events(self, outcome: Floats) -> Floats:
        return self.mean * outcome[1]

    def dispersion(self, pearson: Numbers, left: Numbers) -> Numbers:
        return np.maximum(super().dispersion(pearson, left), 1)

    statistic = Family.statistic  # The F test does not suit a dispersion that has a floor.
