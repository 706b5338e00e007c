"""Which rows count, and with what values: missing data, several responses, and parts."""

import contextvars
import hashlib
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np

from pcdist.execution.executor import check_running, has_spare_core
from pcdist.moments.sums import NONE
from pcdist.sources.base.dataset import Dataset
from pcdist.sources.base.groups import Groups
from pcdist.sources.base.source import FIRST_ROWS, Source, coarsen, dense, read_in_turn, spans
from pcdist.storage.ahead import Extent, foreseeing
from pcdist.support.arrays import Floats, Index, Mask, mix

_WAITING = 1.5  # A read that takes so many times its work waits for a disk or a network.


class BadValue(Exception):
    """Raised in a task, which knows no names, with a row, a column of [X, side] and a kind."""


class NeedsCensus(Exception):
    """A task met a missing value that it cannot treat without knowing the whole data."""


@dataclass(frozen=True)
class Piece:
    """The work of one task: it reads between each pair of `cuts`, and sums a block at a time."""

    cuts: tuple[int, ...]
    chosen: slice | Index
    block_rows: int
    first: bool = field(default=True, kw_only=True)  # Whether it is of the pass's first strip.

    @property
    def rows(self) -> slice:
        return slice(self.cuts[0], self.cuts[-1])

    @property
    def columns(self) -> Index:
        if isinstance(self.chosen, slice):
            return np.arange(self.chosen.start, self.chosen.stop)
        return self.chosen


@dataclass(frozen=True)
class PassLayout:
    """The tasks of a pass: one list of pieces for each strip of columns."""

    grid: list[list[Piece]]
    task_bytes: int
    repeats: int  # How often each chunk is decoded, where whole chunks do not fit.


@dataclass(frozen=True)
class Parts:
    """Deals rows into `count` parts by a seeded hash of their position.

    Each run of `count` rows gives one row to each part, so parts differ in size by one at most.
    With `groups`, whole groups are dealt in that way. Copies of a row that stand together would
    make all parts alike, and no test of each other, so those are dealt `at_random`.
    """

    count: int = 1
    seed: int = 0
    groups: Groups | None = None
    at_random: bool = False

    def units(self, positions: Index) -> Index:
        """Return the numbers by which some rows are dealt."""
        if self.groups is not None:
            return np.maximum(self.groups.of(positions), 0)
        return (mix(positions.astype(np.uint64)) >> 44).astype(int) if self.at_random else positions

    def of(self, positions: Index) -> Index:
        run, place = np.divmod(self.units(positions), self.count)
        runs, which = np.unique(run, return_inverse=True)
        cells = (runs[:, None] * self.count + np.arange(self.count)).astype(np.uint64)
        keys = mix(cells + mix(np.array([self.seed % 2**64], np.uint64)))
        return np.argsort(keys, axis=1)[which, place]


