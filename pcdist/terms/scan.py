"""The pass that multiplies terms: a pool with itself, or a fit's terms with all candidates."""

import operator
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from pcdist.moments.block import Keep
from pcdist.passes.plan import lay_out
from pcdist.passes.response import ResponseRows
from pcdist.passes.rows import Piece, Rows
from pcdist.passes.runner import Pass
from pcdist.sources.base import limits
from pcdist.sources.base.source import as_slice, dense, spans
from pcdist.support.arrays import Floats, Index
from pcdist.terms.basis import Basis
from pcdist.terms.design import INTERCEPT, Coefficients, Design
from pcdist.terms.families import Family
from pcdist.terms.gram import Beside, Gram, Solved, by_width, interleaved, unit_of
from pcdist.terms.reading import tiles, unpacked
from pcdist.terms.weighted import Point, Weigher, Weighted

_COPIES = 4  # Of its result that a task holds as it ends.
_MOST_BYTES = 2**27  # Of the products of one pass. The candidates take turns beyond that.
_NARROWEST = 128  # A strip of wide data has at least twice so many columns.


@dataclass(frozen=True)
class _Task(Piece):
    right: Design | None = None  # The columns to multiply by, if not the fit's own.


@dataclass(frozen=True, eq=False)
class _Job:
    point: Point
    fixed: int
    companion: bool
    mean_weight: float
    beside: bool  # Whether the fit's candidates come at the end of the side, and not with X.
    plain: bool  # Whether `Weigher.add_plain` can do the work.

    def __call__(self, rows: Rows, task: _Task) -> list[Weighted]:
        return [self._weighed(rows, task).total()]  # The rows are freed before the sums are copied.

    def _weighed(self, rows: Rows, task: _Task) -> Weigher:
        point, left, right = self.point, self.point.design, task.right or self.point.design
        kept = left.columns[: len(left.columns) - self.fixed]
        places, others = (np.searchsorted(task.columns, each) for each in (kept, right.columns))
        weigher = Weigher(left, right, point.family)
        for tile in tiles(rows, task, self.plain, large=bool(left.pieced and right.pieced)):
            if self.beside:
                x, other = tile.side[:, tile.side.shape[1] - len(kept) :], tile.x
            else:
                x = dense(_at(tile.x, places))
                other = tile.x if right is left else _at(tile.x, others)
            own = left.code(np.hstack([x, tile.covariates(self.fixed)]) if self.fixed else x)
            response = point.family.prepared(tile.response(self.fixed, self.companion))
            working = point.working(own, response, tile.weights / self.mean_weight)
            if self.plain:
                weigher.add_plain(own, other, working)
            else:
                weigher.add(own, own if right is left else right.code(other), working)
        return weigher


def _at(x: Any, places: Index) -> Any:
    return x if len(places) == x.shape[1] else x[:, as_slice(places)]


def _merge(a: list[Weighted], b: list[Weighted]) -> list[Weighted]:
    return [a[0] + b[0]]


