"""The weighted products of coded rows at some fit: the one sum behind every test of a term."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Self

import numpy as np

from pcdist.moments.block import Keep, summarise
from pcdist.support.arrays import Floats
from pcdist.terms import kernels
from pcdist.terms.design import Coded, Coefficients, Design
from pcdist.terms.families import Family, Working
from pcdist.terms.gram import Gram, interleaved

_LEAST_WEIGHT = 1e-30  # A residual is divided by its weight, which may be 0.


@dataclass(frozen=True, eq=False)
class Point:
    """A fit as a task needs it, to give each row its weights and residuals."""

    design: Design
    raw: Floats  # Its coefficients in raw coordinates.
    family: Family

    @classmethod
    def of(cls, design: Design, coefficients: Coefficients, family: Family) -> Self:
        return cls(design, design.to_raw(design.gather(coefficients)), family)

    def working(self, coded: Coded, response: Floats, weights: Floats) -> Working:
        return self.family.working(coded.dot(self.raw), response, weights)


@dataclass(frozen=True, eq=False)
class Weighted:
    """Sums in raw coordinates. `cross` and `own` have one for each pair of linear predictors."""

    cross: Floats  # The products of the left design with the right.
    own: Floats  # If the two differ: the right design's sums of `Coded.add_own`.
    score: Floats  # The products of the right design with the residuals.
    deviance: float

    def __add__(self, other: "Weighted") -> "Weighted":
        return Weighted(
            *(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )

    @classmethod
    def side_by_side(cls, strips: Sequence[Self]) -> Self:
        """Join the sums of right designs without pieces. Each starts with the same intercept."""
        first, *others = strips
        cross = np.concatenate([first.cross, *(each.cross[:, :, 1:] for each in others)], axis=2)
        own = np.concatenate([first.own, *(each.own[:, 1:] for each in others)], axis=1)
        score = np.concatenate([first.score, *(each.score[1:] for each in others)])
        return cls(cross, own, score, first.deviance)

    def in_terms(self, left: Design, right: Design, family: Family) -> Floats:
        """Return `cross` in term coordinates, with the linear predictors interleaved."""
        each = [left.to_terms(right.to_terms(cross.T).T) for cross in self.cross]
        return interleaved(each, family.pairs)

    def gram(self, design: Design, fixed: int, family: Family, at: Floats) -> Gram:
        """Return the Gram matrix of a design with itself, at the coefficients `at`."""
        matrix = np.ascontiguousarray(self.in_terms(design, design, family))
        return Gram.of(design, fixed, matrix, design.to_terms(self.score), at, self.deviance)


class Weigher:
    """Adds blocks of rows up to a `Weighted`."""

    def __init__(self, left: Design, right: Design, family: Family) -> None:
        self.left, self.right, self.same = left, right, left is right
        count, down, over = len(family.pairs), int(left.offsets[-1]), int(right.offsets[-1])
        # The right design's products with the left's lines for each pair, then with the residuals.
        # The kernel for pieces adds four numbers at once, so zeros fill the width up.
        self._filled = count * left.lines + family.predictors
        spare = -self._filled % 4 if right.pieced else 0
        self._with_lines = np.zeros((right.raw_size, self._filled + spare))
        # The products of the left design's pieces with the right's lines, and with its pieces.
        self._by_lines = np.zeros((count, 0 if self.same else down, right.lines))
        self._by_pieces = np.zeros((count, down * over))
        self._own = np.zeros((count, 0 if self.same else right.raw_size, 3))
        self._deviance = 0.0

    def add(self, left: Coded, right: Coded, working: Working) -> None:
        weights, split = np.array(working.weights, order="C"), self.right.lines
        self._deviance += working.deviance
        if self.same and not self.left.pieced:
            self._add_squares(left.lines, working)
            return
        dense = np.empty((weights.shape[1], self._with_lines.shape[1]))
        for k, line in enumerate(weights):
            np.multiply(
                left.lines, line[:, None], out=dense[:, k * self.left.lines :][:, : self.left.lines]
            )
        dense[:, len(weights) * self.left.lines : self._filled] = working.residuals
        dense[:, self._filled :] = 0
        self._with_lines[:split] += right.lines.T @ dense
        if self.right.pieced:
            kernels.pieces_by_lines(right.pieces, dense, self._with_lines[split:])
        if not self.same:
            right.add_own(weights, self._own)
        for k, line in enumerate(weights if self.left.pieced else ()):
            if not self.same:
                weighted = np.multiply(right.lines, line[:, None], order="C")
                kernels.pieces_by_lines(left.pieces, weighted, self._by_lines[k])
            if self.right.pieced:
                kernels.pieces_by_pieces(
                    left.pieces, right.pieces, line, self.same, self._by_pieces[k]
                )

    def _add_squares(self, lines: Floats, working: Working) -> None:
        """Multiply lines by themselves in half the work. A pair's weights all have one sign."""
        width = self.left.lines
        for k, weights in enumerate(working.weights):
            scaled = lines * np.sqrt(np.abs(weights))[:, None]
            self._with_lines[:, k * width : (k + 1) * width] += np.sign(weights.sum()) * (
                scaled.T @ scaled
            )
        self._with_lines[:, len(working.weights) * width :] += lines.T @ working.residuals

    def add_plain(self, left: Coded, x: Any, working: Working) -> None:
        """Add rows by the kernels of plain moments, which take sparse data and packed genotypes.

        Neither design has pieces, X has no gaps, and there is one linear predictor.
        """
        right, weights = self.right, np.maximum(working.weights[0], _LEAST_WEIGHT)
        side = np.column_stack([left.lines[:, 1:], working.residuals[:, 0] / weights])
        sums = summarise(x, side, Keep.NOTHING, weights, among=False)
        p, scale, mass = sums.p, sums.scale, float(weights.sum())
        means, unit = sums.low + sums.offset, right.unit / scale[:p]
        of_x = np.append(1, ((sums.low[:p] - right.centre) + sums.offset[:p]) * right.unit)
        self._with_lines += mass * np.outer(of_x, np.append(1, means[p:]))
        self._with_lines[1:, 1:] += sums.cross[:p] * unit[:, None] / scale[p:]
        self._own[0, :, 0] += mass * of_x**2 + np.append(0, sums.squares[:p] * unit**2)
        self._deviance += working.deviance

    def total(self) -> Weighted:
        left, count = self.left, len(self._by_pieces)
        cross = np.empty((count, left.raw_size, self.right.raw_size))
        for k, out in enumerate(cross):
            pieces = kernels.as_matrix(self._by_pieces[k], left.offsets[-1], self.right.offsets)
            with_lines = self._with_lines[:, k * left.lines : (k + 1) * left.lines]
            for start, stop in pairwise(left.offsets.tolist()) if self.same else ():
                pieces[stop:, start:stop] = pieces[start:stop, stop:].T
            out[: left.lines], out[left.lines :, self.right.lines :] = with_lines.T, pieces
            by_lines = with_lines[left.lines :] if self.same else self._by_lines[k]
            out[left.lines :, : self.right.lines] = by_lines
        score = self._with_lines[:, count * left.lines : self._filled].copy()
        return Weighted(cross, self._own, score, self._deviance)
