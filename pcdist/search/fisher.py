"""Fisher's z test of a partial correlation."""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from pcdist.search.kernels.partial import CLIP
from pcdist.support.arrays import Floats


def cutoff_at(alpha: float) -> float:
    """Return the |z| above which a two-sided test of level alpha rejects."""
    return -NormalDist().inv_cdf(alpha / 2)


def p_value(z: float) -> float:
    """Return the two-sided p-value of a statistic that is not negative."""
    return math.erfc(z / math.sqrt(2))


@dataclass(frozen=True)
class Fisher:
    """A test given k columns rejects when `weights[k] * atanh |r|` exceeds `cutoff`.

    In the population version every weight is 1, so the statistic is close to |r| itself.
    """

    cutoff: float
    freedom: int | None  # n - 3, less the covariates. None for a population.

    @property
    def last_order(self) -> float:
        """The highest order at which a test exists."""
        return math.inf if self.freedom is None else self.freedom - 1

    def weights(self, largest: int) -> Floats:
        """Return the square roots of the degrees of freedom of orders 0 to `largest`.

        Orders that have no test are left out.
        """
        if self.freedom is None:
            return np.ones(largest + 1)
        return np.sqrt(self.freedom - np.arange(min(largest + 1, self.freedom)))

    def weight(self, k: int) -> float:
        return 1.0 if self.freedom is None else math.sqrt(max(self.freedom - k, 0))

    def given(self, k: int, r: Floats | float) -> Floats:
        """Turn partial correlations given k columns into statistics; 0 where no test exists."""
        return self.weight(k) * np.arctanh(np.minimum(np.abs(r), CLIP))
