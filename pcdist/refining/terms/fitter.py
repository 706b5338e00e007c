"""`Fitter`: maximum likelihood, by passes over the rows.

A Gram matrix takes a long pass, and a gradient a short one. So the steps are those of the
limited-memory BFGS method, which starts from the inverse of an earlier Gram matrix. A fresh Gram
matrix then checks the end, and takes the last step.
"""

from collections import deque
from collections.abc import Collection, Sequence
from functools import cached_property

import numpy as np

from pcdist.refining.terms.fit import TermFit
from pcdist.refining.terms.variances import factor_variance
from pcdist.support.arrays import Floats
from pcdist.terms.design import Design
from pcdist.terms.products import Gram, Products, Slope
from pcdist.terms.rows import RowProducts
from pcdist.terms.term import Coefficients, Estimate, Term
from pcdist.terms.triangles import inverted

MANY_ROWS = 100_000  # With more, work that changes no decision is spared.
_MOST_GRAMS, _MOST_ROUNDS = 60, 4
_MOST_STEPS = 12  # On one Gram matrix, and again so many for each sparse factor.
# A step moves no coefficient's effect further than this on the log scale, or than twice the last.
# For a rare column, a whole step can lead so far that the weights of its rows vanish.
_STRIDE = 8.0
_GROWTH = 10.0  # A sparse factor's variance grows by no more in one round.
_ROUGH = 3e-5  # A rough fit stops when a step would save less than this share of the deviance.


class NotConverged(Exception):
    """A fit used up its steps. The argument is its terms."""


