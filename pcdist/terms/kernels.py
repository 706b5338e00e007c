"""Loops over coded rows, and over small blocks of a Gram matrix.

The sparse part of a row is a few *runs*. A run is a slot and two values: the entry at that slot and
the entry at the next. A level is the run (1, 0), and a point between two knots is (1 - t, t).
`slots` has a line for each run, and `values` has a pair for each of its entries.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pcdist.support.arrays import Floats, Index
from pcdist.support.jit import kernel, summing_kernel

Slots = np.ndarray  # Unsigned 32-bit integers.
Singles = np.ndarray  # Single-precision numbers.
LANES = 4  # Dense columns are added so many at a time, and so come in a multiple of this.
_CACHED_ROWS = 512  # So many rows of dense columns stay in cache while every run takes its turn.


def _vector_add(lanes: int) -> Any:
    """Make the operation `into[at : at + lanes] += factor * values[start : start + lanes]`.

    Numba's own loop costs more to enter than a few numbers take to add.
    """

    def add(_context: Any, into: Any, at: Any, values: Any, start: Any, factor: Any) -> Any:
        def build(target: Any, builder: Any, signature: Any, given: Any) -> Any:
            def pointer(i: int) -> Any:
                array = target.make_array(signature.args[i])(target, builder, given[i])
                vector = ir.VectorType(target.get_value_type(signature.args[i].dtype), lanes)
                return builder.bitcast(builder.gep(array.data, [given[i + 1]]), vector.as_pointer())

            doubles = ir.VectorType(ir.DoubleType(), lanes)
            there, added = pointer(0), builder.fpext(builder.load(pointer(2), align=4), doubles)
            factors = doubles(ir.Undefined)
            for lane in range(lanes):
                factors = builder.insert_element(factors, given[4], ir.IntType(32)(lane))
            total = builder.fadd(builder.load(there, align=8), builder.fmul(added, factors))
            builder.store(total, there, align=8)
            return target.get_dummy_value()

        return types.void(into, types.uint64, values, types.uint64, types.float64), build

    return intrinsic(add)


_add_two, _add_lanes = _vector_add(2), _vector_add(LANES)


@kernel
def locate(values: Floats, knots: Floats, positions: Singles) -> None:
    """Give each value its knot's number, plus its share of the way to the next knot.

    A value beyond the ends counts as the end. A gap gets the number after the last knot's.
    """
    for top in range(0, len(values), _CACHED_ROWS):
        some, out = values[top : top + _CACHED_ROWS], positions[top : top + _CACHED_ROWS]
        for i in range(len(some)):
            out[i] = 0 if some[i] == some[i] else len(knots)
        # Adding up the share of each piece that a value has passed is quicker than any search.
        for k in range(len(knots) - 1):
            knot, scale = knots[k], min(1 / (knots[k + 1] - knots[k]), 1e300)
            for i in range(len(some)):
                share = np.float32((some[i] - knot) * scale)
                share = share if share > 0 else np.float32(0)
                out[i] += share if share < 1 else np.float32(1)


@kernel
def standardise(values: Floats, centre: Floats, unit: Floats, out: Floats) -> None:
    """Give each line of values as (x - centre) * unit, and a gap as 0."""
    for j in range(len(values)):
        for i in range(values.shape[1]):
            value = (values[j, i] - centre[j]) * unit[j]
            out[j, i] = value if value == value else 0.0


@kernel
def one_run(positions: Singles, offset: int, slots: Slots, values: Singles) -> None:
    """Turn positions on an axis whose slots start at `offset` into a run."""
    for i in range(len(positions)):
        slot = np.int32(positions[i])
        share = positions[i] - np.float32(slot)
        slots[i], values[i, 0], values[i, 1] = offset + slot, np.float32(1) - share, share


@kernel
def crossed_runs(positions: Singles, width: int, slots: Slots, values: Singles) -> None:
    """Multiply the first run by a further axis, each of whose slots spans `width` of the run's.

    That takes one run for an axis of levels, and two for an axis of knots.
    """
    for i in range(len(positions)):
        slot = np.int32(positions[i])
        share = positions[i] - np.float32(slot)
        slots[0, i] += slot * width
        if len(slots) > 1:
            slots[1, i] = slots[0, i] + width * (share > 0)
            for k in range(2):
                values[1, i, k] = values[0, i, k] * share
                values[0, i, k] -= values[1, i, k]


@kernel
def runs_by_runs(slots: Slots, values: Singles, weights: Floats, out: Floats) -> None:
    """Add a matrix A such that A + A' holds the weighted products of all runs."""
    width, flat, two = np.uint64(out.shape[1]), out.reshape(out.size), np.uint64(2)
    for a in range(len(slots)):
        rows, left = slots[a], values[a]
        curved = False
        for i in range(len(weights)):
            curved |= left[i, 1] != 0
        for b in range(a, len(slots)):
            columns, right = slots[b], values[b].reshape(2 * len(weights))
            half = 0.5 if a == b else 1.0
            for i in range(np.uint64(len(weights))):
                at, weight = rows[i] * width + columns[i], half * weights[i]
                _add_two(flat, at, right, two * i, weight * left[i, 0])
                if curved:
                    _add_two(flat, at + width, right, two * i, weight * left[i, 1])


