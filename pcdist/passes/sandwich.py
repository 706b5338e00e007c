"""The pass for sandwich statistics.

A test of column j given a set S rests on u: each row's product of the residuals of y and of j on
S, the covariates and an intercept, times its weight. With U the sums of u in each group, or in
single rows, T = |sum U| / sqrt(sum U²).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pcdist.errors import PcdistError
from pcdist.execution.reduction import Reduction
from pcdist.moments.block import Keep
from pcdist.moments.correlations import Adjusted
from pcdist.passes.plan import lay_out
from pcdist.passes.response import ResponseRows
from pcdist.passes.rows import Piece, Rows
from pcdist.sources.base.groups import Groups
from pcdist.sources.base.source import dense
from pcdist.support.arrays import Floats, Index

_CELLS = 2**16  # Worked on at a time, to stay in cache.
_WIDEST = 1000  # Tests in one strip.


@dataclass(frozen=True, eq=False)
class Tests:
    """Test t is of `columns[t]`, given the kept columns less the one at `places[t]`, if not -1."""

    kept: Index
    places: Index
    columns: Index


@dataclass(frozen=True, eq=False)
class ResidualProducts:
    """How to get u for some tests from a block of [the columns that are read, the side]."""

    centre: Floats  # The three rows `low`, `offset` and `unit` that standardise the block.
    basis: Index  # The places in the block of the side and of the kept columns.
    tested: Index
    fitted: Floats  # From the basis: the fitted value of each test's column,
    of_y: Floats  # and each residual of y.
    which: Index  # For each test, its residual of y.

    def products(self, block: Floats, weights: Floats | None) -> Floats:
        """Return u, with a column for each test. This overwrites the block."""
        block -= self.centre[0]
        block -= self.centre[1]
        block *= self.centre[2]
        basis = block[:, self.basis]
        u = block[:, self.tested]
        u -= basis @ self.fitted
        of_y = basis @ self.of_y
        if weights is not None:
            of_y *= weights[:, None]
        u *= of_y if of_y.shape[1] == 1 else of_y[:, self.which]
        return u


@dataclass(frozen=True, eq=False)
class Regressions:
    """The tests, and the kept columns' correlations with the columns in `read`."""

    tests: Tests
    adjusted: Adjusted
    read: Index
    with_kept: Floats

    def residuals(self, some: Index) -> tuple[Index, ResidualProducts]:
        """Return the columns to read for some of the tests, and what to do with them."""
        adjusted, sums, kept = self.adjusted, self.adjusted.sums, self.tests.kept
        columns, places = self.tests.columns[some], self.tests.places[some]
        read, (side, side_unit) = np.union1d(kept, columns), adjusted.side
        with_columns = self.with_kept[:, np.searchsorted(self.read, columns)]
        distinct, which = np.unique(places, return_inverse=True)
        with_y = np.repeat(adjusted.with_y[kept, None], len(distinct), axis=1)
        of_y = -self._fitted(np.full(len(distinct), adjusted.y), with_y, distinct)
        of_y[0] = 1  # The side starts with y itself.
        everything = np.concatenate([read, side])
        unit = np.concatenate([adjusted.unit[read], side_unit])
        centre = sums.low[everything], sums.offset[everything], unit * sums.scale[everything]
        basis = np.concatenate([len(read) + np.arange(len(side)), np.searchsorted(read, kept)])
        fitted = self._fitted(columns, with_columns, places)
        tested = np.searchsorted(read, columns)
        return read, ResidualProducts(np.array(centre), basis, tested, fitted, of_y, which)

    def _fitted(self, targets: Index, with_kept: Floats, out: Index) -> Floats:
        """Return each target's slopes on the side and the kept columns, less the one at `out`."""
        kept = self.tests.kept
        inverse = np.linalg.inv(self.with_kept[:, np.searchsorted(self.read, kept)])
        slopes, less = inverse @ with_kept, np.flatnonzero(out >= 0)
        gone = out[less]
        slopes[:, less] -= inverse[:, gone] * (slopes[gone, less] / inverse[gone, gone])
        on_side = self.adjusted.on_side(targets) - self.adjusted.on_side(kept) @ slopes
        return np.vstack([on_side, slopes])


@dataclass(frozen=True, eq=False)
class GroupSums:
    """Over some rows: sum U and sum U² of the finished groups, and the groups that go on."""

    total: Floats
    squares: Floats
    count: int  # Finished groups that have a row in use.
    open: Index
    # For each open group: U of each test, its rows in use, its rows seen, and all its rows.
    sums: Floats

    @classmethod
    def of(cls, finished: Floats) -> "GroupSums":
        squares, tests = np.einsum("ij,ij->j", finished, finished), finished.shape[1]
        nothing = np.empty(0, np.int64), np.empty((0, tests + 3))
        return cls(finished.sum(axis=0), squares, len(finished), *nothing)


