"""The exact tests of a term, by fits to the held rows.

A term passes if its score test and its likelihood ratio both do, and where it applies the sandwich
too. Alone, the first is too liberal for rare columns with rare events, and the second for many
levels with few events in each.
"""

from dataclasses import replace

import numpy as np

from pcdist.terms.design import Coefficients, Design
from pcdist.terms.gram import Gram, Kept, Term
from pcdist.terms.newton import STRIDE, Fit, Fitter
from pcdist.terms.prices import Evidence, Judge

OVERDISPERSED = 1.2  # From this dispersion on, counts get the sandwich too.


class Tester:
    """Fits sets of terms and tests one term given others. It remembers what it has found."""

    def __init__(self, fitter: Fitter, judge: Judge, complete: bool = False) -> None:
        """Unless tests are to be `complete`, each ends at the first statistic that fails."""
        self.fitter, self.complete, self.basis = fitter, complete, fitter.basis
        # With weights a likelihood is no probability, and only the sandwich keeps its level.
        weighted = fitter.held.found.rows.weighted and not judge.gaussian
        self.robust = judge.cutoffs.options.robust or weighted
        self.units: int | None = None  # How many rows or groups the sandwich rests on.
        self.tests: dict[tuple[frozenset[Term], Term], Evidence] = {}
        self._fits: dict[frozenset[Term], Fit] = {}
        self._dispersions: dict[frozenset[Term], float] = {}
        self.judge = judge.at(null_deviance=max(self.fit(()).deviance, 1e-300))

    def fit(self, kept: Kept, near: Gram | None = None, beside: Kept = ()) -> Fit:
        """Fit a set from where a Gram matrix expects it. The fit's own also covers `beside`."""
        if (found := self._fits.pop(key := frozenset(kept), None)) is None:
            starts: list[Coefficients] = []
            if near is not None:
                solved, at = near.solved(kept), near.coefficients * near.unit
                step = self.fitter.bounded(solved.step()[0], near.design, STRIDE)
                for stacked in (at + step.ravel(), at):
                    inside = (stacked * solved.inside).reshape(-1, near.predictors)
                    starts.append(near.design.scatter(inside))
            found = self.fitter.fit(kept, Design.of_terms(self.basis, kept + beside), starts)
        self._fits[key] = found
        room = self.fitter.held.executor.budget.for_rows // found.gram.matrix.nbytes
        for old in list(self._fits)[: -max(min(room, 4 + 2 * len(kept)), 3)]:
            del self._fits[old]
        return found

    def dispersion(self, fit: Fit) -> float:
        if (key := frozenset(fit.kept)) not in self._dispersions:
            self._dispersions[key] = self.fitter.dispersion(fit)
        return self._dispersions[key]

    def needs_sandwich(self, fit: Fit) -> bool:
        return self.robust or self.dispersion(fit) > OVERDISPERSED

    def test(self, others: Kept, term: Term, near: Gram) -> Evidence:
        if (key := (frozenset(others), term)) not in self.tests:
            self.tests[key] = self._test(others, term, near)
        return self.tests[key]

    def _test(self, others: Kept, term: Term, near: Gram) -> Evidence:
        both, without = (*others, term), self.fit(others, near, (term,))
        design, gram = Design.of_terms(self.basis, both), without.gram
        if not design.is_like(gram.design):
            gram = self.fitter.gram(design, without.coefficients)
        judge, base = self.judge.at(dispersion=self.dispersion(without)), gram.solved(others)
        at, form = [gram.place(term[0])], (0, term[1])
        gains, freedom = base.beside(term[0]).gains()
        gains, freedom = gains[at], freedom[at]
        prices = judge.prices(freedom, Design(self.basis, np.array(term[:1])), [0], len(both))
        about = freedom[form], without.deviance, len(base.used)
        score = float(judge.statistic(gains[form], *about))
        found = Evidence(0.0, int(freedom[form]), score, float(prices[form]))
        if not found.freedom or not (found.passes or self.complete):
            return found
        if self.needs_sandwich(without):
            solved = gram.solved(both, base)
            scale = without.deviance / judge.rows if judge.gaussian else judge.dispersion
            sandwich, self.units = self.fitter.sandwich(solved, without.coefficients, scale)
            found = replace(found, statistic=min(score, sandwich), sandwich=sandwich)
            if not (found.passes or self.complete):
                return found
        gain = max(without.deviance - self.fit(both, near).deviance, 0.0)
        if gain < judge.cutoffs.min_gain * judge.null_deviance:
            found = replace(found, price=np.inf)
        ratio = float(judge.statistic(np.array(gain), *about))
        return replace(found, gain=gain, statistic=min(found.statistic, ratio))