class Fitter:
    def __init__(self, products: Products, quicker: Products | None = None) -> None:
        """The Gram matrices of `quicker` products serve to find the way down."""
        self.products, self.family, self.quicker = products, products.family, quicker or products
        self._last: Gram | None = None  # The Gram matrix that it made for its last fit.

    def fit(
        self,
        start: Estimate,
        pool: Sequence[Term] = (),
        near: Gram | None = None,
        frozen: Collection[Term] = (),
    ) -> TermFit:
        """Fit the terms of `start` with their best variances. Its Gram matrix covers a `pool` too.

        `near` is the Gram matrix of a similar fit, if there is one.
        """
        products, terms = self.products, [*start.variances, *pool]
        if products.is_exact(terms):
            return TermFit.of(
                self._gram(terms, products.origin(), ()), self.family, start.variances
            ).tuned(frozen)
        if near is None and self._is_lasting(terms, frozen):
            near = self._gram(pool, start, frozen)
        for rounds in range(_MOST_ROUNDS):
            slope, near = self._settle(start, near, frozen)
            near = self._gram(pool, slope.at, frozen)
            fit = TermFit.of(near, self.family, slope.at.variances).tuned(frozen)
            start, drift = self._with_factors(fit, frozen)
            at = Estimate(fit.variances, slope.at.coefficients)
            saving = near.slope.deviance + at.total_penalty() - fit.deviance
            slack = 1 + rounds + 20 * (products.rows > MANY_ROWS)
            enough = 0.05 * slack * fit.dispersion + 50 * _ROUGH * products.rough * fit.deviance
            if saving < enough and drift < 0.03 * slack:
                break
        return fit

    def _is_lasting(self, terms: Sequence[Term], frozen: Collection[Term]) -> bool:
        """Say whether one Gram matrix can serve several fits of some terms.

        It can by least squares, or in a rough search, while the sparse factors' variances stay.
        """
        steady = self.family.quadratic or (self.products.rough and bool(frozen))
        return steady and all(term in frozen for term in terms if term.sparse)

    def _gram(self, pool: Sequence[Term], at: Estimate, frozen: Collection[Term]) -> Gram:
        """Return a Gram matrix around a fit, with the products of the last one if those serve."""
        last, terms = self._last, [*at.variances, *pool]
        if last and self._is_lasting(terms, frozen) and all(term in last.design for term in terms):
            theirs = {t: last.slope.at.variances.get(t) for t in last.design.factors}
            if self.products.is_exact([*terms, *theirs]):
                return last
            same = theirs == {t: at.variances[t] for t in terms if t.sparse}
            if same and isinstance(self.products, RowProducts):
                return last.moved(self.products.slope(last.design, at))
        last = self._last = None  # This frees its memory for the pass.
        self._last = self.products.gram(pool, at)
        return self._last

    def deviance(self, start: Estimate, near: Gram) -> float:
        """Return the least penalised deviance of some terms, with their variances as they are."""
        slope = self._settle(start, near, start.variances)[0]
        return slope.deviance + slope.at.total_penalty()

    def _settle(
        self, start: Estimate, near: Gram | None, frozen: Collection[Term]
    ) -> tuple[Slope, Gram]:
        """Descend and estimate the variances in turn. Renew the Gram matrix when it fails."""
        sparse = {term for term in start.variances if term.sparse}
        if near is not None and not (
            sparse == {term for term in near.slope.at.variances if term.sparse}
            and all(term in near.design for term in start.variances)
        ):
            near = None
        rounds, fresh = 0, self.family.quadratic
        for tries in range(_MOST_GRAMS):
            near = near or (self.products if tries else self.quicker).gram((), start)
            fit = TermFit.of(near, self.family, start.variances)
            slope, converged = _Descent(self.products, fit).run(start.coefficients)
            if not converged:
                start, near = slope.at, None
                continue
            if all(term in frozen or not term.shrunk for term in start.variances):
                return slope, near
            if not 0.8 < near.slope.deviance / max(slope.deviance, 1e-9) < 1.25 and not fresh:
                start, near, fresh = slope.at, None, True  # Its weights are of no use here.
                continue
            fit = TermFit.of(near.moved(slope), self.family, start.variances)
            start, drift = self._with_factors(tuned := fit.tuned(frozen), frozen)
            moved = abs(tuned.deviance - fit.deviance) > fit.dispersion or drift > 0.02
            moved &= drift > 0.3 or not self.products.rough
            if (rounds := rounds + 1) >= _MOST_ROUNDS or not moved:
                return slope, near
        raise NotConverged(list(start.variances))

    def _with_factors(self, fit: TermFit, frozen: Collection[Term]) -> tuple[Estimate, float]:
        """Give a fit's sparse factors their best variances, and say by how much those changed."""
        variances, drift = dict(fit.variances), 0.0
        for term in (term for term in fit.variances if term.sparse and term not in frozen):
            best, freedom = factor_variance(fit.gram, term, fit.dispersion)
            variances[term] = min(best.variance[0], _GROWTH * variances[term], fit.largest_variance)
            drift = max(drift, abs(np.log(variances[term] / fit.variances[term])) * min(freedom, 1))
        return Estimate(variances, fit.estimate.coefficients), drift