@dataclass(frozen=True, eq=False)
class View:
    """The data as it is for responses that are missing in the same rows."""

    side: Index  # Its columns of the side: these responses, then the covariates.
    # After a census under `drop`: the incomplete rows, ascending.
    excluded: Index = field(default_factory=NONE.copy)
    fill: Floats | None = None  # After a census under `mean`: the mean of each column of [X, side].

    def counts(self, side: Floats, start: int) -> tuple[Mask, Mask]:
        """Mark the rows of a block that have a response, and those that are not excluded too."""
        answered = ~np.isnan(side[:, self.side[0]])
        counted = answered.copy()
        first, last = np.searchsorted(self.excluded, [start, start + len(side)])
        counted[self.excluded[first:last] - start] = False
        return answered, counted

    def filled(self, values: np.ndarray, columns: Index) -> np.ndarray:
        """Put the means into the gaps of these columns of [X, side], if that is the rule."""
        if self.fill is None:
            return values
        return np.where(np.isnan(values), self.fill[columns], values)


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows that a pass reads: all that a task needs besides its piece. It never changes."""

    x: Source
    side: Source
    views: tuple[View, ...]
    missing: str
    parts: Parts
    weighted: bool = False  # Whether the last column of the side holds weights.
    groups: Groups | None = None  # For the pass that sums over them.
    sampled: bool = False  # Whether the pass keeps `sample_of` the data.
    responses: int = 1  # The side starts with so many responses.

    @classmethod
    def of(cls, data: Dataset, missing: str, parts: Parts | None) -> Self:
        """Describe a data set's rows. Groups and fixed effects stay whole within a part."""
        if parts is None:
            parts = Parts()
        elif data.groups or (data.within and data.within.count >= 5 * parts.count):
            parts = replace(parts, groups=data.groups or data.within)
        weighted, count = data.weights is not None, len(data.responses)
        return cls(data.x, data.side, _views(data), missing, parts, weighted, responses=count)

    @cached_property
    def places(self) -> list[tuple[int, int]]:
        """For each response, the number of its view and its place in that view's side."""
        place_of = {
            int(column): (v, place)
            for v, view in enumerate(self.views)
            for place, column in enumerate(view.side)
        }
        return [place_of[response] for response in range(self.responses)]

    def view(self, response: int) -> View:
        """Return the view of one response, without the other responses that share it."""
        view = self.views[self.places[response][0]]
        return replace(
            view, side=view.side[(view.side == response) | (view.side >= self.responses)]
        )

    def narrowed(self, response: int, parts: Sequence[int]) -> Self:
        """Return the rows of one response in some parts, as a single part."""
        view = self.view(response)
        if len(parts) < self.parts.count:
            others = np.flatnonzero(~np.isin(self.parts.of(np.arange(self.x.shape[0])), parts))
            view = replace(view, excluded=np.union1d(view.excluded, others))
        return replace(self, views=(view,), parts=Parts())

    def side_at(self, rows: slice, view: View) -> tuple[Mask, Floats, Floats | None]:
        """Return which of the rows count, and for those the view's side and the weights."""
        side = self.side_of(rows)
        used = view.counts(side, rows.start)[1]
        values = view.filled(side[:, view.side][used], self.x.shape[1] + view.side)
        return used, values, self.weights(side[used])

    def weights(self, side: Floats) -> Floats | None:
        return np.ascontiguousarray(side[:, -1]) if self.weighted else None

    def side_of(self, rows: slice) -> Floats:
        """Read the whole side. A row with no positive weight is missing throughout."""
        side = np.ascontiguousarray(self.side.read(rows, np.arange(self.side.shape[1])), np.float64)
        if not self.weighted:
            return side
        weights = side[:, -1]
        extreme = (weights > 1e100) | ((weights > 0) & (weights < 1e-100))
        for kind, faulty in (
            ("negative", weights < 0),
            ("infinite", np.isinf(weights)),
            ("extreme", extreme),
        ):
            if faulty.any():
                column = self.x.shape[1] + side.shape[1] - 1
                raise BadValue(rows.start + int(faulty.argmax()), column, kind)
        return side if (weights > 0).all() else np.where(weights[:, None] > 0, side, np.nan)

    @property
    def _together(self) -> bool:
        """Whether the side is read with each read of X. A text table parses the two at once."""
        return np.array_equal(self.x.row_edges, self.side.row_edges)

    def forecast(self, piece: Piece) -> Iterator[list[Extent]]:
        """Yield the remote ranges of each read that `blocks` will make."""
        columns, beside, together = piece.columns, np.arange(self.side.shape[1]), self._together
        if not together:  # Its chunks reach into the pieces of other tasks.
            yield [each._replace(again=True) for each in self.side.extents(piece.rows, beside)]
        for rows in spans(piece.cuts):
            side = self.side.extents(rows, beside) if together else ()
            yield [*self.x.extents(rows, columns), *side]

    def blocks(self, piece: Piece, packed: bool = False) -> Iterator[tuple[int, Any, Floats]]:
        """Yield each block's first row, X and side. With `packed`, genotypes come as `Calls`."""
        remote = self.x.is_remote() or self.side.is_remote()
        with foreseeing(self.forecast(piece) if remote else ()) as serving:
            yield from self._blocks(piece, packed, serving)

    def _blocks(
        self, piece: Piece, packed: bool, serving: Any
    ) -> Iterator[tuple[int, Any, Floats]]:
        read_x = self.x.read_calls if packed and self.x.packed else self.x.read
        with serving():
            whole, top = None if self._together else self.side_of(piece.rows), piece.rows.start

        def read(rows: slice, columns: Index) -> tuple[Any, Floats]:
            with serving():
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
        """Yield each read. A second thread makes the next one meanwhile, where that pays.

        It costs a tenth of the time. It pays if a core is idle, or if reads wait for a disk.
        """
        reads, columns, ahead = deque(spans(piece.cuts)), piece.columns, has_spare_core()
        may_wait = not self.x.is_remote()  # Remote data is fetched ahead already.
        while reads and not (ahead and self.x.portable and len(reads) > 1):
            rows, wall, worked = reads.popleft(), time.perf_counter(), time.thread_time()
            arrived = read(rows, columns)
            waited = time.perf_counter() - wall > _WAITING * (time.thread_time() - worked)
            ahead |= may_wait and waited
            yield rows, arrived
        if not reads:
            return
        run = contextvars.copy_context().run
        with ThreadPoolExecutor(1, "pcdist-read") as reader:
            coming = reader.submit(run, read, reads[0], columns)
            while reads:
                rows, arrived = reads.popleft(), coming.result()
                if reads:
                    coming = reader.submit(run, read, reads[0], columns)
                yield rows, arrived

    def holes(self, values: Floats, positions: Index, columns: Index) -> Mask:
        """Mark the missing values. Raise for values that no policy allows."""
        holes = np.isnan(values)
        for kind, faulty in (
            ("infinite", np.isinf(values)),
            ("huge", np.abs(values) > 1e300),
            ("missing", holes & (self.missing == "error")),
        ):
            if faulty.any():
                i, j = np.unravel_index(faulty.argmax(), faulty.shape)
                raise BadValue(int(positions[i]), int(columns[j]), kind)
        return holes

    def columns(self, piece: Piece, view: View) -> Index:
        """Return the places in [X, side] of a piece's columns and a view's side."""
        return np.concatenate([piece.columns, self.x.shape[1] + view.side])


