"""The walk over conditioning sets: enumeration, and with the bounds, branch and bound.

A node has forced columns F and undecided columns U, and stands for the sets between F and F + U
whose size is in range. Branching pushes the node that forces a column, and takes that column out
of the node it came from. So the stack is always exactly the work that is left, and a walk that
runs out of budget hands it back as subtrees.
"""

import math
from typing import NamedTuple

import numpy as np

from pcdist.arrays import Floats, Index
from pcdist.jit import kernel
from pcdist.moments.correlations import DETERMINED
from pcdist.search.kernels.bounds import (
    interval_branch,
    interval_gap,
    sized_gap,
    sweep_all,
    top_sum,
)
from pcdist.search.kernels.partial import MOST_STRESS, ROUNDING, eliminate, statistic, threshold

OUT, UNDECIDED, FORCED = 0, 1, 2
# The slots of `tally`.
SMALLEST, SMALLEST_SIZE, WITNESS_SIZE, LARGEST, WORK, NODES = range(6)
# The slots of a level's `facts`.
_UNIT, _STRESS, _SWEPT_STRESS, _SWEEP_BELOW, _REST = range(5)
_FREE, _DONE = -1, -2

MOST_SWEPT = 256  # The interval bound costs size³ to set up.


class Goal(NamedTuple):
    """What a walk looks for among sets of `fewest` to `largest` columns.

    With one size, it finds the lexicographically first witness. With a range, each witness lowers
    `largest` below its own size, so a finished walk has proved the sizes up to `largest`.
    """

    fewest: int
    largest: int
    cutoff: float
    # The smallest statistic so far. The walk finds any below `share` of it; 0 asks for none.
    smallest: float
    share: float
    bounds: bool
    budget: float  # In units of work, each about a nanosecond.


@kernel
def _doubtful(node: Floats, stress: float, columns: Floats, stop: int, flags: np.ndarray) -> int:
    """Flag each column before `stop` that, added last, might bring |r| to tau within rounding."""
    vx, vy, cov, tau, unit, growth = node[0], node[1], node[2], node[3], node[4], node[5]
    a, b, v, g = columns[0], columns[1], columns[2], columns[3]
    count = 0
    for j in range(stop):
        inverse = 1 / v[j]
        grown = growth + max(abs(a[j]), abs(b[j])) * inverse * g[j]
        error = unit * grown * grown
        x, y = vx - a[j] * a[j] * inverse, vy - b[j] * b[j] * inverse
        c = max(abs(cov - a[j] * b[j] * inverse) - error, 0.0)
        clear = (c * c > tau * tau * (x + error) * (y + error)) & (min(x, y) > DETERMINED + error)
        clear &= (MOST_STRESS - stress) * v[j] > g[j] * g[j]
        flags[j] = not clear
        count += not clear
    return count


@kernel
def _record(
    frame: Floats, ids: Index, chosen: Index, k: int, weight: float, cutoff: float, tally: Floats,
    found: Index,
) -> bool:  # fmt: skip
    """Test the first k of `chosen`, and note in `found` a witness (row 0) or a new smallest (1)."""
    members = found[2]
    for i in range(k):
        at = i
        while at and members[at - 1] > chosen[i]:
            members[at] = members[at - 1]
            at -= 1
        members[at] = chosen[i]
    z = statistic(frame, members, k, weight)
    tally[WORK] += 100 + k * k * k / 3
    if z > cutoff:
        if z < tally[SMALLEST]:
            tally[SMALLEST], tally[SMALLEST_SIZE] = z, k
            for i in range(k):
                found[1, i] = ids[members[i]]
        return False
    better = tally[WITNESS_SIZE] != k
    for i in range(k):
        if better or ids[members[i]] != found[0, i]:
            better = better or ids[members[i]] < found[0, i]
            break
    if better:
        tally[WITNESS_SIZE] = k
        for i in range(k):
            found[0, i] = ids[members[i]]
    return True


@kernel
def _mark(place: Index, size: int, chosen: Index, forced: int, marks: np.ndarray) -> None:
    for j in range(len(marks)):
        marks[j] = OUT
    for j in range(2, size):
        marks[place[j]] = UNDECIDED
    for i in range(forced):
        marks[chosen[i]] = FORCED


@kernel
def _against_witness(marks: np.ndarray, ids: Index, witness: Index, k: int) -> int:
    """_FREE if all the node's sets come before the witness, _DONE if none, else who decides."""
    agreed = 0
    for j in range(2, len(marks)):
        if marks[j] == OUT:
            continue
        if agreed == k or witness[agreed] < ids[j]:
            break
        if marks[j] == UNDECIDED:
            return j
        if ids[j] < witness[agreed]:
            return _FREE
        agreed += 1
    return _DONE


