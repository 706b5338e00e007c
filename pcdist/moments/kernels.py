"""Sweeps over one block, in its own type and memory order.

A block is given flat, as lines that lie `stride` apart: its rows for the `_by_row` kernels, and
its columns for the `_by_column` ones. Each value is measured from its column's `shift`, which is
exact for data far from zero. A sweep fills `ends` with the columns' ranges, and adds to `sums` the
differences, their squares and their products with `y`, each times its row's weight. `root` has
the square roots of the weights, and `y` is already multiplied by them. Both are padded with three
zeros, so that a loop can take four rows at a time. Unless `out` is None, it gets the differences
times `root`, in the same lines as the block. Numba compiles each of the two cases by itself.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from pcdist.support.arrays import Floats
from pcdist.support.jit import kernel, step, summing_kernel


def _choice(comparison: str) -> Any:
    """Make a `min` or `max` that ignores NaN, and so vectorises. NaN still shows in the sums."""

    def choose(_context: Any, a: Any, b: Any) -> Any:
        def build(_target: Any, builder: Any, _signature: Any, pair: Any) -> Any:
            if isinstance(a, types.Integer):
                return builder.select(builder.icmp_signed(comparison, *pair), *pair)
            flags = ("nnan", "nsz")
            return builder.select(
                builder.fcmp_ordered(comparison, *pair, flags=flags), *pair, flags=flags
            )

        return a(a, a), build

    return intrinsic(choose)


_least, _most = _choice("<"), _choice(">")


@step
def _from(value: float, shift: float) -> float:
    """Subtract in strict arithmetic, so that a summing kernel cannot reorder it into its sum."""
    return np.float64(value) - shift


@summing_kernel
def sweep_by_row(
    flat: np.ndarray,
    stride: int,
    shift: Floats,
    root: Floats,
    ends: np.ndarray,
    sums: Floats,
    y: Floats,
    out: Floats | None,
) -> None:
    """Sweep a block that is stored by rows, four rows at a time."""
    low, high, total, squares, cross = ends[0], ends[1], sums[0], sums[1], sums[2]
    width, last = len(shift), len(root) - 4
    for i in range(0, last + 1, 4):
        x0, x1 = flat[i * stride :], flat[min(i + 1, last) * stride :]
        x2, x3 = flat[min(i + 2, last) * stride :], flat[min(i + 3, last) * stride :]
        r0, r1, r2, r3 = root[i], root[i + 1], root[i + 2], root[i + 3]
        y0, y1, y2, y3 = y[i], y[i + 1], y[i + 2], y[i + 3]
        for j in range(width):
            low[j] = _least(_least(low[j], _least(x0[j], x1[j])), _least(x2[j], x3[j]))
            high[j] = _most(_most(high[j], _most(x0[j], x1[j])), _most(x2[j], x3[j]))
        for j in range(width):
            origin = shift[j]
            a, b = _from(x0[j], origin) * r0, _from(x1[j], origin) * r1
            c, d = _from(x2[j], origin) * r2, _from(x3[j], origin) * r3
            total[j] += a * r0 + b * r1 + c * r2 + d * r3
            squares[j] += a * a + b * b + c * c + d * d
            cross[j] += a * y0 + b * y1 + c * y2 + d * y3
        if out is not None:
            for k in range(i, min(i + 4, last + 1)):
                row, into, weight = flat[k * stride :], out[k], root[k]
                for j in range(width):
                    into[j] = _from(row[j], shift[j]) * weight


@summing_kernel
def sweep_by_column(
    flat: np.ndarray,
    stride: int,
    shift: Floats,
    root: Floats,
    ends: np.ndarray,
    sums: Floats,
    y: Floats,
    out: Floats | None,
) -> None:
    """Sweep a block that is stored by columns."""
    for j in range(len(shift)):
        column, origin = flat[j * stride :], shift[j]
        low = high = column[0]
        total = squares = cross = 0.0
        if out is None:  # The ranges are quicker in a loop of their own, except beside a store.
            for i in range(len(root) - 3):
                low, high = _least(low, column[i]), _most(high, column[i])
        for i in range(len(root) - 3):
            a = _from(column[i], origin) * root[i]
            if out is not None:
                low, high = _least(low, column[i]), _most(high, column[i])
                out[j, i] = a
            total += a * root[i]
            squares += a * a
            cross += a * y[i]
        ends[0, j], ends[1, j] = low, high
        sums[0, j], sums[1, j], sums[2, j] = total, squares, cross


@kernel
def merge_products(a: Floats, b: Floats, down: Floats, over: Floats, out: Floats) -> None:
    """Write `a + b + gap gap'` to `out`: the co-moments of two sets of rows together.

    `down` is for the rows of the matrices, and `over` for their columns. Each has three rows: the
    factors that rescale a, those that rescale b, and the weighted gap between the two means.
    """
    fa, fb, gap = over[0], over[1], over[2]
    for i in range(len(out)):
        row_a, row_b, into = a[i], b[i], out[i]
        ai, bi, gi = down[0, i], down[1, i], down[2, i]
        for j in range(len(gap)):
            into[j] = row_a[j] * (ai * fa[j]) + row_b[j] * (bi * fb[j]) + gi * gap[j]


@kernel
def take_outer(matrix: Floats, vector: Floats) -> None:
    """Subtract the outer product of `vector` with itself from `matrix`."""
    for i in range(len(vector)):
        row, factor = matrix[i], vector[i]
        for j in range(len(vector)):
            row[j] -= factor * vector[j]


@kernel
def gather(matrix: Floats, rows: np.ndarray, columns: np.ndarray, out: Floats) -> None:
    """Copy `matrix[np.ix_(rows, columns)]` to `out`."""
    for i in range(len(rows)):
        row = matrix[rows[i]]
        for j in range(len(columns)):
            out[i, j] = row[columns[j]]
