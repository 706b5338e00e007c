"""Order 0. It needs no cross-products, and so decides which ones to read."""

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from pcdist.errors import PcdistError, counted, listing
from pcdist.moments.correlations import Adjusted
from pcdist.moments.moments import Moments
from pcdist.passes.supply import Supply
from pcdist.search.fisher import Fisher, cutoff_at
from pcdist.search.options import SearchOptions
from pcdist.selection import diagnose
from pcdist.support.arrays import Index


class Screen:
    """Order 0 of one response. It shares what it can with `like`, a screen of the same sums."""

    def __init__(self, moments: Moments, like: "Screen | None" = None) -> None:
        self.moments = moments
        if like is not None and like.moments.sums is moments.sums:
            shared = like.adjusted
            self.oddities: Callable[[], diagnose.Oddities] = like.oddities
            self.confounders: dict[int, list[int]] = like.confounders  # Once they are known.
        else:
            _check_rows(moments, 0)
            shared = Adjusted(moments.sums, moments.sharers)
            self.oddities = cache(partial(diagnose.Oddities, moments, shared))
            self.confounders = {}
        self.adjusted: Adjusted = shared.of(moments.place)
        _check_rows(moments, self.adjusted.rank)
        name = moments.response
        if self.adjusted.constant[self.adjusted.y]:
            within = " in each level of --within" * bool(moments.absorbed)
            raise PcdistError(
                f"The response '{name}' is constant{within}, so nothing can be associated with "
                "it. Check its values, or name another with --response."
            )
        if self.adjusted.determined[self.adjusted.y]:
            raise PcdistError(
                f"The response '{name}' is an exact function of the covariates "
                f"({listing(moments.covariates)}). Take what determines it out of --adjust."
            )
        used = 3 + self.adjusted.rank + moments.absorbed
        self.freedom = None if moments.n is None else moments.n - used
        self._survivors: dict[Fisher, Index] = {}

    def test(self, level: float, options: SearchOptions) -> Fisher:
        return Fisher(options.tolerance if self.freedom is None else cutoff_at(level), self.freedom)

    def survivors(self, options: SearchOptions) -> Index:
        """Return the columns that pass order 0."""
        test, with_y = self.test(options.alpha, options), self.adjusted.with_y
        if test not in self._survivors:
            # The logarithms of all columns' statistics would cost more than a small search.
            (near,) = (np.abs(with_y) >= 0.99 * math.tanh(test.cutoff / test.weight(0))).nonzero()
            self._survivors[test] = near[test.given(0, with_y[near]) > test.cutoff]
        return self._survivors[test]


def track_for_all(supply: Supply, wanted: Index, options: SearchOptions, n: int) -> None:
    """Make one second pass serve several selections, if it fits. Refining needs every column."""
    p = len(supply.names)
    if options.refine and n <= p and 8 * n * p <= 2**28 and supply.can_track(p):
        supply.track(np.arange(p))
    elif supply.can_track(len(wanted)):
        supply.track(wanted)


def _check_rows(moments: Moments, covariates: int) -> None:
    sums = moments.sums
    if sums.incomplete > sums.n:
        raise PcdistError(
            f"{sums.incomplete:,} of {counted(sums.incomplete + sums.n, 'row')} have missing "
            f"values, most of them in {diagnose.worst_columns(moments)}. Give --auto, which "
            "keeps and tests them, or --missing mean, or leave those columns out with "
            "--ignore."
        )
    if not moments.population and sums.n < 4 + covariates + moments.absorbed:
        more = ", and one for each covariate" * bool(covariates)
        more += f", and one for each of {moments.absorbed:,} further levels" * bool(
            moments.absorbed
        )
        raise PcdistError(
            f"A test needs at least four rows{more}; the data has {sums.n}"
            + (f" after dropping {sums.dropped:,} with missing values." if sums.dropped else ".")
        )
