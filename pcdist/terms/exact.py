"""Refining in which the Gram matrix only proposes a step, and fits to the rows decide it.

That serves every family but the Gaussian, and the sandwich tests.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from pcdist.refining.cutoffs import Cutoffs
from pcdist.support.arrays import Floats, Index
from pcdist.terms.climb import Outlook, climb, exceeds, replaced
from pcdist.terms.design import Coefficients, Design
from pcdist.terms.evidence import Tester
from pcdist.terms.families import Cox
from pcdist.terms.gram import Beside, Kept, Term
from pcdist.terms.held import Held
from pcdist.terms.newton import Fit, Fitter
from pcdist.terms.prices import Evidence, as_z
from pcdist.terms.refine import POOL, Certified, Survey, TermRefiner
from pcdist.terms.scan import Scanner
from pcdist.terms.shapes import columns_of

_SMALL = 2**30  # Rows times squared coordinates. So little work is done on all candidates at once.
_NEAR = 6.0  # A column whose merit is so little below 0 stays in a pool.
_MOST_EXCHANGES = 3  # Tried in one place.
_STRONG = 6.0  # A column with such a score z is named if only the sandwich leaves it out.
_RUNAWAY, _VAGUE = 4.0, 1e3  # An effect and its variance so large may be on their way to infinity.
_PRIOR = 5.0  # The prior deviation of a separated column's effect over its range, on the log scale.


class ExactRefiner(TermRefiner):
    margin = 1.0

    def __init__(self, scanner: Scanner, cutoffs: Cutoffs, check_time: Callable[[], None]) -> None:
        super().__init__(scanner, cutoffs, check_time)
        self.held = Held(scanner.found, scanner.family)
        self.fitter = Fitter(self.held, self.basis, scanner.family)
        self.tester = Tester(self.fitter, self.judge)
        # Only a refit tells a term's gain, so the screens do not ask for one.
        self.judge = self.tester.judge.at(floor=0)
        self.slack = 0.5 * isinstance(scanner.family, Cox)
        self._taken: set[tuple[frozenset[Term], frozenset[Term]]] = set()  # Single steps.
        self._failed: set[int] = set()  # Columns that only a single, checked step may add again.

    def takes_whole(self) -> bool:
        size = int(self.widths.sum())
        return size <= POOL and self.products.rows * size**2 <= _SMALL

    def begin(self, pool: Index, start: Index) -> Outlook:
        return self.climb(pool, ())

    def besides(self, outlook: Outlook) -> Iterator[Beside]:
        kept = outlook.fit.kept
        coefficients = self.tester.fit(kept).coefficients
        point = self.fitter.point(Design.of_terms(self.basis, kept), coefficients)[0]
        return self.products.survey(outlook.fit, coefficients, point.family)

    def climb(self, pool: Index, kept: Kept) -> Outlook:
        self.held.fetch(pool)
        self._taken.clear()
        design, seen = Design(self.basis, np.append(pool, self.basis.covariates)), {frozenset(kept)}
        gram = None
        while True:
            self.check_time()
            fit = self.tester.fit(kept, gram)
            gram = self.fitter.gram(design, fit.coefficients, exact=False)
            outlook = Outlook(
                gram.solved(kept), self.judge.at(dispersion=self.tester.dispersion(fit))
            )
            judge = outlook.judge.at(floor=self.tester.judge.floor)
            bold = climb(outlook.fit, judge, self.barred | self._failed, self.check_time)
            following = self._step(outlook, bold, fit, seen)
            if following is None:
                return outlook
            seen.add(frozenset(kept := following))
            if following is bold.fit.kept and not self.takes_whole():
                design = self._promising(bold)

    def _promising(self, outlook: Outlook) -> Design:
        """Narrow a pool to the kept columns and those near to a step. A survey tries the others."""
        found = self.survey(outlook, [outlook.beside])
        near = np.flatnonzero(found.promise > -_NEAR)
        return Design(
            self.basis, np.unique(np.r_[near, columns_of(outlook.fit.kept), self.basis.covariates])
        )

    def _step(
        self, outlook: Outlook, bold: Outlook, fit: Fit, seen: set[frozenset[Term]]
    ) -> Kept | None:
        """Go to where a `bold` climb on the Gram matrix ended if that pays, and else one step."""
        if frozenset(proposed := bold.fit.kept) not in seen:
            theirs = self._cost(bold, self.tester.fit(proposed, bold.fit.gram))
            if exceeds(self._cost(outlook, fit), theirs):
                self._taken.clear()  # If this fails its tests, single steps must lead back.
                return proposed
        if (following := self._drop(outlook)) is not None:
            return following
        for following in self._single_steps(outlook):
            if (step := (frozenset(fit.kept), frozenset(following))) not in self._taken:
                self._taken.add(step)
                return following
            self.barred |= {j for j, _ in following} - {j for j, _ in fit.kept}
        return None

    def _cost(self, outlook: Outlook, fit: Fit) -> float:
        judge, pairs = outlook.judge, zip(outlook.owns, outlook.fit.kept, strict=True)
        prices = sum(min(own.prices[0, form], 1e9) for own, (_, form) in pairs)
        return float(prices + self._misfit(fit.deviance, judge.dispersion))

    def _misfit(self, deviance: float, dispersion: float) -> float:
        if self.judge.gaussian:
            return self.judge.rows * float(np.log(max(deviance, 1e-12 * self.judge.null_deviance)))
        return deviance / dispersion

    def evidence(self, outlook: Outlook, place: int) -> Evidence:
        kept = outlook.fit.kept
        return self.tester.test(
            replaced(kept, place, None), kept[place], self.tester.fit(kept, outlook.fit.gram).gram
        )

    def _drop(self, outlook: Outlook) -> Kept | None:
        """Simplify a term that fails. Else drop those that fail anew, or else the weakest."""
        kept = outlook.fit.kept
        tests = [self.evidence(outlook, place) for place in range(len(kept))]
        if not (failing := [place for place, test in enumerate(tests) if not test.passes]):
            return None
        weakest = min(failing, key=lambda place: tests[place].statistic - tests[place].price)
        for place in failing:  # A simpler form has fewer degrees of freedom, and may still pass.
            (column, form), others = kept[place], replaced(kept, place, None)
            for simpler in [(column, lower) for lower in reversed(range(form))]:
                if self.tester.test(others, simpler, outlook.fit.gram).passes:
                    return *others, simpler
        leaving = [place for place in failing if kept[place][0] not in self._failed] or [weakest]
        self._failed |= {kept[place][0] for place in leaving}
        return tuple(term for place, term in enumerate(kept) if place not in leaving)

    def _single_steps(self, outlook: Outlook) -> Iterator[Kept]:
        """Yield the adds, changes of form and exchanges that pass their exact tests."""
        kept, gram, beside = outlook.fit.kept, outlook.fit.gram, outlook.beside
        outside, columns = outlook.outside(beside, self.barred), gram.design.columns
        for term in _terms(
            np.where(outside, self.screened(outlook.added(beside)), -np.inf), columns
        ):
            if self.tester.test(kept, term, gram).passes:
                yield (*kept, term)
        for place, term in enumerate(kept):
            others, merits = replaced(kept, place, None), outlook.in_place(place, beside).merits
            allowed = (outside | (columns == term[0])[:, None]) & (merits > -self.margin)
            lead = np.where(allowed, merits - max(outlook.merits[place], 0) + self.margin, -np.inf)
            rivals = [each for each in _terms(lead, columns) if each != term][:_MOST_EXCHANGES]
            if outlook.merits[place] <= 0:  # Under separation the Gram matrix proposes nothing.
                rivals = [(term[0], simpler) for simpler in range(term[1])] + rivals
            for rival in rivals:
                theirs, ours = self.tester.test(others, rival, gram), self.evidence(outlook, place)
                if theirs.passes:
                    deviance = self.tester.fit(kept, gram).deviance
                    misfits = (deviance, max(deviance + ours.gain - theirs.gain, 0))
                    now, then = (self._misfit(each, outlook.judge.dispersion) for each in misfits)
                    if now + ours.price > then + theirs.price + 1e-5:
                        yield (*others, rival)

    def deviance(self, outlook: Outlook) -> float:
        return self.tester.fit(outlook.fit.kept, outlook.fit.gram).deviance

    def final_fit(self, outlook: Outlook) -> tuple[Coefficients, tuple[int, ...]]:
        kept, basis = outlook.fit.kept, self.basis
        fit, design = self.tester.fit(kept, outlook.fit.gram), Design.of_terms(basis, kept)
        reach = design.reach
        largest = np.abs(design.gather(fit.coefficients) * reach[:, None])[1:].max(initial=0)
        separated: tuple[int, ...] = ()
        solved = fit.gram.solved(kept)
        variances = (solved.whiten**2).sum(axis=0) * fit.gram.unit[solved.used] ** 2
        vague = variances * fit.gram.design.reach[solved.used // fit.gram.predictors] ** 2 > _VAGUE
        aliased = solved.inside.sum() - len(solved.used) > isinstance(self.fitter.family, Cox)
        if not self.judge.gaussian and largest > _RUNAWAY and (vague.any() or aliased):
            drift = np.abs(design.gather(self.fitter.fit(kept, design, []).drift)) * reach[:, None]
            separated = tuple(j for j in design.scatter(drift * (drift > 0.2)) if j >= 0)
        if not separated and not design.knots:
            return fit.coefficients, ()
        gram = self.fitter.gram(design, self.fitter.origin if separated else fit.coefficients)
        prior = np.repeat(np.isin(design.columns, separated), design.forms[:, -1])
        prior = np.append(0, prior) * (reach / _PRIOR) ** 2
        penalty = self.ridge(gram) + np.repeat(prior, gram.predictors)
        starts = [] if separated else [fit.coefficients]
        return self.fitter.fit(kept, design, starts, penalty).coefficients, separated

    def _tested_rivals(self, outlook: Outlook, place: int) -> tuple[Index, Floats]:
        """Weigh the pool's stand-ins for a term by refits, where the Gram matrix cannot.

        Rows that a term decides have no weight, so there it seems no better than any column.
        """
        others, gram = replaced(outlook.fit.kept, place, None), outlook.fit.gram
        gram = self.fitter.gram(
            gram.design, self.tester.fit(others, gram).coefficients, exact=False
        )
        without, outside = (
            Outlook(gram.solved(others), outlook.judge),
            outlook.outside(outlook.beside),
        )
        merits = np.where(outside, without.added(without.beside).merits, -np.inf)
        merits[merits < merits.max(axis=1, keepdims=True)] = -np.inf
        terms = _terms(merits, gram.design.columns)[:_MOST_EXCHANGES]
        tests = [self.evidence(outlook, place), *(self.tester.test(others, t, gram) for t in terms)]
        own, *theirs = (test.statistic - test.price for test in tests)
        behind = np.minimum(np.array(theirs) - own, 0)
        return columns_of(tuple(terms)), outlook.merits[place] + behind

    def certified(self, outlook: Outlook, found: Survey) -> Certified:
        rivals = [
            own if merit > 0 else self._tested_rivals(outlook, place)
            for place, (own, merit) in enumerate(zip(found.rivals, outlook.merits, strict=True))
        ]
        result = super().certified(outlook, replace(found, rivals=rivals))
        kept, blunted = frozenset(outlook.fit.kept), set[int]()
        for (others, (column, _)), test in self.tester.tests.items():
            if others == kept and test.freedom:  # Its exact test may be below its score test.
                z = as_z(np.array([test.statistic]), np.array([test.freedom]))[0]
                result.z[column] = min(result.z[column], z)
                if test.sandwich is not None and test.sandwich <= test.price:
                    blunted.add(column)
        strong = sorted(
            (j for j in blunted if found.z[j] > _STRONG), key=lambda j: -found.z[j].round(6)
        )
        groups = self.tester.units if self.held.found.runner.data.groups else None
        return replace(
            result, dispersion=outlook.judge.dispersion, groups=groups, unconfirmed=tuple(strong)
        )


def _terms(merits: Floats, columns: Index) -> list[Term]:
    """List the forms whose merit is positive, the highest first."""
    at, forms = np.nonzero(merits > 0)
    order = np.argsort(-merits[at, forms].round(6), kind="stable")
    return list(zip(columns[at[order]].tolist(), forms[order].tolist(), strict=True))
