"""The extra pass for data with missing values: the incomplete rows, and each column's mean."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from pcdist.moments.layout import Piece
from pcdist.moments.rows import Rows, dense_pieces
from pcdist.moments.sums import NONE
from pcdist.support.arrays import Floats, Index


@dataclass(frozen=True, eq=False)
class Census:
    """Of one view, over the rows that have a response. Columns are those of X, then the side's."""

    answered: int
    present: Index
    mass: Floats  # The total weight of each column's present values.
    mean: Floats
    incomplete: Index

    def repeating_first(self, times: int) -> "Census":
        at = np.append(np.zeros(times, np.int64), np.arange(1, len(self.mean)))
        return Census(
            self.answered, self.present[at], self.mass[at], self.mean[at], self.incomplete
        )


def count(rows: Rows, piece: Piece) -> list[Census]:
    """The census of one piece, for each view."""
    places = [rows.columns(piece, view) for view in rows.views]
    found = [
        Census(0, np.zeros(len(at), np.int64), np.zeros(len(at)), np.zeros(len(at)), NONE)
        for at in places
    ]
    for start, x, side in rows.blocks(piece):
        for v, view in enumerate(rows.views):
            answered = np.flatnonzero(view.counts(side, start)[0])
            pieces = dense_pieces(x[answered], side[answered][:, view.side], start + answered)
            weights = side[:, -1] if rows.weighted else np.ones(len(side))
            counts = (
                _count(rows, values, at, places[v], weights[at - start]) for values, at in pieces
            )
            found[v] = reduce(_merge, counts, found[v])
    return found


def _count(rows: Rows, values: Floats, positions: Index, columns: Index, weights: Floats) -> Census:
    holes = rows.holes(values, positions, columns)
    present = len(values) - holes.sum(axis=0)
    # Measured from the least value, the mean of a constant column is exactly that constant.
    low = np.nan_to_num(np.fmin.reduce(values, axis=0))
    mass = weights @ ~holes
    mean = low + weights @ np.where(holes, 0, values - low) / np.where(mass > 0, mass, 1)
    incomplete = positions[holes.any(axis=1)] if rows.missing == "drop" else NONE
    return Census(len(values), present, mass, mean, incomplete)


def _merge(a: Census, b: Census) -> Census:
    present, mass = a.present + b.present, a.mass + b.mass
    mean = a.mean + (b.mean - a.mean) * (b.mass / np.where(mass > 0, mass, 1))
    return Census(
        a.answered + b.answered, present, mass, mean, np.append(a.incomplete, b.incomplete)
    )


def merge(a: list[Census], b: list[Census]) -> list[Census]:
    return [_merge(*pair) for pair in zip(a, b, strict=True)]


def join(widths: list[int], strips: list[list[Census]]) -> list[Census]:
    """Put together the strips, of these widths, of each view."""

    def joined(parts: list[np.ndarray]) -> np.ndarray:
        of_x = [part[:width] for part, width in zip(parts, widths, strict=True)]
        return np.concatenate([*of_x, parts[0][widths[0] :]])

    return [
        Census(
            view[0].answered,
            joined([strip.present for strip in view]),
            joined([strip.mass for strip in view]),
            joined([strip.mean for strip in view]),
            np.unique(np.concatenate([strip.incomplete for strip in view])),
        )
        for view in zip(*strips, strict=True)
    ]
