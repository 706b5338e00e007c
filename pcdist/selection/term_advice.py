"""Warnings about a selection of terms: on its residuals, on separation, and on leaks."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pcdist.errors import listing
from pcdist.moments.moments import Moments
from pcdist.passes.inflation import Cause, Inflation
from pcdist.results.terms import TermSelection
from pcdist.selection.advice import about_leak
from pcdist.support.arrays import Floats
from pcdist.support.notices import Notice
from pcdist.terms.basis import FEWEST_ROWS
from pcdist.terms.evidence import OVERDISPERSED
from pcdist.terms.weighted import Point

_HEAVY = 5.0  # A warning is due once a single row could add so much to a statistic.


def of_residuals(
    found: Inflation | None, result: TermSelection, fit: Point, moments: Moments
) -> Inflation | None:
    """Check again whether the rows are well behaved, now on the residuals of the fit."""
    if found is None or result.family == "cox":
        return None
    look, fixed = found.look, len(result.covariates)
    values = np.hstack([look.columns(result.kept), look.side[:, 1 : 1 + fixed]])
    response = fit.family.prepared(look.side[:, [0, -1] if look.runner.data.companion else [0]])
    residuals = fit.working(fit.design.code(values), response, np.ones(len(values))).residuals[:, 0]
    if (found := found.of_residuals(residuals, moments)) is None:
        return None
    if result.family == "gaussian":
        return replace(found, causes=[*found.causes, *_of_tails(result, residuals)])
    return replace(found, causes=[cause for cause in found.causes if cause.of_rows])


def _of_tails(result: TermSelection, residuals: Floats) -> Iterator[Cause]:
    """Name the weak terms that one extreme residual in a small level or a tail could have kept."""
    squares = residuals[np.isfinite(residuals)] ** 2
    lift = squares.max() / max(squares.mean(), 1e-300) / FEWEST_ROWS
    pairs = zip(result.selected, result.certified.evidence, strict=True)
    weak = [name for name, test in pairs if test.freedom > 1 and test.statistic < test.price + lift]
    if weak and lift > _HEAVY:
        fault = f"The residuals have heavy tails, so a few rows may be what keeps {listing(weak)}."
        yield Cause(fault, "Run again with --robust, or with the response's logarithm.", cured=True)


def about_fit(result: TermSelection, with_y: Floats) -> Iterator[str]:
    """Yield what the fit itself shows. `with_y` has each column's correlation with the response."""
    shares = with_y**2 * (result.family != "cox")
    shares[result.kept] = np.maximum(shares[result.kept], list(result.gains.values()))
    yield from about_leak(result, shares)
    kinds = {shape.name: shape.kind for shape in result.predictor.shapes}
    if separated := [name for name in result.separated if kinds[name] != "curve"]:
        yield Notice(
            f"Some values of {listing(separated)} decide {result.response} without exception, so "
            "their best effects are infinite. The tests allow for that. A light penalty holds the "
            "effects that are shown: trust their direction, and not their size.",
            "separated",
            grave=any(kinds[name] == "line" for name in separated),
        )
    if result.dispersion > OVERDISPERSED:
        yield (
            f"The counts vary {result.dispersion:,.1f} times as much as Poisson's. The tests allow "
            "for that."
        )
