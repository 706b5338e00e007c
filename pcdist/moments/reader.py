"""The read plans. Tall data takes one pass; wide data takes a second, over the survivors."""

import copy
import hashlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pcdist.errors import PcdistError
from pcdist.execution.executor import Executor
from pcdist.execution.fold import Fold
from pcdist.moments import accumulate, census, tiles
from pcdist.moments.block import Keep
from pcdist.moments.correlations import Adjusted, Correlations
from pcdist.moments.layout import READ_BYTES, PassLayout, Piece, coarsen, lay_out
from pcdist.moments.moments import Moments
from pcdist.moments.rows import BadValue, NeedsCensus, Parts, Rows, View
from pcdist.moments.sums import Sums
from pcdist.sources.base import Dataset, spans
from pcdist.support.arrays import Index

# Past this many columns, a second pass over the survivors costs less than all cross-products.
TALL = 2500

_RECHUNK = "Or write smaller chunks with `pcdist convert`."
_FAULTS = {
    "infinite": "is infinite in {}. Correct the value, or mark it as missing",
    "huge": "exceeds 1e300 in {}. Rescale the column, or mark the value as missing",
    "negative": "is negative in {}. A weight must be 0 or more",
    "extreme": "is outside 1e-100 to 1e100 in {}. Rescale the weights",
    "missing": "has no value in {}. Use --missing drop or --missing mean",
}


