"""Which rows count, and with what values: missing data, several responses, and parts."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from pcdist.execution.executor import check_running, has_spare_core
from pcdist.moments.layout import Piece
from pcdist.moments.sums import NONE
from pcdist.sources.base import FIRST_ROWS, Source, spans
from pcdist.sources.groups import Groups
from pcdist.support.arrays import Floats, Index, Mask

_WAITING = 1.5  # A read that takes so many times its work waits for a disk or a network.


class BadValue(Exception):
    """Raised in a task, which knows no names, with a row, a column of [X, side] and a kind."""


class NeedsCensus(Exception):
    """A task met a missing value that it cannot treat without knowing the whole data."""


@dataclass(frozen=True)
class Parts:
    """Deals rows into `count` parts by a seeded hash of their position.

    Each run of `count` rows gives one row to each part, so parts differ in size by one at most.
    With `groups`, whole groups are dealt in that way.
    """

    count: int = 1
    seed: int = 0
    groups: Groups | None = None

    def of(self, positions: Index) -> Index:
        units = positions if self.groups is None else np.maximum(self.groups.of(positions), 0)
        run, place = np.divmod(units, self.count)
        runs, which = np.unique(run, return_inverse=True)
        cells = (runs[:, None] * self.count + np.arange(self.count)).astype(np.uint64)
        keys = mix(cells + mix(np.array([self.seed % 2**64], np.uint64)))
        return np.argsort(keys, axis=1)[which, place]


def mix(values: np.ndarray) -> np.ndarray:
    """The output function of SplitMix64."""
    values = values + np.uint64(0x9E3779B97F4A7C15)
    values = (values ^ (values >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return values ^ (values >> np.uint64(31))


@dataclass(frozen=True, eq=False)
class View:
    """The data as it is for responses that are missing in the same rows."""

    side: Index  # Its columns of the side: these responses, then the covariates.
    # After a census under `drop`: the incomplete rows, ascending.
    excluded: Index = field(default_factory=NONE.copy)
    fill: Floats | None = None  # After a census under `mean`: the mean of each column of [X, side].

    def counts(self, side: Floats, start: int) -> tuple[Mask, Mask]:
        """Which rows of a block have a response, and which of them are not excluded."""
        answered = ~np.isnan(side[:, self.side[0]])
        counted = answered.copy()
        first, last = np.searchsorted(self.excluded, [start, start + len(side)])
        counted[self.excluded[first:last] - start] = False
        return answered, counted

    def filled(self, values: np.ndarray, columns: Index) -> np.ndarray:
        """Values of these columns of [X, side], with the means in their gaps where that is due."""
        if self.fill is None:
            return values
        return np.where(np.isnan(values), self.fill[columns], values)


@dataclass(frozen=True, eq=False)
class Rows:
    """All that a reading task needs besides its piece."""

    x: Source
    side: Source
    views: tuple[View, ...]
    missing: str
    parts: Parts
    weighted: bool = False  # Whether the last column of the side holds weights.
    groups: Groups | None = None  # For the pass that sums over them.
    sampled: bool = False  # Whether the pass keeps `sample_of` the data.

    def weights(self, side: Floats) -> Floats | None:
        return np.ascontiguousarray(side[:, -1]) if self.weighted else None

    def side_of(self, rows: slice) -> Floats:
        """The whole side. A row with no positive weight is missing throughout."""
        side = np.ascontiguousarray(self.side.read(rows, np.arange(self.side.shape[1])), np.float64)
        if not self.weighted:
            return side
        weights = side[:, -1]
        extreme = (weights > 1e100) | ((weights > 0) & (weights < 1e-100))
        for kind, found in (
            ("negative", weights < 0),
            ("infinite", np.isinf(weights)),
            ("extreme", extreme),
        ):
            if found.any():
                column = self.x.shape[1] + side.shape[1] - 1
                raise BadValue(rows.start + int(found.argmax()), column, kind)
        return side if (weights > 0).all() else np.where(weights[:, None] > 0, side, np.nan)

    def blocks(self, piece: Piece, packed: bool = False) -> Iterator[tuple[int, Any, Floats]]:
        """Each block's first row, X and side.

        With `packed`, genotypes come as `Calls`.
        """
        read_x = self.x.read_calls if packed and self.x.packed else self.x.read
        # A text table parses the response with X, and so the two are read together.
        together = np.array_equal(self.x.row_edges, self.side.row_edges)
        whole, top = None if together else self.side_of(piece.rows), piece.rows.start

        def read(rows: slice, columns: Index) -> tuple[Any, Floats]:
            x = read_x(rows, columns)
            if whole is None:
                return x, self.side_of(rows)
            return x, whole[rows.start - top : rows.stop - top]

        for rows, (x, side) in self._reads(piece, read):
            height = rows.stop - rows.start
            step = -(-height // max(round(height / piece.block_rows), 1))
            for at in range(0, height, step):
                check_running()
                yield (
                    rows.start + at,
                    x if step == height else x[at : at + step],
                    side[at : at + step],
                )

    def _reads(
        self, piece: Piece, read: Callable[[slice, Index], Any]
    ) -> Iterator[tuple[slice, Any]]:
        """A thread of its own costs a tenth, so it reads ahead only where that pays."""
        reads, columns, ahead = deque(spans(piece.cuts)), piece.columns, has_spare_core()
        while reads and not (ahead and self.x.portable and len(reads) > 1):
            rows, wall, own = reads.popleft(), time.perf_counter(), time.thread_time()
            arrived = read(rows, columns)
            ahead |= time.perf_counter() - wall > _WAITING * (time.thread_time() - own)
            yield rows, arrived
        if not reads:
            return
        with ThreadPoolExecutor(1, "pcdist-read") as reader:
            coming = reader.submit(read, reads[0], columns)
            while reads:
                rows, arrived = reads.popleft(), coming.result()
                if reads:
                    coming = reader.submit(read, reads[0], columns)
                yield rows, arrived

    def holes(self, values: Floats, positions: Index, columns: Index) -> Mask:
        """Where `values` are missing. Raises for values that no policy allows."""
        holes = np.isnan(values)
        for kind, found in (
            ("infinite", np.isinf(values)),
            ("huge", np.abs(values) > 1e300),
            ("missing", holes & (self.missing == "error")),
        ):
            if found.any():
                i, j = np.unravel_index(found.argmax(), found.shape)
                raise BadValue(int(positions[i]), int(columns[j]), kind)
        return holes

    def columns(self, piece: Piece, view: View) -> Index:
        """The places in [X, side] of a piece's columns and a view's side."""
        return np.concatenate([piece.columns, self.x.shape[1] + view.side])


@lru_cache(maxsize=4)
def sample_of(n: int, p: int) -> tuple[Index, Index]:
    """The rows and the columns that show whether the rows are well behaved: two runs of each."""

    def two_runs(length: int, count: int, second: int) -> Index:
        run = np.arange(count // 2)
        return np.arange(length) if length <= count else np.append(run, second + run)

    return two_runs(n, FIRST_ROWS, n - FIRST_ROWS // 2), two_runs(p, 32, p // 2)


def dense_pieces(x: Any, side: Floats, positions: Index) -> Iterator[tuple[Floats, Index]]:
    """[X, side] in float64 with its rows' positions, in small pieces, as X may be sparse."""
    step = max(2**19 // x.shape[1], 1)
    for at in range(0, len(side), step):
        rows = slice(at, at + step)
        block = x[rows] if isinstance(x, np.ndarray) else x[rows].toarray()
        yield np.hstack([block, side[rows]], dtype=np.float64), positions[rows]