def _views(data: Dataset) -> tuple[View, ...]:
    """Give one view to each set of responses that are missing in the same rows."""
    count, side = len(data.responses), data.side
    patterns = [hashlib.sha256() for _ in range(count)]
    reads = spans(coarsen(side.row_edges, 2**16)) if count > 1 else []
    for _, values in read_in_turn(side, reads, np.arange(count)):
        holes = np.isnan(values)
        for pattern, column in zip(patterns, np.packbits(holes, axis=0).T, strict=True):
            pattern.update(column.tobytes())
    alike: dict[bytes, list[int]] = {}
    for response, pattern in enumerate(patterns):
        alike.setdefault(pattern.digest(), []).append(response)
    covariates = range(count, count + len(data.covariates))
    return tuple(View(np.array([*group, *covariates])) for group in alike.values())


@lru_cache(maxsize=4)
def sample_of(n: int, p: int) -> tuple[Index, Index]:
    """Choose two runs of rows and two of columns, as a sample for the checks of the rows."""

    def two_runs(length: int, count: int, second: int) -> Index:
        run = np.arange(count // 2)
        return np.arange(length) if length <= count else np.append(run, second + run)

    return two_runs(n, FIRST_ROWS, n - FIRST_ROWS // 2), two_runs(p, 32, p // 2)


def dense_pieces(x: Any, side: Floats, positions: Index) -> Iterator[tuple[Floats, Index]]:
    """Yield [X, side] in float64 with its rows' positions, in small pieces, as X may be sparse."""
    step = max(2**19 // x.shape[1], 1)
    for at in range(0, len(side), step):
        rows = slice(at, at + step)
        yield np.hstack([dense(x[rows]), side[rows]], dtype=np.float64), positions[rows]
