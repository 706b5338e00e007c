"""Warnings about a selection of terms: on its residuals, on separation, and on leaks."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pcdist.errors import listing
from pcdist.moments.moments import Moments
from pcdist.passes.inflation import Inflation
from pcdist.results.terms import TermSelection
from pcdist.selection.advice import about_leak
from pcdist.support.arrays import Floats
from pcdist.support.notices import Notice, grave
from pcdist.terms.basis import FEWEST_ROWS, Basis
from pcdist.terms.evidence import OVERDISPERSED
from pcdist.terms.families import Family, Gaussian
from pcdist.terms.held import Sample
from pcdist.terms.weighted import Point

_HEAVY = 7.0  # Tails are heavy if a residual lies so many standard deviations out.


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
    causes = [cause for cause in found.causes if cause.of_rows or result.family == "gaussian"]
    return replace(found, causes=[replace(c, fix=c.fix_for_terms or c.fix) for c in causes])


def kept_by_tails(
    result: TermSelection, basis: Basis, family: Family, observed: tuple[Point, Sample] | None
) -> list[str]:
    """Name the kept terms that one extreme row could have lifted over their price.

    Such a row adds most where it meets a column's own extreme, or its smallest level. Without an
    `observed` sample of rows, the response's range stands for that of the residuals.
    """
    if not isinstance(family, Gaussian) or result.options.robust or result.options.anytime:
        return []
    rows = seen = result.n or 1
    farthest = max(family.ends)
    if observed is not None:
        fit, (values, response, weights) = observed
        residuals = fit.working(fit.design.code(values), response, np.sqrt(weights)).residuals
        farthest, seen = np.abs(residuals).max() / max(residuals.std(), 1e-300), len(residuals)
    if farthest < _HEAVY:
        return []
    lifts = farthest * basis.extremes(rows).max(axis=0) / math.sqrt(seen)
    terms = zip(result.certified.kept, result.certified.evidence, strict=True)
    return [
        result.names[j]
        for (j, form), test in terms
        if math.sqrt(test.statistic) < math.sqrt(test.price) + lifts[j, : 1 + bool(form)].max()
    ]


def about_tails(names: list[str], has_rows: bool) -> Notice:
    fix = "Run again with --robust" if has_rows else "Run `select --auto` on the rows themselves"
    return grave(
        f"The response has heavy tails, so a few rows may be what keeps {listing(names)}. {fix}, "
        "or use the response's logarithm.",
        "tails",
    )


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
    if result.rare:
        yield f"Set aside, as no two of its labels have {FEWEST_ROWS} rows: {listing(result.rare)}."
    if result.certified.unconfirmed and not result.options.robust:
        names = listing([result.names[j] for j in result.certified.unconfirmed], 5)
        yield (
            f"The evidence for {names} rests on too few rows for the sandwich test, which such "
            "counts or weights need. The usual tests would keep more."
        )
    if result.dispersion > OVERDISPERSED:
        yield (
            f"The counts vary {result.dispersion:,.1f} times as much as Poisson's. The tests allow "
            "for that."
        )