@kernel
def runs_by_dense(slots: Slots, values: Singles, dense: Floats, out: Floats) -> None:
    """Add the products of runs with dense columns. `out` has a row for each slot."""
    width, one = np.uint64(dense.shape[1]), np.uint64(1)
    source, flat = dense.reshape(dense.size), out.reshape(out.size)
    for top in range(0, len(dense), _CACHED_ROWS):
        rows = range(np.uint64(top), np.uint64(min(top + _CACHED_ROWS, len(dense))))
        if width == 1:
            for first in range(0, len(slots), LANES):  # No sum then waits for its last addition.
                for i in rows:
                    for a in range(np.uint64(first), np.uint64(min(first + LANES, len(slots)))):
                        flat[slots[a, i]] += source[i] * values[a, i, 0]
                        flat[slots[a, i] + one] += source[i] * values[a, i, 1]
            continue
        for a in range(len(slots)):
            own, pairs = slots[a], values[a]
            for i in rows:
                at, lower, upper = own[i] * width, np.float64(pairs[i, 0]), np.float64(pairs[i, 1])
                for j in range(np.uint64(0), width, np.uint64(LANES)):
                    _add_lanes(flat, at + j, source, i * width + j, lower)
                    _add_lanes(flat, at + width + j, source, i * width + j, upper)


@kernel
def runs_dot(slots: Slots, values: Singles, coefficients: Floats, out: Floats) -> None:
    """Add the runs times their coefficients, which have a row for each slot.

    There is one column of coefficients, or a multiple of `LANES`.
    """
    width, one = np.uint64(out.shape[1]), np.uint64(1)
    source, flat = coefficients.reshape(coefficients.size), out.reshape(out.size)
    for top in range(0, len(out), _CACHED_ROWS):
        rows = range(np.uint64(top), np.uint64(min(top + _CACHED_ROWS, len(out))))
        for a in range(len(slots)):
            own, pairs = slots[a], values[a]
            if width == 1:
                for i in rows:
                    flat[i] += source[own[i]] * pairs[i, 0] + source[own[i] + one] * pairs[i, 1]
                continue
            for i in rows:
                for j in range(np.uint64(0), width, np.uint64(LANES)):
                    at = own[i] * width + j
                    _add_lanes(flat, i * width + j, source, at, np.float64(pairs[i, 0]))
                    _add_lanes(flat, i * width + j, source, at + width, np.float64(pairs[i, 1]))


@kernel
def add_by_cell(cells: Index, values: Floats, out: Floats) -> None:
    """Add each row of `values` to its cell's row of `out`."""
    for i in range(len(cells)):
        for j in range(values.shape[1]):
            out[np.uint64(cells[i]), j] += values[i, j]


@kernel
def rows_by_cell(
    cells: Index, weights: Floats, lines: Floats, slots: Slots, values: Singles, out: Floats
) -> None:
    """Add each coded row, times its weight, to its cell's row of `out`, if `out` has one."""
    for i in range(len(cells)):
        if 0 <= cells[i] < len(out):
            row, weight = out[cells[i]], weights[i]
            for j in range(len(lines)):
                row[j] += weight * lines[j, i]
            for a in range(len(slots)):
                row[slots[a, i]] += weight * values[a, i, 0]
                row[slots[a, i] + np.uint32(1)] += weight * values[a, i, 1]


@kernel
def pair_tables(bins: np.ndarray, pairs: Index, values: Floats, out: Floats) -> None:
    """Add two numbers for each row to its cell in the table of each pair of lines of `bins`."""
    width, source, two = np.uint64(out.shape[2]), values.reshape(values.size), np.uint64(2)
    for k in range(len(pairs)):
        down, over, table = bins[pairs[k, 0]], bins[pairs[k, 1]], out[k].reshape(out[k].size)
        for i in range(np.uint64(len(values))):
            _add_two(table, two * (down[i] * width + over[i]), source, two * i, 1.0)


@summing_kernel
def eliminate(blocks: Floats, vectors: Floats, floors: Floats, count: int) -> None:
    """Take the first `count` steps of Cholesky's method on each block, and solve for its vector.

    Afterwards the first `count` columns of a block hold the lower factor L, and those entries of
    its vector hold x with Lx = v. The rest of the lower triangle, and of the vector, are the Schur
    complements. A coordinate whose pivot is not above its floor follows from the earlier ones: its
    column of L, and its entry of x, are 0.
    """
    for g in range(len(blocks)):
        block, vector = blocks[g], vectors[g]
        for i in range(len(block)):
            row = block[i]
            for j in range(i + 1):
                other, left = block[j], row[j]
                for k in range(min(j, count)):
                    left -= row[k] * other[k]
                if j >= count:
                    row[j] = left
                elif j < i:
                    row[j] = left / other[j] if other[j] > 0 else 0.0
                else:
                    row[j] = np.sqrt(left) if left > floors[g, i] else 0.0
            for k in range(min(i, count)):
                vector[i] -= row[k] * vector[k]
            if i < count:
                vector[i] = vector[i] / row[i] if row[i] > 0 else 0.0
