"""The extra pass for data with missing values: the incomplete rows, and each column's mean."""

from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from pcdist.execution.reduction import Reduction
from pcdist.moments.block import Keep
from pcdist.moments.sums import NONE
from pcdist.passes import plan
from pcdist.passes.rows import Piece, Rows, View, dense_pieces
from pcdist.passes.runner import Runner, merge_each
from pcdist.support.arrays import Floats, Index


@dataclass(frozen=True, eq=False)
class Census:
    """The gaps in one view's rows that have a response, in the columns of X and then the side."""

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


def take(runner: Runner, rows: Rows) -> tuple[Rows, list[Census]]:
    """Count the gaps, and return rows that leave them out or fill them, with each view's census."""
    p, packed = rows.x.shape[1], rows.x.packed
    # Packed calls have no gaps, so the first variant stands for all.
    layout = plan.fitted(runner, rows, np.arange(1 if packed else p), Keep.NOTHING)
    finish = partial(join, [len(strip[0].columns) for strip in layout.grid])
    label, merge = "Counting missing values", partial(merge_each, _merge)
    censuses = runner.run(
        Reduction(label, count, rows, layout.grid, merge, finish, layout.task_bytes), Census
    )
    if packed:
        censuses = [counts.repeating_first(p) for counts in censuses]
    views = []
    for view, counts in zip(rows.views, censuses, strict=True):
        fill = np.zeros(p + rows.side.shape[1])
        fill[np.concatenate([np.arange(p), p + view.side])] = counts.mean
        views.append(View(view.side, counts.incomplete, None if rows.missing == "drop" else fill))
    return replace(rows, views=tuple(views)), censuses


def count(rows: Rows, piece: Piece) -> list[Census]:
    """Take the census of one piece, for each view."""
    places = [rows.columns(piece, view) for view in rows.views]
    censuses = [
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
            censuses[v] = reduce(_merge, counts, censuses[v])
    return censuses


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
