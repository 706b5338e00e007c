"""The walk over conditioning sets: enumeration, and with the bounds, branch and bound.

Branching pushes the node that forces a column, and takes that column out of the node it came
from. So the stack is always exactly the work that is left, and a walk that runs out of budget
hands it back as subtrees.
"""

from typing import NamedTuple

import numpy as np

from pcdist.moments.correlations import DETERMINED
from pcdist.search.kernels.bounds import ROW, SPACE
from pcdist.search.kernels.leaves import (
    CHOSEN,
    LARGEST,
    NODES,
    SMALLEST,
    WITNESS,
    WITNESS_SIZE,
    WORK,
    Logbook,
    check_forced,
    scan,
)
from pcdist.search.kernels.node import (
    FACTS,
    NARROWED,
    PROVED,
    STRESS,
    SWEEP_BELOW,
    SWEPT_STRESS,
    UNIT,
    Node,
    apply_bounds,
    force,
    leave_out,
)
from pcdist.search.kernels.partial import MOST_STRESS, ROUNDING, threshold
from pcdist.support.arrays import Floats, Index
from pcdist.support.jit import kernel, step, whole

OUT, UNDECIDED, FORCED = 0, 1, 2
_EARLIER, _LATER = -1, -2

MOST_SWEPT = 256  # The interval bound costs size³ to set up.


class Goal(NamedTuple):
    """What a walk looks for among sets of `fewest` to `largest` columns.

    With one size, it finds the lexicographically first witness. With a range, each witness lowers
    the largest size below its own, so a finished walk has proved the sizes up to that.
    """

    fewest: int
    largest: int
    # The walk also finds every statistic below this share of the smallest so far. With 0, it
    # looks for witnesses only.
    share: float
    bounds: bool
    budget: float  # In units of work, each about a nanosecond.


@step
def _mark(place: Index, size: int, chosen: Index, forced: int, marks: np.ndarray) -> None:
    """Write to `marks` whether each column of the frame is OUT, UNDECIDED or FORCED."""
    for j in range(len(marks)):
        marks[j] = OUT
    for j in range(2, size):
        marks[place[j]] = UNDECIDED
    for i in range(forced):
        marks[chosen[i]] = FORCED


@step
def _against_witness(marks: np.ndarray, ids: Index, witness: Index, k: int) -> int:
    """Compare a node's sets with the known witness, in lexicographic order.

    Returns _EARLIER if all come before it, and _LATER if none does. Otherwise it returns the place
    of the first undecided column on which that depends.
    """
    agreed = 0
    for j in range(2, len(marks)):
        if marks[j] == OUT:
            continue
        if agreed == k or witness[agreed] < ids[j]:
            break
        if marks[j] == UNDECIDED:
            return j
        if ids[j] < witness[agreed]:
            return _EARLIER
        agreed += 1
    return _LATER


