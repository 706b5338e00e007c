"""`ResponseRows`: the rows of one response, for the passes that follow the first."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from pcdist.moments.block import Keep
from pcdist.moments.sums import Sums
from pcdist.passes import summing
from pcdist.passes.rows import Rows
from pcdist.passes.runner import Runner
from pcdist.sources.arrays.memory import ArraySource
from pcdist.sources.base.source import Source, Window, coarsen, spans
from pcdist.sources.wrappers.combine import Gathered
from pcdist.support.arrays import Floats, Index, Mask


@dataclass(frozen=True, eq=False)
class ResponseRows:
    """The rows that count for one response, and what the first pass found in them.

    `rows` has one view and one part, and lists every row that is left out. `sums` tracks no column.
    """

    runner: Runner
    rows: Rows
    sums: Sums

    def with_columns(self, kept: Index) -> Rows:
        """Return the rows with some candidates at the end of their view's side, in every task."""
        rows, size = self.rows, len(kept)
        if not size:
            return rows
        (view,), (n, p) = rows.views, rows.x.shape
        held: Source = Window(rows.x, columns=kept)
        if 8 * n * size <= self.runner.executor.budget.for_rows or rows.x.deferred:
            reads = spans(coarsen(rows.x.row_edges, 2**20 // size))
            held = ArraySource(np.concatenate(list(self.runner.read_each(rows.x, reads, kept))))
        fill = view.fill if view.fill is None else np.insert(view.fill, p, view.fill[kept])
        view = replace(view, side=np.append(size + view.side, range(size)), fill=fill)
        return replace(rows, side=Gathered.side_by_side([held, rows.side]), views=(view,))

    def against(self, kept: Index) -> Iterator[tuple[Index, Floats]]:
        """Yield some candidates at a time, with their co-moments with the `kept` ones.

        This is the first pass again, with the kept columns added to the side.
        """
        rows, runner, size = self.with_columns(kept), self.runner.scoped(kept), len(kept)
        (view,), budget = rows.views, runner.executor.budget
        beside = replace(rows, views=(replace(view, side=np.append(view.side[0], range(size))),))
        for strip in spans(coarsen(rows.x.column_edges, budget.held // (64 * (size + 6)))):
            columns, y = np.arange(strip.start, strip.stop), np.zeros(1, np.int64)
            (sums,) = summing.again(runner, beside, "Refining", columns, Keep.NOTHING)
            if not summing.agree(self.sums.take(columns, y), sums.beside(y)):
                raise runner.changed()
            yield columns, sums.cross[: len(columns), 1:].T

    def first_row(self, column: int, is_wanted: Callable[[Floats], Mask]) -> int:
        """Find the first row that counts and has such a value in a column of [X, side]."""
        rows, p = self.rows, self.sums.p
        for some in spans(coarsen(rows.side.row_edges, 2**16)):
            used, side, _ = rows.side_at(some, rows.views[0])
            values = (
                self.x_at(some, np.array([column]))[used] if column < p else side[:, column - p :]
            )
            if (wanted := is_wanted(values[:, 0])).any():
                return some.start + int(np.flatnonzero(used)[wanted.argmax()])
        raise self.runner.changed()

    def x_at(self, some: slice, columns: Index) -> Floats:
        """Read some candidates in a run of rows. A row that does not count may hold anything."""
        values = self.runner.read_here(self.rows.x, some, columns).astype(np.float64)
        return self.rows.views[0].filled(values, columns)
