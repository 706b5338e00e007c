"""What a term must show to be kept: a statistic on the chi-square scale above its *price*."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from pcdist.refining.cutoffs import Cutoffs, anytime_cutoff, fixed_cutoff
from pcdist.support.arrays import Floats, Index
from pcdist.terms.design import Design
from pcdist.terms.gram import Beside

# A column with several forms splits its level among them: this much for its line, and this much
# for each of up to five others.
_LINE_SHARE, _OTHER_SHARE = 0.9, 0.02
_BETTER = 0.01  # The level at which a form must beat the one before it.
_DETERMINED = 1e-12


@dataclass(frozen=True)
class Evidence:
    """The test of one term given others."""

    gain: float  # The deviance that it saves.
    freedom: int
    statistic: float  # The least of the statistics that must pass.
    price: float
    sandwich: float | None = None

    @property
    def passes(self) -> bool:
        return self.statistic > self.price


@dataclass(frozen=True, eq=False)
class Judged:
    """Each form of some columns in one place of a fit. The arrays have a row for each column."""

    gains: Floats  # The deviance that it saves.
    freedom: Index
    statistics: Floats
    prices: Floats  # Infinite for a form that adds no direction to the one before it.

    @property
    def merits(self) -> Floats:
        return self.statistics - self.prices


@dataclass(frozen=True, eq=False)
class Judge:
    """Turns the deviance that a term saves into its statistic, and sets its price."""

    cutoffs: Cutoffs
    rows: int
    gaussian: bool
    null_deviance: float = 0.0  # That of the covariates alone.
    floor: float = 0.0  # The share of that which a term must save.
    dispersion: float = 1.0  # Of counts: their variance over their mean, if that exceeds 1.
    # Under --anytime, what heavy tails add to the cutoff of each column's first form, and to those
    # of its others, on the scale of z.
    allowance: Floats | None = None
    _known: dict[tuple[int, float, int], float] = field(default_factory=dict)

    def at(self, **changes: Any) -> Self:
        return replace(self, **changes)

    def statistic(self, gains: Floats, freedom: Index, deviance: float, rank: int) -> Floats:
        """Test terms that are added to a fit of this deviance and rank.

        For a Gaussian response this is the F test, made a chi-square by Bartlett's factor.
        """
        if not self.gaussian:
            return gains / self.dispersion
        left = self.rows - rank - freedom
        if deviance <= _DETERMINED * self.null_deviance:
            return np.zeros(np.shape(gains))
        share = np.clip(gains / deviance, 0, 1 - _DETERMINED)
        return np.where(left > 1, -(left + freedom / 2 - 1) * np.log1p(-share), 0)

    def judged(self, beside: Beside, at: Any, deviance: float, rank: int, size: int) -> Judged:
        """Judge each form of some columns as one of `size` terms. The others leave `deviance`."""
        gains, freedom = beside.gains()
        gains, freedom = gains[at], freedom[at]
        prices = self.prices(freedom, beside.design, at, size)
        prices[gains < self.floor * self.null_deviance] = np.inf
        return Judged(gains, freedom, self.statistic(gains, freedom, deviance, rank), prices)

    def prices(self, freedom: Index, design: Design, at: Any, size: int) -> Floats:
        """Price each form at its share of the level, and a test at 1% above the one before it."""
        prices, last = np.empty(freedom.shape), np.zeros(len(freedom))
        before, several = np.zeros(len(freedom), np.int64), design.several[at]
        for form, own in enumerate(freedom.T):
            if form:
                least = self._cutoffs(size, _OTHER_SHARE, own)
                least = np.maximum(least, last + self._cutoffs(0, _BETTER, own - before))
            else:
                least = self._cutoffs(size, 1.0, own)
                least[several] = self._cutoffs(size, _LINE_SHARE, own[several])
            if self.allowance is not None:
                least = (np.sqrt(least) + self.allowance[design.columns[at], min(form, 1)]) ** 2
            prices[:, form] = np.where(own > before, least, np.inf)
            last, before = np.where(own > before, least, last), own
        return prices

    def _cutoffs(self, size: int, share: float, freedom: Index) -> Floats:
        """Look up cutoffs at a share of the level of `size` terms, or with size 0 at `share`."""
        table = np.zeros(freedom.max(initial=0) + 1)
        for count in (np.flatnonzero(np.bincount(freedom)[1:]) + 1).tolist():
            if (key := (size, share, count)) not in self._known:
                level = share * self.cutoffs.level(size) if size else share
                anytime = size and self.cutoffs.options.anytime
                cutoff = anytime_cutoff(level, self.rows, count) if anytime else None
                self._known[key] = cutoff or fixed_cutoff(level, count)
            table[count] = self._known[key]
        return table[freedom]


def as_z(statistics: Floats, freedom: Index) -> Floats:
    """Return the z whose two-sided p-value is that of each chi-square, however small that is."""
    z, several = np.sqrt(np.maximum(statistics, 0)) * (freedom > 0), freedom > 1
    if several.any():
        from scipy.special import chdtrc, gammaln, ndtri_exp

        x, k = np.maximum(statistics[several], 1e-300), freedom[several]
        chance = chdtrc(k, x)
        with np.errstate(all="ignore"):
            far = (k / 2 - 1) * np.log(x / 2) - x / 2 - gammaln(k / 2) - np.log1p((2 - k) / x)
            z[several] = -ndtri_exp(np.where(chance > 1e-280, np.log(chance), far) - math.log(2))
    return np.abs(z)
