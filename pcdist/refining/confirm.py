"""Intervals and p-values for selected columns, from rows that had no part in selecting them."""

from dataclasses import dataclass

import numpy as np

from pcdist.moments.correlations import DETERMINED
from pcdist.passes.candidates import Candidates
from pcdist.passes.sandwich import Tests
from pcdist.refining.fit import Fit
from pcdist.refining.pool import Pool
from pcdist.search.fisher import Fisher
from pcdist.support.arrays import Floats, Index, Mask

COVERAGE = 0.95


@dataclass(frozen=True)
class Confirmed:
    """One selected column on the rows set aside. What those rows cannot estimate is None."""

    name: str
    p_value: float | None = None
    effect: float | None = None  # The coefficient, in the data's own units.
    low: float | None = None  # The ends of its 95% interval.
    high: float | None = None


@dataclass(frozen=True)
class Confirmation:
    """What the rows set aside say of a selection."""

    share: float
    n: int  # The rows set aside that are in use.
    columns: list[Confirmed]
    groups: int | None = None  # How many groups those rows form, if rows are in groups.


def confirm(held_out: Candidates, kept: Index, robust: bool) -> tuple[list[Confirmed], int | None]:
    """Regress y on the `kept` columns and the covariates. Also return the number of groups.

    The tests and intervals are Student's. With `robust`, each is the more cautious of that and of
    the one that a sandwich gives.
    """
    from scipy.special import stdtr, stdtrit

    moments, adjusted = held_out.moments, held_out.adjusted
    found = {j: Confirmed(moments.names[j]) for j in kept.tolist()}
    used, fit, estimable = _fitted(held_out, kept)
    freedom = moments.sums.n - 1 - adjusted.rank - moments.absorbed - len(used)
    if freedom < 1 or not len(used):
        return list(found.values()), None
    errors = np.sqrt(max(fit.residual_variance, DETERMINED) / (fit.unique_variance * freedom))
    estimates, groups = [(errors, freedom)], None
    if robust:
        errors, groups = _sandwich_errors(held_out, used, fit, freedom)
        if groups is not None and groups < 2:
            return list(found.values()), groups
        estimates.append((errors, freedom if groups is None else groups - 1))
    chances = np.max([2 * stdtr(df, -np.abs(fit.slopes) / se) for se, df in estimates], axis=0)
    margins = np.max([stdtrit(df, (1 + COVERAGE) / 2) * se for se, df in estimates], axis=0)
    scale = adjusted.unit * moments.sums.scale
    for at in estimable.nonzero()[0].tolist():
        j = int(used[at])
        values = (
            (fit.slopes[at] + np.array([0, -1, 1]) * margins[at]) * scale[j] / scale[adjusted.y]
        )
        found[j] = Confirmed(moments.names[j], float(chances[at]), *values.tolist())
    return list(found.values()), groups


def _fitted(held_out: Candidates, kept: Index) -> tuple[Index, Fit, Mask]:
    """Fit as many kept columns as do not determine each other, and say which are estimable.

    A column that helps to determine one that was left out would carry that one's effect too.
    """
    varying, test = kept[~held_out.adjusted.determined[kept]], Fisher(0.0, None)
    if not len(varying):
        return varying, Fit.of(np.empty((0, 0)), np.empty(0), test), np.empty(0, bool)
    pool = Pool(varying, held_out.among(varying), held_out.moments.names, test)
    used = sorted(pool.independent(varying))
    fit, others = pool.fit(used), pool.places(np.setdiff1d(varying, used))
    slopes = fit.basis.T @ fit.basis @ pool.rows(used)[:, others]
    return np.array(used, np.int64), fit, np.abs(slopes).max(axis=1, initial=0) < 1e-6


def _sandwich_errors(
    held_out: Candidates, used: Index, fit: Fit, freedom: int
) -> tuple[Floats, int | None]:
    """Return the slopes' standard errors by a sandwich, and the number of groups.

    They are HC3 errors, with a factor for the fixed effects, or with G / (G - 1) for G groups.
    """
    tests = Tests(used, np.arange(len(used)), used, wald=True)
    _, spread, groups = held_out.sandwich_sums(tests)
    if groups is None:
        factor = (freedom + held_out.moments.absorbed) / freedom
    else:
        factor = groups / max(groups - 1, 1)
    return np.maximum(spread * np.sqrt(factor) / fit.unique_variance, 1e-300), groups