class _Descent:
    """Minimises the penalised deviance over one vector: the dense coefficients, then the sparse."""

    def __init__(self, products: Products, near: TermFit) -> None:
        assert isinstance(products, RowProducts)
        self.products, self.near = products, near
        self.design, count = Design(near.variances, near.family.predictors), near.family.predictors
        self.terms = [*self.design.terms, *self.design.factors]
        self.edges = count * np.cumsum([0, *(term.width for term in self.terms)])
        self.dense = near.gram.design.coordinates(self.design.terms)
        prior = Estimate(near.variances, {})
        self.penalty = np.concatenate([prior.penalty(term) for term in self.terms]).repeat(count)
        self.reach = np.concatenate([term.reach for term in self.terms]).repeat(count)

    def run(self, start: Coefficients) -> tuple[Slope, bool]:
        """Return the last point, and whether it is the optimum."""
        origin, near = self.products.at_origin, self.near
        x, safe = self._packed(start), self._packed(origin.at.coefficients)
        value, score, slope = self._evaluated(x)
        for share in (0.5, 0.2, 0):  # A start that is worse than no terms at all is of no use.
            if not value <= origin.deviance * 1.001:
                value, score, slope = self._evaluated(x := safe + share * (x - safe))
        levels = sum(term.width for term in self.design.factors)
        small = (
            0.03 + 1e-5 * levels * self.products.rough
            if self.products.rows > MANY_ROWS
            else 1e-3
            if self.design.factors
            else 1e-9
        )
        small = small * min(near.dispersion, 1) + (_ROUGH if self.products.rough else 1e-14) * value
        history: deque[tuple[Floats, Floats]] = deque(maxlen=int(np.clip(2**22 // len(x), 3, 20)))
        stride = np.inf if near.family.quadratic else _STRIDE
        for _ in range(_MOST_STEPS * (1 + len(self.design.factors))):
            step = self._direction(score, history)
            if score @ step < small:
                return slope, True
            length = np.abs(step * self.reach).max()
            step, stride = (
                step * min(stride / max(length, 1e-300), 1),
                stride * (1 + (length > stride)),
            )
            for _ in range(20):
                if (trial := self._evaluated(x + step))[0] < value:
                    break
                step = step / 3
            else:  # Rounding, or a limit on the linear predictor, leaves no way down.
                return slope, True
            if step @ (score - trial[1]) > 0:
                history.append((step, score - trial[1]))
            x, (value, score, slope) = x + step, trial
        return slope, False

    def _packed(self, coefficients: Coefficients) -> Floats:
        sizes = zip(self.terms, np.diff(self.edges).tolist(), strict=True)
        return np.concatenate([coefficients.get(t, np.zeros(size)).ravel() for t, size in sizes])

    def _split(self, x: Floats) -> dict[Term, Floats]:
        parts = zip(self.terms, np.split(x, self.edges[1:-1]), strict=True)
        return {term: own.reshape(term.width, -1) for term, own in parts}

    def _evaluated(self, x: Floats) -> tuple[float, Floats, Slope]:
        slope = self.products.slope(self.design, Estimate(self.near.variances, self._split(x)))
        pull = self.penalty * x
        return slope.deviance + float(pull @ x), self._packed(slope.scores) - pull, slope

    def _direction(self, score: Floats, history: Sequence[tuple[Floats, Floats]]) -> Floats:
        """Apply the inverse Hessian of BFGS, by its recursion in two loops."""
        if not history:
            return self._solved(score)
        *earlier, (step, change) = history
        share = (step @ score) / (step @ change)
        rest = self._direction(score - share * change, earlier)
        return rest + step * (share - (change @ rest) / (step @ change))

    def _solved(self, score: Floats) -> Floats:
        """Solve with the earlier Gram matrix.

        Each sparse factor is eliminated as if it were the only one, and the changes that this makes
        to the dense step are added up.
        """
        near, split, levels = self.near, self._split(score), []
        dense = np.zeros(len(near.gram.matrix))
        dense[self.dense] = score[: len(self.dense)]

        def solved(whiten: Floats, scores: Floats) -> Floats:
            step = np.zeros(len(scores))
            step[near.used] = (whiten @ scores[near.used]) @ whiten
            return step

        total = (1 - len(self.design.factors)) * solved(self._whitens[-1], dense)
        for term, whiten in zip(self.design.factors, self._whitens, strict=False):
            sums, variance = near.gram.levels[term], near.variances[term]
            alone = sums.turned(split[term]) / (sums.weights + 1 / variance)
            total += (step := solved(whiten, dense - alone[: len(sums.cross)] @ sums.cross))
            levels.append(sums.unturned(sums.best_step(split[term], variance, step)).ravel())
        return np.concatenate([total[self.dense], *levels])

    @cached_property
    def _whitens(self) -> list[Floats]:
        """Factorise the dense products given each sparse factor alone, and last given none."""
        near, gram = self.near, self.near.gram
        if len(self.design.factors) < 2:
            return [near.whiten]
        penalty = np.zeros(len(gram.matrix))
        penalty[self.dense] = self.penalty[: len(self.dense)]
        whole = gram.whole[np.ix_(near.used, near.used)]
        whole += np.diag((penalty + 1e-6 * gram.squares)[near.used])
        taken = (gram.levels[t].taken(near.variances[t], near.used) for t in self.design.factors)
        return [inverted(np.linalg.cholesky(whole - own)) for own in (*taken, 0 * whole)]
