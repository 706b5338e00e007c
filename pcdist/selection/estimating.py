"""From a fit to its `Estimates`: on the rows that selected it, and on rows that were set aside."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pcdist.moments.correlations import Adjusted
from pcdist.moments.sums import NONE, Sums
from pcdist.refining.confirm import Confirmed
from pcdist.refining.cutoffs import Cutoffs
from pcdist.refining.terms.effects import Contrast, Effect, Inference, bands, contrasts, subgroups
from pcdist.refining.terms.fit import TermFit
from pcdist.refining.terms.fitter import Fitter
from pcdist.refining.terms.judge import Judge
from pcdist.refining.terms.search import TermSearch
from pcdist.refining.terms.trials import Examiner, Trial
from pcdist.results.estimates import HELD_OUT, PRESPECIFIED, SELECTED, Estimates
from pcdist.results.result import finite
from pcdist.search.options import SearchOptions
from pcdist.terms.families.base import as_ratios
from pcdist.terms.predictor import Predictor
from pcdist.terms.products import Products
from pcdist.terms.term import Term

_MOST_TREATMENTS = 5  # So many covariates, the first that are named, get intervals of their own.


def confounders(
    sums: Sums,
    covariates: Iterable[int],
    products: Callable[[], Products],
    lines: bool,
    check_time: Callable[[], None],
) -> dict[int, list[Term]]:
    """Select, for each of the first covariates, the terms that predict it.

    A column that goes strongly with a treatment and weakly with the response is missed by the
    selection, and yet biases the treatment's effect (Belloni, Chernozhukov and Hansen, 2014). If
    all candidates are `lines`, the moments may show that none predicts it, and spare the
    `products`.
    """
    # Weights that suit the response need not suit a covariate, whose tests are then robust.
    options, terms = SearchOptions(robust=sums.weight is not None), dict[int, list[Term]]()
    cutoffs = Cutoffs(options, sums.p, sums.n)
    for j in list(covariates)[:_MOST_TREATMENTS]:
        others = [k for k in range(1, sums.cross.shape[1]) if k != j - sums.p]
        adjusted = Adjusted(sums.tracking(NONE).beside(np.array([j - sums.p, *others])))
        related = np.abs(adjusted.with_y).max() * np.sqrt(sums.n) > 0.9 * cutoffs.z(1)
        terms[j] = []
        if not adjusted.determined[adjusted.y] and (related or not lines):
            search = TermSearch(products().for_column(j), cutoffs, check_time, without=j)
            # With strata, the other covariates may leave nothing of it.
            fitted = search.run().variances if search.null.deviance > 1e-9 * sums.n else ()
            terms[j] = [term for term in fitted if len(search.columns_of([term]))]
    return terms


@dataclass(frozen=True, eq=False)
class Estimator:
    """Describes fits of some products. `names` are those of their columns, by number."""

    products: Products
    names: Mapping[int, str]
    codings: Mapping[str, Sequence[str]]
    options: SearchOptions
    named: Collection[int] = ()  # The columns whose effects are given in subgroups too.

    def fit(self, terms: Mapping[Term, float]) -> TermFit:
        return Fitter(self.products).fit(self.products.origin().with_terms(terms))

    def of_lines(self, columns: Sequence[int]) -> TermFit:
        """Fit the covariates, and then the lines of some candidates."""
        catalogue = self.products.catalogue
        candidates = [*catalogue.fixed, *(catalogue[j] for j in columns)]
        return self.fit({term: np.inf for each in candidates for term in each.terms})

    def estimates(
        self,
        fit: TermFit,
        kept: Sequence[int],
        extra: Mapping[int, Sequence[Term]],
        separated: Collection[int] = (),
    ) -> Estimates:
        """Describe a fit. The covariates in `extra` are also adjusted for those further terms."""
        products, catalogue = self.products, self.products.catalogue
        covariates = [each.owner[0] for each in catalogue.fixed]
        effects = self._effects(fit, [*covariates, *kept], separated)
        more = {t: products.first_variance(t) for own in extra.values() for t in own}
        if new := {term: v for term, v in more.items() if term not in fit.variances}:
            wider = self._effects(
                Fitter(products).fit(fit.estimate.with_terms(new)), list(extra), separated
            )
            effects = [*wider, *(each for each in effects if each.contrast.column not in extra)]
        names = {j: self.names[j] for j in (*kept, *covariates)}
        predictor = Predictor.of(
            catalogue, fit.family, fit.estimate.coefficients, names, bands(effects)
        )
        beside = sorted({j for term in more for j in term.owner} - {*kept})
        prespecified = {"basis": PRESPECIFIED, "also_adjusted_for": [self.names[j] for j in beside]}
        rows = [
            self._row(each, SELECTED)
            | (prespecified if each.contrast.column in extra and not each.contrast.subgroup else {})
            for each in effects
            if each.contrast.at is None
        ]
        tangled = (each.contrast for each in effects if each.effect is None)
        entangled = dict.fromkeys(
            self._label(own)[0] for own in tangled if own.column in kept or own.level is None
        )
        return Estimates(predictor, rows, tuple(entangled), fit.family.events)

    def confirm(
        self, fit: TermFit, kept: Mapping[int, str], earlier: Estimates
    ) -> tuple[list[Confirmed], int | None, Estimates]:
        """Test the `kept` columns of a fit to the rows set aside, and count those rows' groups.

        Their rows and bands in the `earlier` estimates make way for the ones of this fit.
        """
        from scipy.special import chdtrc

        effects, examiner = self._effects(fit, list(kept), (), cautious=True), self._examiner(fit)
        units = {j: tuple(term for term in fit.variances if j in term.owner) for j in kept}
        tests = examiner.tests(fit, [Trial(fit, terms, np.inf, False) for terms in units.values()])
        confirmed = []
        for (j, terms), test in zip(units.items(), tests, strict=True):
            own = [each for each in effects if each.contrast.column == j]
            if (
                len(own) == len(terms) == 1
                and terms[0].line
                and (own[0].p_value is not None or own[0].effect is None)
            ):
                confirmed.append(
                    Confirmed(kept[j], own[0].p_value, own[0].effect, own[0].low, own[0].high)
                )
            else:
                known = test.freedom and fit.left > 0
                confirmed.append(
                    Confirmed(
                        kept[j],
                        float(chdtrc(test.freedom, max(test.statistic, 0))) if known else None,
                    )
                )
        rows = [self._row(each, HELD_OUT) for each in effects if each.contrast.at is None]
        rows = [row for row in earlier.effects if row["name"] not in kept.values()] + rows
        predictor, new = earlier.predictor, {kept[j]: band for j, band in bands(effects).items()}
        if predictor is not None:
            shapes = (
                replace(shape, band=new.get(shape.name, shape.band)) for shape in predictor.shapes
            )
            predictor = replace(predictor, shapes=tuple(shapes))
        return confirmed, examiner.groups, replace(earlier, predictor=predictor, effects=rows)

    def _examiner(self, fit: TermFit) -> Examiner:
        cutoffs = Cutoffs(self.options, 1, self.products.rows)
        return Examiner(Fitter(self.products), Judge(cutoffs, fit.family, fit.gram.rows))

    def _effects(
        self,
        fit: TermFit,
        columns: Sequence[int],
        separated: Collection[int],
        cautious: bool = False,
    ) -> list[Effect]:
        catalogue, wanted = self.products.catalogue, list[Contrast]()
        for j in columns:
            own = [term for term in fit.variances if term.owner == (j,)]
            wanted += contrasts(catalogue.column(j), own)
            pairs = [
                t
                for t in fit.variances
                if len(set(t.owner)) > 1 and j in t.owner and j in self.named
            ]
            for axes in dict.fromkeys(term.axes for term in pairs):
                (other,) = (catalogue.column(axis.column) for axis in axes if axis.column != j)
                wanted += subgroups(
                    catalogue.column(j), own, other, [t for t in pairs if t.axes == axes]
                )
        inference = Inference(self.products, fit, self._examiner(fit).is_robust(fit), cautious)
        return inference.effects(wanted, separated)

    def _label(self, contrast: Contrast) -> tuple[str, str | None, str | None]:
        """Name a contrast's column, level and baseline. An indicator is a covariate's level."""
        name = self.names[contrast.column]
        if contrast.level is None and contrast.column > self.products.catalogue.sums.p:
            for column, labels in self.codings.items():
                if name.startswith(f"{column}=") and name[len(column) + 1 :] in labels:
                    return column, name[len(column) + 1 :], labels[0]
        labels = self.codings.get(name, ())
        if len(labels) == 2:
            return name, contrast.level or labels[1], labels[0]
        return name, contrast.level, contrast.against

    def _row(self, each: Effect, basis: str) -> dict[str, Any]:
        (name, level, against), family = self._label(each.contrast), self.products.family
        row: dict[str, Any] = {
            "name": name,
            "level": level,
            **{key: finite(getattr(each, key)) for key in ("effect", "low", "high", "p_value")},
            "basis": basis,
            "against": against,
        }
        if family.ratio:
            row["ratio"] = None if each.effect is None else finite(as_ratios(each.effect))
        if family.predictors > 1:
            row["class"] = family.classes[1 + each.predictor]
        if subgroup := each.contrast.subgroup:
            row["subgroup"] = {"name": self.names[subgroup[0]], "value": subgroup[1]}
        return row
