"""A node of the tree: its matrices, the steps to its branches, and the bounds applied to it.

A node has forced columns F and undecided columns U, and stands for the sets between F and F + U
whose size is in range. Its arrays have x at 0, y at 1, and U from 2 up to `size`, descending, so
that the first in column order is the cheapest to remove.
"""

import math
from typing import NamedTuple

import numpy as np

from pcdist.moments.correlations import DETERMINED
from pcdist.search.kernels.bounds import (
    CROWDING,
    ROW,
    SCALE,
    SCORE,
    SQUARED_GROWTH,
    WITH_A,
    WITH_B,
    WITH_X,
    WITH_Y,
    factor_gap,
    interval_branch,
    interval_gap,
    sized_gap,
    sweep_all,
    top_sum,
)
from pcdist.search.kernels.partial import ROUNDING, eliminate
from pcdist.support.arrays import Floats, Index
from pcdist.support.jit import step

# The slots of `Node.facts`.
UNIT = 0  # The scale of the rounding errors: ROUNDING, or more once F is singular.
STRESS = 1  # The stress of F, which `partial.py` defines.
SWEPT_STRESS = 2  # The stress of U when `swept` was made; infinite while there is no `swept`.
SWEEP_BELOW = 3  # Making `swept` is tried only for a node of at most this size.
SIZED_REST = 4  # The number of nodes to skip before the size-aware bound is tried again.
FACTOR_REST = 5  # The number of nodes to skip before the factor bound is tried again.
FACTS = 6

PROVED, NARROWED = -1, -2


class Node(NamedTuple):
    given: Floats  # The covariance given F.
    swept: Floats  # `given` with all of U swept.
    growth: Floats  # Each variable's growth, which `partial.py` defines. x and y share growth[0].
    place: Index  # Each column's place in the frame.
    facts: Floats


@step
def force(node: Node, size: int, at: int, into: Node, row: Floats) -> None:
    """Make `into` the node with the column at `at` forced. It may be `node` itself."""
    given, growth, facts = node.given, node.growth, into.facts
    pivot, grown = given[at, at], growth[at]
    for i in range(FACTS):
        facts[i] = node.facts[i]
    inverse = 0.0
    if abs(pivot) <= DETERMINED / 10 and grown <= 100:
        # The set is singular. Whichever member a test leaves out, the span moves by this little.
        facts[UNIT] = max(facts[UNIT], 4 * math.sqrt(abs(pivot) + ROUNDING))
    elif pivot > 0:
        inverse = 1 / pivot
        facts[STRESS] += grown * grown * inverse
    else:
        facts[STRESS] = np.inf
    into.growth[0] = growth[0] + max(abs(given[at, 0]), abs(given[at, 1])) * inverse * grown
    for j in range(2, size - 1):
        old = j + (j >= at)
        into.growth[j] = growth[old] + abs(given[at, old]) * inverse * grown
        into.place[j] = node.place[old]
    eliminate(given, size, at, inverse, into.given, row)
    if facts[SWEPT_STRESS] < np.inf:
        eliminate(node.swept, size, at, 0.0, into.swept, row)


@step
def leave_out(node: Node, size: int, at: int, row: Floats) -> None:
    """Remove the column at `at` from the node's undecided columns."""
    if node.facts[SWEPT_STRESS] < np.inf:
        eliminate(node.swept, size, at, 1 / node.swept[at, at], node.swept, row)
    if at < size - 1:
        eliminate(node.given, size, at, 0.0, node.given, row)
    for j in range(at, size - 1):
        node.growth[j], node.place[j] = node.growth[j + 1], node.place[j + 1]


@step
def _standardise(node: Node, count: int, most: int, columns: Floats, row: Floats) -> None:
    """Fill the rows of `columns` that `sized_gap` and `factor_gap` read."""
    given, scale = node.given, columns[SCALE]
    for j in range(count):
        variance = given[j + 2, j + 2]
        scale[j] = 1 / math.sqrt(variance) if variance > DETERMINED / 10 else 0.0
    for i in range(count):
        line, scale_i = given[i + 2, 2:], scale[i]
        for j in range(count):
            row[j] = abs(line[j]) * scale[j] * scale_i
        row[i] = 0.0
        columns[WITH_X, i], columns[WITH_Y, i] = (
            given[0, i + 2] * scale_i,
            given[1, i + 2] * scale_i,
        )
        columns[CROWDING, i] = top_sum(row, count, most - 1) if scale_i else np.inf
        columns[SQUARED_GROWTH, i] = (node.growth[i + 2] * scale_i) ** 2


