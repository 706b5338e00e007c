"""The read plans. Tall data takes one pass; wide data takes a second, over the survivors."""

import copy
import hashlib
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from pcdist.errors import PcdistError
from pcdist.execution.executor import Executor
from pcdist.execution.fold import Fold
from pcdist.moments import accumulate, census, rewrite, tiles
from pcdist.moments.block import Keep
from pcdist.moments.correlations import Adjusted
from pcdist.moments.layout import READ_BYTES, PassLayout, Piece, coarsen, lay_out
from pcdist.moments.moments import Moments
from pcdist.moments.rows import BadValue, NeedsCensus, Parts, Rows, View, sample_of
from pcdist.moments.sums import NONE, Sums, merge
from pcdist.sources.base import Dataset, Source, Window, spans
from pcdist.sources.combine import Gathered, dense
from pcdist.sources.content import content_digest
from pcdist.sources.memory import ArraySource
from pcdist.support.arrays import Floats, Index, Mask
from pcdist.support.files import digest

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
        if parts is None:
            parts = Parts()
        elif data.groups or (data.within and data.within.count >= 5 * parts.count):
            parts = replace(parts, groups=data.groups or data.within)
        self._rows = Rows(
            data.x, data.side, self._views(), missing, parts, data.weights is not None
        )
        # For each response: its view, and its place in that view's side.
        places = {
            int(response): (v, place)
            for v, view in enumerate(self._rows.views)
            for place, response in enumerate(view.side)
        }
        self._places = [places[response] for response in range(len(data.responses))]
        self._census: list[census.Census] | None = None
        self._sums: list[Sums] = []
        self._sample: Floats | None = None
        self._levels: np.ndarray | None = None  # Whether each part has rows of each level.
        # It keeps apart, in a checkpoint, the passes of the several readers of one run.
        self._scope: tuple[object, ...] = (self.identity(), missing) if executor.checkpoint else ()

    @property
    def x(self) -> Source:
        """The candidates as the passes read them."""
        return self._rows.x

    @property
    def parts(self) -> Parts:
        return self._rows.parts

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
        if self.data.within or self.data.transform:
            self._rewrite()
        self._rows = replace(self._rows, sampled=True)
        try:
            whole_rows = keep is Keep.PRODUCTS and self._census is None
            self._sums = self._sum("Reading", everything, keep, whole_rows)
        except NeedsCensus:
            self._take_census()
            self._sums = self._sum("Reading", everything, keep, False)
        self._sample, self._sums[0] = self._sums[0].sample, replace(self._sums[0], sample=None)
        self._rows = replace(self._rows, sampled=False)
        for v, counts in enumerate(self._census or ()):
            first = v * self._rows.parts.count
            missing, incomplete = counts.answered - counts.present, len(counts.incomplete)
            self._sums[first] = replace(self._sums[first], missing=missing, incomplete=incomplete)

    def moments(self, response: int = 0) -> list[Moments]:
        """One for each part."""
        return [moments.alone() for moments in self.shared(response)]

    def shared(self, response: int) -> list[Moments]:
        """The same, on the sums of all responses that use the same rows. Nothing is copied."""
        v, place = self._places[response]
        count, data = self._rows.parts.count, self.data
        about = data.names, data.responses[response], data.covariates, tuple(self.warnings)
        absorbed = self.absorbed(range(count))
        return [
            Moments(sums, *about, variants=data.variants, absorbed=absorbed, place=place)
            for sums in self._sums[v * count : (v + 1) * count]
        ]

    def absorbed(self, parts: Sequence[int]) -> int:
        """The degrees of freedom that the fixed effects take in these parts."""
        return 0 if self._levels is None else int(self._levels[parts].any(axis=0).sum()) - 1

    def can_track(self, count: int) -> bool:
        """Whether the cross-products of so many columns fit the memory limit."""
        return self._bytes(count) <= self.executor.budget.held // 2

    def track(self, columns: Index) -> None:
        """Make sure that the moments hold cross-products for `columns`, which ascend."""
        if self._sums[0].tracks(columns):
            return
        self._sums = [sums.tracking(columns[:0]) for sums in self._sums]
        # One response says which rows count, and shows whether they are still the same.
        views, again = self._rows.views, copy.copy(self)
        again._rows = replace(self._rows, views=tuple(replace(v, side=v.side[:1]) for v in views))
        found = again._sum_again("Reading the survivors", columns, self._plan(len(columns)))
        for first, second in zip(self._sums, found, strict=True):
            if not _agree(first.take(columns, np.zeros(1, np.int64)), second):
                raise self.changed()
        self._sums = [
            replace(first, tracked=columns, inner=second.inner, factored=second.factored)
            for first, second in zip(self._sums, found, strict=True)
        ]

    def reader(self, response: int, wanted: Index = NONE) -> "Reader":
        return self.narrowed(response, range(self._rows.parts.count))

    def narrowed(self, response: int, parts: Sequence[int]) -> "Reader":
        """A reader of one response that sees these parts as one, and tracks nothing yet."""
        self.find_incomplete()
        view, narrow = self._rows.views[self._places[response][0]], copy.copy(self)
        view = replace(view, side=self._own(view, response))
        if len(parts) < self._rows.parts.count:
            others = np.flatnonzero(~np.isin(self._rows.parts.of(np.arange(self.n)), parts))
            view = replace(view, excluded=np.union1d(view.excluded, others))
        each = self.moments(response)
        narrow._sums = [reduce(merge, [each[part].sums.tracking(NONE) for part in parts])]
        narrow._rows = replace(self._rows, views=(view,), parts=Parts())
        narrow._places, narrow._scope = [(0, 0)], (*self._scope, response, list(parts))
        return narrow

    def against(self, kept: Index) -> Iterator[tuple[Index, Floats]]:
        """Of a narrowed reader: some candidates at a time, with their co-moments with `kept`.

        It is the first pass again, with the kept columns as the side.
        """
        rows, budget, size = self._rows, self.executor.budget, len(kept)
        (view,), (first,), beside = rows.views, self._sums, copy.copy(self)
        held: Source = Window(rows.x, columns=kept)
        if 8 * self.n * size <= budget.held // 4 or rows.x.deferred:
            reads = spans(coarsen(rows.x.row_edges, 2**20 // size))
            held = ArraySource(np.concatenate([self._here(some, kept) for some in reads]))
        fill = view.fill if view.fill is None else np.insert(view.fill, self.p, view.fill[kept])
        view = replace(view, side=np.array([size + view.side[0], *range(size)]), fill=fill)
        side = Gathered.side_by_side([held, rows.side])
        beside._rows, beside._scope = replace(rows, side=side, views=(view,)), (*self._scope, kept)
        for strip in spans(coarsen(rows.x.column_edges, budget.held // (64 * (size + 6)))):
            columns, y = np.arange(strip.start, strip.stop), np.zeros(1, np.int64)
            (found,) = beside._sum_again("Refining", columns, Keep.NOTHING)
            if not _agree(first.tracking(NONE).take(columns, y), found.beside(y)):
                raise self.changed()
            yield columns, found.cross[: len(columns), 1:].T

    def side_at(self, rows: slice, response: int) -> tuple[Mask, Floats, Floats | None]:
        """Which of the rows count; and of those, the response and covariates, and the weights."""
        view, side = self._rows.views[self._places[response][0]], self._rows.side_of(rows)
        used, columns = view.counts(side, rows.start)[1], self._own(view, response)
        values = view.filled(side[:, columns][used], self.p + columns)
        return used, values, self._rows.weights(side[used])

    def x_at(self, rows: slice, columns: Index, response: int) -> Floats:
        """Some candidates in all of the rows. One that does not count may hold anything."""
        values = self._here(rows, columns).astype(np.float64)
        return self._rows.views[self.view_of(response)].filled(values, columns)

    def sample(self, response: int) -> tuple[Index, Floats, Floats, Floats | None]:
        """Of `sample_of` the data: the rows with a response; their candidates, side and weights.

        Only some plans list the incomplete rows, and so they are still here.
        """
        assert self._sample is not None
        view, (rows, columns) = self._rows.views[self.view_of(response)], sample_of(self.n, self.p)
        x, side = self._sample[:, : len(columns)], self._sample[:, len(columns) :]
        used = ~np.isnan(side[:, view.side[0]])
        if self.data.within:  # It has left them as they were.
            used &= ~np.isin(rows, view.excluded)
        side = view.filled(side[used], self.p + np.arange(side.shape[1]))
        return rows[used], view.filled(x[used], columns), side, self._rows.weights(side)

    def _here(self, rows: slice, columns: Index) -> np.ndarray:
        """A rectangle of the candidates, for this process."""
        x = self._rows.x
        if x.deferred:
            x = x.lazy(rows, columns).compute(scheduler=self.executor.scheduler)
        return dense(x.read(rows, columns))

    def alike(self, response: int) -> Index:
        """The responses that use the same rows as this one."""
        side = self._rows.views[self.view_of(response)].side
        return side[side < len(self.responses)]

    def view_of(self, response: int) -> int:
        """Responses with the same number use the same rows."""
        return self._places[response][0]

    def _own(self, view: View, response: int) -> Index:
        return view.side[(view.side == response) | (view.side >= len(self.responses))]

    def _views(self) -> tuple[View, ...]:
        """Responses that are missing in the same rows share their sums."""
        count, side = len(self.data.responses), self.data.side
        patterns = [hashlib.sha256() for _ in range(count)]
        for rows in spans(coarsen(side.row_edges, 2**16)) if count > 1 else ():
            holes = np.isnan(side.read(rows, np.arange(count)))
            for pattern, column in zip(patterns, np.packbits(holes, axis=0).T, strict=True):
                pattern.update(column.tobytes())
        alike: dict[bytes, list[int]] = {}
        for response, pattern in enumerate(patterns):
            alike.setdefault(pattern.digest(), []).append(response)
        covariates = range(count, count + len(self.data.covariates))
        return tuple(View(np.array([*group, *covariates])) for group in alike.values())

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
            layout = lay_out(
                self.x,
                columns,
                keep,
                room,
                groups,
                2**levels,
                max(len(view.side) for view in self._rows.views),
            )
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

    def _sum_again(self, label: str, columns: Index, keep: Keep) -> list[Sums]:
        """Faults that the first pass did not meet are changes of the data."""
        try:
            return self._sum(label, columns, keep, False)
        except NeedsCensus:
            raise self.changed() from None

    def _rewrite(self) -> None:
        """From here on, read normal scores, or deviations from the means of the levels."""
        data, rows = self.data, self._rows
        ranked, centred = data.transform is not None, data.within is not None
        recipe = rewrite.Recipe(np.full(self.p, ranked), np.full(self.p, centred))
        if centred:
            levels, weights = self._levels_in_use()
            recipe = replace(recipe, levels=levels, weights=weights, fill=rows.missing == "mean")
        side = np.arange(data.side.shape[1])
        of_side = replace(
            recipe,
            ranked=ranked & (side < len(data.responses)),
            centred=centred & (side < len(data.responses) + len(data.covariates)),
        )

        def run(label: str, leaf: Any, x: Source, tasks: Sequence[Any], size: int) -> list[Any]:
            fold = self._fold(label, leaf, replace(rows, x=x), [tasks], size)
            return self._run(replace(fold, merge=operator.add, finish=operator.itemgetter(0)))

        self._rows = replace(
            self._rows,
            x=rewrite.rewritten(data.x, recipe, self.executor, run),
            side=rewrite.rewritten(data.side, of_side, self.executor, run),
        )

    def _levels_in_use(self) -> tuple[np.ndarray, Floats | None]:
        """Each row's level, or -1 if it does not count; and its weight."""
        within, parts = self.data.within, self._rows.parts
        assert within is not None and within.codes is not None
        if len(self._rows.views) > 1:
            raise PcdistError(
                "With --within, the responses must be missing in the same rows, and these are "
                "not. Select for one at a time."
            )
        self._take_census()
        levels, weights = within.codes.copy(), np.ones(self.n if self._rows.weighted else 0)
        self._levels = np.zeros((parts.count, within.count), bool)
        for some in spans(coarsen(self.data.side.row_edges, 2**16)):
            side = self._rows.side_of(some)
            used = self._rows.views[0].counts(side, some.start)[1]
            levels[some][~used] = -1
            at = some.start + np.flatnonzero(used)
            self._levels[parts.of(at), levels[at]] = True
            if self._rows.weighted:
                weights[some] = side[:, -1]
        return levels, weights if self._rows.weighted else None

    def reduce(
        self,
        label: str,
        leaf: Callable[[Rows, Any], Any],
        merge: Callable[[Any, Any], Any],
        finish: Callable[[list[Any]], Any],
        kind: type,
        grid: Sequence[Sequence[Any]],
        task_bytes: int,
        key: tuple[object, ...],
    ) -> Any:
        """A further pass, whose tasks see the groups. Its results are lists of `kind`."""
        rows = replace(self._rows, groups=self.data.groups)
        fold = self._fold(label, leaf, rows, grid, task_bytes)
        return self._run(replace(fold, merge=merge, finish=finish), kind, key)

    def find_incomplete(self) -> None:
        """A tall pass drops incomplete rows as it meets them. Further passes need their list."""
        if self._census is None and any(sums.incomplete for sums in self._sums):
            self._take_census()

    def _take_census(self) -> None:
        # Packed calls have no gaps, so the first variant stands for all.
        layout = self._lay_out(np.arange(1 if self.x.packed else self.p), Keep.NOTHING)
        join = partial(census.join, [len(strip[0].columns) for strip in layout.grid])
        label = "Counting missing values"
        fold = self._fold(label, census.count, self._rows, layout.grid, layout.task_bytes)
        self._census = self._run(replace(fold, merge=census.merge, finish=join), census.Census)
        if self.x.packed:
            self._census = [counts.repeating_first(self.p) for counts in self._census]
        views = []
        for view, counts in zip(self._rows.views, self._census, strict=True):
            fill = np.zeros(self.p + self.data.side.shape[1])
            fill[np.concatenate([np.arange(self.p), self.p + view.side])] = counts.mean
            dropping = self._rows.missing == "drop"
            views.append(View(view.side, counts.incomplete, None if dropping else fill))
        self._rows = replace(self._rows, views=tuple(views))

    def tiles(self, adjusted: Adjusted, columns: Index) -> tiles.Tiled:
        """Of a narrowed reader: correlations that are too many for memory."""
        executor = self.executor
        size = tiles.size_for(executor.task_bytes)
        if executor.checkpoint is None:
            folder = executor.scratch()
        else:
            folder = executor.checkpoint.folder("tiles", *self._scope, size, columns)
        executor.require_visible(folder, "Name a folder that all workers share with --scratch.")
        tiled = tiles.Tiled(adjusted.with_y[columns], folder, size)
        grid = [tiles.plan(tiled, self.x, adjusted, columns)]
        label = "Correlating the survivors"
        fold = self._fold(label, tiles.write_tile, self._rows, grid, executor.task_bytes)
        if self._run(fold) >= tiles.CHANGED:
            raise self.changed()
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
        key = (digest(*self._scope, *key),)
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
            label, locate = self.data.elsewhere.get(name or "", (self.data.label, self.data.locate))
            problem = _FAULTS[fault].format(locate(int(row)))
            raise PcdistError(f"Column '{name}' of {label} {problem}.") from None
        if self._stamp is not None and self._stamp != self.fingerprint():
            raise self.changed()
        return result

    def identity(self) -> str:
        """The fingerprint, and the content where the files give no sign of a change."""
        return digest(self.fingerprint(), *content_digest(self.data, self.executor))

    def fingerprint(self) -> str:
        data = self.data
        rows = [each and each.fingerprint() for each in (data.groups, data.within)]
        about = data.covariates, data.weights, data.transform, rows
        return f"{data.x.fingerprint()} {data.side.fingerprint()} {about}"

    def changed(self) -> PcdistError:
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
