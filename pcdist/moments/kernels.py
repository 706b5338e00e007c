"""Sweeps over one block, in its own type and memory order.

`_by_row` kernels take a block whose rows are contiguous; `_by_column` kernels take the transpose
of one whose columns are. A value is centred as `((x - low) - offset) * scale`: the first
difference is exact for data far from zero, where `x - mean` would carry the mean's rounding.
"""

import numpy as np

from pcdist.support.arrays import Floats
from pcdist.support.jit import kernel, step, summing_kernel


@kernel
def describe_by_row(block: np.ndarray, low: np.ndarray, high: np.ndarray, total: Floats) -> None:
    """Each column's range, and its sum of differences from the first row."""
    height, width = block.shape
    first = block[0]
    for j in range(width):
        low[j] = high[j] = first[j]
    for i in range(1, height - 1, 2):
        one, two = block[i], block[i + 1]
        for j in range(width):
            low[j] = min(low[j], one[j], two[j])
            high[j] = max(high[j], one[j], two[j])
            origin = np.float64(first[j])
            total[j] += (one[j] - origin) + (two[j] - origin)
    last = block[height - 1 if height % 2 == 0 else 0]
    for j in range(width):
        low[j] = min(low[j], last[j])
        high[j] = max(high[j], last[j])
        total[j] += last[j] - np.float64(first[j])


@step
def _difference(value: float, origin: float) -> float:
    """A strict subtraction, which a summing kernel may not fold into its sum."""
    return np.float64(value) - np.float64(origin)


@step
def _centre(value: float, low: float, offset: float, scale: float) -> float:
    return ((np.float64(value) - low) - offset) * scale


@summing_kernel
def describe_by_column(block: np.ndarray, low: np.ndarray, high: np.ndarray, total: Floats) -> None:
    for j in range(block.shape[0]):
        column = block[j]
        least = most = first = column[0]
        summed = 0.0
        for i in range(len(column)):
            summed += _difference(column[i], first)
        for i in range(len(column)):
            least = min(least, column[i])
            most = max(most, column[i])
        low[j], high[j], total[j] = least, most, summed


@kernel
def centre_by_row(
    block: np.ndarray, low: Floats, offset: Floats, scale: Floats, out: Floats
) -> None:
    for i in range(block.shape[0]):
        row, into = block[i], out[i]
        for j in range(len(row)):
            into[j] = _centre(row[j], low[j], offset[j], scale[j])


@kernel
def centre_by_column(
    block: np.ndarray, low: Floats, offset: Floats, scale: Floats, out: Floats
) -> None:
    for j in range(block.shape[0]):
        column, into = block[j], out[j]
        least, mean, factor = low[j], offset[j], scale[j]
        for i in range(len(column)):
            into[i] = _centre(column[i], least, mean, factor)


@kernel
def marginal_by_row(
    block: np.ndarray, low: Floats, offset: Floats, scale: Floats, y: Floats, out: Floats
) -> None:
    """Add each centred column's squares to `out[0]`, and its products with `y` to `out[1]`."""
    height, width = block.shape
    squares, cross = out[0], out[1]
    for i in range(0, height - 1, 2):
        one, two, y_one, y_two = block[i], block[i + 1], y[i], y[i + 1]
        for j in range(width):
            a = _centre(one[j], low[j], offset[j], scale[j])
            b = _centre(two[j], low[j], offset[j], scale[j])
            squares[j] += a * a + b * b
            cross[j] += a * y_one + b * y_two
    if height % 2:
        for j in range(width):
            a = _centre(block[height - 1, j], low[j], offset[j], scale[j])
            squares[j] += a * a
            cross[j] += a * y[height - 1]


@summing_kernel
def marginal_by_column(
    block: np.ndarray, low: Floats, offset: Floats, scale: Floats, y: Floats, out: Floats
) -> None:
    for j in range(block.shape[0]):
        column = block[j]
        least, mean, factor = low[j], offset[j], scale[j]
        squares = cross = 0.0
        for i in range(len(column)):
            a = _centre(column[i], least, mean, factor)
            squares += a * a
            cross += a * y[i]
        out[0, j], out[1, j] = squares, cross


@kernel
def merge_products(a: Floats, b: Floats, factors: Floats, out: Floats) -> None:
    """Chan's update, `a + b + gap gap'`. `factors` holds the rescalings of a and b, and the gap."""
    fa, fb, gap = factors[0], factors[1], factors[2]
    for i in range(len(gap)):
        row_a, row_b, into = a[i], b[i], out[i]
        ai, bi, gi = fa[i], fb[i], gap[i]
        for j in range(len(gap)):
            into[j] = row_a[j] * (ai * fa[j]) + row_b[j] * (bi * fb[j]) + gi * gap[j]


@kernel
def gather(matrix: Floats, rows: np.ndarray, columns: np.ndarray, out: Floats) -> None:
    for i in range(len(rows)):
        row = matrix[rows[i]]
        for j in range(len(columns)):
            out[i, j] = row[columns[j]]
