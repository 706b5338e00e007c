"""What a term must show to be kept: a statistic on the chi-square scale above its *price*."""

import math
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pcdist.moments.correlations import DETERMINED
from pcdist.refining.cutoffs import Cutoffs, anytime_cutoff, fixed_cutoff, tail_or_skew_allowance
from pcdist.search.kernels.partial import CLIP
from pcdist.support.arrays import Floats, Index, Numbers
from pcdist.terms.families.base import Family
from pcdist.terms.families.gaussian import Gaussian
from pcdist.terms.term import Owner, Term

FURTHER = 0.005  # The level of a further term of a column that is kept anyway.


class Test(NamedTuple):
    """The test of some terms given the others."""

    gain: float  # The penalised deviance that they save.
    freedom: int  # Their flat directions, and one for each variance.
    ratio: float  # Twice the log of the likelihood ratio, by which terms are ranked.
    statistic: float  # The least of the statistics that must pass.
    effective: float = 0.0  # The degrees of freedom that they take from the fit.
    sandwich: float | None = None


@dataclass(frozen=True, eq=False)
class Judge:
    """Turns the deviance that terms save into their statistics, and sets their prices."""

    cutoffs: Cutoffs
    family: Family
    null_deviance: float  # That of the covariates alone.
    min_gain: float = 0.0
    discount: float = 1.0  # A rough search keeps whatever reaches this share of its price.
    _known: dict[tuple[int, float, int], float] = field(default_factory=dict)

    def statistics(
        self, gains: Floats, freedom: Numbers, pearson: Numbers, left: Numbers, lines: Numbers
    ) -> tuple[Floats, Floats]:
        """Return the likelihood ratios and the statistics of terms, before any cost of shrinking.

        `freedom` counts their flat directions, and `pearson` and `left` are of the fit without
        them. By least squares, those marked as `lines` get the square of Fisher's z.
        """
        ratios = self.family.statistic(gains, pearson, left, freedom)
        if not self.family.quadratic:
            return ratios, ratios
        ratios = ratios * (pearson > DETERMINED * self.null_deviance)
        r = np.sqrt(np.clip(gains / np.maximum(pearson, 1e-300), 0, CLIP**2))
        return ratios, np.where(lines & (ratios > 0), (left - 2) * np.arctanh(r) ** 2, ratios)

    def is_large(self, gains: Numbers) -> np.ndarray:
        """Say which gains reach the share that --min-gain asks for."""
        return np.greater_equal(
            self.family.explained(gains, self.null_deviance), self.discount * self.min_gain
        )

    def prices(self, freedom: Index, shares: Floats, ends: Floats, size: int) -> Floats:
        """Price terms at their `shares` of the level of a set of `size` candidates.

        Under --anytime, heavy tails add to that. `ends` has a row with each term's own.
        """
        cutoffs, prices = self.cutoffs, np.full(len(freedom), np.inf)
        for share in set(shares.tolist()) if len(shares) < 1000 else np.unique(shares).tolist():
            own = shares == share
            for count in (np.flatnonzero(np.bincount(freedom[own])[1:]) + 1).tolist():
                prices[own & (freedom == count)] = self._cutoff(size, share, count)
        options = cutoffs.options
        if options.anytime and isinstance(self.family, Gaussian) and not options.robust:
            about = np.array(self.family.ends), cutoffs.n or 1, cutoffs.z(1)
            prices = (np.sqrt(prices) + tail_or_skew_allowance(ends.T, *about)) ** 2
        return prices

    def further(self, freedom: Index) -> Floats:
        """Price further terms of columns that are kept anyway."""
        most = int(freedom.max(initial=0))
        return np.array([np.inf, *(self._cutoff(0, FURTHER, k + 1) for k in range(most))])[freedom]

    def _cutoff(self, size: int, share: float, freedom: int) -> float:
        if (key := (size, share, freedom)) not in self._known:
            level = min(share * self.cutoffs.level(size), 0.5) if size else share
            self._known[key] = self.discount * (
                anytime_cutoff(level, self.cutoffs.n or 1, freedom)
                if size and self.cutoffs.options.anytime
                else fixed_cutoff(level, freedom)
            )
        return self._known[key]

    def first_prices(self, tests: Mapping[Term, Test], size: int) -> dict[Term, float]:
        """Price each of some terms as its candidate's first."""
        freedom = np.array([test.freedom for test in tests.values()], np.int64)
        ends = np.array([term.ends for term in tests]).reshape(-1, 2)
        prices = self.prices(freedom, shares_of(tests), ends, max(size, 1))
        return dict(zip(tests, prices.tolist(), strict=True))

    def kept_prices(
        self, tests: Mapping[Term, Test], given: Collection[Owner]
    ) -> dict[Term, float]:
        """Price the terms of a kept set. The columns that are `given` need pass no test.

        One term of each other candidate must pass at its first price. Its others are then further
        terms. A column must gain enough as a whole, and a pair in each of its terms.
        """
        first = self.first_prices(tests, len({term.owner for term in tests} - {*given}))
        further = self.further(np.array([test.freedom for test in tests.values()], np.int64))
        gains = Counter[Owner]()
        for term, test in tests.items():
            gains[term.owner] += test.gain  # type: ignore[assignment]
        strong = {term for term, test in tests.items() if test.statistic > first[term]}
        prices = {}
        for (term, test), lower in zip(tests.items(), further.tolist(), strict=True):
            anyway = term.owner in given or any(t.owner == term.owner for t in strong - {term})
            large = self.is_large(test.gain if len(term.owner) > 1 else gains[term.owner])
            price = min(first[term], lower) if anyway else first[term]
            prices[term] = price if large or term.owner in given else np.inf
        return prices


def shares_of(terms: Collection[Term]) -> Floats:
    """Return the terms' shares of the level, doubled for the one-sided test of a variance."""
    return np.array([term.share * (1 + term.shrunk) for term in terms])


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