def _joined(parts: list[GroupSums]) -> GroupSums:
    """A group is finished once all its rows are seen."""
    codes = np.concatenate([part.open for part in parts])
    order = np.argsort(codes, kind="stable")
    starts = np.flatnonzero(np.diff(codes[order], prepend=-1))
    rows = np.concatenate([part.sums for part in parts])[order]
    sums = np.add.reduceat(rows, starts) if len(starts) else rows
    sums[:, -1] = rows[starts, -1]
    done = sums[:, -2] == sums[:, -1]
    parts = [*parts, GroupSums.of(sums[done & (sums[:, -3] > 0), :-3])]
    return GroupSums(
        np.sum([part.total for part in parts], axis=0),
        np.sum([part.squares for part in parts], axis=0),
        sum(part.count for part in parts),
        codes[order[starts]][~done],
        sums[~done],
    )


@dataclass(frozen=True)
class _TestPiece(Piece):
    residuals: ResidualProducts


def _sum_piece(rows: Rows, task: _TestPiece) -> list[GroupSums]:
    groups, view, count = rows.groups, rows.views[0], len(task.residuals.tested)
    columns = rows.columns(task, view)
    parts, pending = [GroupSums.of(np.empty((0, count)))], 0
    step = max(_CELLS // (len(task.columns) + len(view.side)), 64)
    for start, x, side in rows.blocks(task):
        x, used, weights = dense(x), view.counts(side, start)[1], rows.weights(side)
        for at in range(0, len(side), step):
            some = slice(at, at + step)
            block = np.hstack([x[some], side[some, view.side]], dtype=np.float64)
            row_weights = None if weights is None else weights[some]
            u = task.residuals.products(view.filled(block, columns), row_weights)
            u[~used[some]] = 0
            if groups is None:
                parts.append(GroupSums.of(u))
            else:
                codes = groups.of(start + at + np.arange(len(u)))
                sums = np.column_stack([u, used[some], np.ones(len(u)), groups.sizes(codes)])
                known, zeros = codes >= 0, np.zeros(count)
                parts.append(GroupSums(zeros, zeros, 0, codes[known], sums[known]))
            pending += len(u)
            if pending >= max(len(parts[0].open), 4 * step):  # So no sum is joined often.
                parts, pending = [_joined(parts)], 0
    return [_joined(parts)]


def _merge(a: list[GroupSums], b: list[GroupSums]) -> list[GroupSums]:
    return [_joined(a + b)]


def _finish(strips: list[list[GroupSums]]) -> list[GroupSums]:
    return [sums for (sums,) in strips]


def measure(given: ResponseRows, regressions: Regressions) -> tuple[Floats, Floats, int | None]:
    """Return sum U and sqrt(sum U²) of each test, and the number of groups in use, if any."""
    runner, tests = given.runner, regressions.tests
    groups, room = runner.data.groups, runner.executor.task_bytes
    rows = replace(given.rows, groups=groups)
    (totals, spreads), count = np.zeros((2, len(tests.columns))), 0
    for strips in _passes(given, tests, groups):
        grid, task_bytes = [], 0
        for some in strips:
            read, residuals = regressions.residuals(some)
            layout = lay_out(rows.x, read, Keep.PRODUCTS, room)
            grid.append(
                [_TestPiece(**vars(piece), residuals=residuals) for piece in layout.grid[0]]
            )
            task_bytes = max(task_bytes, layout.task_bytes)
        order = np.concatenate(strips)
        key = tests.kept, tests.places[order], tests.columns[order]
        what = Reduction("Testing robustly", _sum_piece, rows, grid, _merge, _finish, task_bytes)
        totalled = runner.run(what, GroupSums, key)
        for some, sums in zip(strips, totalled, strict=True):
            if not np.isfinite(sums.squares).all():
                raise runner.changed()
            totals[some], spreads[some], count = sums.total, np.sqrt(sums.squares), sums.count
    if groups is not None:
        require_groups(count)
    return totals, spreads, None if groups is None else count


def require_groups(count: int) -> None:
    if count < 2:
        raise PcdistError(
            "All rows are in one group, and a robust test compares groups. "
            "Name a finer column in --groups, or give fewer rows in --blocks."
        )


def _passes(given: ResponseRows, tests: Tests, groups: Groups | None) -> Iterator[list[Index]]:
    """Yield each pass's tests, by strip. Scattered groups hold memory until their pass ends."""
    x, budget = given.rows.x, given.runner.executor.budget
    order = np.argsort(tests.columns, kind="stable")
    most = len(order)
    if groups is not None and groups.scattered:
        most = budget.held // (8 * 8 * min(groups.count, x.shape[0] // 2 + 1)) - 3
    for at in range(0, len(order), max(most, 1)):
        some = order[at : at + max(most, 1)]
        chunks = np.searchsorted(x.column_edges, tests.columns[some], side="right")
        # Every strip reads the kept columns again, so it has many more chunks than they can.
        strip = np.unique(chunks, return_inverse=True)[1] // (8 * len(tests.kept) + 32)
        strip += np.arange(len(some)) // _WIDEST
        yield np.split(some, np.flatnonzero(np.diff(strip)) + 1)
