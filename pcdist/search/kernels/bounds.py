"""Two proofs that a family of sets holds no witness.

Both start from one inequality. For any balance L > 0, 2 sqrt(vx vy) <= L vx + vy / L. So with s
the sign of the covariance at the node, S is no witness when

    clearance(S) = s cov(x, y | S) - tau (L var(x | S) + var(y | S) / L) / 2  >  0.

Clearance is linear in what S explains, and each bound caps how much of it a set can use up. Each
returns the cap less the clearance, after margins: a negative gap is a proof.
"""

import math

import numpy as np

from pcdist.arrays import Floats, Index
from pcdist.jit import kernel, summing_kernel
from pcdist.moments.correlations import DETERMINED
from pcdist.search.kernels.partial import sweep

_MEMBER_STRESS = 1e7  # A column adding more than this to a set's stress is never bounded away.
_INTERVAL_STRESS = 1e8


@kernel
def clearance(vx: float, vy: float, cov: float, tau: float, balance: float, error: float) -> float:
    """Less the rounding `error` of each term, and less what a determined x or y could hide."""
    lopsided = max(balance, 1 / balance)
    determined = min(math.sqrt(DETERMINED), DETERMINED * lopsided / (2 * tau))
    margin = error * (1 + tau * lopsided) + determined
    return abs(cov) - tau * (balance * vx + vy / balance) / 2 - margin


@summing_kernel
def top_sum(values: Floats, count: int, k: int) -> float:
    """An upper bound on the sum of the k largest of the first `count` values, which are >= 0.

    For any level t, that sum is at most k t + sum(max(value - t, 0)), with equality at the k-th
    largest value. A few steps move t towards it.
    """
    if k <= 0:
        return 0.0
    if k == 1:
        most = 0.0
        for j in range(count):
            most = max(most, values[j])
        return most
    level, low, high, best = 0.0, 0.0, np.inf, np.inf
    for _ in range(6):
        excess, above = 0.0, 0.0
        for j in range(count):
            over = values[j] - level
            excess += over if over > 0 else 0.0
            above += 1.0 if over > 0 else 0.0
        best = min(best, k * level + excess)
        if 4 * abs(above - k) <= k or (above < k and level == 0):
            break
        low, high = (level, high) if above > k else (low, level)
        level += excess / above * math.log(above / k) if above else 0.0
        if not low < level < high:
            level = (low + high) / 2
    return best


@kernel
def crowding(stripe: Floats, places: Index, k: int, out: Floats) -> None:
    """For each row, the most that its k largest |correlations| with other columns add up to."""
    for i in range(len(places)):
        row = stripe[i]
        for j in range(len(row)):
            row[j] = abs(row[j])
        row[places[i]] = 0.0
        out[i] = top_sum(row, len(row), k)


