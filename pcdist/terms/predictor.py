"""`Predictor`: the fitted linear predictors, as an intercept and a shape for each column."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pcdist.support.arrays import Floats
from pcdist.terms.catalogue import Catalogue
from pcdist.terms.families import BY_NAME
from pcdist.terms.families.base import Family, Working
from pcdist.terms.shapes import Band, Part, Shape
from pcdist.terms.term import INTERCEPT, Coefficients


@dataclass(frozen=True, eq=False)
class Predictor:
    """Its scale is that of a Gaussian response itself, and logarithmic for the other families."""

    family: str
    classes: tuple[str, ...]  # Of a response of classes. The first is the reference.
    intercept: Floats
    shapes: tuple[Shape, ...]  # Of the kept columns in ascending order, and then of the covariates.
    pairs: tuple[Part, ...] = ()  # Their axes number the columns as `shapes` does.

    @classmethod
    def of(
        cls,
        catalogue: Catalogue,
        family: Family,
        coefficients: Coefficients,
        names: Mapping[int, str],
        bands: Mapping[int, Band],
    ) -> Self:
        """Describe a fit. `names` has the columns that are to have shapes, by their numbers."""
        scaled = {term: family.scale * own for term, own in coefficients.items()}
        shapes, zero, place = [], 0 * scaled[INTERCEPT][0], {j: k for k, j in enumerate(names)}
        for j, name in names.items():
            own = {term: b for term, b in scaled.items() if term.owner == (j,)}
            shapes.append(
                replace(Shape.of(name, catalogue.column(j), own, zero), band=bands.get(j))
            )
        pairs: dict[tuple, Part] = {}
        for term, both in ((term, b) for term, b in scaled.items() if len(term.owner) > 1):
            values = term.in_slots(both) + (pairs[term.axes].values if term.axes in pairs else 0)
            axes = tuple(replace(axis, column=place[axis.column]) for axis in term.axes)
            name = "surface" if term.axes in pairs else term.part
            pairs[term.axes] = Part(name, axes, values)
        intercept = family.centre + scaled[INTERCEPT][0]
        return cls(family.name, family.classes, intercept, tuple(shapes), tuple(pairs.values()))

    def seen(self, columns: Sequence[Floats], working: Working, family: Family) -> Self:
        """Add what a sample of rows shows, from its values in the column of each shape."""
        shapes = zip(self.shapes, columns, strict=True)
        return replace(
            self,
            shapes=tuple(shape.seen(x, working, family.pairs, family.scale) for shape, x in shapes),
            pairs=tuple(pair.seen([columns[a.column] for a in pair.axes]) for pair in self.pairs),
        )

    @property
    def kind(self) -> type[Family]:
        """The class of its family, which has the words for it."""
        return BY_NAME[self.family]

    @property
    def names(self) -> Sequence[str]:
        return [shape.name for shape in self.shapes]

    def ratios(self, count: int) -> dict[str, Any]:
        """Give the ratio of each line, or of each level, among the first so many shapes."""

        def of(effect: Floats) -> Any:
            own = [float(np.exp(b)) if b < 700 else None for b in effect]
            return own[0] if len(own) == 1 else dict(zip(self.classes[1:], own, strict=True))

        ratios = {}
        for shape in self.shapes[: count * bool(self.kind.ratio)]:
            if shape.kind == "line":
                ratios[shape.name] = of(shape.slope)
            elif shape.kind == "levels":
                ratios[shape.name] = {label: of(value) for label, value in shape.present_levels()}
        return ratios

    def linear(self, values: Floats) -> Floats:
        """Return the linear predictors of rows, which have a column for each shape."""
        eta = np.tile(self.intercept, (len(values), 1))
        for shape, column in zip(self.shapes, values.T, strict=True):
            eta += shape.at(column)
        for pair in self.pairs:
            read = [(axis, values[:, axis.column]) for axis in pair.axes]
            held = [[x] if axis.reading else self.shapes[axis.column].held(x) for axis, x in read]
            eta += np.mean([pair.at(*each) for each in itertools.product(*held)], axis=0)
        return eta
