"""`Surface`: the joint effect of a pair of columns, and the sentence that describes it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pcdist.report.accounts import most_moved
from pcdist.report.facets import Facet, facets_of
from pcdist.report.formats import on_scale, shortened, told_apart
from pcdist.support.arrays import Floats
from pcdist.terms.axes import Axis, Levels, in_each_slot
from pcdist.terms.predictor import Predictor
from pcdist.terms.shapes import Part, Shape

FEW_POINTS = 7


@dataclass(frozen=True, eq=False)
class Side:
    """One column of a pair, or one part of a date, with the values that the pair tells apart."""

    facet: Facet
    axis: Axis  # It takes the facet's own values, and so reads no part from a date.

    @classmethod
    def of(cls, axis: Axis, shape: Shape) -> Self:
        coded = isinstance(axis, Levels) and shape.kind == "codes"
        parts = (part for part in shape.parts if coded or part.name == axis.reading)
        return cls(Facet(shape, next(parts, None)), replace(axis, reading=""))

    @cached_property
    def x(self) -> Floats:
        """The levels that have a slot of their own, or the knots as they are written."""
        facet, axis = self.facet, self.axis
        if isinstance(axis, Levels):
            return facet.in_order(facet.x[axis.positions(facet.x) != axis.slots[-2]])
        return np.unique([facet.rounded(x) for x in axis.marks.clip(facet.x[0], facet.x[-1])])

    def average(self, x: Floats) -> Floats:
        """Return its effect on average over the other side."""
        own = [self.facet] if self.facet.shape.kind == "date" else facets_of(self.facet.shape)
        return np.sum([facet.at(x) for facet in own], axis=0)


@dataclass(frozen=True, eq=False)
class Surface:
    """A pair's table, read on grids whose rows are values of the side that has fewer of them."""

    # One table; or more, if a number is in the pair both as levels and as a number. The sides are
    # those of the first.
    parts: Sequence[Part]
    sides: tuple[Side, ...]

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of its two columns, sorted."""
        return tuple(sorted(side.facet.shape.name for side in self.sides))

    @cached_property
    def ordered(self) -> list[Side]:
        """The side of a grid's rows, and then that of its columns. Latitudes run up a map."""
        return sorted(
            self.sides,
            key=lambda side: (
                min(len(side.x), FEW_POINTS + 1),
                not side.facet.has_levels,
                not side.facet.name.lower().startswith("lat"),
                len(side.x),
            ),
        )

    def joint(self, down: Floats, across: Floats) -> Floats:
        """Return both average effects plus the pair's own, with the predictors on a last axis."""
        first, second = self.ordered
        own = np.sum([self._read(part, part.values, down, across) for part in self.parts], axis=0)
        return own + first.average(down)[:, None] + second.average(across)

    def rows(self, down: Floats, across: Floats) -> Floats:
        """Return about how many sampled rows lie at each point. A model's file keeps no sample."""
        part = self.parts[0]
        counts = np.full(len(part.values), 1e6) if part.rows is None else part.rows
        return self._read(part, counts[:, None], down, across)[:, :, 0]

    def _read(self, part: Part, table: Floats, down: Floats, across: Floats) -> Floats:
        """Read on a grid a table that has a row for each slot of a part."""
        grids = zip(self.ordered, np.meshgrid(down, across, indexing="ij"), strict=True)
        points = {(side.axis.column, side.facet.reading): grid.ravel() for side, grid in grids}
        return in_each_slot(
            [replace(axis, reading="") for axis in part.axes],
            [points[axis.column, axis.reading] for axis in part.axes],
            table,
        ).reshape(len(down), len(across), -1)


def surfaces_of(predictor: Predictor) -> list[Surface]:
    """List the surfaces of the kept pairs. A pair with a date has one for each of its parts."""
    alike: dict[frozenset, list[Part]] = {}
    for part in sorted(predictor.pairs, key=lambda p: -sum(isinstance(a, Levels) for a in p.axes)):
        alike.setdefault(frozenset((a.column, a.reading) for a in part.axes), []).append(part)
    return [
        Surface(parts, tuple(Side.of(a, predictor.shapes[a.column]) for a in parts[0].axes))
        for parts in alike.values()
    ]


def sentences(predictor: Predictor) -> dict[tuple[str, ...], str]:
    """Describe each kept pair, by the sorted names of its columns."""
    surfaces = surfaces_of(predictor)
    return {
        pair: " ".join(_sentence(each, predictor) for each in surfaces if each.columns == pair)
        for pair in dict.fromkeys(each.columns for each in surfaces)
    }


def _sentence(surface: Surface, predictor: Predictor) -> str:
    """Give one contrast of a column at two values of the other, where the pair shows most clearly.

    With the joint effect f and the rows n, the values a, a' and b, b' are those with the largest

        |f(a, b) - f(a', b) - f(a, b') + f(a', b')| / sqrt(1/n(a, b) + ... + 1/n(a', b')),

    so that no corner with few rows is quoted.
    """
    first, second = (side.facet for side in surface.ordered)
    down, across = (
        side.x if side.facet.has_levels or len(side.x) <= FEW_POINTS else side.x[1:-1]
        for side in surface.ordered
    )
    joint, noise = surface.joint(down, across), 1 / (surface.rows(down, across) + 1e-9)
    k, whose = most_moved(surface.parts[0].values, predictor)
    contrasts, noise = joint[None, :, :, k] - joint[:, None, :, k], noise + noise[:, None]
    clarity = np.square(contrasts[..., None] - contrasts[:, :, None])
    clarity /= noise[..., None] + noise[:, :, None]
    best = np.unravel_index(clarity.argmax(), clarity.shape)
    (base, level), held, ratio = sorted(best[:2]), sorted(best[2:]), predictor.kind.ratio
    compared = " against ".join(told_apart([first.word(down[i]) for i in (level, base)], 28))
    here, there = told_apart([second.word(across[i]) for i in held], 28)
    one, other = on_scale(contrasts[base, level, held].tolist(), ratio)
    return (
        f"The {ratio or 'effect'}{whose} of {shortened(first.name)}, {compared}, is {one} where "
        f"{shortened(second.name)} is {here}, and {other} where it is {there}."
    )
