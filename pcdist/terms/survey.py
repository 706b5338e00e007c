"""The pass over wide data: the products of every column's line with the terms of a fit."""

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from pcdist.execution.reduction import Reduction
from pcdist.moments.block import Keep, summarise
from pcdist.passes.plan import lay_out
from pcdist.passes.rows import Piece, Rows
from pcdist.sources.base.source import dense, edges, spans
from pcdist.support.arrays import Floats, Index
from pcdist.terms.design import Coded, RawCoefficients
from pcdist.terms.families.base import Working
from pcdist.terms.held import Holder
from pcdist.terms.rows import Point, RowProducts

_MOST_BYTES = 2**27  # Of the sums of one pass. The columns take turns beyond that.
_NARROWEST = 128  # A strip has at least twice so many columns.
_LEAST_WEIGHT = 1e-30  # A residual is divided by its weight, which may be 0.
# From a coded block and its fit: some lines of weights, each with the columns to multiply by.
Multipliers = Callable[[Coded, Working], Iterator[tuple[Floats, Floats]]]


@dataclass(frozen=True, eq=False)
class LineSums:
    """For each line of weights w and each standardised column x: sum w x², and sum w x s."""

    squares: Floats
    cross: Floats


@dataclass(frozen=True)
class _Strip(Piece):
    centre: Floats
    unit: Floats


def line_sums(
    products: RowProducts, point: Point, multipliers: Multipliers, columns: Index, width: int
) -> Iterator[tuple[Index, LineSums]]:
    """Yield some of the `columns` at a time, with their sums with `width` multipliers."""
    source, sums = products.held.source, products.catalogue.sums
    kept = np.array(sorted(j for j in point.layout.columns if j < sums.p), np.int64)
    rows, runner, each = source.with_columns(kept), source.runner, 8 * (width + 2)
    order = np.r_[np.arange(sums.p, len(sums.low)), kept]  # Of the view's side.
    job = partial(_leaf, point, multipliers, products.held.holder, order)
    most = min(runner.executor.budget.held // 8, _MOST_BYTES) // each
    for some in spans(edges(len(columns), max(most, 1))):
        size, room = each * (some.stop - some.start), runner.executor.task_bytes
        layout = lay_out(
            rows.x,
            columns[some],
            Keep.NOTHING,
            max(room - size, room // 4),
            most_tasks=2 ** min(max(runner.executor.budget.held // size - 1, 0), 14),
            side=max(width, 1 if rows.x.packed else _NARROWEST),
        )
        grid = []
        for strip in layout.grid:
            at = strip[0].columns
            centre, unit = sums.low[at] + sums.offset[at], 1 / sums.deviations(at)
            grid.append([_Strip(**vars(piece), centre=centre, unit=unit) for piece in strip])
        key = kept, point.coefficients.raw.round(7) + 0.0, columns[some], width
        finish, room = partial(reduce, operator.add), layout.task_bytes + 4 * size // len(grid)
        work = Reduction("Refining", job, rows, grid, _merge, finish, room)
        strips = runner.run(work, LineSums, key)
        if not all(np.isfinite(strip.cross).all() for strip in strips):
            raise runner.changed()
        yield (
            columns[some],
            LineSums(np.hstack([s.squares for s in strips]), np.hstack([s.cross for s in strips])),
        )


def information(
    design: RawCoefficients, pairs: list[tuple[int, int]], coded: Coded, working: Working
) -> Iterator[tuple[Floats, Floats]]:
    """Give the multipliers for a line's information: the fit's coordinates, then the residual."""
    values = coded.dot(design)
    for (a, b), line in zip(pairs, working.weights, strict=True):
        weights = np.maximum(np.abs(line), _LEAST_WEIGHT)
        yield weights, np.column_stack([values, (a == b) * working.residuals[:, a] / weights])


def _leaf(
    point: Point, multipliers: Multipliers, holder: Holder, order: Index, rows: Rows, strip: _Strip
) -> list[LineSums]:
    total: list[LineSums] = []
    (view,), ascending = rows.views, np.argsort(order)
    sorted_rows = replace(rows, views=(replace(view, side=view.side[ascending]),))
    for start, x, side in rows.blocks(strip, packed=True):
        if len(at := holder.used(rows, start, side)):
            block = holder.passing(sorted_rows, start, at, side[:, :0], side, order[ascending])
            x = x if len(at) == len(side) else x[at]
            if view.fill is not None and not rows.x.packed:
                x = np.where(np.isnan(x := dense(x)), strip.centre, x)
            given = multipliers(*point.working(block))
            sums = LineSums(*map(np.array, zip(*(_sums(x, strip, *g) for g in given), strict=True)))
            total = _merge(total, [sums])
    return total


def _sums(x: Any, strip: _Strip, weights: Floats, side: Floats) -> tuple[Floats, Floats]:
    """Multiply by the kernels of plain moments, which take sparse data and packed genotypes."""
    sums = summarise(x, side, Keep.NOTHING, weights, among=False)
    p, scale, mass = sums.p, sums.scale, float(weights.sum())
    means, unit = sums.low + sums.offset, strip.unit / scale[:p]
    of_x = ((sums.low[:p] - strip.centre) + sums.offset[:p]) * strip.unit
    cross = mass * np.outer(of_x, means[p:]) + sums.cross[:p] * unit[:, None] / scale[p:]
    return mass * of_x**2 + sums.squares[:p] * unit**2, cross


def _merge(a: list[LineSums], b: list[LineSums]) -> list[LineSums]:
    return [LineSums(a[0].squares + b[0].squares, a[0].cross + b[0].cross)] if a and b else a or b
