"""The full tests, which need the rows: refits, the sandwich, and those of sparse factors."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pcdist.refining.climb import robust_z
from pcdist.refining.terms.fit import Loss, TermFit
from pcdist.refining.terms.fitter import Fitter
from pcdist.refining.terms.judge import Judge, Test
from pcdist.refining.terms.state import judged
from pcdist.refining.terms.variances import best_variance, factor_variance, likeness_z
from pcdist.support.arrays import Floats
from pcdist.terms.products import Gram
from pcdist.terms.rows import RowProducts
from pcdist.terms.sandwich import Probe, Variation, variation
from pcdist.terms.term import INTERCEPT, Term
from pcdist.terms.triangles import inverted

NEAR = 10.0, 2.0  # A flat or a shrunk term is refitted below so many times its price,
FAR = 200.0  # or below this statistic where its price is not at hand.
_CLEAR = 40.0  # With such a statistic, a curve gets a second robust test, together with its line.
_LOOSE = 100.0  # Other columns must pass with the variances of curves multiplied by this, too.
_FEWEST_ROWS = 200  # With fewer, a sandwich is too blunt to be added unasked.


class Trial(NamedTuple):
    """Some terms of a fit, to be tested given its others."""

    fit: TermFit
    terms: tuple[Term, ...]
    refit_below: float  # They get a likelihood ratio by refits if their statistic is below this.
    decides: bool = True  # Whether it decides on a term, and does not just describe a kept one.


@dataclass(eq=False)
class Examiner:
    """Tests terms in fits that are at most one move from a converged one."""

    fitter: Fitter
    judge: Judge
    groups: int | None = None  # How many sums the last sandwich rested on, if rows are grouped.
    trusting: bool = False  # While this is set, a high dispersion alone calls for no sandwich.

    def is_robust(self, fit: TermFit) -> bool:
        """Say whether terms must pass a sandwich too, as they must in a weighted likelihood."""
        products, family = self.fitter.products, fit.family
        if not isinstance(products, RowProducts):
            return False
        weighted = products.held.source.rows.weighted and not family.quadratic
        doubtful = fit.dispersion > family.trusted_dispersion and products.rows >= _FEWEST_ROWS
        return self.judge.cutoffs.options.robust or weighted or (doubtful and not self.trusting)

    def tests(self, current: TermFit, trials: Sequence[Trial]) -> list[Test]:
        losses = [fit.loss([t for t in terms if not t.sparse]) for fit, terms, *_ in trials]
        tests = [self._by_likelihood(current, *each) for each in zip(trials, losses, strict=True)]
        dense = [k for k, trial in enumerate(trials) if not any(t.sparse for t in trial.terms)]
        for k in dense:
            tests[k] = self._beside_loose_curves(trials[k], losses[k], tests[k])
            tests[k] = self._beside_own_curve(trials[k], tests[k])
        if dense and self.is_robust(current):
            noises = self._noises(current, [(trials[k].fit, losses[k]) for k in dense])
            for k, noise in zip(dense, noises.tolist(), strict=True):
                sandwich = self._sandwich(losses[k], tests[k], max(noise, 1e-300))
                if sandwich < min(tests[k].statistic, FAR):
                    second = self._jointly(current, trials[k], losses[k], tests[k].statistic)
                    sandwich = max(sandwich, second)
                tests[k] = tests[k]._replace(
                    statistic=min(tests[k].statistic, sandwich), sandwich=sandwich
                )
        return tests

    def _by_likelihood(self, current: TermFit, trial: Trial, loss: Loss) -> Test:
        (fit, terms, below, decides), fitter = trial, self.fitter
        test = judged(self.judge, fit, dense := [term for term in terms if not term.sparse], loss)
        sparse = [term for term in terms if term.sparse]
        for term in sparse:
            own = self.of_factor(fit, term, np.inf)[0]
            gain, _, *others = np.add(test[:5], own[:5]).tolist()
            test = Test(gain, test.freedom + 1, *others)
        exact = fit.family.quadratic and not sparse and fit.gram.is_profiled
        # A sparse factor can take over from the dense terms, so their gains do not add up.
        if exact or fitter.products.rough or (test.statistic >= below and not (dense and sparse)):
            return test
        null = fit.without(terms).estimate
        if terms == tuple(sparse[:1]) and decides:
            return self.of_factor(fitter.fit(null, sparse), terms[0], 0)[0]._replace(
                effective=test.effective
            )
        full = fit.deviance if fit is current else fitter.deviance(fit.estimate, fit.gram)
        gain = max(fitter.deviance(null, fit.gram) - full, 0.0)
        if sparse:
            return test._replace(gain=gain)
        return judged(self.judge, fit, dense, loss._replace(gain=gain))

    def _beside_loose_curves(self, trial: Trial, loss: Loss, test: Test) -> Test:
        """Lower a statistic by the share that it loses when other columns' curves hardly shrink.

        Shrinking leaves a little of a curve in the residuals, and a proxy of that curve fits it.
        """
        fit, terms = trial.fit, trial.terms
        curves = [t for t in loose_curves(fit) if t.owner != terms[0].owner]
        if not curves or len(terms[0].owner) > 1 or not loss.gain > 0:
            return test
        loose = {
            **fit.variances,
            **{t: min(_LOOSE * fit.variances[t], fit.largest_variance) for t in curves},
        }
        other = TermFit.of(fit.gram, fit.family, loose).loss(terms)
        lost = (loss.gain - other.gain) / fit.dispersion - loss.cost + other.cost
        lost *= min(test.gain / loss.gain, 1)
        return test._replace(statistic=test.statistic - max(lost, 0))

    def _beside_own_curve(self, trial: Trial, test: Test) -> Test:
        """Fail the levels of a number's whole values, unless they add to its line and curve."""
        if not trial.decides or [term.part for term in trial.terms] != ["levels"]:
            return test
        fit, (term,), products = trial.fit, trial.terms, self.fitter.products
        shapes = (t for t in products.catalogue[term.owner[0]].terms if t.part in ("line", "curve"))
        absent = [t for t in shapes if t in fit.gram.design and t not in fit.variances]
        if not absent:
            return test
        wider = fit.extended({t: products.first_variance(t) for t in absent})
        wider = wider.tuned(frozen=fit.variances.keys() - {term})
        further = judged(self.judge, wider, [term], wider.loss([term])).statistic
        passes = further > self.judge.further(np.ones(1, np.int64))[0]
        return test if passes else test._replace(statistic=min(further, test.statistic))

    def of_factor(self, fit: TermFit, term: Term, above: float) -> tuple[Test, float]:
        """Test a sparse factor, and return its best variance too.

        One that is not in the fit, and whose ratio is `above` that, must also pass the robust test.
        """
        best, effective = factor_variance(fit.gram, term, fit.dispersion)
        variance, gain, cost = (float(each[0]) for each in best)
        statistic = ratio = gain / fit.dispersion - cost
        if ratio > above:
            statistic = min(ratio, self._likeness(fit, term, variance))
        return Test(gain, 1, ratio, statistic, effective), min(variance, fit.largest_variance)

    def _likeness(self, fit: TermFit, term: Term, variance: float) -> float:
        """Test a factor robustly. A sandwich allows for the likeness of rows in one group."""
        products, gram = self.fitter.products, fit.gram
        assert isinstance(products, RowProducts)
        likeness = max(likeness_z(gram, term, fit.dispersion), 0) ** 2
        if products.held.holder.groups is None:
            return likeness
        sums = gram.levels[term]
        effects = sums.unturned(
            sums.turned(gram.slope.scores[term]) / (sums.weights + 1 / variance)
        )
        probe = Probe({INTERCEPT: 0 * effects[:1, :, None], term: effects[..., None]})
        varies = variation(products, fit.estimate, probe)
        noise = max(float(varies.sandwich[0] / varies.expected[0]), fit.dispersion)
        best = factor_variance(gram, term, noise)[0]
        return min(likeness, float((best.gain / noise - best.cost)[0]))

    def _noises(self, current: TermFit, cases: Sequence[tuple[TermFit, Loss]]) -> np.ndarray:
        """Return the dispersion that the sandwich finds along the fitted function of some terms.

        It rests on the residuals of the fit without them. For one coordinate, gain / dispersion is
        then the statistic of Shah and Peters. For several, it is at most Hotelling's.
        """
        functions = [_fitted_part(*case) for case in cases]
        varies = self._variation(current, cases, np.array(functions).T, joint=False)
        return varies.sandwich / np.maximum(varies.expected, 1e-300)

    def _jointly(self, current: TermFit, trial: Trial, loss: Loss, statistic: float) -> float:
        """Give levels, and clear curves, a second test in which noisy directions count for less."""
        if loss.flat > 1 and not len(loss.sizes):
            return self._hotelling(current, trial.fit, loss)
        curves = [term for term in trial.terms if term.part == "curve" and statistic > _CLEAR]
        return self._with_line(current, trial.fit, curves[0]) if curves else -np.inf

    def _with_line(self, current: TermFit, fit: TermFit, curve: Term) -> float:
        """Test a curve and its line together, as a few wild rows can hide each from a sandwich.

        Their unit scores are N(0, S) for the sandwich S if the column has no effect. The line moves
        its own score freely, and the curve adds v diag(sizes) to S. The result is the likelihood
        ratio of both, less the line's price as a further term.
        """
        loss, both = fit.loss([curve]), fit.loss([*curve.needs, curve])
        sizes, bends = loss.sizes[loss.sizes > 0], loss.shrunk[:, loss.sizes > 0]
        if not len(sizes):
            return -np.inf
        rest = both.directions - loss.directions @ (loss.directions.T @ both.directions)
        lines = np.linalg.svd(rest, full_matrices=False)[0][:, : both.flat]
        directions = np.hstack([bends * (1 + sizes) / np.sqrt(sizes), lines])
        varies = self._variation(current, [(fit, both)], fit.along(directions), joint=True)
        noises, axes = _floored(varies.among, np.maximum(varies.expected, 1e-300), fit.dispersion)
        whiten, k = inverted(np.linalg.cholesky((axes * noises) @ axes.T)), len(sizes)
        scores = whiten @ (fit.fitted @ directions)
        turn, roots, _ = np.linalg.svd(whiten[:k, :k] * np.sqrt(sizes))
        best = best_variance((roots * (scores[:k] @ turn))[None] ** 2, roots[None] ** 2, np.array)
        price = self.judge.further(np.array([both.flat]))[0] if both.flat else 0
        return float((best.gain - best.cost)[0] + scores[k:] @ scores[k:] - price)

    def _hotelling(self, current: TermFit, fit: TermFit, loss: Loss) -> float:
        """Test several flat coordinates by T² = u'S⁻¹u, for their scores u and their sandwich S.

        No direction's variance counts as less than half of the model's. For G rows or groups, the
        result is the chi-square -(G - freedom / 2 - 1) log(1 - T² / G).
        """
        varies = self._variation(current, [(fit, loss)], fit.along(loss.directions), joint=True)
        expected = np.maximum(varies.expected, 1)  # A sparse factor absorbs the excess.
        noises, axes = _floored(varies.among, expected, fit.dispersion)
        squared = float(np.square(fit.fitted @ loss.directions @ axes) @ (1 / noises))
        units = varies.groups or fit.left
        return float(-(units - loss.flat / 2 - 1) * np.log1p(-min(squared / units, 0.999)))

    def _variation(
        self,
        current: TermFit,
        cases: Sequence[tuple[TermFit, Loss]],
        functions: Floats,
        joint: bool,
    ) -> Variation:
        """Sum the scores of functions, each with the residuals that its case leaves without it."""
        products, fits = self.fitter.products, (current, *(fit for fit, _ in cases))
        assert isinstance(products, RowProducts)
        shifts = [
            current.coefficients - f.coefficients + _fitted_part(f, loss) for f, loss in cases
        ]
        terms = dict.fromkeys(term for fit in fits for term in fit.places)
        probe = Probe(
            by_term(current.gram, functions, terms),
            by_term(current.gram, np.broadcast_to(np.array(shifts).T, functions.shape), terms),
            joint=joint,
        )
        varies = variation(products, current.estimate, probe)
        self.groups = varies.groups
        return varies

    def _sandwich(self, loss: Loss, test: Test, noise: float) -> float:
        """Test as if the dispersion were `noise`. Under separation only a refit shows the gain."""
        gain = loss.gain if 2 * loss.gain > test.gain else test.gain
        if len(loss.sizes):
            best = best_variance(loss.squares[None], loss.sizes[None], lambda gains: gains / noise)
            flat = gain - (loss.squares / (1 + loss.sizes)).sum()
            return float(((flat + best.gain) / noise - best.cost)[0])
        products = self.fitter.products
        assert isinstance(products, RowProducts)
        absorbed = products.likelihood.absorbed / products.held.source.sums.n
        groups = self.groups if loss.flat == 1 else None
        return float(
            robust_z(np.sqrt([gain / noise]), groups, absorbed * (not self.groups))[0] ** 2
        )


def _floored(sandwich: Floats, expected: Floats, dispersion: float) -> tuple[Floats, Floats]:
    """Return a scaled sandwich's variances, none under half the dispersion, and their axes."""
    scale = 1 / np.sqrt(expected)
    noises, axes = np.linalg.eigh(sandwich * np.outer(scale, scale))
    return np.maximum(noises, dispersion / 2), axes


def _fitted_part(fit: TermFit, loss: Loss) -> Floats:
    return fit.along(loss.directions @ (fit.fitted @ loss.directions))


def loose_curves(fit: TermFit) -> list[Term]:
    return [term for term in fit.variances if term.part == "curve"]


def by_term(gram: Gram, columns: np.ndarray, terms: Iterable[Term]) -> dict[Term, np.ndarray]:
    """Split columns in a Gram matrix's coordinates into the coefficients that a `Probe` takes."""
    split = gram.design.scatter(columns, terms).items()
    return {term: own.reshape(term.width, gram.design.predictors, -1) for term, own in split}
