"""Loops over coded rows, and over small blocks of a Gram matrix.

A factor has one nonzero entry in each row, and a curve has two adjacent ones. Both are stored as
a slot and a fraction: the entry at the slot is 1 - fraction, and that at the next is the fraction.
A *piece* is one such factor or curve. Its slots lie between two adjacent entries of `offsets`.
"""

from itertools import pairwise
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pcdist.support.arrays import Floats, Index, Mask
from pcdist.support.jit import kernel, summing_kernel

Slots = np.ndarray  # Unsigned 32-bit integers, with one line for each piece.
_GUESSES = 1024
# The first pivot with this share of the largest is taken. Balanced data gives no such round share,
# so rounding does not decide the order.
_LARGE_ENOUGH = 0.618034
_RUN = 1024  # So many rows of dense columns stay in cache while every piece takes its turn.


@intrinsic
def _add_four(_context: Any, into: Any, at: Any, values: Any, start: Any, factor: Any) -> Any:
    """Add `factor * values[start : start + 4]` to `into[at : at + 4]`, as one vector operation.

    Numba's own loop costs more to enter than a few numbers take to add.
    """

    def build(target: Any, builder: Any, signature: Any, given: Any) -> Any:
        four = ir.VectorType(ir.DoubleType(), 4)
        arrays = [target.make_array(signature.args[i])(target, builder, given[i]) for i in (0, 2)]
        there, here = (
            builder.bitcast(builder.gep(array.data, [given[i]]), four.as_pointer())
            for array, i in zip(arrays, (1, 3), strict=True)
        )
        factors = four(ir.Undefined)
        for lane in range(4):
            factors = builder.insert_element(factors, given[4], ir.IntType(32)(lane))
        scaled = builder.fmul(builder.load(here, align=8), factors)
        builder.store(builder.fadd(builder.load(there, align=8), scaled), there, align=8)
        return target.get_dummy_value()

    return types.void(into, types.uint64, values, types.uint64, types.float64), build


def guesses(knots: Floats) -> np.ndarray:
    """Give the slot at the start of each of many even steps from the first knot to the last."""
    starts = np.linspace(knots[0], knots[-1], _GUESSES, endpoint=False)
    return np.searchsorted(knots[1:-1], starts, side="right").astype(np.uint8)


@kernel
def locate(
    values: Floats, knots: Floats, guessed: np.ndarray, slots: Slots, fractions: Floats
) -> None:
    """Place values between knots. One beyond the ends counts as the end, and a gap has no share.

    A gap gets the slot after the last knot's. The search for a slot starts from its `guesses`.
    """
    last, top, one = np.uint64(len(knots) - 1), np.uint64(_GUESSES - 1), np.uint64(1)
    first, end = knots[0], knots[last]
    scale = _GUESSES / (end - first)
    for i in range(len(values)):
        if values[i] != values[i]:
            slots[i], fractions[i] = last + one, 0.0
            continue
        value = min(max(values[i], first), end)
        step = (value - first) * scale
        slot = np.uint64(guessed[np.uint64(np.int64(step)) if step < _GUESSES else top])
        while value < knots[slot]:
            slot -= one
        while value >= knots[slot + one] and slot + one < last:
            slot += one
        slots[i], fractions[i] = slot, (value - knots[slot]) / (knots[slot + one] - knots[slot])


@kernel
def look_up(codes: Floats, lookup: Index, slots: Slots) -> None:
    """Give each code of a label its slot. The last entry of `lookup` is that of a gap."""
    last = len(lookup) - 1
    for i in range(len(codes)):
        slots[i] = lookup[np.uint64(np.int64(codes[i]) if codes[i] < last else last)]


@kernel
def pieces_by_pieces(
    down: tuple[Slots, Floats, Index, Mask],
    over: tuple[Slots, Floats, Index, Mask],
    weights: Floats,
    upper: bool,
    flat: Floats,
) -> None:
    """Add the weighted products of two sets of pieces. With `upper`, skip earlier ones of `over`.

    Each set is its slots, its fractions, its offsets, and which of its pieces are curves. `flat`
    has one matrix after another, for each piece of `over`, so that a pair's products lie together.
    """
    height, one = np.uint64(down[2][-1]), np.uint64(1)
    for a in range(len(down[3])):
        rows, above = down[0][a], down[1][a]
        for b in range(a if upper else 0, len(over[3])):
            columns, beside = over[0][b], over[1][b]
            width = np.uint64(over[2][b + 1] - over[2][b])
            corner = height * np.uint64(over[2][b]) + np.uint64(down[2][a]) * width
            if down[3][a] and over[3][b]:
                for i in range(len(weights)):
                    at, t = corner + rows[i] * width + columns[i], beside[i]
                    second = weights[i] * above[i]
                    first = weights[i] - second
                    flat[at] += first - first * t
                    flat[at + one] += first * t
                    flat[at + width] += second - second * t
                    flat[at + width + one] += second * t
            elif down[3][a] or over[3][b]:
                shares, step = (above, width) if down[3][a] else (beside, one)
                for i in range(len(weights)):
                    at, second = corner + rows[i] * width + columns[i], weights[i] * shares[i]
                    flat[at] += weights[i] - second
                    flat[at + step] += second
            else:
                for i in range(len(weights)):
                    flat[corner + rows[i] * width + columns[i]] += weights[i]