@kernel
def _force(
    given: Floats, growth: Floats, facts: Floats, size: int, at: int, into: Floats,
    into_growth: Floats, into_facts: Floats, row: Floats,
) -> None:  # fmt: skip
    """Condition on the column at `at`, and carry the bounds on rounding along."""
    pivot, grown = given[at, at], growth[at]
    for i in range(len(facts)):
        into_facts[i] = facts[i]
    inverse = 0.0
    if abs(pivot) <= DETERMINED / 10 and grown <= 100:
        # The set is singular. Whichever member a test leaves out, the span moves by this little.
        into_facts[_UNIT] = max(facts[_UNIT], 4 * math.sqrt(abs(pivot) + ROUNDING))
    elif pivot > 0:
        inverse = 1 / pivot
        into_facts[_STRESS] += grown * grown * inverse
    else:
        into_facts[_STRESS] = np.inf
    into_growth[0] = growth[0] + max(abs(given[at, 0]), abs(given[at, 1])) * inverse * grown
    for j in range(2, size - 1):
        old = j + (j >= at)
        into_growth[j] = growth[old] + abs(given[at, old]) * inverse * grown
    eliminate(given, size, at, inverse, into, row)


@kernel
def _sized(
    given: Floats, growth: Floats, size: int, node: Floats, fewest: int, most: int,
    columns: Floats, score: Floats, row: Floats,
) -> tuple[float, float]:  # fmt: skip
    """The size-aware bound at a node. `score[j]` belongs to the column at j + 2."""
    count, scale = size - 2, score
    for j in range(count):
        variance = given[j + 2, j + 2]
        scale[j] = 1 / math.sqrt(variance) if variance > DETERMINED / 10 else 0.0
    for i in range(count):
        line, own = given[i + 2, 2:size], scale[i]
        for j in range(count):
            row[j] = abs(line[j]) * scale[j] * own
        row[i] = 0.0
        columns[0, i], columns[1, i] = given[0, i + 2] * own, given[1, i + 2] * own
        columns[2, i] = top_sum(row, count, most - 1) if own else np.inf
        columns[3, i] = (growth[i + 2] * own) ** 2
    return sized_gap(node, columns, count, fewest, most, score)


@kernel
def _scan(
    frame: Floats, ids: Index, given: Floats, growth: Floats, facts: Floats, place: Index,
    size: int, chosen: Index, forced: int, add: int, weight: float, cutoff: float, tight: bool,
    tally: Floats, found: Index, space: Floats, flags: np.ndarray,
) -> bool:  # fmt: skip
    """Test F with every `add` (1 or 2) more columns, in order, up to the first witness."""
    count = size - 2
    plain, after, node = space[:4], space[4:8], space[8]
    for j in range(count):
        plain[0, j], plain[1, j] = given[0, j + 2], given[1, j + 2]
        plain[2, j], plain[3, j] = given[j + 2, j + 2], growth[j + 2]
    node[4], smallest = facts[_UNIT], -1.0
    for i in range(count - 1, 0, -1) if add == 2 else range(count, count - 1, -1):
        if smallest != tally[SMALLEST]:
            smallest = tally[SMALLEST]
            node[3] = threshold(max(cutoff, smallest) if tight else cutoff, weight)
        a = b = inverse = grown = 0.0
        stress = facts[_STRESS]
        if add == 2:
            chosen[forced] = place[i + 2]
            a, b, inverse, grown = plain[0, i], plain[1, i], 1 / plain[2, i], plain[3, i]
            stress = stress + grown * grown * inverse if inverse > 0 else np.inf
            line = given[i + 2, 2:size]
            for j in range(i):
                slope = line[j] * inverse
                after[0, j], after[1, j] = plain[0, j] - slope * a, plain[1, j] - slope * b
                after[2, j] = plain[2, j] - slope * line[j]
                after[3, j] = plain[3, j] + abs(slope) * grown
        node[0], node[1] = given[0, 0] - a * a * inverse, given[1, 1] - b * b * inverse
        node[2] = given[0, 1] - a * b * inverse
        node[5] = growth[0] + max(abs(a), abs(b)) * inverse * grown
        tally[WORK] += 30 + 2 * i
        if not _doubtful(node, min(stress, MOST_STRESS), after if add == 2 else plain, i, flags):
            continue
        for j in range(i - 1, -1, -1):
            if flags[j]:
                chosen[forced + add - 1] = place[j + 2]
                if _record(frame, ids, chosen, forced + add, weight, cutoff, tally, found):
                    return True
    return False


