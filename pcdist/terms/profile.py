"""The pass that counts levels and gaps and draws a sample of rows, from which the basis is made."""

import operator
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from pcdist.moments.block import Keep
from pcdist.passes import plan
from pcdist.passes.response import ResponseRows
from pcdist.passes.rows import Piece, Rows, mix
from pcdist.passes.runner import Pass
from pcdist.sources.base import limits
from pcdist.support.arrays import Floats, Index
from pcdist.terms.basis import Basis, knots_of, slots_of
from pcdist.terms.reading import Tile, tiles, unpacked

_SAMPLE_ROWS, _SAMPLE_CELLS = (2_000, 50_000), 2**22


@dataclass(frozen=True, eq=False)
class Profile:
    """What some rows of one strip of columns show."""

    gaps: Index  # Of each column, and then of each of the side.
    levels: Index  # For each factor in turn, the rows of each label and then those with a gap.
    positions: Index  # The sampled rows, and their values, side and weights.
    x: Floats
    side: Floats
    weights: Floats


def make_basis(
    found: ResponseRows, factors: Mapping[int, int], curves: bool, indicate: bool
) -> tuple[Basis, Tile | None]:
    """Make the basis, and return it with a sample of whole rows if one was drawn.

    `factors` has the number of labels of each candidate that is one.
    """
    sums, rows, data = found.sums, found.rows, found.runner.data
    p, count = sums.p, len(data.covariates) - bool(data.companion)
    at = np.r_[:p, p + 1 : p + 1 + count]
    spread = sums.deviations(at)
    unit = 1 / np.where(sums.high[at] > sums.low[at], spread, np.inf)
    ends, gaps = (sums.low[at], sums.high[at]), np.zeros(len(at), np.int64)
    filled = rows.views[0].fill is not None
    complete = not filled and not len(rows.views[0].excluded)
    basis = Basis(p, ends[0] + sums.offset[at], unit, *ends, gaps, indicate, complete=complete)
    if not (curves or filled or factors):
        return basis, None
    sampled = curves or (p <= limits.TALL and not rows.x.packed)
    columns = np.array(sorted(factors) or [0])
    if sampled or (filled and not rows.x.packed):
        columns = np.arange(p)
    profile = _run(found, columns, factors, sampled)
    gaps[columns], gaps[p:] = profile.gaps[: len(columns)], profile.gaps[len(columns) + 1 :][:count]
    stops = np.cumsum([factors[j] + 1 for j in sorted(factors)], dtype=np.int64)
    counts = dict(zip(sorted(factors), np.split(profile.levels, stops), strict=False))
    curved = (j for j in range(p * curves) if j not in factors)
    knots = {j: own for j in curved if (own := knots_of(profile.x[:, j])) is not None}
    slots = {j: slots_of(own) for j, own in counts.items()}
    sample = Tile(profile.positions, profile.x, profile.side, profile.weights) if sampled else None
    return replace(basis, knots=knots, slots=slots, rows=counts), sample


def _run(found: ResponseRows, columns: Index, factors: Mapping[int, int], sampled: bool) -> Profile:
    runner, rows = found.runner, replace(found.rows, x=unpacked(found.rows.x))
    size = sampled * int(np.clip(_SAMPLE_CELLS // len(columns), *_SAMPLE_ROWS))
    what = f"A sample of the rows of {len(columns):,} columns, for their curves,"
    needed = 3 * 8 * min(size, found.sums.n) * len(columns)
    runner.executor.budget.require(what, needed, "Or leave out --curves.")
    leaf = partial(_leaf, factors, size / found.sums.n)
    layout = plan.fitted(runner, rows, columns, Keep.NOTHING)
    key = size, sorted(factors.items())
    work = Pass("Counting levels", leaf, _merge, partial(reduce, operator.add), Profile, key)
    strips: list[Profile] = runner.run(work, rows, layout.grid, layout.task_bytes)
    first = strips[0]
    gaps = [strip.gaps[: strip.x.shape[1]] for strip in strips]
    return replace(
        first,
        gaps=np.concatenate([*gaps, first.gaps[first.x.shape[1] :]]),
        levels=np.concatenate([strip.levels for strip in strips]),
        x=np.hstack([strip.x for strip in strips]),
    )


def in_sample(positions: Index, share: float) -> Index:
    """Pick about a share of the rows by a hash of their positions, which no chunking changes."""
    return np.flatnonzero(mix(positions.astype(np.uint64)) / 2.0**64 < share)


def _leaf(factors: Mapping[int, int], share: float, rows: Rows, piece: Piece) -> list[Profile]:
    columns, width = piece.columns.tolist(), len(rows.views[0].side)
    own = [(at, factors[j]) for at, j in enumerate(columns) if j in factors]
    starts = np.cumsum([0, *(labels + 1 for _, labels in own)])
    gaps, levels = np.zeros(len(columns) + width, np.int64), np.zeros(starts[-1], np.int64)
    parts = [
        (np.empty(0, np.int64), np.empty((0, len(columns))), np.empty((0, width)), np.empty(0))
    ]
    for tile in tiles(rows, piece):
        gaps += np.append(np.isnan(tile.x).sum(axis=0), np.isnan(tile.side).sum(axis=0))
        for (at, labels), start in zip(own, starts, strict=False):
            codes = np.fmin(tile.x[:, at], labels, dtype=np.float64).astype(np.intp)
            levels[start : start + labels + 1] += np.bincount(codes, minlength=labels + 1)
        some = in_sample(tile.positions, share)
        parts.append((tile.positions[some], tile.x[some], tile.side[some], tile.weights[some]))
    return [Profile(gaps, levels, *map(np.concatenate, zip(*parts, strict=True)))]


def _merge(first: list[Profile], second: list[Profile]) -> list[Profile]:
    (a,), (b,) = first, second
    stacked = [np.concatenate([vars(a)[key], vars(b)[key]]) for key in list(vars(a))[2:]]
    return [Profile(a.gaps + b.gaps, a.levels + b.levels, *stacked)]
