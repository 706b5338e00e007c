"""The sums of genotypes, straight from their two-bit codes.

Counts give each variant's mean and variance. For its products with the side, each pair of samples
gets a table of the 16 sums that their two calls can give, for eight columns of the side at once.
A variant then costs one look-up and one vector addition for every two calls.
"""

from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pcdist.sources.base.calls import Calls, mask_of
from pcdist.support.arrays import Floats, Index
from pcdist.support.jit import kernel

_LANES = 8
_COPIES = np.array([2.0, 0.0, 1.0, 0.0])  # The copies for each code. Code 1 is a missing call.
_VARIANTS = 512  # This many variants share each table, so that their sums stay in cache.


def _of_bits(operation: str) -> Any:
    """Make a function that counts the set bits of a word ("ones"), or finds the lowest one."""

    def count(_context: Any, word: Any) -> Any:
        def build(_target: Any, builder: Any, _signature: Any, given: Any) -> Any:
            return (
                builder.ctpop(*given)
                if operation == "ones"
                else builder.cttz(*given, ir.IntType(1)(0))
            )

        return types.int64(word), build

    return intrinsic(count)


_ones, _first_one = _of_bits("ones"), _of_bits("first")


@intrinsic
def _add_word(_context: Any, sums: Any, row: Any, tables: Any, word: Any) -> Any:
    """Do `sums[row] += sum(tables[k, k-th four bits of word])` in vector registers."""

    def build(target: Any, builder: Any, signature: Any, given: Any) -> Any:
        vector = ir.VectorType(ir.DoubleType(), _LANES).as_pointer()
        into, table = (
            builder.bitcast(
                target.make_array(signature.args[i])(target, builder, given[i]).data, vector
            )
            for i in (0, 2)
        )
        into, whole = builder.gep(into, [given[1]]), ir.IntType(64)
        terms = []
        for k in range(16):
            code = builder.and_(builder.lshr(given[3], whole(4 * k)), whole(15))
            terms.append(
                builder.load(builder.gep(builder.gep(table, [whole(16 * k)]), [code]), align=8)
            )
        chains = [reduce(builder.fadd, terms[k::4]) for k in range(4)]
        total = builder.fadd(builder.fadd(*chains[:2]), builder.fadd(*chains[2:]))
        builder.store(builder.fadd(builder.load(into, align=8), total), into, align=8)
        return target.get_dummy_value()

    return types.void(sums, types.int64, tables, types.uint64), build


@kernel
def _products(words: Index, side: Floats, two: Floats, tables: Floats, sums: Floats) -> None:
    """Add to `sums` each variant's allele counts times `side`.

    A count of 2 is replaced by `two`, and a missing call by 0.
    """
    for start in range(0, len(words), _VARIANTS):
        for w in range(words.shape[1]):
            for k in range(16):
                first, second, table = side[32 * w + 2 * k], side[32 * w + 2 * k + 1], tables[k]
                for lane in range(_LANES):
                    a, b = first[lane], second[lane]
                    aa, bb = two[lane] * a, two[lane] * b
                    table[0, lane], table[2, lane] = aa + bb, a + bb
                    table[8, lane], table[10, lane] = aa + b, a + b
                    table[1, lane] = table[3, lane] = bb
                    table[9, lane] = table[11, lane] = b
                    table[4, lane] = table[12, lane] = aa
                    table[6, lane] = table[14, lane] = a
            for j in range(start, min(start + _VARIANTS, len(words))):
                _add_word(sums, j, tables, words[j, w])  # type: ignore[call-arg]


@kernel
def _one_product(words: Index, side: Floats, halves: Floats, tables: Floats, sums: Floats) -> None:
    """Add to `sums` each variant's allele counts times a side of one column.

    With one column, the tables are small enough to cover four calls each.
    """
    byte = np.uint64(255)
    for start in range(0, len(words), 2 * _VARIANTS):
        for w in range(words.shape[1]):
            for k in range(16):
                a, b = side[32 * w + 2 * k], side[32 * w + 2 * k + 1]
                for code in range(16):
                    halves[k, code] = _COPIES[code & 3] * a + _COPIES[code >> 2] * b
            for k in range(8):
                for high in range(16):
                    for low in range(16):
                        tables[256 * k + 16 * high + low] = (
                            halves[2 * k + 1, high] + halves[2 * k, low]
                        )
            for j in range(np.uint64(start), np.uint64(min(start + 2 * _VARIANTS, len(words)))):
                word, even, odd = words[j, w], 0.0, 0.0
                for k in range(4):
                    even += tables[np.uint64(512 * k) + (word >> np.uint64(16 * k) & byte)]
                    odd += tables[np.uint64(512 * k + 256) + (word >> np.uint64(16 * k + 8) & byte)]
                sums[j] += even + odd


