"""Sparse factors: their sums by level, and what those take from the information of other terms.

A factor Z with the prior variance v acts as noise that the rows of a level share. Dense columns X
then have the information X'WX - C'C, where row l of C is the sum of WX in level l, divided by
sqrt(w + 1 / v) for the level's weight w. With several classes, each level is first turned so that
its classes are independent, and they then count as so many levels.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pcdist.support.arrays import Floats
from pcdist.terms.design import interleaved
from pcdist.terms.triangles import inverted

MOST_CELLS = 2**22  # Sums of the design are kept for as many of the largest levels as this allows.
_JITTER = 1e-6


@dataclass(frozen=True, eq=False)
class LevelSums:
    """Each array has an entry for each level. r is a row's residual, and w its weight."""

    weights: Floats  # Sum of w.
    squares: Floats  # Sum of r².
    fourths: Floats  # Sum of r⁴.
    heaviness: Floats  # Sum of w², over sum of w.
    cross: Floats  # For the first levels: sum of w times the dense design.
    turns: Floats | None  # With several classes: each level's rotation.
    # Given the other terms of the fit: the variance of the level's sum of r, then that variance
    # before the levels' ties to each other are counted, and the variance if its rows had no ties.
    variance: Floats
    information: Floats
    of_rows: Floats
    sampled: Floats | float = 1.0  # In a sketch: the share of w that its products have.

    @classmethod
    def of(cls, totals: Floats, cross: Sequence[Floats], pairs: list[tuple[int, int]]) -> Self:
        """Take the columns that `by_level` gives, and the design's sums for each of `pairs`."""
        count = len(pairs)
        weights, squares = (
            interleaved(list(totals.T[at : at + count, :, None, None]), pairs) for at in (0, count)
        )
        blocks = interleaved([each[:, None] for each in cross], pairs)
        turns, (fourths, heavy) = None, totals.T[-2:]
        if count > 1:
            own, turns = np.linalg.eigh(weights)
            squares = np.einsum("lab,lac,lcb->lb", turns, squares, turns)
            blocks = turns[: len(blocks)].transpose(0, 2, 1) @ blocks
            weights, fourths, heavy = np.maximum(own, 0), 0 * own.ravel(), 0 * own.ravel()
        w, flat = weights.ravel(), blocks.reshape(-1, blocks.shape[-1])
        return cls(w, squares.ravel(), fourths, heavy / np.maximum(w, 1e-300), flat, turns, w, w, w)

    def scaled_up(self) -> Self:
        """Give the levels of a sketch their sampled means, with the weight of all their rows."""
        weights = self.weights[: len(self.cross), None] + 1e-300
        sampled = self.cross[:, :1] / weights
        cross = self.cross / np.maximum(sampled, 1e-300)
        cross[:, :1] = weights
        return replace(self, cross=cross, sampled=sampled)

    def best_step(self, scores: Floats, variance: float, dense: Floats) -> Floats:
        """Return the levels' Newton step, from their penalised scores and the dense step."""
        left = self.turned(scores).copy()
        left[: len(self.cross)] -= self.cross @ dense
        return left / (self.weights + 1 / variance)

    def turned(self, values: Floats) -> Floats:
        """Turn values, with a row for each level and a column for each class, into its entries."""
        return (values if self.turns is None else (values[:, None] @ self.turns)).ravel()

    def unturned(self, entries: Floats) -> Floats:
        if self.turns is None:
            return entries[:, None]
        return (self.turns @ entries.reshape(len(self.turns), -1, 1))[..., 0]

    def taken(self, variance: float, among: Any = slice(None)) -> Floats:
        """Return C'C, for some of the dense coordinates."""
        shares = self.sampled / (self.weights[: len(self.cross), None] + 1 / variance)
        scaled = self.cross[:, among] * np.sqrt(shares)
        return scaled.T @ scaled

    def given(
        self,
        variance: float,
        dense: tuple[Any, Floats],
        others: Mapping["LevelSums", tuple[float, Any]],
    ) -> Self:
        """Work out what the other terms of a fit take from each level's information.

        `dense` has the fit's dense coordinates and their penalised products. `others` has for other
        factors their variance, and the table of the weight that their levels share with these. Only
        the largest single loss is counted, which errs towards caution.
        """
        (among, matrix), w, count = dense, self.weights, len(self.cross)
        jitter = np.diag(1e-9 * matrix.diagonal() + 1e-100)
        lower = np.linalg.cholesky(matrix - self.taken(variance, among) + jitter)
        along = inverted(lower) @ self.cross[:, among].T
        loss, private, of_rows = np.zeros((3, len(w)))
        loss[:count] = np.square(along).sum(axis=0) / (1 + variance * w[:count])
        for other, (theirs, table) in others.items():
            inverse, squared = 1 / (other.weights + 1 / theirs), table.multiply(table)
            loss = np.maximum(loss, squared @ inverse)
            alone = squared.multiply(table) @ (inverse / np.maximum(other.weights, 1e-300))
            private = np.maximum(private, alone)
            of_rows = np.maximum(of_rows, table @ (inverse * other.heaviness))
        left = np.maximum(w - loss, 0)
        information, of_rows = np.maximum(w - private, left), np.maximum(w - of_rows, left)
        return replace(self, variance=left, information=information, of_rows=of_rows)


def by_level(weights: Floats, residuals: Floats, pairs: list[tuple[int, int]]) -> Floats:
    """Return what each row adds to its level's sums."""
    squares = [residuals[:, a] * residuals[:, b] for a, b in pairs]
    return np.column_stack([*weights, *squares, squares[0] ** 2, weights[0] ** 2])


def without_taken(matrix: Floats, taken: Sequence[Floats]) -> Floats:
    """Return the information that is left once each of some factors has taken its part.

    For one that is exact. For several, the variances that each adds to the coefficients are added
    up, which is exact in balanced designs, whether the factors are crossed or nested.
    """
    if len(taken) < 2:
        return matrix - taken[0] if taken else matrix
    unit = 1 / np.sqrt(np.maximum(matrix.diagonal(), 1e-100))
    scale, jitter = np.outer(unit, unit), _JITTER * np.eye(len(matrix))
    each = [_inverse((matrix - own) * scale + jitter) for own in taken]
    variances = sum(each) - (len(taken) - 1) * _inverse(matrix * scale + jitter)
    return (_inverse(variances) - jitter) / scale


def _inverse(matrix: Floats) -> Floats:
    whiten = inverted(np.linalg.cholesky(matrix))
    return whiten.T @ whiten