@step
def _family(count: int, fewest: int, most: int, enough: float) -> float:
    """Count the node's sets of the commonest size in range, stopping once past `enough`."""
    k = min(max(count // 2, fewest), most)
    sets = 1.0
    for i in range(min(k, count - k)):
        sets *= (count - i) / (i + 1)
        if sets > enough:
            break
    return sets


@step
def _plant(book: Logbook, start: np.ndarray, root: Node, row: Floats) -> tuple[int, int]:
    """Make the root from its marks. Returns its size and the number of forced columns."""
    place, size, forced = root.place, whole(2), whole(0)
    place[0], place[1] = 0, 1
    for mark in (UNDECIDED, FORCED):  # Forced columns go last, and are conditioned on in place.
        for at in range(len(start) - 1, 1, -1):
            if start[at] == mark:
                place[size] = at
                size += 1
    for i in range(size):
        root.growth[i] = 1.0
        for j in range(size):
            root.given[i, j] = book.frame[place[i], place[j]]
    root.facts[UNIT], root.facts[SWEPT_STRESS] = ROUNDING, np.inf
    root.facts[SWEEP_BELOW] = len(root.swept)
    while size > 2 and start[place[size - 1]] == FORCED:
        book.sets[CHOSEN, forced] = place[size - 1]
        force(root, size, size - 1, root, row)
        forced, size = forced + 1, size - 1
    return size, forced


def walk(book: Logbook, start: np.ndarray, goal: Goal) -> np.ndarray:
    """Search the node that `start` marks, and return the marks of the subtrees that are left."""
    full, depth = len(start), goal.largest + 1
    small = min(full, MOST_SWEPT + 2) if goal.bounds else 1
    stack = (
        np.empty((depth, full, full)),
        np.empty((depth, small, small)),
        np.empty((depth, full)),
        np.empty((depth, full), np.int64),
        np.zeros((depth, FACTS)),
    )
    left, counts = np.empty((depth, full), np.int8), np.empty((2, max(full, depth)), np.int64)
    return left[: _walk(book, start, goal, stack, np.empty((SPACE, full)), counts, left)]


@kernel
def _walk(
    book: Logbook, start: np.ndarray, goal: Goal, stack: tuple[np.ndarray, ...],
    space: Floats, counts: Index, left: np.ndarray,
) -> int:  # fmt: skip
    """Run the walk, and return how many subtrees are left. Their marks are put in `left`.

    `stack` holds the fields of a `Node` for each level of the tree.
    """
    tally, chosen, one_size = book.tally, book.sets[CHOSEN], goal.fewest == goal.largest
    given, swept, growth, place, facts = stack
    sizes, kept, marks = counts[0], counts[1], left[0]
    row = space[ROW]
    sizes[0], base = _plant(
        book, start, Node(given[0], swept[0], growth[0], place[0], facts[0]), row
    )
    tally[LARGEST], level, entered = goal.largest, whole(0), True
    while level >= 0 and tally[WORK] < goal.budget:
        node = Node(given[level], swept[level], growth[level], place[level], facts[level])
        size, forced = sizes[level], base + level
        tally[NODES] += 1
        tally[WORK] += 100
        if entered and goal.fewest <= forced <= tally[LARGEST]:
            check_forced(book, node, forced, goal.share > 0)
        entered, decider = False, _EARLIER
        if tally[WITNESS_SIZE] > 0 and one_size:
            _mark(node.place, size, chosen, forced, marks)
            decider = _against_witness(marks, book.ids, book.sets[WITNESS], goal.largest)
        elif tally[WITNESS_SIZE] > 0:
            tally[LARGEST] = tally[WITNESS_SIZE] - 1
        fewest, most = max(goal.fewest - forced, 1), min(int(tally[LARGEST]) - forced, size - 2)
        if most < fewest or decider == _LATER:
            level -= 1
            continue

        # A bound costs a few size², so it is tried only on families well above that.
        at, sets = size - 1, _family(size - 2, fewest, most, 1.0 * size**3)
        if (
            goal.bounds
            and (sets > 2 * size * size if most > 2 else most == 2 and size > 40)
            and 2 * node.facts[STRESS] < MOST_STRESS
            and min(node.given[0, 0], node.given[1, 1]) > 2 * DETERMINED
        ):
            z = max(book.cutoff, goal.share * tally[SMALLEST])
            tau = threshold(z, book.weights[forced + most])
            at, sizes[level], work = apply_bounds(node, size, fewest, most, sets, tau, space, kept)
            tally[WORK] += work
            if at == PROVED:
                level -= 1
                continue
            if at == NARROWED:  # The node has lost columns, and gets another turn.
                continue
        if most <= 2:
            for add in range(fewest, most + 1):
                if scan(book, node, size, forced, add, goal.share > 0, space):
                    break
            level -= 1
            continue

        if decider >= 0:  # This column tells the sets before the witness from those after it.
            for j in range(2, size):
                if node.place[j] == decider:
                    at = j
        chosen[forced], level, entered = node.place[at], level + 1, True
        below = Node(given[level], swept[level], growth[level], place[level], facts[level])
        force(node, size, at, below, row)
        leave_out(node, size, at, row)
        sizes[level - 1] = sizes[level] = size - 1
        tally[WORK] += size * (10 + size / 4) * (1 if node.facts[SWEPT_STRESS] == np.inf else 3)

    if tally[WITNESS_SIZE] > 0 and not one_size:
        tally[LARGEST] = tally[WITNESS_SIZE] - 1
    for i in range(level + 1):
        _mark(place[i], sizes[i], chosen, base + i, left[i])
    return level + 1
