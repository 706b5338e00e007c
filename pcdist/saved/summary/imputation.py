"""Mean imputation that stays exact when more rows move the means.

A column with gaps is held filled with its own mean, beside an indicator g that is 1 in the gaps.
Filling with a mean that is greater by d gives x + d·g, a linear map of the two. So two sets of rows
are first refilled with their pooled means, and then merge like any others.

`marked` lists the columns that have indicators, by their position among the p candidates and then
the side. The indicators of candidates follow the candidates, and those of covariates end the side.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from pcdist.moments.sums import PER_COLUMN, Sums, merge, scale_of
from pcdist.sources.base.source import Source, dense
from pcdist.support.arrays import Floats, Index


class Filled(Source):
    """A source with `fill` in the gaps of the columns `marked`, followed by their indicators."""

    cell_bytes = 25  # The block as read, the result, a copy of the marked columns, and a mask.

    def __init__(self, inner: Source, marked: Index, fill: Floats) -> None:
        self.inner, self.marked, self.fill = inner, marked, fill
        self.behind = np.append(np.arange(inner.shape[1]), marked)  # Each one's column of `inner`.
        after = inner.shape[1] + np.searchsorted(marked, inner.column_edges)
        self.row_edges, self.column_edges = inner.row_edges, np.union1d(inner.column_edges, after)
        self.decode_bytes, self.portable = inner.decode_bytes, inner.portable
        self.paths = inner.paths

    def read(self, rows: slice, columns: Index) -> Any:
        plain = columns[columns < self.inner.shape[1]]
        wanted, order = np.unique(self.behind[columns], return_inverse=True)
        out = dense(self.inner.read(rows, wanted))[:, order].astype(np.float64, copy=False)
        out[:, len(plain) :] = np.isnan(out[:, len(plain) :])
        at = np.flatnonzero(np.isin(plain, self.marked))
        values = out[:, at]
        np.copyto(
            values, self.fill[np.searchsorted(self.marked, plain[at])], where=np.isnan(values)
        )
        out[:, at] = values
        return out

    def extents(self, rows: slice, columns: Index) -> Any:
        return self.inner.extents(rows, np.unique(self.behind[columns]))

    def fingerprint(self) -> str:
        return f"{self.inner.fingerprint()} filled"


def with_indicators(columns: Index, p: int, marked: Index) -> Index:
    """List some candidates, followed by the indicators of those that have one."""
    return np.concatenate([columns, p + np.flatnonzero(np.isin(marked[marked < p], columns))])


def positions(sums: Sums, p: int, marked: Index) -> tuple[Index, Index]:
    """Find the marked columns, and their indicators, among all the columns."""
    of_x, q = int((marked < p).sum()), len(sums.low)
    indicators = np.concatenate([p + np.arange(of_x), np.arange(q - len(marked) + of_x, q)])
    return np.where(marked < p, marked, marked + of_x), indicators


def merge_filled(a: Sums, b: Sums, p: int, marks: tuple[Index, Index]) -> tuple[Sums, Index]:
    """Pool two sums, filled with their pooled means. Return them with the marked columns."""
    marked = np.union1d(*marks)
    a, b = _marking(a, p, marks[0], marked), _marking(b, p, marks[1], marked)
    if len(marked) and a.n and b.n:
        at, indicators = positions(a, p, marked)
        pooled = _pooled(a, b, at, indicators)
        a, b = (_refilled(sums, at, indicators, *pooled) for sums in (a, b))
    return merge(a, b), marked


def _marking(sums: Sums, p: int, own: Index, marked: Index) -> Sums:
    """Give the sums an indicator for each of `marked`. The new ones are 0 in every row."""
    if len(own) == len(marked):
        return sums
    # Three columns of zeros to take from: a tracked and an untracked one in X, one in the side.
    width, a = sums.p, sums.cross.shape[1]
    cuts = [width, width, width + a]
    wider: dict[str, Any] = {name: np.insert(getattr(sums, name), cuts, 0) for name in PER_COLUMN}
    padded = replace(
        sums,
        cross=np.pad(np.insert(sums.cross, cuts, 0, axis=0), ((0, 0), (0, 1))),
        tracked=np.append(sums.tracked, width),
        inner=np.pad(sums.inner, ((0, int(not sums.factored)), (0, 1))),
        **wider,
    )
    of_x, had = marked < p, np.isin(marked, own)
    plain = a - int((own >= p).sum())
    indicators = np.where(of_x, np.where(np.isin(marked, sums.tracked), width, width + 1), a)
    indicators[had & of_x] = np.arange(p, width)
    indicators[had & ~of_x] = np.arange(plain, a)
    return padded.take(
        np.concatenate([np.arange(p), indicators[of_x]]),
        np.concatenate([np.arange(plain), indicators[~of_x]]),
    )


def _in_gaps(sums: Sums, at: Index, indicators: Index) -> Floats:
    """Return the share of the rows' weight that lies in each column's gaps."""
    gaps = sums.missing[at]
    if sums.weight is None:
        return gaps / sums.n
    return np.where(gaps == sums.n, 1.0, sums.low[indicators] + sums.offset[indicators])


def _pooled(a: Sums, b: Sums, at: Index, indicators: Index) -> tuple[Floats, Floats, Floats]:
    """Return the low, high and offset of the values that are present, or 0 if none is."""
    present = np.stack([sums.mass * (1 - _in_gaps(sums, at, indicators)) for sums in (a, b)])
    lows, highs, offsets = (
        np.stack([getattr(a, name)[at], getattr(b, name)[at]]) for name in ("low", "high", "offset")
    )
    some = present.any(axis=0)
    low = np.where(some, np.where(present > 0, lows, np.inf).min(axis=0), 0)
    high = np.where(some, np.where(present > 0, highs, -np.inf).max(axis=0), 0)
    shares = present / np.where(some, present.sum(axis=0), 1)
    return low, high, (((lows - low) + offsets) * shares).sum(axis=0)


def _refilled(
    sums: Sums, at: Index, indicators: Index, low: Floats, high: Floats, offset: Floats
) -> Sums:
    """Put the mean `low + offset` in the gaps, and widen each range so that it holds that mean."""
    gaps, scale = sums.missing[at], scale_of(low, high)
    empty = gaps == sums.n
    own = np.where(empty, offset, (sums.low[at] - low) + sums.offset[at])
    keep = np.where(sums.high[at] > sums.low[at], scale / sums.scale[at], 0.0)
    shift = (offset - own) * scale
    changed = {
        "low": low,
        "high": high,
        "offset": own + (offset - own) * _in_gaps(sums, at, indicators),
        # A column that is filled with its own mean has no co-moment with its indicator.
        "squares": sums.squares[at] * keep * keep + sums.squares[indicators] * shift * shift,
    }
    fields: dict[str, Any] = {name: getattr(sums, name).copy() for name in changed}
    for name, values in changed.items():
        fields[name][at] = values

    def apply(matrix: Floats, which: Any, columns: Index, others: Index) -> None:
        matrix[:, columns] = matrix[:, columns] * keep[which] + matrix[:, others] * shift[which]

    cross, inner = sums.cross.copy(), sums.inner.copy()
    side, tracked = at >= sums.p, np.isin(at, sums.tracked)
    apply(cross.T, slice(None), at, indicators)
    apply(cross, side, at[side] - sums.p, indicators[side] - sums.p)
    for matrix in (inner,) if sums.factored else (inner, inner.T):
        apply(matrix, tracked, sums.places(at[tracked]), sums.places(indicators[tracked]))
    return replace(sums, cross=cross, inner=inner, **fields)