@kernel
def _count(words: Index, mask: Index, side: Floats, counts: Index, in_gaps: Floats) -> None:
    """Count each variant's calls in `mask` that are missing, 1 and 0.

    The rows of `side` at which the variant is missing are added up in `in_gaps`.
    """
    one = np.uint64(1)
    for j in range(len(words)):
        line, into = words[j], in_gaps[j]
        low = high = both = 0
        for w in range(len(mask)):
            lows, highs = line[w] & mask[w], line[w] >> one & mask[w]
            low, high, both = low + _ones(lows), high + _ones(highs), both + _ones(lows & highs)
        counts[j, 0], counts[j, 1], counts[j, 2] = low - both, high - both, both
        for w in range(len(mask) if low > both else 0):
            gaps = line[w] & ~(line[w] >> one) & mask[w]
            while gaps:
                row = side[32 * w + (_first_one(gaps) >> 1)]
                for lane in range(len(row)):
                    into[lane] += row[lane]
                gaps &= gaps - one


def _aligned(*shape: int) -> Floats:
    """Return zeros whose memory starts at a multiple of 64 bytes, the size of a cache line."""
    size = int(np.prod(shape))
    room = np.zeros(size + 8)
    start = -room.ctypes.data % 64 // 8
    return room[start : start + size].reshape(shape)


def _all_products(words: Index, side: Floats, two: Floats) -> Floats:
    if side.shape[1] == 1:
        sums = np.zeros(len(words))
        _one_product(words, side.ravel(), np.empty((16, 16)), _aligned(8 * 256), sums)
        return sums[:, None]
    strips = []
    for at in range(0, side.shape[1], _LANES):
        lanes, sums = np.zeros((len(side), _LANES)), _aligned(len(words), _LANES)
        lanes[:, : side.shape[1] - at] = side[:, at : at + _LANES]
        _products(words, lanes, two[at : at + _LANES], _aligned(16, 16, _LANES), sums)
        strips.append(sums)
    return np.hstack(strips)[:, : side.shape[1]]


def sum_calls(calls: Calls, side: Floats, root: Floats | None) -> tuple[Floats, ...]:
    """Return the first four fields of `block.Swept`, and the variants' co-moments with `side`.

    `side` is centred, and already multiplied by `root`, the square roots of the rows' weights.
    """
    words, (n, count) = calls.bits.view("<u8"), side.shape
    if root is not None:  # Two more columns give the weighted sums of the copies and their squares.
        side = np.column_stack([side, root, root]) * root[:, None]
    two, spread = (
        np.full(side.shape[1] + _LANES, 2.0),
        np.zeros((32 * words.shape[1], side.shape[1])),
    )
    two[count + 1], spread[calls.samples] = 4, side
    counts, in_gaps = np.empty((len(words), 3), np.int64), np.zeros((len(words), side.shape[1]))
    _count(words, mask_of(calls.samples, words.shape[1]), spread, counts, in_gaps)
    missing, ones, zeros = counts.T
    twos = n - missing - ones - zeros
    fill = (2 * twos + ones) / np.maximum(n - missing, 1)
    if n < calls.held or calls.fill is not None:
        fill = calls.fills() if missing.any() else fill
    products = _all_products(words, spread, two)
    values = np.array(np.broadcast_arrays(0.0, 1.0, 2.0, fill))
    mass = np.array([zeros, ones, twos, missing], np.float64)
    low, high = (
        f(values, axis=0, where=mass > 0, initial=v) for f, v in ((np.min, 2), (np.max, 0))
    )
    if root is not None:
        in_twos = (products[:, -1] - products[:, -2]) / 2
        rest = np.array([products[:, -2] - 2 * in_twos, in_twos, in_gaps[:, -1]])
        mass = np.where(mass > 0, np.maximum([root @ root - rest.sum(axis=0), *rest], 0), 0)
    offset = ((values - low) * mass).sum(axis=0) / mass.sum(axis=0)
    squares = (((values - low) - offset) ** 2 * mass).sum(axis=0)
    cross = (products + fill[:, None] * in_gaps - np.outer(low + offset, side.sum(axis=0)))[
        :, :count
    ]
    return low, high, offset, squares, cross * (high > low)[:, None]
