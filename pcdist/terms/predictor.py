"""`Predictor`: the fitted linear predictors, as an intercept and a shape for each column."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pcdist.support.arrays import Floats
from pcdist.terms.basis import Basis
from pcdist.terms.design import INTERCEPT, Coefficients
from pcdist.terms.families import Family, Gaussian
from pcdist.terms.gram import Kept
from pcdist.terms.shapes import Shape
from pcdist.terms.weighted import Point


@dataclass(frozen=True, eq=False)
class Predictor:
    """Its scale is that of a Gaussian response itself, and logarithmic for the other families."""

    family: str
    classes: tuple[str, ...]  # Of a response of classes. The first is the reference.
    intercept: Floats
    shapes: tuple[Shape, ...]  # Of the kept columns in ascending order, and then of the covariates.

    @classmethod
    def of(
        cls,
        basis: Basis,
        family: Family,
        classes: Sequence[str],
        kept: Kept,
        coefficients: Coefficients,
        names: Sequence[str],
        codings: Mapping[str, Sequence[str]],
    ) -> Self:
        """Describe a fit. `names` are those of the kept columns and then of the covariates."""
        mean, scale = (family.mean, family.deviation) if isinstance(family, Gaussian) else (0, 1)
        fixed = zip(
            basis.covariates.tolist(), basis.indicated(basis.covariates).tolist(), strict=True
        )
        terms, nothing = [*kept, *fixed], 0 * coefficients[INTERCEPT]
        shapes = tuple(
            Shape.of(
                name, codings.get(name, ()), basis, term, scale * coefficients.get(term[0], nothing)
            )
            for name, term in zip(names, terms, strict=True)
        )
        return cls(family.name, tuple(classes), mean + scale * coefficients[INTERCEPT][0], shapes)

    def linear(self, values: Floats) -> Floats:
        """Return the linear predictors of rows, which have a column for each shape."""
        eta = np.tile(self.intercept, (len(values), 1))
        for shape, column in zip(self.shapes, values.T, strict=True):
            eta += shape.at(column)
        return eta

    def seen(self, point: Point, values: Floats, response: Floats, weights: Floats) -> Self:
        """Add to each shape what a sample of rows shows. `response` is prepared."""
        family, design = point.family, point.design
        working = point.working(design.code(values), response, weights)
        scale = family.deviation if isinstance(family, Gaussian) else 1.0
        pairs = zip(self.shapes, values.T, strict=True)
        return replace(
            self, shapes=tuple(s.seen(x, working, family.pairs, scale) for s, x in pairs)
        )