@kernel
def _remove(
    given: Floats, swept: Floats, growth: Floats, place: Index, size: int, at: int,
    has_swept: bool, row: Floats,
) -> None:  # fmt: skip
    """Leave the column at `at` out of a node."""
    if has_swept:
        eliminate(swept, size, at, 1 / swept[at, at], swept, row)
    if at < size - 1:
        eliminate(given, size, at, 0.0, given, row)
    for j in range(at, size - 1):
        growth[j], place[j] = growth[j + 1], place[j + 1]


@kernel
def _compact(given: Floats, growth: Floats, place: Index, kept: Index, size: int) -> None:
    """Leave out all but the `size` places in `kept`, which ascend."""
    for i in range(size):
        growth[i], place[i] = growth[kept[i]], place[kept[i]]
        for j in range(size):
            given[i, j] = given[kept[i], kept[j]]


@kernel
def _family(count: int, fewest: int, most: int, enough: float) -> float:
    """The number of sets of the commonest size in range, counted no further than `enough`."""
    k = min(max(count // 2, fewest), most)
    sets = 1.0
    for i in range(min(k, count - k)):
        sets *= (count - i) / (i + 1)
        if sets > enough:
            break
    return sets


@kernel
def walk(
    frame: Floats, ids: Index, start: np.ndarray, weights: Floats, goal: Goal, tally: Floats,
    found: Index,
) -> np.ndarray:  # fmt: skip
    """Search the node that `start` marks, and return the marks of the subtrees that are left.

    `ids` numbers the frame's columns for `found`, whose row 0 may hold a witness to improve on.
    `weights[k]` is sqrt(n - k - 3). Undecided columns are held in descending order, so that the
    first in column order is the cheapest to remove.
    """
    full, cutoff, one_size = len(frame), goal.cutoff, goal.fewest == goal.largest
    small = min(full, MOST_SWEPT + 2) if goal.bounds else 1
    depth = goal.largest + 1
    given, swept = np.empty((depth, full, full)), np.empty((depth, small, small))
    growth, facts = np.empty((depth, full)), np.zeros((depth, 5))
    place, sizes = np.empty((depth, full), np.int64), np.empty(depth, np.int64)
    chosen, kept = np.empty(depth + 2, np.int64), np.empty(full, np.int64)
    space, flags = np.empty((9, max(full, 6))), np.empty(full, np.int8)
    row, score, node = np.empty(full), np.empty(full), np.empty(6)

    # The root has its forced columns last, where they are conditioned on in place.
    size = base = 0
    for j in range(2 * full - 2):
        at = j if j < 2 else full - 1 - (j - 2) % (full - 2)
        if j < 2 or start[at] == (UNDECIDED if j < full else FORCED):
            place[0, size], growth[0, size] = at, 1.0
            size += 1
    for i in range(size):
        for j in range(size):
            given[0, i, j] = frame[place[0, i], place[0, j]]
    facts[0, _UNIT], facts[0, _SWEPT_STRESS], facts[0, _SWEEP_BELOW] = ROUNDING, np.inf, small
    while size > 2 and start[place[0, size - 1]] == FORCED:
        chosen[base] = place[0, size - 1]
        _force(given[0], growth[0], facts[0], size, size - 1, given[0], growth[0], facts[0], row)
        base, size = base + 1, size - 1
    sizes[0], tally[SMALLEST], tally[LARGEST] = size, goal.smallest, goal.largest

    level, entered = np.int64(0), True
    while level >= 0 and tally[WORK] < goal.budget:
        size, forced, largest = sizes[level], base + level, int(tally[LARGEST])
        here, grown, known, at_place = given[level], growth[level], facts[level], place[level]
        count, tight = size - 2, goal.share > 0
        fewest, most = max(goal.fewest - forced, 0), min(largest - forced, count)
        tally[NODES] += 1
        tally[WORK] += 50
        finished = most < fewest
        if entered and not finished and fewest == 0:
            finished = _record(frame, ids, chosen, forced, weights[forced], cutoff, tally, found)
        entered = False
        branch = _FREE
        if not finished and one_size and tally[WITNESS_SIZE] > 0:
            _mark(at_place, size, chosen, forced, flags)
            branch = _against_witness(flags, ids, found[0], largest)
        if not one_size and 0 < tally[WITNESS_SIZE] <= largest:
            tally[LARGEST] = tally[WITNESS_SIZE] - 1
            continue
        if finished or most == 0 or branch == _DONE:
            level -= 1
            continue

        # A bound costs a few size², so it is tried only on families well above that.
        at, sets = size - 1, _family(count, fewest, most, 1.0 * size**3)
        if (
            goal.bounds
            and (sets * (1 if most <= 2 else 4) > size * size or (most == 2 and count > 32))
            and most > 1
            and 2 * known[_STRESS] < MOST_STRESS
            and min(here[0, 0], here[1, 1]) > 2 * DETERMINED
        ):
            tau = threshold(max(cutoff, goal.share * tally[SMALLEST]), weights[forced + most])
            wide = narrow = np.inf
            fresh = known[_SWEPT_STRESS] == np.inf
            for attempt in range(2):
                if known[_SWEPT_STRESS] < np.inf and (attempt == 0 or fresh):
                    error = 2 * known[_UNIT] * (grown[0] ** 2 + known[_SWEPT_STRESS])
                    wide = interval_gap(here, swept[level], tau, error)
                if wide < 0 or attempt:
                    break
                left = size
                if known[_REST] > 0:
                    known[_REST] -= 1
                else:
                    node[0], node[1], node[2] = here[0, 0], here[1, 1], here[0, 1]
                    node[3], node[4], node[5] = tau, known[_UNIT], grown[0]
                    narrow, floor = _sized(here, grown, size, node, fewest, most, space, score, row)
                    tally[WORK] += size * (60 + size)
                    left = unbounded = 0
                    for j in range(size):
                        if j < 2 or not score[j - 2] < floor:
                            kept[left] = j
                            left += 1
                            unbounded += j >= 2 and score[j - 2] == np.inf
                    if 2 * unbounded > count:  # Too crowded: do not pay for it at every node.
                        known[_REST] = 7
                if narrow < 0:
                    break
                if left < size:
                    if fresh or 4 * (size - left) > size:
                        _compact(here, grown, at_place, kept, left)
                        known[_SWEPT_STRESS] = np.inf
                    else:
                        for j in range(size - 1, 1, -1):
                            if score[j - 2] < floor:
                                _remove(here, swept[level], grown, at_place, size, j, True, row)
                                size -= 1
                    sizes[level] = size = left
                    if 8 * (count + 2 - left) > count or most == 2:
                        at = _DONE  # Fewer columns are less crowded: look again.
                        break
                    for j in range(2, size):
                        score[j - 2] = score[kept[j] - 2]
                if fresh and size <= known[_SWEEP_BELOW] and most > 2 and 8 * sets > size**3:
                    known[_SWEPT_STRESS] = sweep_all(here, size, grown, swept[level], row)
                    tally[WORK] += size**3 / 3
                    if known[_SWEPT_STRESS] == np.inf:
                        known[_SWEEP_BELOW] = 0.8 * size
            if wide < 0 or narrow < 0 or size == 2:
                level -= 1
                continue
            if at == _DONE:
                continue
            at = size - 1
            if wide < narrow:
                at = interval_branch(here, swept[level], size)
            elif most > 2:
                for j in range(2, size):
                    if score[j - 2] > score[at - 2]:
                        at = j
        if branch >= 0:
            at = -1
            for j in range(2, size):
                if at_place[j] == branch:
                    at = j
            if at < 0:  # The bound has just removed it.
                continue

        if most <= 2:
            for add in range(max(fewest, 1), most + 1):
                if _scan(
                    frame, ids, here, grown, known, at_place, size, chosen, forced, add,
                    weights[forced + add], cutoff, tight, tally, found, space, flags,
                ):  # fmt: skip
                    if not one_size:
                        tally[LARGEST] = forced + add - 1
                    break
            level -= 1
            continue

        has_swept, below = known[_SWEPT_STRESS] < np.inf, level + 1
        chosen[forced] = at_place[at]
        _force(here, grown, known, size, at, given[below], growth[below], facts[below], row)
        for j in range(size - 1):
            place[below, j] = at_place[j + (j >= at)]
        if has_swept:
            eliminate(swept[level], size, at, 0.0, swept[below], row)
        _remove(here, swept[level], grown, at_place, size, at, has_swept, row)
        sizes[level] = sizes[below] = size - 1
        tally[WORK] += size * (10 + size / 4) * (1 + 2 * has_swept)
        level, entered = below, True

    left_over = np.empty((level + 1, full), np.int8)
    for i in range(level + 1):
        _mark(place[i], sizes[i], chosen, base + i, left_over[i])
    return left_over
