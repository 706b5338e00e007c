"""The pass that sums moments: the first one over all columns, and later ones over some.

Its result is a list of `Sums`: for each view, one for each part.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pcdist.execution.reduction import Reduction, in_tree
from pcdist.moments.block import Keep, NotFinite, summarise
from pcdist.moments.sums import NONE, Sums, added, join, merge_factors
from pcdist.passes import plan
from pcdist.passes.rows import NeedsCensus, Piece, Rows, View, dense_pieces, sample_of
from pcdist.passes.runner import Runner, merge_each
from pcdist.sources.base.calls import Calls
from pcdist.sources.base.source import as_slice, dense
from pcdist.support.arrays import Floats, Index


def first(runner: Runner, rows: Rows, keep: Keep, whole_rows: bool) -> list[Sums]:
    """Sum all columns, and keep a sample of the rows. It may raise `NeedsCensus`."""
    columns = np.arange(rows.x.shape[1])
    return _run(runner, replace(rows, sampled=True), "Reading", columns, keep, whole_rows)


def again(runner: Runner, rows: Rows, label: str, columns: Index, keep: Keep) -> list[Sums]:
    """Sum some columns again. A gap that the first pass did not meet means changed data."""
    try:
        return _run(runner, rows, label, columns, keep, False)
    except NeedsCensus:
        raise runner.changed() from None


def tracking(runner: Runner, rows: Rows, known: list[Sums], columns: Index) -> list[Sums]:
    """Return the `known` sums with the cross-products of `columns`, which one more pass reads."""
    keep = plan.keep_for(rows, len(columns), runner.executor.budget)
    # One response says which rows count, and shows whether they are still the same.
    rows = replace(rows, views=tuple(replace(view, side=view.side[:1]) for view in rows.views))
    pairs = list(
        zip(known, again(runner, rows, "Reading the survivors", columns, keep), strict=True)
    )
    if not all(agree(old.take(columns, np.zeros(1, np.int64)), new) for old, new in pairs):
        raise runner.changed()
    return [
        replace(old, tracked=columns, inner=new.inner, factored=new.factored) for old, new in pairs
    ]


def agree(a: Sums, b: Sums, tolerance: float = 1e-9) -> bool:
    """Say whether two passes saw the same values, up to rounding."""
    norms = np.sqrt(a.squares)
    return bool(
        a.n == b.n
        and np.array_equal(a.low, b.low)
        and np.array_equal(a.high, b.high)
        and (np.abs(a.squares - b.squares) <= tolerance * a.squares).all()
        and (np.abs(a.cross - b.cross) <= tolerance * np.outer(norms, norms[a.p :])).all()
    )


def _run(
    runner: Runner, rows: Rows, label: str, columns: Index, keep: Keep, whole_rows: bool
) -> list[Sums]:
    layout = plan.fitted(runner, rows, columns, keep)
    leaf, merge = partial(sum_piece, keep, whole_rows), partial(merge_each, merge_factors)
    what = Reduction(label, leaf, rows, layout.grid, merge, join_results, layout.task_bytes)
    return runner.run(what, Sums, (keep.name,))


def sum_piece(keep: Keep, whole_rows: bool, rows: Rows, piece: Piece) -> list[Sums]:
    """Sum one piece. With `whole_rows` it spans all columns, and so can drop incomplete rows."""
    width, parts = len(piece.columns), rows.parts
    tracked = NONE if keep is Keep.NOTHING else np.arange(width)
    groups = [(view, part) for view in rows.views for part in range(parts.count)]
    totals = [Sums.empty(width, len(view.side), tracked) for view, _ in groups]
    factors: list[list[Sums]] = [[] for _ in groups]
    sample = None
    for start, x, side in rows.blocks(piece, packed=keep is Keep.NOTHING):
        if rows.sampled:
            sample = added(sample, _sample(rows, piece, start, x, side))
        if keep is not Keep.NOTHING and not isinstance(x, np.ndarray):
            x = x.toarray()
        dealt = parts.of(start + np.arange(len(side))) if parts.count > 1 else 0
        for g, (view, part) in enumerate(groups):
            answered, counted = view.counts(side, start)
            unanswered = int((~answered & (dealt == part)).sum())
            if unanswered:
                totals[g] = replace(totals[g], unanswered=totals[g].unanswered + unanswered)
            at = np.flatnonzero(counted & (dealt == part))
            if not len(at):
                continue
            chosen = (x, side) if len(at) == len(side) else (x[at], side[at])
            rising = bool((np.diff(view.side) > 0).all())
            block = (
                chosen[0],
                chosen[1][:, as_slice(view.side) if rising else view.side],
                start + at,
                rows.weights(chosen[1]),
            )
            for sums in _sum_block(keep, whole_rows, rows, piece, view, *block):
                if keep is Keep.FACTOR:
                    factors[g].append(sums)
                else:
                    totals[g] = merge_factors(totals[g], sums, spend_b=True)
    totals[0] = replace(totals[0], sample=sample)
    # Merging factors one by one would copy the first rows again each time.
    return [
        in_tree(merge_factors, iter([total, *blocks]), 1 + len(blocks))
        for total, blocks in zip(totals, factors, strict=True)
    ]


def _sample(rows: Rows, piece: Piece, start: int, x: Any, side: Floats) -> Floats | None:
    """Return this block's share of the sample of [X, side], with zeros for the rest."""
    down, over = sample_of(*rows.x.shape)
    first, last = np.searchsorted(down, [start, start + len(side)])
    mine = np.flatnonzero((over >= piece.columns[0]) & (over <= piece.columns[-1]))
    if first == last or not len(mine):
        return None
    sample, at = np.zeros((len(down), len(over) + side.shape[1])), down[first:last] - start
    columns = over[mine] - piece.columns[0]
    sample[first:last, mine] = dense((x.of(columns) if isinstance(x, Calls) else x[:, columns])[at])
    if piece.first:
        sample[first:last, len(over) :] = side[at]
    return sample


