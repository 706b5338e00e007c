"""Least squares on terms, from their weighted products: a fit, and every test one step from it.

With several linear predictors, each coordinate of a design is repeated for each of them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pcdist.support.arrays import Floats, Index, Mask
from pcdist.terms import kernels
from pcdist.terms.design import Design

# A coordinate follows from others if they leave less than this share of its sum of squares.
ALIASED = 1e-9
Term = tuple[int, int]  # A candidate, and the number of its form.
Kept = tuple[Term, ...]  # In the order in which they entered.
Blocks = list[tuple[Index, Index, Floats]]  # Columns of one width, their coordinates and blocks.


def interleaved(sums: Sequence[Floats], pairs: list[tuple[int, int]]) -> Floats:
    """Join the products for each pair of linear predictors into one matrix, or a stack of them."""
    count, (*stack, down, over) = pairs[-1][0] + 1, sums[0].shape
    if count == 1:
        return sums[0]
    out = np.empty((*stack, down, count, over, count))
    for (a, b), each in zip(pairs, sums, strict=True):
        out[..., a, :, b] = out[..., b, :, a] = each
    return out.reshape(*stack, down * count, over * count)


def by_width(design: Design, predictors: int) -> Iterator[tuple[Index, Index]]:
    """Yield the columns of each width, with a row of coordinates for each."""
    widths = design.forms[:, -1]
    for width in np.unique(widths).tolist():
        at = np.flatnonzero(widths == width)
        yield at, predictors * design.starts[at, None] + np.arange(predictors * width)


def unit_of(squares: Floats) -> Floats:
    return 1 / np.sqrt(np.where(squares > 1e-100, squares, np.inf))


@dataclass(frozen=True, eq=False)
class Gram:
    """The quadratic model of the deviance around a fit, over a design's term coordinates.

    Each coordinate is multiplied by `unit`, which gives it a sum of squares of 1. For a Gaussian
    response the model is exact, and the fit is that with no coefficients.
    """

    design: Design
    fixed: int  # How many columns at the end of the design are covariates.
    predictors: int
    unit: Floats
    matrix: Floats
    score: Floats  # The products with the residuals.
    coefficients: Floats  # Of the fit.
    deviance: float
    blind: Mask  # The coordinates with a score and no weight: the fit is sure of them, and wrong.

    @classmethod
    def of(
        cls, design: Design, fixed: int, matrix: Floats, score: Floats, at: Floats, deviance: float
    ) -> Self:
        """Scale sums in term coordinates. `score` and `at` have a column for each predictor."""
        unit = unit_of(matrix.diagonal())
        matrix *= unit
        matrix *= unit[:, None]
        scaled = np.divide(at.ravel(), unit, np.zeros(len(unit)), where=unit > 0)
        count, flat = score.shape[1], score.ravel()
        blind = (unit == 0) & (np.abs(flat) > 1e-3)
        return cls(design, fixed, count, unit, matrix, flat * unit, scaled, deviance, blind)

    @cached_property
    def with_y(self) -> Floats:
        """The products with the working response: the fit plus its residuals over their weights."""
        return self.score + self.matrix @ self.coefficients

    @cached_property
    def total(self) -> float:
        """The deviance that the model gives to no coefficients at all."""
        return self.deviance + float(self.coefficients @ (self.score + self.with_y))

    @cached_property
    def blocks(self) -> Blocks:
        groups = by_width(self.design, self.predictors)
        return [(at, own, self.matrix[own[:, :, None], own[:, None, :]]) for at, own in groups]

    def place(self, column: int) -> int:
        return int(np.searchsorted(self.design.columns, column))

    def coordinates(self, term: Term) -> Index:
        at, count = self.place(term[0]), self.predictors
        return count * self.design.starts[at] + np.arange(count * self.design.forms[at, term[1]])

    def solved(self, kept: Kept, like: "Solved | None" = None) -> "Solved":
        """Fit the covariates and `kept`. What `like` has in common with that is not done again."""
        fit = like or self._covariates
        pairs = zip(kept, fit.kept, strict=False)
        common = next(
            (i for i, (a, b) in enumerate(pairs) if a != b), min(len(kept), len(fit.kept))
        )
        fit = fit.first(common)
        for term in kept[common:]:
            fit = fit.extended(self.coordinates(term), term)
        return fit

    @cached_property
    def _covariates(self) -> "Solved":
        count, nothing = self.predictors, np.empty(0, np.int64)
        first = count * self.design.starts[len(self.design.columns) - self.fixed]
        empty = Solved(self, (), (), nothing, np.empty((0, len(self.unit))), np.empty(0))
        return empty.extended(np.r_[:count, first : len(self.unit)], None)


@dataclass(frozen=True, eq=False)
class Solved:
    """A least-squares fit, as the first rows of a Cholesky factor of the whole Gram matrix."""

    gram: Gram
    kept: Kept
    ranks: tuple[int, ...]  # How many coordinates are used after the covariates, and each term.
    used: Index  # The coordinates that do not follow from earlier ones.
    factor: Floats  # Every coordinate, in an orthonormal basis of the used ones.
    fitted: Floats  # The working response in that basis.

    @property
    def deviance(self) -> float:
        return self.gram.total - float(self.fitted @ self.fitted)

    def first(self, count: int) -> "Solved":
        """Return the fit of the first so many terms."""
        if count == len(self.kept):
            return self
        m, kept, ranks = self.ranks[count], self.kept[:count], self.ranks[: count + 1]
        return Solved(self.gram, kept, ranks, self.used[:m], self.factor[:m], self.fitted[:m])

    def extended(self, coordinates: Index, term: Term | None) -> "Solved":
        from scipy.linalg import solve_triangular

        known = self.factor[:, coordinates].T
        rows = self.gram.matrix[coordinates] - known @ self.factor
        block = np.array(rows[None, :, coordinates], order="C")
        fitted = (self.gram.with_y[coordinates] - known @ self.fitted)[None]
        gram, order = self.gram, np.arange(len(coordinates))
        ends = gram.predictors * gram.design.forms[gram.place(term[0])] if term else order + 1
        kernels.factorise(block, fitted, ends[None], order[None], ALIASED)
        coordinates, rows = coordinates[order], rows[order]
        free = np.flatnonzero(block[0].diagonal() > 0)
        if len(free):
            lower = block[0][np.ix_(free, free)]
            rows = solve_triangular(lower, rows[free], lower=True, check_finite=False)
        return Solved(
            self.gram,
            (*self.kept, term) if term else self.kept,
            (*self.ranks, len(self.used) + len(free)),
            np.append(self.used, coordinates[free]),
            np.vstack([self.factor, rows[: len(free)]]),
            np.append(self.fitted, fitted[0, free]),
        )

    @cached_property
    def whiten(self) -> Floats:
        """The matrix that turns products with the used coordinates into the orthonormal basis."""
        from scipy.linalg import solve_triangular

        upper = self.factor[:, self.used]
        return solve_triangular(upper, np.eye(len(upper)), check_finite=False).T

    @cached_property
    def inside(self) -> np.ndarray:
        """Which coordinates belong to the fit, whether or not they follow from others."""
        gram, inside = self.gram, np.zeros(len(self.gram.unit), bool)
        first = gram.design.starts[len(gram.design.columns) - gram.fixed]
        inside[: gram.predictors] = inside[gram.predictors * first :] = True
        for term in self.kept:
            inside[gram.coordinates(term)] = True
        return inside

    def step(self) -> tuple[Floats, float]:
        """Return Newton's step to this fit in the data's scale, and the deviance that it saves.

        A coordinate outside the fit goes to 0. One that follows from others keeps its value.
        """
        gram, used = self.gram, self.used
        step = np.where(self.inside, 0, -gram.coefficients)
        along = self.whiten @ (gram.score[used] - gram.matrix[used] @ step)
        step[used] = along @ self.whiten
        return (step * gram.unit).reshape(-1, gram.predictors), float(along @ along)

    def damped_step(self) -> Floats | None:
        """Return a step in all of the fit's coordinates, if `step` would leave a slope in some.

        Under separation so few rows have weight that a coordinate can seem to follow from others.
        """
        gram, inside = self.gram, self.inside
        left = gram.score - (self.whiten @ gram.score[self.used]) @ self.factor
        if (left[inside] ** 2).max() <= 1e-6 + ALIASED * gram.deviance:
            return None
        matrix = gram.matrix[np.ix_(inside, inside)] + ALIASED / 100 * np.eye(inside.sum())
        step = np.zeros(len(inside))
        step[inside] = np.linalg.solve(matrix, gram.score[inside])
        return (step * gram.unit).reshape(-1, gram.predictors)

    def lost(self, place: int) -> Floats:
        """Return an orthonormal basis of the directions that the fit loses without one term."""
        own = self.whiten[:, self.ranks[place] : self.ranks[place + 1]]
        directions = np.linalg.qr(own)[0]
        others = self.inside.copy()
        others[self.used] = others[self.gram.coordinates(self.kept[place])] = False
        if others.any() and directions.size:  # They can take over some of the term's directions.
            left, sizes, _ = np.linalg.svd(directions.T @ self.factor[:, others])
            directions = directions @ left[:, int((sizes**2 > ALIASED).sum()) :]
        return directions

    def beside(self, only: int | None = None) -> "Beside":
        """Hold this fit fixed in all the columns of its Gram matrix, or in `only` one."""
        blocks = self.gram.blocks
        if only is not None:
            place = self.gram.place(only)
            chosen = [(at == place, at, own, block) for at, own, block in blocks if place in at]
            blocks = [(at[one], own[one], block[one]) for one, at, own, block in chosen]
        gram = self.gram
        whole = Beside(gram.design, gram.predictors, blocks, self.factor, gram.with_y)
        return whole.moved(self.factor, self.fitted, -1)


@dataclass(frozen=True, eq=False)
class Beside:
    """Columns with a fit held fixed: their own products, and those with the residuals."""

    design: Design
    predictors: int
    blocks: Blocks
    factor: Floats  # The coordinates in the fit's orthonormal basis.
    with_y: Floats

    def moved(self, rows: Floats, fitted: Floats, sign: int) -> "Beside":
        """Hold further directions fixed (sign -1), or free some again (sign 1)."""
        blocks = []
        for at, own, block in self.blocks:
            if own.shape[1] == 1:
                change = np.einsum("ij,ij->j", rows, rows)[own, None]
            else:
                part = rows.T[own]
                change = part @ part.transpose(0, 2, 1)
            blocks.append((at, own, block + sign * change))
        return replace(self, blocks=blocks, with_y=self.with_y + sign * (fitted @ rows))

    def freed(self, lost: Floats, fit: Solved) -> "Beside":
        """Return the same columns beside the fit without its `lost` directions."""
        return self.moved(lost.T @ self.factor, fit.fitted @ lost, 1)

    def gains(self) -> tuple[Floats, Index]:
        """Return the deviance that each form of each column would save, and its rank."""
        ends = self.predictors * self.design.forms - 1
        gains, freedom = np.zeros(ends.shape), np.zeros(ends.shape, np.int64)
        for at, own, block in self.blocks:
            factors, along = np.array(block, order="C"), np.array(self.with_y[own], order="C")
            kernels.factorise(factors, along, ends[at] + 1, own.copy(), ALIASED)
            free = factors.diagonal(axis1=1, axis2=2) > 0
            gains[at] = np.take_along_axis((along**2).cumsum(axis=1), ends[at], axis=1)
            freedom[at] = np.take_along_axis(free.cumsum(axis=1), ends[at], axis=1)
        return gains, freedom
