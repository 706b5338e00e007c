"""Plain enumeration, for an order with so few sets that the walk would take longer to start.

A small problem then needs none of the walk's kernels, which are most of the compiling.
"""

import functools
from itertools import combinations

import numpy as np

from pcdist.search.kernels.partial import evaluate
from pcdist.support.arrays import Floats, Index
from pcdist.support.jit import kernel


def weakest(frame: Floats, k: int, weight: float, cutoff: float) -> tuple[Index, float]:
    """Find the first witness of k columns, or else the set with the smallest statistic.

    Returns its places in the frame, ascending, and the statistic. The frame must have such a set.
    """
    sets = _sets(len(frame), k)
    at, z = _weakest(frame, sets, weight, cutoff, np.empty((k + 2, k + 2)))
    return sets[at], z


@functools.cache
def _sets(size: int, k: int) -> Index:
    return np.array(list(combinations(range(2, size), k)), np.int64)


@kernel
def _weakest(
    frame: Floats, sets: Index, weight: float, cutoff: float, work: Floats
) -> tuple[int, float]:
    at, least = 0, np.inf
    for i in range(len(sets)):
        z = evaluate(frame, sets[i], weight, work)[0]
        if z < least:
            at, least = i, z
        if z <= cutoff:
            break
    return at, least
