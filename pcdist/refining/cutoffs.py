"""Where the cutoff of refining lies: at a level, a false discovery rate, or any number of looks.

Cutoffs are on the chi-square scale, so that they serve a candidate with any degrees of freedom.
For a single column, the chi-square is the square of z.
"""

import math
from dataclasses import dataclass

import numpy as np

from pcdist.errors import PcdistError
from pcdist.search.fisher import cutoff_at
from pcdist.search.kernels.partial import CLIP
from pcdist.search.options import SearchOptions
from pcdist.support.arrays import Floats

# The anytime cutoff mixes over effects whose deviation is that of an estimate from so many rows.
# It is lowest near 20 times as many rows, and rises very slowly after that.
PRIOR_ROWS = 200
# Columns that are tested given a chosen set pass a little more often than their level says.
_MARGIN = 0.9


def fixed_cutoff(level: float, freedom: int = 1) -> float:
    """Return the chi-square that an unrelated candidate exceeds with chance `level` at one look.

    >>> round(fixed_cutoff(0.05), 2), round(fixed_cutoff(0.05, 3), 2)
    (3.84, 7.81)
    """
    if freedom == 1:
        return cutoff_at(level) ** 2
    from scipy.special import chdtri

    return float(chdtri(freedom, level))


def anytime_cutoff(level: float, n: float, freedom: int = 1) -> float:
    """Return the chi-square at n rows that is ever exceeded, at any n, with chance `level`.

    It is where the likelihood ratio, averaged over a normal prior on the effect, reaches 1 / level.
    That average is a martingale, so Ville's inequality bounds the chance that it ever does.

    >>> round(anytime_cutoff(0.05 / 20, 5000) ** 0.5, 2)
    3.98
    """
    ratio = n / PRIOR_ROWS
    return (1 + 1 / ratio) * (freedom * math.log1p(ratio) - 2 * math.log(level))


def tail_allowance(of_column: Floats, of_response: float, n: float) -> Floats:
    """Return what heavy tails add to the anytime cutoff of each column, on the scale of z.

    The arguments are the distances of the most extreme values from their means, in deviations.
    If those two values met in one row by chance, they would add their product over n to r.
    The allowance is the z of that, less what the extremes of normal variables would give.

    >>> tail_allowance(np.array([3.0, 20.0]), 4.0, 2500).round(2).tolist()
    [0.0, 1.29]
    """
    by_one_row, normal = np.minimum(of_column * of_response / n, CLIP), 2 * math.log(n) / n
    return math.sqrt(n) * np.maximum(np.arctanh(by_one_row) - math.atanh(normal), 0)


def skew_allowance(of_column: Floats, of_response: float, n: float, cutoff: float) -> Floats:
    """Return what rare events add to each column's anytime `cutoff`, on the scale of z.

    The first two arguments are skewnesses. The rows in which two rare events meet are a Poisson
    count, whose tail is far longer than the normal's. With s the skewness of z, this solves
    Bennett's bound, (1 + s z) log(1 + s z) - s z = (s * cutoff)² / 2, for z.

    >>> skew_allowance(np.array([0.0, 10.0]), 10.0, 2500, 4.0).round(2).tolist()
    [0.0, 4.04]
    """
    skew = np.maximum(of_column * of_response / math.sqrt(n), 1e-4)
    wanted = (skew * cutoff) ** 2 / 2
    jump = skew * cutoff + wanted * 2 / 3  # Bernstein's bound, from which Newton's steps descend.
    for _ in range(8):
        jump = (jump + wanted) / np.log1p(jump) - 1
    # The bound is on r times sqrt(n). Where it asks for an r above 1, the column cannot pass.
    needed = math.sqrt(n) * np.arctanh(np.minimum(jump / skew / math.sqrt(n), CLIP))
    return np.where(skew > 1e-4, needed - cutoff, 0)


def tail_or_skew_allowance(
    of_columns: Floats, of_response: Floats, n: int, cutoff: float
) -> Floats:
    """Return the larger of the two allowances, from how far each variable's ends lie from its mean.

    Those distances are in deviations, and the two of a variable lie along the first axis.
    """
    (near, far), (near_y, far_y) = np.sort(of_columns, axis=0), np.sort(of_response)
    # A mean so near to one end of the range takes at least this skewness. Moments that were made
    # from a covariance have no real range, and get no allowance.
    skew, skew_y = (np.maximum(1 / np.where(d > 0, d, np.inf) - d, 0) for d in (near, near_y))
    return np.maximum(
        tail_allowance(far, float(far_y), n), skew_allowance(skew, float(skew_y), n, cutoff)
    )


def fdr_level(rate: float, kept: int, p: int) -> float:
    """Return the level at which `kept` discoveries among p have this false discovery rate.

    This is the level of Benjamini and Hochberg, less a margin for the search among sets.

    >>> round(fdr_level(0.1, 50, 1000), 4)
    0.0045
    """
    return _MARGIN * rate * min(max(kept, 1), p) / p


@dataclass(frozen=True)
class Cutoffs:
    """What the options ask of each kept candidate, among p candidates and with n rows.

    A set of k candidates is certified if each exceeds `chi_square(k)` given the others and gains
    at least `min_gain`, and no further one would do so at `chi_square(k + 1)`.
    """

    options: SearchOptions
    p: int
    n: int | None  # None for a population, in which every test is certain.

    def __post_init__(self) -> None:
        for flag in ("fdr", "anytime"):
            if self.n is None and getattr(self.options, flag):
                raise PcdistError(
                    f"A population covariance has no sampling error for --{flag} to control. "
                    "Pass the number of rows as n= to Moments.from_covariance."
                )

    @property
    def min_gain(self) -> float:
        return float(self.options.min_gain or 0)

    def level(self, kept: int) -> float:
        """Return the level of each test in a set of `kept` candidates, the tested one included."""
        if self.options.fdr is None or self.n is None:
            return self.options.level(self.p)
        level = fdr_level(float(self.options.fdr), kept, self.p)
        if self.options.anytime:
            return level
        # With few rows, z has longer tails than the normal, and each false column that enters
        # changes the residual enough to give the others a new chance. The 4 is from simulation.
        return max(level * math.exp(-(fixed_cutoff(level) ** 2) / (4 * self.n)), 1e-300)

    def chi_square(self, kept: int, freedom: int = 1) -> float:
        """Return the cutoff in a set of `kept` candidates, for one with this many degrees."""
        if self.n is None:
            return self.options.tolerance**2
        if self.options.anytime:
            return anytime_cutoff(self.level(kept), self.n, freedom)
        return fixed_cutoff(self.level(kept), freedom)

    def z(self, kept: int) -> float:
        """Return the cutoff of a single column's z in a set of `kept` candidates."""
        return math.sqrt(self.chi_square(kept))
