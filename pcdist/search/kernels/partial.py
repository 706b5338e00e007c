"""The partial correlation that decides every test, and the matrix steps of the tree."""

import math

from pcdist.moments.correlations import DETERMINED
from pcdist.support.arrays import Floats, Index
from pcdist.support.jit import kernel, step

CLIP = 0.9999999  # As in pcalg; it keeps the statistic finite.
# The rounding error of a conditional covariance is at most ROUNDING * growth², where a variable's
# growth bounds one plus the sum of its absolute regression coefficients.
ROUNDING = 1e-13
# Stress bounds the trace of the inverse of a conditioning set's matrix. Below this much, every
# pivot exceeds DETERMINED in any order, so `evaluate` leaves out no member.
MOST_STRESS = 0.5 / DETERMINED


@step
def strength(vx: float, vy: float, cov: float) -> float:
    """Return |r|, at most CLIP. It is 0 where x or y is determined, and so r is undefined."""
    if vx <= DETERMINED or vy <= DETERMINED:
        return 0.0
    return min(abs(cov) / math.sqrt(vx * vy), CLIP)


@kernel
def evaluate(frame: Floats, members: Index, weight: float, work: Floats) -> tuple[float, float]:
    """Return Fisher's statistic given `members`, and the share of y's variance that they leave.

    This function decides every test of order 2 and up. The faster code only proposes sets to it.
    Members enter by largest remaining variance, and those that the others determine are left out.
    `work` has a row and a column for x, for y and for each member.
    """
    size = len(members) + 2
    for i in range(size):
        row = frame[i if i < 2 else members[i - 2]]
        for j in range(size):
            work[i, j] = row[j if j < 2 else members[j - 2]]
    for last in range(size - 1, 1, -1):
        pivot = last
        for i in range(2, last):
            if work[i, i] > work[pivot, pivot]:
                pivot = i
        if not work[pivot, pivot] > DETERMINED:
            break
        for j in range(last + 1):
            work[pivot, j], work[last, j] = work[last, j], work[pivot, j]
        for j in range(last + 1):
            work[j, pivot], work[j, last] = work[j, last], work[j, pivot]
        for i in range(last):
            factor = work[last, i] / work[last, last]
            for j in range(last):
                work[i, j] -= factor * work[last, j]
    return weight * math.atanh(strength(work[0, 0], work[1, 1], work[0, 1])), work[1, 1]


@kernel
def threshold(z: float, weight: float) -> float:
    """Return the |r| at or below which the statistic is at most `z`."""
    tau = math.tanh(z / weight)
    return 1.0 if tau >= CLIP else tau


@step
def eliminate(source: Floats, size: int, at: int, inverse: float, out: Floats, row: Floats) -> None:
    """Write the leading `size` square of `source` to `out` without row and column `at`.

    With `inverse` = 1 / source[at, at] this is a Schur step, and with 0 a plain deletion. `out`
    may be `source`.
    """
    for j in range(size - 1):
        row[j] = source[at, j + (j >= at)]
    for i in range(size - 1):
        old, new = source[i + (i >= at)], out[i]
        factor = row[i] * inverse
        for j in range(at):
            new[j] = old[j] - factor * row[j]
        tail, into, pivot_tail = old[at + 1 : size], new[at : size - 1], row[at : size - 1]
        for j in range(size - 1 - at):
            into[j] = tail[j] - factor * pivot_tail[j]


@step
def sweep(matrix: Floats, size: int, at: int, sign: float, row: Floats) -> None:
    """Apply the symmetric sweep operator to column `at`; or with `sign` -1, undo it.

    After sweeping a set, its block is minus its precision, its rows hold regression coefficients,
    and the rest is the covariance given the set.
    """
    inverse = 1.0 / matrix[at, at]
    for j in range(size):
        row[j] = matrix[at, j]
    for i in range(size):
        line, factor = matrix[i], row[i] * inverse
        for j in range(size):
            line[j] -= factor * row[j]
    for j in range(size):
        matrix[at, j] = matrix[j, at] = sign * row[j] * inverse
    matrix[at, at] = -inverse