def _sum_block(
    keep: Keep,
    whole_rows: bool,
    rows: Rows,
    piece: Piece,
    view: View,
    x: Any,
    side: Floats,
    positions: Index,
    weights: Floats | None,
) -> Iterator[Sums]:
    width, columns = x.shape[1], rows.columns(piece, view)
    if isinstance(x, Calls) and not np.isfinite(side).all():  # Its own gaps are filled.
        rows.holes(side, positions, columns[width:])
        if view.fill is None:
            raise NeedsCensus
        side = view.filled(side, columns[width:])
    with suppress(NotFinite):
        yield summarise(x, side, keep, weights, piece.first)
        return
    kept, missing = [], np.zeros(len(columns), np.int64)

    def summed(values: Floats, at: Index) -> Sums:
        row_weights = None if weights is None else weights[np.searchsorted(positions, at)]
        return summarise(values[:, :width], values[:, width:], keep, row_weights)

    for values, at in dense_pieces(x, side, positions):
        holes = rows.holes(values, at, columns)
        if view.fill is not None:
            values = np.where(holes, view.fill[columns], values)
        elif holes.any():
            if rows.missing != "drop" or not whole_rows:
                raise NeedsCensus
            values, at = values[~holes.any(axis=1)], at[~holes.any(axis=1)]
            missing += holes.sum(axis=0)
        if keep is Keep.NOTHING and len(values):
            yield summed(values, at)
        else:
            kept.append((values, at))
    if not kept:
        return
    # Strips that keep factors must cut their rows alike, so the block is summed whole.
    values, at = map(np.concatenate, zip(*kept, strict=True))
    sums = summed(values, at) if len(values) else Sums.empty(width, side.shape[1], np.arange(width))
    yield replace(sums, missing=missing, incomplete=len(positions) - len(values))


def join_results(strips: list[list[Sums]]) -> list[Sums]:
    return [join(group).compact() for group in zip(*strips, strict=True)]