@dataclass(frozen=True, eq=False)
class Scanner:
    """Gives the products of terms from the rows of one response."""

    found: ResponseRows
    basis: Basis
    family: Family

    @property
    def rows(self) -> int:
        return self.found.sums.n

    @property
    def origin(self) -> Coefficients:
        return {INTERCEPT: self.family.intercepts()[None]}

    def gram(self, columns: Index) -> Gram:
        """Multiply some candidates and the covariates with each other, for a Gaussian response."""
        design = Design(self.basis, np.append(columns, self.basis.covariates))
        point, size = Point.of(design, self.origin, self.family), 8 * design.raw_size**2
        what = f"The products of {len(columns):,} columns with {design.size:,} levels and knots"
        self.found.runner.executor.budget.require(what, 3 * size)
        (total,) = self._run("Multiplying terms", point, columns, None, size)[0]
        fixed = len(self.basis.covariates)
        return total.gram(design, fixed, self.family, design.gather(self.origin))

    def survey(self, fit: Solved, coefficients: Coefficients, family: Family) -> Iterator[Beside]:
        """Yield all candidates that vary, some at a time, with a fit held fixed.

        The fit's Gram matrix must be weighted at these coefficients.
        """
        basis, gram, usable = self.basis, fit.gram, self.basis.usable()
        left = Design.of_terms(basis, fit.kept)
        point, at = Point.of(left, coefficients, family), left.gather(coefficients).ravel()
        used = _places_in(left, fit)
        widths = np.ones(basis.candidates)
        for j, own in (*basis.knots.items(), *basis.slots.items()):
            widths[j] = len(own) + 3
        each = 8 * len(family.pairs) * (left.raw_size + 4) * np.cumsum(widths[usable])
        turn = each // min(self.found.runner.executor.budget.held // 8, _MOST_BYTES)
        for some in spans([0, *np.flatnonzero(np.diff(turn)) + 1, len(usable)]):
            size = int(each[some.stop - 1] - each[some.start]) + 1
            totals, designs = self._run("Refining", point, usable[some], usable[some], size)
            if len(designs) > 1 and not any(design.pieced for design in designs):
                totals, designs = [Weighted.side_by_side(totals)], [Design(basis, usable[some])]
            for total, right in zip(totals, designs, strict=True):
                cross = total.in_terms(left, right, family)
                unit = np.ones(right.size * gram.predictors)
                blocks = []
                for places, own in by_width(right, gram.predictors):
                    block = interleaved([_own(right, places, s) for s in total.own], family.pairs)
                    unit[own] = scale = unit_of(block.diagonal(axis1=1, axis2=2))
                    blocks.append((places, own, block * scale[:, :, None] * scale[:, None, :]))
                with_y = (right.to_terms(total.score).ravel() + at @ cross) * unit
                factor = (fit.whiten * gram.unit[fit.used]) @ cross[used] * unit
                whole = Beside(right, gram.predictors, blocks, factor, with_y)
                yield whole.moved(factor, fit.fitted, -1)

    def _run(
        self, label: str, point: Point, columns: Index, right: Index | None, size: int
    ) -> tuple[list[Weighted], list[Design]]:
        """Multiply the fit's design by the `right` columns, or by itself, into `size` bytes."""
        found, left, fixed = self.found, point.design, len(self.basis.covariates)
        runner, kept = found.runner, left.columns[: len(left.columns) - fixed]
        beside = right is not None and self.basis.candidates > limits.TALL
        rows = found.with_columns(kept) if beside else found.rows
        basis, plain = self.basis, right is not None and point.family.predictors == 1
        plain = plain and not (
            basis.knots or basis.slots or left.pieced or basis.gaps[columns].any()
        )
        rows = rows if plain and beside else replace(rows, x=unpacked(rows.x))
        room, levels = runner.executor.task_bytes, runner.executor.budget.held // size - 1
        layout = lay_out(
            rows.x,
            columns if beside else np.union1d(columns, kept),
            Keep.NOTHING if beside else Keep.PRODUCTS,
            max(room - size, room // 4),
            most_tasks=2 ** min(max(levels, 0), 14),
            side=max(left.lines, 1 if rows.x.packed else _NARROWEST) if beside else 1,
        )
        designs = [
            left if right is None else Design(basis, strip[0].columns if beside else right)
            for strip in layout.grid
        ]
        grid = [
            [_Task(**vars(piece), right=None if right is None else design) for piece in strip]
            for strip, design in zip(layout.grid, designs, strict=True)
        ]
        sums, companion = found.sums, bool(runner.data.companion)
        job = _Job(point, fixed, companion, sums.mass / sums.n, beside, plain)
        key = left.columns, left.forms, point.raw.round(9) + 0.0, right
        what = Pass(label, job, _merge, partial(reduce, operator.add), Weighted, key)
        each = size // len(grid)
        totals = runner.run(what, rows, grid, max(layout.task_bytes + each, _COPIES * each))
        if not all(np.isfinite(total.score).all() for total in totals):
            raise runner.changed()
        return totals, designs


def _places_in(left: Design, fit: Solved) -> Index:
    """Find the coordinates that a fit uses, in another design that has its columns."""
    design, (coordinate, predictor) = fit.gram.design, np.divmod(fit.used, fit.gram.predictors)
    at = np.searchsorted(design.starts, coordinate, side="right") - 1
    start = left.starts[np.searchsorted(left.columns, np.append(design.columns, 0)[at])]
    there = np.where(coordinate > 0, start + coordinate - design.starts[at], 0)
    return there * fit.gram.predictors + predictor


def _own(design: Design, places: Index, own: Floats) -> Floats:
    """Return the blocks of some columns of one width."""
    if design.forms[places[0], -1] > 1 or design.slots:
        pieced = set(design.pieced)
        return np.array(
            [
                design.own_block(at, own) if at in pieced else own[[design.line_of(at)], :1]
                for at in places.tolist()
            ]
        )
    return own[1 + places, :1, None]
