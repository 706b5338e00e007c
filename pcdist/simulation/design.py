"""Linear models to simulate, and the named benchmark cases."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np

from pcdist.errors import PcdistError, require_among
from pcdist.support.arrays import Floats, Index

DESIGNS = ("independent", "toeplitz", "equicorrelated", "genotypes")


@dataclass(frozen=True)
class LinearModel:
    """A linear model y = X b + noise, whose true coefficients are uniform on 0.5 to 1.5 in size.

    Columns are Gaussian with unit variance: independent, with correlation rho^|i - j| (toeplitz),
    or all with correlation rho. Genotypes are independent counts of 0, 1 or 2.
    """

    design: str = "independent"
    n: int = 10_000
    p: int = 100
    true: int = 5
    rho: float = 0.5
    r2: float | None = None  # The share of y's variance that X explains. None: noise variance 1.
    adjacent: bool = False  # The true columns come first; otherwise they are evenly spaced.
    positive: bool = False  # All true coefficients are positive; otherwise signs are random.
    seed: int = 0

    def __post_init__(self) -> None:
        require_among("design", self.design, DESIGNS)
        for name, least in (("n", 1), ("p", 1), ("true", 0), ("seed", 0)):
            value = getattr(self, name)
            if not isinstance(value, Integral) or value < least:
                raise PcdistError(f"{name} must be a whole number, {least} or more; not {value!r}.")
        if self.true > self.p:
            raise PcdistError(f"{self.true} true columns do not fit in p = {self.p}. Raise p.")
        least_rho = 0 if self.design == "equicorrelated" else -1
        if not (least_rho <= self.rho < 1 and self.rho > -1):
            raise PcdistError(f"rho must lie between {least_rho} and 1, not {self.rho}.")
        if self.r2 is not None and not (0 < self.r2 < 1 and self.true):
            raise PcdistError("r2 must lie strictly between 0 and 1, and needs a true column.")

    def truth(self) -> tuple[Index, Floats]:
        """Return the true columns and their coefficients."""
        rng, count = np.random.default_rng([self.seed, 0]), self.true
        columns = np.arange(count) if self.adjacent else np.arange(count) * self.p // max(count, 1)
        signs = 1 if self.positive else rng.choice([-1, 1], count)
        return columns, signs * rng.uniform(0.5, 1.5, count)

    def covariance(self, columns: Index) -> Floats:
        apart = np.abs(columns[:, None] - columns)
        if self.design == "toeplitz":
            return float(self.rho) ** apart
        if self.design == "equicorrelated":
            return np.where(apart, self.rho, 1.0)
        return np.where(apart, 0.0, 3 / 8 if self.design == "genotypes" else 1.0)

    def noise(self) -> float:
        """Return the standard deviation of the noise."""
        if self.r2 is None:
            return 1.0
        columns, beta = self.truth()
        return float(np.sqrt(beta @ self.covariance(columns) @ beta * (1 - self.r2) / self.r2))


CASES = {
    "A": LinearModel(n=2_000, p=2_000, true=10, r2=0.3),
    "B": LinearModel(n=2_000, p=100_000, true=10, r2=0.3),
    "C": LinearModel(n=10_000, p=20_000, true=30),
    "D": LinearModel(n=200_000, p=1_000, true=20, r2=0.05),
    "E": LinearModel("toeplitz", n=1_000_000, p=500, true=40),
    "F": LinearModel("toeplitz", n=1_000_000, p=500, true=40, adjacent=True),
    "G": LinearModel("toeplitz", n=1_000_000, p=1_000, true=60),
    "H": LinearModel("toeplitz", n=1_000_000, p=1_000, true=100),
    "I": LinearModel("equicorrelated", n=1_000_000, p=100, true=20, positive=True),
}
