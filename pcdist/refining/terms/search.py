"""`TermSearch`: single terms and pairs in turn, until each passes its tests given the others."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from pcdist.moments.sums import NONE
from pcdist.refining.cutoffs import Cutoffs
from pcdist.refining.terms.fit import TermFit
from pcdist.refining.terms.fitter import Fitter
from pcdist.refining.terms.judge import Judge
from pcdist.refining.terms.pairs import PairSearch, is_pair
from pcdist.refining.terms.refiner import TermRefiner
from pcdist.refining.terms.state import Rules
from pcdist.sources.base import limits
from pcdist.support.arrays import Index
from pcdist.terms.families.base import Baseline
from pcdist.terms.products import Gram, Products
from pcdist.terms.rows import RowProducts
from pcdist.terms.term import Candidate, Estimate, Term

SAMPLE_ROWS = 125_000  # Over four times so many rows are first searched in a sample of this size.
DISCOUNT = 0.75  # What reaches this share of its price in a sketch gets an exact test.
_FEWEST = 30  # A sketch cannot judge a term whose information may lie in so few of its rows.
_MOST_TURNS = 4


class TermSearch:
    """Selects the terms of one response. `pairs` looks for pairs too."""

    def __init__(
        self,
        products: Products,
        cutoffs: Cutoffs,
        check_time: Callable[[], None],
        pairs: PairSearch | None = None,
        without: int | None = None,
    ) -> None:
        """`without` is a covariate to leave out, because it stands in the response's place."""
        self.products, self.cutoffs, self.check_time, self.pairs = (
            products,
            cutoffs,
            check_time,
            pairs,
        )
        self.catalogue = products.catalogue
        self.covariates = [each for each in self.catalogue.fixed if each.owner != (without,)]
        # A covariate's curve has to pass a test, though a lenient one. Its other terms need not.
        fixed = [
            t
            for each in self.covariates
            for t in each.terms
            if not t.shrunk or len(each.terms) == 1
        ]
        self.fixed = products.origin().with_terms({t: products.first_variance(t) for t in fixed})
        self.singles: TermRefiner | None = None

    @property
    def reached(self) -> Index | None:
        """The columns that the search has come to, should it be stopped."""
        if self.singles is None or self.singles.kept is None:
            return next((e.reached for e in (self.sketch, self.sample) if e is not self), None)
        return self.columns_of([*self.singles.kept, *self.singles.rules.fixed])

    def columns_of(self, terms: Iterable[Term]) -> Index:
        """List the candidates that some terms read."""
        read = {j for term in terms for j in term.owner if j < self.catalogue.sums.p}
        return np.array(sorted(read), np.int64)

    @cached_property
    def sample(self) -> "TermSearch":
        """The search for single terms in a sample of many rows, or else this search."""
        products = self.products
        if not isinstance(products, RowProducts) or self.catalogue.sums.p > limits.TALL:
            return self
        if products.rows <= 4 * SAMPLE_ROWS or isinstance(products.likelihood, Baseline):
            return self
        return self._with(products.sampled(SAMPLE_ROWS / products.rows), None)

    @cached_property
    def sketch(self) -> "TermSearch":
        """This search on sketches of the Gram matrices if the rows are many, or else itself."""
        if self.sample is self or self.products.rough or self.products.family.predictors > 1:
            return self
        assert isinstance(self.products, RowProducts)
        share = SAMPLE_ROWS / self.products.rows
        search = self._with(replace(self.products, sketched=share), self.pairs)
        search.sample = self.sample
        return search

    def _with(self, products: Products, pairs: PairSearch | None) -> "TermSearch":
        search = TermSearch(products, self.cutoffs, self.check_time, pairs)
        search.covariates, search.fixed = self.covariates, self.fixed
        return search

    @cached_property
    def fitter(self) -> Fitter:
        return Fitter(self.products, self.sketch.products)

    @cached_property
    def null(self) -> TermFit:
        """The fit of the covariates alone."""
        return self.fitter.fit(self.fixed)

    @property
    def judge(self) -> Judge:
        return Judge(
            self.cutoffs,
            self.products.family,
            self.null.deviance,
            self.cutoffs.min_gain,
            discount=DISCOUNT if self.products.rough else 1.0,
        )

    def run(self, hint: Sequence[int] = (), start: Estimate | None = None) -> TermFit:
        """Return a certified fit. `hint` has the columns that PC-simple kept."""
        if self.sketch is not self:
            fit = self.sketch.run(hint, start)
            paired = self.pairs and self.pairs.refine(self.fitter, self.judge, fit, screen=False)
            return self._singles(paired or fit.estimate, (), fit.gram)
        fit = self.first_look(hint, start)
        for _ in range(_MOST_TURNS if self.pairs else 0):
            assert self.pairs is not None
            paired = self.pairs.refine(self.fitter, self.judge, fit)
            if paired.variances.keys() == fit.variances.keys():
                break
            fit = self._singles(paired, ())
            if np.array_equal(self.columns_of(fit.variances), self.columns_of(paired.variances)):
                break
        return fit

    def first_look(self, hint: Sequence[int], start: Estimate | None) -> TermFit:
        """Refine the single terms, as roughly as the number of rows suggests."""
        if self.sketch is not self:
            return self.sketch.first_look(hint, start)
        if self.singles and start is self.singles.at.fit.estimate:
            return self.singles.at.fit
        if start is None and self.sample is not self:
            start = self.sample.run(hint).estimate
        return self._singles(start or self.null.estimate, () if start else hint)

    def _singles(self, start: Estimate, hint: Sequence[int], near: Gram | None = None) -> TermFit:
        """Refine the single terms, given the pairs of `start` and what those need."""
        catalogue, products = self.catalogue, self.products
        pairs = [term for term in start.variances if is_pair(term)]
        fixed = {*self.fixed.variances, *pairs, *(need for term in pairs for need in term.keeps)}
        given = {each.owner for each in self.covariates} | {(j,) for t in pairs for j in t.owner}
        # The quick pass over wide data knows nothing of strata.
        wide = (
            catalogue.sums.p > limits.TALL
            and isinstance(products, RowProducts)
            and products.held.holder.strata is None
        )
        lines = np.setdiff1d(catalogue.usable, list(catalogue.described)) if wide else NONE
        candidates = [catalogue[j] for j in np.setdiff1d(catalogue.usable, lines).tolist()]
        if self.products.rough and self.sample is self:  # A sample says little of their levels.
            candidates = [each for each in candidates if not each.terms[0].sparse]
        elif self.sketch is not self:
            candidates = list(map(partial(_worth_testing, start), candidates))
        rules = Rules(self.judge, fixed, products.flat_variance(), (), given)
        self.singles = TermRefiner(
            self.fitter, rules, candidates, lines, self.check_time, self.covariates
        )
        fit = self.singles.refine(start, near, hint)
        if self.sketch is not self and self.sketch.singles:
            self.singles.survey.include(self.sketch.singles.survey)
        return fit


def _worth_testing(rough: Estimate, candidate: Candidate) -> Candidate:
    """Leave a candidate the terms that a sketch kept, and those of which it may have no rows."""
    thin = (t for t in candidate.terms if not t.shrunk and max(t.ends) ** 2 > SAMPLE_ROWS / _FEWEST)
    wanted = {need for term in thin for need in (term, *term.needs)} | rough.variances.keys()
    return replace(candidate, terms=tuple(term for term in candidate.terms if term in wanted))
