"""`TermFitting`: the driver's steps for labels, gaps, curves, dates, pairs or a family."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pcdist.errors import PcdistError, listing, not_found
from pcdist.moments.sums import NONE
from pcdist.passes.candidates import Candidates
from pcdist.passes.inflation import Inflation
from pcdist.passes.response import ResponseRows
from pcdist.refining.cutoffs import Cutoffs
from pcdist.refining.refine import Refinement
from pcdist.refining.terms.certificate import certificate
from pcdist.refining.terms.fitter import Fitter, NotConverged
from pcdist.refining.terms.pairs import PairSearch, is_pair
from pcdist.refining.terms.search import TermSearch
from pcdist.results.estimates import Estimates
from pcdist.results.selection import Selection
from pcdist.saved.model.cautions import about_terms
from pcdist.saved.model.pairs import StoredPairs
from pcdist.search.options import SearchOptions
from pcdist.selection import survival, term_advice
from pcdist.selection.choice import PAIR_GAIN, Choice
from pcdist.selection.estimating import Estimator, confounders
from pcdist.selection.fitting import Confirming, Fitting
from pcdist.sources.base import limits
from pcdist.sources.options import ReadOptions, split_names
from pcdist.support.arrays import Index
from pcdist.terms.catalogue import describe
from pcdist.terms.families import BY_NAME, Tweedie
from pcdist.terms.families.response import Response
from pcdist.terms.held import HeldRows
from pcdist.terms.predictor import Predictor
from pcdist.terms.products import Products
from pcdist.terms.residuals import Residuals
from pcdist.terms.rows import RowProducts
from pcdist.terms.term import Estimate

_BLUNT = 0.25  # Robust tests that give up this share of the variance are too blunt to be chosen.
_SMALL = 200  # Rows.
_MOST_CHECKED = 200  # Of more candidates, only the kept ones are checked for unequal variance.


def _full_start(search: TermSearch) -> Estimate | None:
    """Start a small table of counts or costs from all its columns.

    From none, the signal of each column counts as dispersion in the tests of the others.
    """
    products, catalogue = search.products, search.catalogue
    if not isinstance(products.family, Tweedie) or max(products.rows, catalogue.sums.p) > _SMALL:
        return None
    every = {t: products.first_variance(t) for j in catalogue.usable for t in catalogue[j].terms}
    start = search.fixed.with_terms(every)
    return start if 2 * sum(term.width for term in start.variances) <= products.rows else None


@dataclass(eq=False)
class TermFitting(Fitting):
    choice: Choice = field(default_factory=Choice)
    reading: Mapping[str, Any] = field(default_factory=dict)
    stored: Any = None  # The `SavedProducts` of a statistics store, which has no rows.
    _search: TermSearch | None = None

    @cached_property
    def products(self) -> Products:
        return self.stored or self.products_of(self.candidates.rows(NONE))

    def products_of(self, source: ResponseRows, described: bool = True) -> RowProducts:
        """Hold some rows. Describe their covariates, and with `described` their candidates."""
        held, name = HeldRows(source), self.screen.moments.response
        if described and source.sums.p <= limits.TALL:
            held.fetch(range(source.sums.p))
        response = Response(
            source.sums, name, self.codings.get(name, ()), held, self.reading.get("event")
        )
        family = BY_NAME[self.choice.family].of(response)
        catalogue = describe(
            held, family, self.choice.forms, self._options.reference or (), described
        )
        term_advice.refuse_small_strata(catalogue, family, source.runner.data)
        return RowProducts(held, catalogue, family)

    @cached_property
    def _options(self) -> ReadOptions:
        return ReadOptions.from_keywords(
            **{key: self.reading.get(key) for key in ("pairs_with", "reference")}
        )

    @cached_property
    def _named(self) -> list[int]:
        """The columns of --pairs-with."""
        numbers = {
            name: j for j, name in self.names().items() if j != len(self.screen.moments.names)
        }
        if self.stored:
            each = enumerate(self.stored.variables.each)
            return [j for j, own in each if own.source in self.stored.recipe.pairs_with]
        for name in (wanted := split_names(self._options.pairs_with, numbers)):
            if name not in numbers:
                raise not_found("candidate or covariate", name, list(numbers), "The data")
        return [numbers[name] for name in wanted]

    @property
    def reached(self) -> Index | None:
        return self._search and self._search.reached  # type: ignore[return-value]

    def refine(self, start: Index, survivors: Index, options: SearchOptions) -> Refinement:
        """Under --auto, turn to robust tests where the residuals show that the usual ones err."""
        if not len(self.products.catalogue.usable):
            raise PcdistError(
                "No candidate varies among the rows that are used. Check the columns."
            )
        self.options, self.why_robust = options, ""
        with self._converging():
            search, fit = self._searching(options), None
            # A first look at the single terms can spare a search for pairs with the usual tests.
            early = search.pairs and search.products.family.quadratic and self._may_turn_robust
            for stage in (search.first_look, search.run)[not early :]:
                fit = stage(start.tolist(), fit.estimate if fit else _full_start(search))
                self.doubt, self.residuals = self._checked(search.sketch, fit)
                if self.doubt and self.residuals and self._may_turn_robust:
                    robust = self._searching(replace(options, robust=True), copy(search.pairs))
                    own = robust.run(start=fit.estimate)
                    blunt = own.deviance - fit.deviance >= _BLUNT * search.null.deviance
                    if stage != search.run and any(map(is_pair, own.variances)):
                        # Until it is fitted, a pair looks like unequal variance.
                        self.doubt, fit = self._checked(search.sketch, own)[0], own
                    if self.doubt and not blunt:
                        self.options, self.why_robust = robust.cutoffs.options, self.doubt
                        search, fit, self.doubt = robust, own, ""
                        break
                    self._search = search
            assert fit is not None
            refinement, self.fit = certificate(search, fit)
        if self.stored:
            effects = self.stored.with_true_null(refinement.effects, search.null.deviance)
            refinement = replace(refinement, effects=effects)
        return refinement

    @property
    def _may_turn_robust(self) -> bool:
        return bool(self.choice.flags) and "robust" not in self.choice.given

    def _searching(self, options: SearchOptions, pairs: PairSearch | None = None) -> TermSearch:
        products = self.products
        cutoffs = Cutoffs(options, products.catalogue.sums.p, products.catalogue.sums.n)
        if not pairs and self.choice.forms.pairs and self.reading.get("pairs") is not False:
            least = cutoffs.min_gain or PAIR_GAIN * bool(self.choice.flags and not self._named)
            pairs = (
                StoredPairs(self.stored, least, self.check_time)
                if self.stored
                else PairSearch(products.catalogue, self._named, least, self.check_time)
            )
        self._search = TermSearch(products, cutoffs, self.check_time, pairs)
        if self.stored:  # Its tests keep their whole price, but cannot be refitted.
            self._search.fitter = Fitter(replace(self.stored, rough=True))
        return self._search

    def _checked(self, search: TermSearch, fit: Any) -> tuple[str, Residuals | None]:
        """Sample the residuals, and give a reason if the usual tests of least squares may err."""
        products, catalogue, residuals = self.products, self.products.catalogue, None
        if isinstance(products, RowProducts):
            others = catalogue.usable.tolist() * (catalogue.sums.p <= _MOST_CHECKED)
            read = {j for term in fit.variances for j in term.owner}
            columns = sorted({*read, *others, *(each.owner[0] for each in catalogue.fixed)})
            residuals = Residuals.of(products, fit.estimate, columns)
        return term_advice.doubt(search, fit, residuals, self.names()), residuals

    @contextmanager
    def _converging(self) -> Iterator[None]:
        try:
            yield
        except NotConverged as error:
            names, response = self.names(), self.screen.moments.response
            columns = listing(
                [*dict.fromkeys(names[j] for term in error.args[0] for j in term.owner)]
            )
            raise PcdistError(
                f"The {self.choice.family} fit of {response} on {columns or 'an intercept'} did "
                "not converge, so there is no answer. Look for extreme values in those columns, or "
                "leave some out with --ignore."
            ) from None

    def complete(self, result: Selection, thorough: bool) -> Selection:
        if result.refinement is None or self._search is None or self._search.singles is None:
            return result
        products, catalogue, names, fit = (
            self.products,
            self.products.catalogue,
            self.names(),
            self.fit,
        )
        kept, covariates = result.indices, [each.owner[0] for each in catalogue.fixed]
        if thorough:
            with self._converging():
                lined = [
                    own.owner[0]
                    for own in catalogue.fixed
                    if own.terms and own.terms[0].line and not result.variants
                ]
                extra = confounders(
                    catalogue.sums,
                    lined,
                    lambda: products,
                    not catalogue.described,
                    self.check_time,
                )
                estimates = self._estimator(products).estimates(
                    fit, kept, extra, result.refinement.separated
                )
        else:
            own = {j: names[j] for j in (*kept, *covariates)}
            estimates = Estimates(
                Predictor.of(catalogue, fit.family, fit.estimate.coefficients, own, {})
            )
        if thorough and (sample := self.residuals) and (predictor := estimates.predictor):
            if self.why_robust or result.refinement.separated:
                sample = self.residuals = self._checked(self._search, fit)[1] or sample
            columns = [sample.values[j] for j in (*kept, *covariates)]
            estimates = replace(
                estimates,
                predictor=predictor.seen(columns, sample.working, fit.family),
                concordance=survival.concordance(sample) if fit.family.name == "cox" else None,
            )
        idle = np.setdiff1d(np.arange(result.p), catalogue.usable).tolist()
        own_z, why = self._search.singles.first_z, self.why_robust
        return replace(
            result,
            options=self.options,
            family=fit.family.name,
            estimates=estimates,
            with_y=result.with_y
            if own_z is None or fit.family.quadratic
            else np.tanh(own_z[: result.p] / result.test.weight(0)),
            covariates=tuple(names[j] for j in covariates),
            constants=[names[j] for j in idle],
            flags=result.flags + " --robust" * bool(why),
            reason=f"{result.reason}. {why[:1].upper()}{why[1:]}" if why else result.reason,
        )

    def confirm(self, result: Selection, held_out: Candidates) -> Confirming:
        """Fit the kept terms again. A covariate's levels are those that the rows set aside have."""
        ours, theirs = (
            self.products.catalogue,
            self.stored.of_rows_aside()
            if self.stored
            else self.products_of(held_out.rows(NONE), described=False),
        )
        fresh = {
            new.owner: new
            for old, new in zip(ours.fixed, theirs.catalogue.fixed, strict=True)
            if not old.terms or ours.column(old.owner[0]).is_factor
        }
        paired = {need for term in self.fit.variances for need in term.keeps}
        terms = {t: theirs.first_variance(t) for each in fresh.values() for t in each.terms[:1]}
        terms |= {
            t: v
            for t, v in self.fit.variances.items()
            if t.owner and (t.owner not in fresh or t in paired)
        }
        terms = {t: v if t.shrunk else theirs.flat_variance() for t, v in terms.items()}
        estimator = self._estimator(replace(theirs, catalogue=ours))
        with self._converging():
            kept = dict(zip(result.indices, result.selected, strict=True))
            return estimator.confirm(estimator.fit(terms), kept, result.described)

    def _estimator(self, products: Products) -> Estimator:
        """Where the usual tests are in doubt, so are their intervals, and robust ones are given."""
        options = replace(self.options, robust=self.options.robust or bool(self.doubt))
        return Estimator(products, self.names(), self.codings, options, self._named)

    def advice(
        self, result: Selection, inflation: Inflation | None
    ) -> tuple[Inflation | None, list[str]]:
        """Check the rows again on the residuals of the fit, and word what the fit shows."""
        if result.refinement is None or self._search is None:
            return None, []
        notes = [
            *term_advice.about_fit(result),
            *term_advice.about_rows(result, self._search, self.fit, self.residuals, self.names()),
        ]
        inflation = term_advice.of_residuals(
            inflation, result, self.products, self.screen.moments, notes
        )
        if self.stored:
            notes += about_terms(self.stored, self.fit, bool(self.reading.get("approximate")))
        return inflation, notes + [term_advice.about_doubt(self.doubt, self.has_rows)] * bool(
            self.doubt
        )