class Reader:
    """Reads a dataset's moments, for each response and each part of the rows.

    Call `read`; then, if the columns that matter are not tracked, `track`. With `verify`, a pass
    fails if the data's files changed since the reader was made.
    """

    def __init__(
        self,
        data: Dataset,
        executor: Executor,
        missing: str = "drop",
        parts: Parts | None = None,
        verify: bool = True,
    ) -> None:
        self.data, self.executor = data, executor
        self.n, self.p = data.x.shape
        self.names, self.responses = data.names, data.responses
        self.warnings = list(data.warnings)
        self._portable = data.x.portable
        for path in dict.fromkeys(data.x.paths + data.side.paths):
            executor.require_visible(path, "Put the data, and --scratch, on shared storage.")
        self._stamp = self.fingerprint() if verify and data.x.portable else None
        parts = replace(parts or Parts(), groups=data.groups or data.within if parts else None)
        self._rows = Rows(
            data.x, data.side, self._views(), missing, parts, data.weights is not None
        )
        self._census: list[census.Census] | None = None
        self._sums: list[Sums] = []

    def read(self, track_all: bool | None = None) -> None:
        """The first pass. By default it tracks every column if they are few, and else none."""
        everything = np.arange(self.p)
        if track_all is None:
            track_all = self.p <= TALL and self.can_track(self.p)
        if self.n == 0:
            tracked = everything if track_all else everything[:0]
            views = [view for view in self._rows.views for _ in range(self._rows.parts.count)]
            self._sums = [Sums.empty(self.p, len(view.side), tracked) for view in views]
            return
        keep = self._plan(self.p) if track_all else Keep.NOTHING
        try:
            self._sums = self._sum("Reading", everything, keep, keep is Keep.PRODUCTS)
        except NeedsCensus:
            self._take_census()
            self._sums = self._sum("Reading", everything, keep, False)
        for v, counts in enumerate(self._census or ()):
            first = v * self._rows.parts.count
            missing, incomplete = counts.answered - counts.present, len(counts.incomplete)
            self._sums[first] = replace(self._sums[first], missing=missing, incomplete=incomplete)

    def moments(self, response: int = 0) -> list[Moments]:
        """One for each part."""
        v, view = self._view_of(response)
        count, data = self._rows.parts.count, self.data
        parts = self._sums[v * count : (v + 1) * count]
        side = np.flatnonzero((view.side == response) | (view.side >= len(data.responses)))
        if len(side) < len(view.side):
            parts = [sums.take(np.arange(self.p), side) for sums in parts]
        name, warnings = data.responses[response], tuple(self.warnings)
        about = data.names, name, data.covariates, warnings
        return [Moments(sums, *about, variants=data.variants) for sums in parts]

    def tracks(self, columns: Index) -> bool:
        return bool(np.isin(columns, self._sums[0].tracked).all())

    def can_track(self, count: int) -> bool:
        """Whether the cross-products of so many columns fit the memory limit."""
        return self._bytes(count) <= self.executor.budget.held // 2

    def track(self, columns: Index) -> None:
        """Make sure that the moments hold cross-products for `columns`, which ascend."""
        if self.tracks(columns):
            return
        self._sums = [sums.tracking(columns[:0]) for sums in self._sums]
        try:
            found = self._sum("Reading the survivors", columns, self._plan(len(columns)), False)
        except NeedsCensus:
            raise self._changed() from None
        for first, second in zip(self._sums, found, strict=True):
            if not _agree(first.take(columns, np.arange(first.cross.shape[1])), second):
                raise self._changed()
        self._sums = [
            replace(first, tracked=columns, inner=second.inner, factored=second.factored)
            for first, second in zip(self._sums, found, strict=True)
        ]

    def correlations(self, response: int, columns: Index) -> Correlations:
        """Over all parts: from memory where they fit, and else from tiles on disk."""
        if self.tracks(columns) or self.can_track(len(columns)):
            self.track(columns)
            return Adjusted(self._whole(response)).correlations(columns)
        return self._tiles(response, columns)

    def within(self, parts: Sequence[int], sums: Sums) -> "Reader":
        """A reader of one response that sees only these parts, whose sums are known."""
        (view,), narrow = self._rows.views, copy.copy(self)
        others = np.flatnonzero(~np.isin(self._rows.parts.of(np.arange(self.n)), parts))
        view = replace(view, excluded=np.union1d(view.excluded, others))
        narrow._rows, narrow._sums = replace(self._rows, views=(view,), parts=Parts()), [sums]
        return narrow

    def _whole(self, response: int) -> Sums:
        first, *others = self.moments(response)
        return sum(others, first).sums

    def _views(self) -> tuple[View, ...]:
        """Responses that are missing in the same rows share their sums."""
        count, side = len(self.data.responses), self.data.side
        patterns = [hashlib.sha256() for _ in range(count)]
        for rows in spans(coarsen(side.row_edges, 2**16)) if count > 1 else ():
            holes = np.isnan(side.read(rows, np.arange(count)))
            for pattern, column in zip(patterns, holes.T, strict=True):
                pattern.update(column.tobytes())
        alike: dict[bytes, list[int]] = {}
        for response, pattern in enumerate(patterns):
            alike.setdefault(pattern.digest(), []).append(response)
        covariates = range(count, count + len(self.data.covariates))
        return tuple(View(np.array([*group, *covariates])) for group in alike.values())

    def _view_of(self, response: int) -> tuple[int, View]:
        return next((v, view) for v, view in enumerate(self._rows.views) if response in view.side)

    def _bytes(self, count: int) -> int:
        return 8 * count * min(count * self._rows.parts.count, self.n) * len(self._rows.views)

    def _plan(self, count: int) -> Keep:
        """How to keep the cross-products of so many columns."""
        budget = self.executor.budget
        if not self.can_track(count):
            what = f"The covariance of {count:,} columns"
            fix = "" if count == self.p else "Or let fewer pass order 0 with a smaller alpha."
            raise budget.refuse(what, self._bytes(count), budget.held // 2, fix)
        if self.n <= count * self._rows.parts.count:
            return Keep.FACTOR
        # A factor can be read in strips: wide data often has too few rows to share among tasks.
        small = 8 * self.n * count * len(self._rows.views) <= min(budget.held // 2, 2**28)
        return Keep.FACTOR if small and count < self.p and self.n < 16 * count else Keep.PRODUCTS

    def _lay_out(self, columns: Index, keep: Keep) -> PassLayout:
        executor, groups = self.executor, len(self._rows.views) * self._rows.parts.count
        levels = 14  # The merge tree holds one result for each of its levels.
        if keep is Keep.PRODUCTS:
            levels = min(levels, executor.budget.held // self._bytes(len(columns)) - 1)
        for room in (executor.task_bytes, executor.largest_task):
            layout = lay_out(self.data.x, columns, keep, room, groups, 2**levels)
            if layout.repeats == 1 and layout.task_bytes <= room:
                return layout
        # A limit too small for the interpreter itself still steers the plan, and stops no read.
        if layout.task_bytes > max(room, 24 * READ_BYTES):
            what = f"Reading the chunks of {self.data.label}"
            raise executor.budget.refuse(what, layout.task_bytes, room, _RECHUNK)
        if layout.repeats > 1:
            self.warnings.append(
                f"The chunks of {self.data.label} are too tall for the memory limit, so each was "
                f"decoded {layout.repeats} times. Raise --memory-limit. {_RECHUNK}"
            )
        return layout

    def _sum(self, label: str, columns: Index, keep: Keep, whole_rows: bool) -> list[Sums]:
        layout = self._lay_out(columns, keep)
        leaf = partial(accumulate.sum_piece, keep, whole_rows)
        fold = self._fold(label, leaf, self._rows, layout.grid, layout.task_bytes)
        fold = replace(fold, merge=accumulate.merge_results, finish=accumulate.join_results)
        return self._run(fold, Sums, (keep.name, self._census is None))

    def _take_census(self) -> None:
        layout = self._lay_out(np.arange(self.p), Keep.NOTHING)
        join = partial(census.join, [len(strip[0].columns) for strip in layout.grid])
        label = "Counting missing values"
        fold = self._fold(label, census.count, self._rows, layout.grid, layout.task_bytes)
        self._census = self._run(replace(fold, merge=census.merge, finish=join), census.Census)
        views = []
        for view, counts in zip(self._rows.views, self._census, strict=True):
            fill = np.zeros(self.p + self.data.side.shape[1])
            fill[np.concatenate([np.arange(self.p), self.p + view.side])] = counts.mean
            dropping = self._rows.missing == "drop"
            views.append(View(view.side, counts.incomplete, None if dropping else fill))
        self._rows = replace(self._rows, views=tuple(views))

    def _tiles(self, response: int, columns: Index) -> tiles.Tiled:
        executor, adjusted = self.executor, Adjusted(self._whole(response))
        size = tiles.size_for(executor.task_bytes)
        if executor.checkpoint is None:
            folder = executor.scratch()
        else:
            folder = executor.checkpoint.folder("tiles", response, size, columns)
        executor.require_visible(folder, "Name a folder that all workers share with --scratch.")
        tiled = tiles.Tiled(adjusted.with_y[columns], folder, size)
        grid = [tiles.plan(tiled, self.data.x, adjusted, columns)]
        shared = replace(self._rows, views=(self._view_of(response)[1],))
        label = "Correlating the survivors"
        fold = self._fold(label, tiles.write_tile, shared, grid, executor.task_bytes)
        if self._run(fold) >= tiles.CHANGED:
            raise self._changed()
        return tiled

    def _fold(
        self,
        label: str,
        leaf: Callable[[Rows, Any], Any],
        rows: Rows,
        grid: Sequence[Sequence[Any]],
        task_bytes: int,
    ) -> Fold:
        """A reduction over the data that, until told otherwise, gives the greatest result."""
        fold = Fold(label, leaf, rows, grid, max, max, task_bytes)
        if not rows.x.deferred:
            return fold
        from dask import delayed

        bare = delayed(replace(rows, x=rows.side), traverse=False)

        def lazy_input(piece: Piece | tiles.Tile) -> Any:
            return delayed(replace)(bare, x=rows.x.lazy(piece.rows, piece.columns))

        return replace(fold, shared=None, lazy_input=lazy_input)

    def _run(self, fold: Fold, kind: type | None = None, key: tuple[object, ...] = ()) -> Any:
        """Run a pass. If its results are lists of `kind`, a checkpoint keeps them."""
        checkpoint = self.executor.checkpoint
        run = partial(self.executor.fold, portable=self._portable)
        try:
            result = checkpoint.fold(run, fold, kind, key) if checkpoint and kind else run(fold)
        except BadValue as error:
            row, column, fault = error.args
            name = [
                *self.data.names,
                *self.data.responses,
                *self.data.covariates,
                self.data.weights,
            ][column]
            problem = _FAULTS[fault].format(self.data.locate(int(row)))
            raise PcdistError(f"Column '{name}' of {self.data.label} {problem}.") from None
        if self._stamp is not None and self._stamp != self.fingerprint():
            raise self._changed()
        return result

    def fingerprint(self) -> str:
        data = self.data
        rows = [each and each.fingerprint() for each in (data.groups, data.within)]
        about = data.covariates, data.weights, data.transform, rows
        return f"{data.x.fingerprint()} {data.side.fingerprint()} {about}"

    def _changed(self) -> PcdistError:
        return PcdistError(
            f"The data in {self.data.label} changed while it was being read. Run again once it is "
            "written, or follow growing data with `pcdist stats` and `pcdist update`."
        )


def _agree(a: Sums, b: Sums) -> bool:
    """Whether two passes saw the same values, up to rounding."""
    if a.n != b.n or not (np.array_equal(a.low, b.low) and np.array_equal(a.high, b.high)):
        return False
    norms = np.sqrt(a.squares)
    return bool(
        (np.abs(a.squares - b.squares) <= 1e-9 * a.squares).all()
        and (np.abs(a.cross - b.cross) <= 1e-9 * np.outer(norms, norms[a.p :])).all()
    )