@step
def _discard(node: Node, size: int, score: Floats, floor: float, kept: Index) -> int:
    """Leave out the columns that score below `floor`, and return the new size."""
    kept[0], kept[1], left = 0, 1, 2
    for j in range(2, size):
        if not score[j - 2] < floor:
            kept[left] = j
            left += 1
    for i in range(left):
        node.growth[i], node.place[i] = node.growth[kept[i]], node.place[kept[i]]
        for j in range(left):
            node.given[i, j] = node.given[kept[i], kept[j]]
    node.facts[SWEPT_STRESS] = np.inf
    return left


@step
def _interval(node: Node, tau: float) -> float:
    """Return the gap of the interval bound, or infinity if the node has no `swept`."""
    stress = node.facts[SWEPT_STRESS]
    if stress == np.inf:
        return np.inf
    error = 2 * node.facts[UNIT] * (node.growth[0] ** 2 + stress)
    return interval_gap(node.given, node.swept, tau, error)


@step
def apply_bounds(
    node: Node, size: int, fewest: int, most: int, sets: float, tau: float, space: Floats,
    kept: Index,
) -> tuple[int, int, float]:  # fmt: skip
    """Try the bounds, cheapest first, on a node that adds `fewest` to `most` columns.

    Returns PROVED, NARROWED, or the column on which the closest bound would branch; the node's
    new size; and the work done.
    """
    given, facts, score, row = node.given, node.facts, space[SCORE], space[ROW]
    count, at, work = size - 2, size - 1, 0.0
    # The gaps: `wide` of the interval bound, and `narrow` of the size-aware or the factor bound.
    wide = _interval(node, tau)
    if wide < 0:
        return PROVED, size, work
    narrow = hoped = np.inf
    facts[SIZED_REST] -= 1
    if facts[SIZED_REST] < 0:
        corner = given[0, 0], given[1, 1], given[0, 1], tau, facts[UNIT], node.growth[0]
        _standardise(node, count, most, space, row)
        narrow, floor = sized_gap(corner, space, count, fewest, most)
        work += size * (60 + size)
        if narrow < 0:
            return PROVED, size, work
        dropped = crowded = 0
        aa = ab = bb = 0.0
        for j in range(count):
            dropped += score[j] < floor
            crowded += space[CROWDING, j] > 0.4
            if score[j] > score[at - 2]:
                at = j + 2
            a, b = space[WITH_A, j], space[WITH_B, j]
            aa, ab, bb = aa + a * a, ab + a * b, bb + b * b
        # Discarding a few is not worth the loss of `swept`, or another round of crowding.
        if 8 * dropped > count:
            return NARROWED, _discard(node, size, score, floor, kept), work
        # What the interval bound would give if the columns were uncorrelated.
        hoped = (ab + math.sqrt(aa * bb)) / 2 - abs(given[0, 1])
        if 2 * crowded > count:
            facts[FACTOR_REST] -= 1
            if facts[FACTOR_REST] < 0 and most > 2:
                gap, j = factor_gap(corner, given, space, count, fewest, most)
                work += size * (200 + 2 * size)
                if gap < 0:
                    return PROVED, size, work
                facts[FACTOR_REST] = 3 if gap == np.inf else 0
                if gap < narrow:
                    narrow, at, hoped = gap, j + 2, np.inf
            facts[SIZED_REST] = 5 if narrow == np.inf else 0
    promising = narrow == np.inf or hoped < narrow
    if wide == np.inf and promising and size <= facts[SWEEP_BELOW] and 8 * sets > size**3:
        facts[SWEPT_STRESS] = sweep_all(given, size, node.growth, node.swept, row)
        work += size**3 / 3
        wide = _interval(node, tau)
        if wide < 0:
            return PROVED, size, work
        if wide == np.inf:
            facts[SWEEP_BELOW] = 0.8 * size
    if wide < narrow:
        at = interval_branch(given, node.swept, size)
    return at, size, work
