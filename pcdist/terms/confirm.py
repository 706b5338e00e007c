"""Tests and intervals for kept terms, from rows that had no part in selecting them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pcdist.refining.confirm import COVERAGE, Confirmed
from pcdist.terms.climb import replaced
from pcdist.terms.design import Design
from pcdist.terms.evidence import Tester
from pcdist.terms.families import Gaussian
from pcdist.terms.gram import Kept, Term
from pcdist.terms.newton import Fit
from pcdist.terms.shapes import columns_of

_UNBOUNDED = 100.0  # A standard error so large, on the log scale, shows separation.


def confirm(tester: Tester, kept: Kept, names: Sequence[str]) -> list[Confirmed]:
    """Test each term given the others. A line with one coefficient also gets its interval."""
    from scipy.special import chdtrc

    tester.fitter.held.fetch(columns_of(kept))
    fit, found = tester.fit(kept), []
    for place, term in enumerate(kept):
        test = tester.test(replaced(kept, place, None), term, fit.gram)
        one = Confirmed(names[term[0]])
        if test.freedom and test.statistic > 0:
            one = replace(one, p_value=float(chdtrc(test.freedom, test.statistic)))
            if test.freedom == 1 and term[1] == 0 and term[0] not in tester.basis.slots:
                one = _with_interval(one, tester, fit, replaced(kept, place, term), term)
        found.append(one)
    return found


def _with_interval(one: Confirmed, tester: Tester, fit: Fit, kept: Kept, last: Term) -> Confirmed:
    """Add Wald's interval, or the sandwich's where that applies and is wider."""
    from scipy.special import stdtrit

    fitter, family = tester.fitter, tester.fitter.family
    gram = fitter.gram(Design.of_terms(tester.basis, kept), fit.coefficients)
    solved, rows = gram.solved(kept), fitter.held.count
    if solved.ranks[-1] == solved.ranks[-2]:  # Separation has left it no information.
        return one
    direction, freedom = solved.whiten[-1:], rows - len(solved.used)
    error = abs(float(direction[0, -1] * gram.unit[solved.used[-1]]))
    if isinstance(family, Gaussian):
        scale, variance = family.deviation, fit.deviance / freedom
    elif error * tester.basis.unit[last[0]] * np.ptp(tester.basis.ends(last[0])) > _UNBOUNDED:
        return one
    else:
        scale, variance = 1.0, tester.dispersion(fit)
    margin = stdtrit(freedom, (1 + COVERAGE) / 2) * np.sqrt(variance)
    if tester.needs_sandwich(fit):
        _, squares, units = fitter.variation(solved, fit.coefficients, direction)
        freedom = min(freedom, units - 1)
        spread = np.sqrt(squares[0, 0] * units / freedom)
        margin = max(margin, stdtrit(freedom, (1 + COVERAGE) / 2) * spread)
    slope = fit.coefficients.get(last[0], np.zeros((1, 1)))[0, 0]
    ends = (slope + np.array([0, -1, 1]) * margin * error) * scale * tester.basis.unit[last[0]]
    return Confirmed(one.name, one.p_value, *ends.tolist())