def as_matrix(flat: Floats, height: int, offsets: Index) -> Floats:
    """Put side by side the matrices that `pieces_by_pieces` filled."""
    out = np.empty((height, offsets[-1]))
    for start, stop in pairwise(offsets.tolist()):
        out[:, start:stop] = flat[height * start : height * stop].reshape(height, stop - start)
    return out


@kernel
def pieces_by_lines(pieces: tuple[Slots, Floats, Index, Mask], lines: Floats, out: Floats) -> None:
    """Add the products of pieces with dense columns. `out` has a row for each slot."""
    width, four = np.uint64(lines.shape[1]), np.uint64(4)
    values, flat, whole = lines.reshape(lines.size), out.reshape(out.size), width - width % four
    for top in range(0, len(lines), _RUN):
        rows = range(np.uint64(top), np.uint64(min(top + _RUN, len(lines))))
        for a in range(len(pieces[3])):
            slots, fractions, offset = pieces[0][a], pieces[1][a], np.uint64(pieces[2][a])
            curved = pieces[3][a]
            for j in range(np.uint64(0), whole, four):
                for i in rows:
                    at, start = (offset + slots[i]) * width + j, i * width + j
                    t = fractions[i] if curved else 0.0
                    _add_four(flat, at, values, start, 1 - t)  # type: ignore[call-arg]
                    if curved:
                        _add_four(flat, at + width, values, start, t)
            for j in range(whole, width):
                for i in rows:
                    at, value = (offset + slots[i]) * width + j, values[i * width + j]
                    t = fractions[i] if curved else 0.0
                    flat[at] += value * (1 - t)
                    if curved:
                        flat[at + width] += value * t


@kernel
def pieces_by_own(
    pieces: tuple[Slots, Floats, Index, Mask],
    lines: Floats,
    own: Index,
    weights: Floats,
    out: Floats,
) -> None:
    """Add each slot's product with itself, with the next slot, and with its piece's own line."""
    flat, one, two, three = out.reshape(out.size), np.uint64(1), np.uint64(2), np.uint64(3)
    for a in range(len(pieces[3])):
        slots, fractions, offset = pieces[0][a], pieces[1][a], np.uint64(pieces[2][a])
        if not pieces[3][a]:  # The piece of a number marks its gaps, and its line is 0 in those.
            for i in range(len(weights)):
                flat[(offset + slots[i]) * three] += weights[i]
            continue
        line = lines[own[a]]
        for i in range(len(weights)):
            at, t, x = (offset + slots[i]) * three, fractions[i], line[i]
            second = weights[i] * t
            first = weights[i] - second
            flat[at] += first - first * t
            flat[at + one] += first * t
            flat[at + two] += first * x
            flat[at + three] += second * t
            flat[at + three + two] += second * x


@kernel
def add_pieces(pieces: tuple[Slots, Floats, Index, Mask], values: Floats, out: Floats) -> None:
    """Add the pieces times their coefficients, which have a row for each slot."""
    for a in range(len(pieces[3])):
        slots, fractions, offset = pieces[0][a], pieces[1][a], np.uint64(pieces[2][a])
        for i in range(len(out)):
            at = offset + slots[i]
            after, t = (at + np.uint64(1), fractions[i]) if pieces[3][a] else (at, 0.0)
            for j in range(out.shape[1]):
                out[i, j] += values[at, j] + (values[after, j] - values[at, j]) * t


@summing_kernel
def factorise(
    blocks: Floats, vectors: Floats, ends: Index, orders: Index, tolerance: float
) -> None:
    """Replace each block by its lower Cholesky factor L, and its vector v by x, where Lx = v.

    Between two of a block's `ends` its coordinates, and their line of `orders`, are reordered so
    that small pivots come last. Otherwise a dependence at a curve's outer knot, which hardly
    involves its last coordinate, would drown in rounding. A coordinate whose pivot is within
    `tolerance` follows from the earlier ones: its column of L, and its entry of x, are 0.
    """
    for g in range(len(blocks)):
        block, vector, order, form = blocks[g], vectors[g], orders[g], 0
        for i in range(len(block)):
            while ends[g, form] <= i:
                form += 1
            largest, j = 0.0, i
            for k in range(i, min(ends[g, form], len(block))):
                largest = max(largest, block[k, k])
            while largest > tolerance and block[j, j] < _LARGE_ENOUGH * largest:
                j += 1
            if j > i:
                vector[i], vector[j], order[i], order[j] = vector[j], vector[i], order[j], order[i]
                for k in range(len(block)):
                    block[i, k], block[j, k] = block[j, k], block[i, k]
                for k in range(i, len(block)):
                    block[k, i], block[k, j] = block[k, j], block[k, i]
            row = block[i]
            row[i] = np.sqrt(row[i]) if row[i] > tolerance else 0.0
            scale = 1 / row[i] if row[i] > 0 else 0.0
            vector[i] *= scale
            for j in range(i + 1, len(block)):
                other, left = block[j], block[j, i]
                for k in range(i):
                    left -= row[k] * other[k]
                other[i] = left * scale
                other[j] -= other[i] * other[i]
                vector[j] -= other[i] * vector[i]
