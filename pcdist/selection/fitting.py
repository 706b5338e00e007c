"""`Fitting`: what the driver needs of a kind of candidate. `LineFitting` serves plain columns."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import numpy as np

from pcdist.errors import PcdistError
from pcdist.moments.sums import NONE, Sums
from pcdist.passes.candidates import Candidates
from pcdist.passes.inflation import Inflation
from pcdist.refining.confirm import Confirmed
from pcdist.refining.cutoffs import Cutoffs
from pcdist.refining.lines.refiner import LineRefiner
from pcdist.refining.refine import Refinement
from pcdist.results.estimates import Estimates
from pcdist.results.selection import Selection
from pcdist.search.options import SearchOptions
from pcdist.selection.screen import Screen
from pcdist.sources.base import limits
from pcdist.support.arrays import Index

Confirming = tuple[list[Confirmed], int | None, Estimates]


@dataclass(eq=False)
class Fitting(ABC):
    """Refines and describes the selections of one response on one set of rows."""

    screen: Screen
    candidates: Candidates
    check_time: Callable[[], None]
    codings: Mapping[str, Sequence[str]] = field(default_factory=dict)
    has_rows: bool = False

    @abstractmethod
    def refine(self, start: Index, survivors: Index, options: SearchOptions) -> Refinement:
        """Refine PC-simple's set `start`, which it chose among the `survivors` of order 0."""

    @property
    @abstractmethod
    def reached(self) -> Index | None:
        """The columns that a refinement had come to when it was stopped, if it had begun."""

    @abstractmethod
    def complete(self, result: Selection, thorough: bool) -> Selection:
        """Add how the selected columns act. Unless it is `thorough`, the predictor is enough."""

    @abstractmethod
    def confirm(self, result: Selection, held_out: Candidates) -> Confirming:
        """Test the selected columns on the rows set aside."""

    def advice(
        self, result: Selection, inflation: Inflation | None
    ) -> tuple[Inflation | None, list[str]]:
        """Return what a sample of the rows shows of this kind of fit, and further warnings."""
        return inflation, []

    def names(self, columns: Sequence[int] | None = None) -> dict[int, str]:
        """Name some candidates and the covariates, as moments of those candidates number them."""
        moments = self.screen.moments
        own = moments.names if columns is None else [moments.names[j] for j in columns]
        return dict(enumerate([*own, moments.response, *moments.covariates]))


class LineFitting(Fitting):
    """Plain columns and least squares, from their correlations."""

    _refiner: LineRefiner | None = None

    def refine(self, start: Index, survivors: Index, options: SearchOptions) -> Refinement:
        moments = self.screen.moments
        cutoffs = Cutoffs(options, len(moments.names), moments.n)
        if (
            self._refiner is None
            or self._refiner.criterion.cutoffs.options.refine_alpha != options.refine_alpha
        ):
            test = self.screen.test(options.level(cutoffs.p), options)
            self._refiner = LineRefiner(self.candidates, test, cutoffs, self.check_time)
        return self._refiner.refine(start, survivors)

    @property
    def reached(self) -> Index | None:
        kept = self._refiner and self._refiner.kept
        return None if kept is None else np.array(sorted(kept), np.int64)  # type: ignore[arg-type]

    def complete(self, result: Selection, thorough: bool) -> Selection:
        """The fit is left until it is wanted, where it needs neither the rows nor other columns."""
        moments, kept = self.screen.moments, result.kept
        if not (thorough and moments.n and moments.has_means and result.r2 is not None):
            return result
        extra = self.screen.confounders
        if moments.covariates and not (extra or moments.variants):
            with suppress(
                PcdistError
            ):  # Without the rows or their products, no row is prespecified.
                extra.update(self._confounders())
        columns = np.unique(np.concatenate([kept, *extra.values()])).astype(np.int64)
        source = self._source(self.candidates, columns, result.options)
        later = partial(_estimates, source, kept, extra)
        return replace(result, estimates=later if isinstance(source[0], Sums) else later())

    def _confounders(self) -> dict[int, list[int]]:
        """List the candidates that predict each covariate, which goes by its place in the side."""
        from pcdist.selection.estimating import confounders

        moments = self.screen.moments.alone()
        sums, tracked = moments.sums, len(moments.sums.tracked) == moments.sums.p <= limits.TALL
        products = cache(
            lambda: _products(sums if tracked else self.candidates.rows(NONE), moments.absorbed)
        )
        chosen = confounders(
            sums, range(sums.p + 1, len(sums.low)), products, True, self.check_time
        )
        return {j - sums.p: [term.owner[0] for term in terms] for j, terms in chosen.items()}

    def confirm(self, result: Selection, held_out: Candidates) -> Confirming:
        source = self._source(held_out, result.kept, result.options, self.has_rows)
        estimator, numbers = _estimator(*source)
        kept = dict(zip(numbers(result.kept), result.selected, strict=True))
        return estimator.confirm(estimator.of_lines(list(kept)), kept, result.described)

    def _source(
        self, candidates: Candidates, columns: Index, options: SearchOptions, rows: bool = False
    ) -> tuple:
        """Gather what a fit of some columns needs: their moments, or else the rows."""
        sums = None if options.robust or rows else candidates.sums_of(columns)
        source, names = sums or candidates.rows(columns), self.names(sums and columns.tolist())  # type: ignore[arg-type]
        return source, candidates.moments.absorbed, columns, names, self.codings, options


def _products(source: Any, absorbed: int) -> Any:
    """Make the products of lines, from moments or from the rows."""
    from pcdist.terms.catalogue import Catalogue
    from pcdist.terms.families import Gaussian
    from pcdist.terms.held import HeldRows
    from pcdist.terms.products import MomentProducts
    from pcdist.terms.rows import RowProducts

    if isinstance(source, Sums):
        return MomentProducts.of(source, absorbed)
    catalogue = Catalogue(source.sums, source.runner.data.fixed)
    return RowProducts(HeldRows(source), catalogue, Gaussian.of_column(source.sums, source.sums.p))


def _estimator(source: Any, absorbed: int, columns: Index, *about: Any) -> tuple[Any, Callable]:
    """Return an estimator, and a function that numbers candidates as its products do."""
    from pcdist.selection.estimating import Estimator

    def numbers(some: Sequence[int] | Index) -> list[int]:
        return (
            np.searchsorted(columns, some) if isinstance(source, Sums) else np.array(some)
        ).tolist()

    return Estimator(_products(source, absorbed), *about), numbers


def _estimates(source: tuple, kept: Index, extra: Mapping[int, list[int]]) -> Estimates:
    estimator, numbers = _estimator(*source)
    catalogue = estimator.products.catalogue
    terms = {
        catalogue.sums.p + k: [catalogue[j].terms[0] for j in numbers(own)]
        for k, own in extra.items()
    }
    return estimator.estimates(estimator.of_lines(numbers(kept)), numbers(kept), terms)
