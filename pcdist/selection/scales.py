"""Hints, from a fit by least squares, that a response which is never negative needs a log scale."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from pcdist.errors import percent
from pcdist.execution.executor import OutOfTime
from pcdist.refining.terms.fit import TermFit
from pcdist.refining.terms.fitter import Fitter, NotConverged
from pcdist.refining.terms.search import TermSearch
from pcdist.results.selection import Selection
from pcdist.selection.hints import HINT
from pcdist.support.arrays import Floats
from pcdist.support.notices import Notice
from pcdist.terms.families import Gaussian
from pcdist.terms.held import RowBlock
from pcdist.terms.residuals import Residuals
from pcdist.terms.term import Estimate

_NEGATIVE = 0.01  # The share of negative fitted values that is worth a hint.
_OF_PAIRS = 0.01  # Pairs that gain less need no other scale.


class _Logarithm(Gaussian):
    """Least squares for log(y / centre)."""

    def outcome(self, rows: RowBlock) -> Floats:
        return np.log(rows.lines([self.column]) / self.centre)


def _of_logs(search: TermSearch, fit: TermFit) -> float:
    """Return the share of the variance of log y that the pairs of a fit explain."""
    products: Any = search.sample.products
    fitter = Fitter(replace(products, family=_Logarithm(products.family.column, fit.family.centre)))
    whole = fitter.fit(Estimate(fit.variances, search.fixed.coefficients), frozen=fit.variances)
    lost = whole.loss([term for term in fit.variances if len(term.owner) > 1]).gain
    return lost / fitter.fit(search.fixed).deviance


def about_scale(
    result: Selection, search: TermSearch, fit: TermFit, sample: Residuals
) -> Iterator[str]:
    """Say if pairs only make up for the scale, or else if many fitted values are negative."""
    family, name, sums = fit.family, result.response, search.catalogue.sums
    if not isinstance(family, Gaussian) or (least := sums.low[sums.p]) < 0:
        return
    before = sum(pair["gain"] for pair in result.pairs)
    with suppress(OutOfTime, NotConverged):  # A hint is not worth the loss of the answer.
        if least > 0 and before > _OF_PAIRS and (after := _of_logs(search, fit)) < before / 4:
            yield Notice(
                f"The pairs explain {percent(before)} of {name}, but only {percent(after)} of its "
                "logarithm. The columns seem to multiply it, so --family gamma, or the logarithm "
                "as the response, needs fewer pairs or none.",
                HINT,
            )
            return
    y, fitted = family.centre + family.scale * np.array([sample.outcome[0], sample.eta[:, 0]])
    # Whole numbers from 0 or 1 up get the hint for counts instead.
    if (negative := float(np.mean(fitted < 0))) > _NEGATIVE and (
        least > 1 or np.abs(y - y.round()).max() > 1e-6
    ):
        yield Notice(
            f"{name} is never negative, but {percent(negative)} of its fitted values are. For a "
            f"cost or another amount, give --family {'gamma' if least else 'tweedie'}.",
            HINT,
        )
