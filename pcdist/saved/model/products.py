"""`SavedProducts`: the Gram matrices of one response, as linear maps of a store's sums."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pcdist.refining.check import Effects
from pcdist.saved.format.state import Columns
from pcdist.saved.model.catalogue import catalogue_of
from pcdist.saved.model.variables import Variables
from pcdist.saved.summary.recipe import TermRecipe
from pcdist.saved.summary.terms import BESIDE, TermSums, for_each_predictor
from pcdist.sources.base.table import as_text
from pcdist.support.arrays import Floats
from pcdist.terms.axes import Line
from pcdist.terms.candidates.column import Forms
from pcdist.terms.catalogue import Catalogue
from pcdist.terms.design import Design
from pcdist.terms.families import BY_NAME, Gaussian, Multinomial
from pcdist.terms.families.base import Family
from pcdist.terms.products import Gram, Products, Slope, least_squares
from pcdist.terms.term import INTERCEPT, Coefficients, Estimate, Term


def family_of(sums: TermSums, columns: Columns, response: str) -> Family:
    """Make the family of a response that is not Gaussian. No events count as half of one."""
    kind: Any = BY_NAME[columns.recipe.families[response]]
    own, p, rows = sums.columns[response], len(columns.names), max(sums.n, 1)
    if not (classes := columns.recipe.classes.get(response)):
        exposures = [
            sums.columns[name].centre or 1 for name in columns.covariates[len(columns.adjusted) :]
        ]
        read = p, *[len(sums.columns) - 1] * len(exposures)
        return kind(read, own.centre or 0.5 / rows, [*exposures, 1.0][0])
    counts = np.bincount(np.searchsorted(classes, own.values), sums.masses(response), len(classes))
    labels, values = columns.codings.get(response), np.array(classes)
    named = tuple([labels[int(k)] for k in classes] if labels else as_text(values))
    events = round(counts[1]) if len(classes) == 2 and not columns.weights else None
    return kind(p, values, np.where(counts > 0, counts, 0.5) / rows, named, events)


def rate_of(family: Family) -> float:
    """Return how many events of the rarest kind, or their worth, a row has by chance."""
    return float(family.expected_events(np.ones((2, 1)))[0])


@dataclass(frozen=True, eq=False)
class SavedProducts(Products):
    """The terms of one response. For a family, one quadratic model stands for the deviance."""

    catalogue: Catalogue
    family: Family
    rows: int
    sums: TermSums
    variables: Variables
    recipe: TermRecipe
    missing: str
    aside: TermSums  # The sums of the rows that --holdout sets aside, or else `sums` again.
    rough: bool = False  # A fitter of rough products refits no test, which would need the rows.

    @classmethod
    def of(cls, sums: TermSums, columns: Columns, variables: Variables) -> Self:
        recipe = columns.recipe
        moments, response = (
            variables.moments(sums, bool(columns.weights)),
            variables.names[variables.p],
        )
        family = (
            family_of(sums, columns, response)
            if response in recipe.families
            else Gaussian.of_column(moments, moments.p)
        )
        gaps = any(sums.columns[each.source].present < sums.n for each in variables.each)
        indicate = gaps and columns.missing == "indicate"
        forms = Forms(recipe.curves, indicate, recipe.auto and recipe.ends, recipe.paired)
        catalogue = catalogue_of(sums, variables, moments, forms, rate_of(family))
        return cls(catalogue, family, sums.n, sums, variables, recipe, columns.missing, sums)

    @property
    def coded(self) -> tuple[str, ...]:
        """The columns whose numbers stand for labels or dates. Two labels are a number."""
        described = self.catalogue.described.items()
        return tuple(self.variables.names[j] for j, own in described if own.is_factor or own.date)

    @property
    def chosen(self) -> tuple[str, str]:
        """What --auto chose, as explicit flags, and why it chose the family."""
        recipe, family, described = self.recipe, self.family, self.catalogue.described.values()
        wanted = {
            "--refine": True,
            "--factors": any(own.is_factor for own in described),
            "--dates": recipe.dates,
            "--curves": recipe.curves,
            "--pairs": recipe.paired and not recipe.pairs_with,
            f"--missing {self.missing}": any(own.gaps for own in described),
            f"--family {family.name}": not family.quadratic,
        }
        reason = (
            f"has {len(family.classes)} classes" if family.classes else "is taken for a measurement"
        )
        return (
            " ".join(flag for flag, used in wanted.items() if used) * recipe.auto,
            f"{self.variables.names[self.variables.p]} {reason}"
            * bool(family.classes or family.quadratic),
        )

    def of_rows_aside(self) -> Self:
        """Return the products of the same terms in the rows that are set aside."""
        return replace(self, sums=self.aside, rows=self.aside.n, rough=True)

    @property
    def working(self) -> Floats:
        """The working matrix in the family's units. Weights count by their mean."""
        unit = self.rows / self.sums.products[0, 0] / self.family.deviance_unit
        return self.sums.arrays["working"] * unit

    def gram(self, terms: Iterable[Term], at: Estimate) -> Gram:
        """For a family, the deviance at the stored coefficients b is v'Mv, for v = (-b, 1, 1, 0).

        M is the working matrix. That is each row's deviance to second order around its own fit.
        """
        design, family = Design([*at.variances, *terms], self.family.predictors), self.family
        if isinstance(family, Gaussian):
            y = Term((), "line", Line(family.column, family.centre, 1 / family.scale))
            change, stored = self._change(design, y), self.sums.products
            return least_squares(
                design, change @ (change @ stored).T * (self.rows / stored[0, 0]), self
            )
        zero, working = {INTERCEPT: np.zeros((1, family.predictors))}, self.working
        change = for_each_predictor(self._change(design), family.predictors)[:-BESIDE]
        pull = working @ (v := np.append(-self.stored(zero), [1, 1, 0]))
        deviance, matrix = float(v @ pull), change @ (change @ working).T
        scores = design.scatter(change @ pull, design.terms)
        pearson = deviance - working[-2, -2] + working[-1, -1]
        slope = Slope(Estimate({INTERCEPT: np.inf}, zero), scores, deviance, pearson)
        return Gram(design, matrix, matrix, slope, self.rows)

    def stored(self, coefficients: Coefficients) -> Floats:
        """Write a fit of a family in the stored coordinates, on the scale of the data."""
        design = Design(coefficients, self.family.predictors)
        out = self._change(design).T @ design.gather(coefficients)
        out[0] += self.family.centre
        return out

    def distance(self, coefficients: Coefficients) -> float:
        """Return the sum over the rows of d'Wd, where d is a fit less the row's own fit."""
        v = np.append(-self.stored(coefficients), [1, 0, 0])
        return max(float(v @ self.working @ v), 0.0) if "working" in self.sums.arrays else 0.0

    def with_true_null(self, effects: Effects, null: float) -> Effects:
        """Restate the shares of a fit of classes, whose quadratic model has the `null` deviance.

        That model is poor so far from the fit. Without covariates, the true null deviance is
        -2 n sum s log s, for the classes' shares s.
        """
        if not isinstance(self.family, Multinomial) or self.catalogue.covariates:
            return effects
        ratio = null / (-2 * self.rows * float(self.family.shares @ np.log(self.family.shares)))
        return replace(
            effects,
            r2=max(1 - (1 - (effects.r2 or 0)) * ratio, 0),
            gains=np.asarray(effects.gains) * ratio,
        )

    def _change(self, design: Design, *more: Term) -> Any:
        """Return the sparse matrix that takes the stored coordinates to those of a design."""
        from scipy.sparse import csr_array

        terms = sorted(design.terms, key=lambda term: design.rows_of(term).start)
        return csr_array(self.variables.coordinates(self.sums, [*terms, *more]))
