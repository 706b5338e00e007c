"""A measurement, by least squares."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pcdist.moments.sums import Sums
from pcdist.support.arrays import Floats
from pcdist.terms.families.base import Dispersed, Working
from pcdist.terms.families.response import Response
from pcdist.terms.held import RowBlock


@dataclass(frozen=True)
class Gaussian(Dispersed):
    """A column in standard deviations from its mean. The deviance is sum w (y - eta)²."""

    column: int
    centre: float = 0.0
    scale: float = 1.0
    ends: tuple[float, float] = (1.0, 1.0)  # How far its ends lie from the mean, in deviations.
    name, model, quadratic = "gaussian", "Least squares", True

    @classmethod
    def of(cls, response: Response) -> Self:
        response.require_numbers(cls.name)
        return cls.of_column(response.sums, response.column)

    @classmethod
    def of_column(cls, sums: Sums, column: int) -> Self:
        low, high, offset = (float(each[column]) for each in (sums.low, sums.high, sums.offset))
        scale = float(sums.deviations(np.array([column]))[0])
        return cls(column, low + offset, scale, (offset / scale, (high - low - offset) / scale))

    @staticmethod
    def expected(eta: Floats) -> Floats:
        return eta[:, 0]

    def outcome(self, rows: RowBlock) -> Floats:
        return np.nan_to_num((rows.lines([self.column]) - self.centre) / self.scale, copy=False)

    def working(self, eta: Floats, outcome: Floats, weights: Floats) -> Working:
        errors = outcome[0] - eta[:, 0]
        residuals = weights * errors
        return Working(weights[None], residuals[:, None], *[float(residuals @ errors)] * 2)

    def shift(self, step: Floats) -> Floats:
        return step