@kernel
def sized_gap(
    node: Floats, columns: Floats, count: int, fewest: int, most: int, score: Floats
) -> tuple[float, float]:
    """The size-aware bound, for sets of `fewest` to `most` of `count` columns.

    `node` holds vx, vy, cov, tau, the rounding unit and x's and y's growth. The rows of `columns`
    hold, for each standardised column, its covariance with x and with y, its crowding d (from
    `crowding` with k = most - 1) and its squared growth. The first two rows are overwritten.

    A set uses up A' R^-1 B of the clearance, for A and B linear in those covariances. As
    diag(1 - d) <= R <= diag(1 + d), that is at most the sum over the set of

        score = ((L A + B / L)² / (1 - d) - (L A - B / L)² / (1 + d)) / 4      for any L > 0.

    Returns the gap, and the score below which a column is in no witness.
    """
    vx, vy, cov, tau, unit, growth = node[0], node[1], node[2], node[3], node[4], node[5]
    a, b, d, squared_growth = columns[0], columns[1], columns[2], columns[3]
    balance = math.sqrt(vy / vx)
    up = math.sqrt(balance) * (1.0 if cov >= 0 else -1.0)
    down = 1 / math.sqrt(balance)
    plus, minus = math.sqrt(1 - tau) / 2, math.sqrt(1 + tau) / 2
    sum_a = sum_b = 1e-200
    for j in range(count):
        u, w = plus * (up * a[j] + down * b[j]), minus * (up * a[j] - down * b[j])
        a[j], b[j] = u + w, u - w
        weight = (max(a[j] * b[j], 0.0) + 1e-3 * abs(a[j] * b[j])) ** 2 if d[j] < 1 else 0.0
        sum_a += weight * a[j] * a[j]
        sum_b += weight * b[j] * b[j]
    ratio = min(max(math.sqrt(sum_b / sum_a), 1e-6), 1e6)  # L²
    per_stress = 2 * unit * max(vx, vy) * (1 + tau * max(balance, 1 / balance))
    top = np.empty(most)
    held = 0
    for j in range(count):
        stress = squared_growth[j] / (1 - d[j])
        value = np.inf
        if d[j] < 1 and stress < _MEMBER_STRESS:
            spread = d[j] * (ratio * a[j] * a[j] + b[j] * b[j] / ratio) / 2
            value = (a[j] * b[j] + spread) / (1 - d[j] * d[j]) + per_stress * stress
        score[j] = value
        if held < most or value > top[most - 1]:
            held = min(held + 1, most)
            at = held - 1
            while at and top[at - 1] < value:
                top[at] = top[at - 1]
                at -= 1
            top[at] = value
    whole = others = 0.0
    for rank in range(most):
        whole += top[rank] if rank < fewest else max(top[rank], 0.0)
        if rank < most - 1:
            others += top[rank] if rank < fewest - 1 else max(top[rank], 0.0)
    need = clearance(vx, vy, cov, tau, balance, 2 * unit * growth * growth)
    return whole - need, need - others


@kernel
def sweep_all(given: Floats, size: int, growth: Floats, out: Floats, row: Floats) -> float:
    """Sweep every undecided column of `given` into `out`. Returns their stress, or infinity."""
    for i in range(size):
        for j in range(size):
            out[i, j] = given[i, j]
    for at in range(2, size):
        if not out[at, at] * _INTERVAL_STRESS > growth[at] ** 2:
            return np.inf
        sweep(out, size, at, 1.0, row)
    stress = 0.0
    for at in range(2, size):
        stress -= out[at, at] * growth[at] ** 2
    return stress if stress < _INTERVAL_STRESS else np.inf


@kernel
def interval_gap(given: Floats, swept: Floats, tau: float, error: float) -> float:
    """The interval bound, for sets of any size.

    What a set explains of (x, y) lies between 0 and D, what all undecided columns explain, in the
    positive semidefinite order. It uses up trace(M E) of the clearance for a fixed indefinite M,
    and over 0 <= E <= D that is at most the positive eigenvalue of M D.
    """
    vx, vy, cov = given[0, 0], given[1, 1], given[0, 1]
    dx, dy = max(vx - swept[0, 0], 0.0) + 2 * error, max(vy - swept[1, 1], 0.0) + 2 * error
    dxy = (cov - swept[0, 1]) * (1.0 if cov >= 0 else -1.0)
    skew = (1 - tau * tau) * max(dx * dy - dxy * dxy, 0.0)
    gap = np.inf
    for share in (0.0, 0.5, 1.0):  # Balance the variances at either end of the node, and between.
        balance = math.sqrt(max(vy - share * dy, error) / max(vx - share * dx, error))
        trace = dxy - tau * (balance * dx + dy / balance) / 2
        used = (trace + math.sqrt(trace * trace + skew)) / 2
        gap = min(gap, used - clearance(vx, vy, cov, tau, balance, error))
    return gap


@kernel
def interval_branch(given: Floats, swept: Floats, size: int) -> int:
    """The column whose two branches leave the least sqrt(Dx Dy) between them."""
    dx, dy = given[0, 0] - swept[0, 0], given[1, 1] - swept[1, 1]
    best, least = 2, np.inf
    for j in range(2, size):
        v, k = given[j, j], -swept[j, j]
        inside = (dx - given[0, j] ** 2 / v) * (dy - given[1, j] ** 2 / v)
        outside = (dx - swept[0, j] ** 2 / k) * (dy - swept[1, j] ** 2 / k)
        left = math.sqrt(abs(inside)) + math.sqrt(abs(outside))
        if left < least:
            best, least = j, left
    return best
