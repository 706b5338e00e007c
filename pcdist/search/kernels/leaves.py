"""The last two levels of the tree: a vectorised scan proposes sets, and `evaluate` decides."""

from typing import NamedTuple

import numpy as np

from pcdist.moments.correlations import DETERMINED
from pcdist.search.kernels.node import STRESS, UNIT, Node
from pcdist.search.kernels.partial import MOST_STRESS, evaluate, threshold
from pcdist.support.arrays import Floats, Index
from pcdist.support.jit import step

# The slots of `Logbook.tally`.
SMALLEST, NEAREST_SIZE, WITNESS_SIZE, LARGEST, WORK, NODES = range(6)
# The rows of `Logbook.sets`: the witness and the set with the smallest statistic, as column
# numbers; the path to the current node, as places in the frame; and room to sort that.
WITNESS, NEAREST, CHOSEN, _SORTED = range(4)


class Logbook(NamedTuple):
    """The correlations that a walk tests, and the arrays in which it records what it finds."""

    frame: Floats
    ids: Index  # The frame's column numbers.
    weights: Floats
    cutoff: float
    tally: Floats
    sets: Index
    work: Floats  # Room for `evaluate`.


@step
def _record(book: Logbook, k: int) -> bool:
    """Test the first k chosen columns. Note a new smallest statistic or a better witness."""
    ids, tally, sets = book.ids, book.tally, book.sets
    members = sets[_SORTED]
    for i in range(k):
        at = i
        while at and members[at - 1] > sets[CHOSEN, i]:
            members[at] = members[at - 1]
            at -= 1
        members[at] = sets[CHOSEN, i]
    z = evaluate(book.frame, members[:k], book.weights[k], book.work)[0]
    tally[WORK] += 100 + k * k * k / 3
    if z > book.cutoff:
        if z < tally[SMALLEST]:
            tally[SMALLEST], tally[NEAREST_SIZE] = z, k
            for i in range(k):
                sets[NEAREST, i] = ids[members[i]]
        return False
    agreed = 0
    while agreed < k and ids[members[agreed]] == sets[WITNESS, agreed]:
        agreed += 1
    if tally[WITNESS_SIZE] != k or (agreed < k and ids[members[agreed]] < sets[WITNESS, agreed]):
        tally[WITNESS_SIZE] = k
        for i in range(k):
            sets[WITNESS, i] = ids[members[i]]
    return True


@step
def _clear(vx: float, vy: float, cov: float, tau: float, error: float) -> bool:
    """Whether |r| exceeds tau, and x and y are undetermined, whatever rounding did."""
    least = max(abs(cov) - error, 0.0)
    above = least * least > tau * tau * (vx + error) * (vy + error)
    return above & (min(vx, vy) > DETERMINED + error)


@step
def _threshold(book: Logbook, k: int, tight: bool) -> float:
    """Return the |r| that a set of k columns must exceed to be passed over.

    It belongs to the cutoff, or with `tight` to the smallest statistic so far.
    """
    z = max(book.cutoff, book.tally[SMALLEST]) if tight else book.cutoff
    return threshold(z, book.weights[k])


@step
def check_forced(book: Logbook, node: Node, forced: int, tight: bool) -> None:
    """Test the set that has the node's forced columns and no others."""
    given, error = node.given, node.facts[UNIT] * node.growth[0] ** 2
    clear = _clear(given[0, 0], given[1, 1], given[0, 1], _threshold(book, forced, tight), error)
    if not (clear and node.facts[STRESS] < MOST_STRESS):
        _record(book, forced)


@step
def scan(
    book: Logbook, node: Node, size: int, forced: int, add: int, tight: bool, space: Floats
) -> bool:
    """Test the forced columns with each choice of `add` (1 or 2) more, up to the first witness.

    The choices are taken in column order, and the result says whether one was a witness.
    A set is passed over only if its |r| clears the threshold by more than rounding could move it.
    """
    given, tally, chosen, unit = node.given, book.tally, book.sets[CHOSEN], node.facts[UNIT]
    count = size - 2
    a, b, g, v, doubtful = given[0, 2:], given[1, 2:], node.growth[2:], space[0], space[1]
    for j in range(count):
        v[j] = given[j + 2, j + 2]
    smallest = tau = -1.0
    # With two columns to add, i is the first and j the second. With one, the outer loop runs
    # once, for a dummy first column that changes nothing.
    highest, lowest = (count - 1, 1) if add == 2 else (count, count)
    for i in range(highest, lowest - 1, -1):
        if smallest != tally[SMALLEST]:
            smallest = tally[SMALLEST]
            tau = _threshold(book, forced + add, tight)
        a_i = b_i = g_i = first = 0.0
        room, line = MOST_STRESS - node.facts[STRESS], a
        if add == 2:
            chosen[forced], line = node.place[i + 2], given[i + 2, 2:]
            a_i, b_i, g_i, first = a[i], b[i], g[i], 1 / v[i]
            room = room - g_i * g_i * first if first > 0 else 0.0
        vx, vy = given[0, 0] - a_i * a_i * first, given[1, 1] - b_i * b_i * first
        cov = given[0, 1] - a_i * b_i * first
        growth = node.growth[0] + max(abs(a_i), abs(b_i)) * first * g_i
        room, doubts = max(room, 0.0), 0
        for j in range(i):
            slope = line[j] * first
            a_j, b_j, v_j = a[j] - slope * a_i, b[j] - slope * b_i, v[j] - slope * line[j]
            g_j, last = g[j] + abs(slope) * g_i, 1 / v_j
            error = unit * (growth + max(abs(a_j), abs(b_j)) * last * g_j) ** 2
            x, y = vx - a_j * a_j * last, vy - b_j * b_j * last
            clear = _clear(x, y, cov - a_j * b_j * last, tau, error) & (room * v_j > g_j * g_j)
            doubtful[j] = np.float64(not clear)
            doubts += not clear
        tally[WORK] += 30 + 2 * i
        if not doubts:
            continue
        for j in range(i - 1, -1, -1):
            if doubtful[j]:
                chosen[forced + add - 1] = node.place[j + 2]
                if _record(book, forced + add):
                    return True
    return False
