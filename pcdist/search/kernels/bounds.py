"""Proofs that a family of sets holds no witness.

All start from one inequality. For any balance L > 0, 2 sqrt(vx vy) <= L vx + vy / L. So with s
the sign of the covariance at the node, S is no witness when

    clearance(S) = s cov(x, y | S) - tau (L var(x | S) + var(y | S) / L) / 2  >  0.

Clearance is linear in what S explains, and each bound caps how much of it a set can use up. Each
returns the cap less the clearance, after margins: a negative gap is a proof.
"""

import math

import numpy as np

from pcdist.moments.correlations import DETERMINED
from pcdist.search.kernels.partial import ROUNDING, sweep
from pcdist.support.arrays import Floats, Index
from pcdist.support.jit import kernel, step, summing_step, whole

# What a node knows of x and y: vx, vy, their covariance, tau, the rounding unit, their growth.
Corner = tuple[float, float, float, float, float, float]

# The rows of the room in which the bounds work, after the four that `sized_gap` describes.
SCORE, _TOP = 4, 5
SIZED_SPACE = 6  # The rows that `sized_gap` needs.
SCALE, ROW, _CAPS, _FACTOR = 6, 7, 8, 9
SPACE = _FACTOR + 7

_MEMBER_STRESS = 1e7  # A column adding more than this to a set's stress is never bounded away.
_INTERVAL_STRESS = 1e8


@step
def clearance(vx: float, vy: float, cov: float, tau: float, balance: float, error: float) -> float:
    """Less the rounding `error` of each term, and less what a determined x or y could hide."""
    lopsided = max(balance, 1 / balance)
    determined = min(math.sqrt(DETERMINED), DETERMINED * lopsided / (2 * tau))
    margin = error * (1 + tau * lopsided) + determined
    return abs(cov) - tau * (balance * vx + vy / balance) / 2 - margin


@summing_step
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
    """For each row, bounds on its k largest |correlations| with others: their sum, and each."""
    for i in range(len(places)):
        row = stripe[i]
        for j in range(len(row)):
            row[j] = abs(row[j])
        row[places[i]] = 0.0
        out[i, 0] = out[i, 1] = top_sum(row, len(row), k)
        if k > 1:
            out[i, 1] = top_sum(row, len(row), whole(1))


@step
def _form_cap(
    a: Floats, b: Floats, sign: float, d: Floats, fewest: int, most: int, score: Floats, top: Floats
) -> tuple[float, float]:
    """An upper bound on sign * a' R^-1 b over sets of `fewest` to `most` of the columns.

    R has a unit diagonal, and d bounds each row's other |entries| summed within a set. So
    diag(1 - d) <= R <= diag(1 + d), and by polarisation the form is at most the set's sum of

        ((L a + b / L)² / (1 - d) - (L a - b / L)² / (1 + d)) / 4      for any L > 0,

    which is added to `score`. Also returns the most that a column's companions can add.
    """
    count, sum_a, sum_b = len(d), 1e-200, 1e-200
    for j in range(count):
        product = sign * a[j] * b[j]
        weight = (max(product, 0.0) + 1e-3 * abs(product)) ** 2 if d[j] < 1 else 0.0
        sum_a += weight * a[j] * a[j]
        sum_b += weight * b[j] * b[j]
    ratio = min(max(math.sqrt(sum_b / sum_a), 1e-6), 1e6)  # L², best for the high scorers.
    for j in range(count):
        spread = d[j] * (ratio * a[j] * a[j] + b[j] * b[j] / ratio) / 2
        value = (sign * a[j] * b[j] + spread) / (1 - d[j] * d[j])
        score[j] = score[j] + value if d[j] < 1 else np.inf
    held = 0
    for j in range(count):
        if held < most or score[j] > top[most - 1]:
            held = min(held + 1, most)
            at = held - 1
            while at and top[at - 1] < score[j]:
                top[at] = top[at - 1]
                at -= 1
            top[at] = score[j]
    whole = others = 0.0
    for rank in range(most):
        whole += top[rank] if rank < fewest else max(top[rank], 0.0)
        if rank < most - 1:
            others += top[rank] if rank < fewest - 1 else max(top[rank], 0.0)
    return whole, others


@kernel
def sized_gap(
    corner: Corner, columns: Floats, count: int, fewest: int, most: int
) -> tuple[float, float]:
    """The size-aware bound, for sets of `fewest` to `most` of `count` standardised columns.

    The rows of `columns` hold their covariances with x and with y, their crowding, and their
    squared growth. Clearance is the covariance of two combinations A and B of x and y, so a set
    uses up A' R^-1 B of it; the first two rows are overwritten with A and B.

    Returns the gap, and the score (in row SCORE) below which a column is in no witness.
    """
    vx, vy, cov, tau, unit, growth = corner
    a, b, d, squared_growth = columns[0], columns[1], columns[2, :count], columns[3]
    score = columns[SCORE]
    balance = math.sqrt(vy / vx)
    up = math.sqrt(balance) * (1.0 if cov >= 0 else -1.0)
    down = 1 / math.sqrt(balance)
    plus, minus = math.sqrt(1 - tau) / 2, math.sqrt(1 + tau) / 2
    per_stress = 2 * unit * max(vx, vy) * (1 + tau * max(balance, 1 / balance))
    for j in range(count):
        u, w = plus * (up * a[j] + down * b[j]), minus * (up * a[j] - down * b[j])
        a[j], b[j] = u + w, u - w
        stress = squared_growth[j] / (1 - d[j])
        score[j] = per_stress * stress if stress < _MEMBER_STRESS else np.inf
    whole, others = _form_cap(a, b, 1.0, d, fewest, most, score, columns[_TOP])
    need = clearance(vx, vy, cov, tau, balance, 2 * unit * growth * growth)
    return whole - need, need - others


@summing_step
def _common_factor(given: Floats, scale: Floats, count: int, start: int, f: Floats) -> None:
    """Loadings f whose products f_i f_j fit the correlations, by alternating least squares."""
    for j in range(count):
        f[j] = given[start + 2, j + 2] * scale[j] * scale[start]
    for _ in range(3):
        norm = 0.0
        for j in range(count):
            norm += f[j] * f[j]
        for i in range(count):
            line, total = given[i + 2, 2:], 0.0
            for j in range(count):
                total += line[j] * scale[j] * f[j]
            norm -= f[i] * f[i]
            f[i] = (total * scale[i] - f[i]) / (norm + 1e-300)
            norm += f[i] * f[i]


@step
def factor_gap(
    corner: Corner, given: Floats, columns: Floats, count: int, fewest: int, most: int
) -> tuple[float, int]:
    """The size-aware bound for columns that one common factor crowds. Call `sized_gap` first.

    Split the covariance of A, B and the columns as C + f f', for any f. With P the inverse of a
    set's block of C, the clearance that is left given the set is

        (C_AB - C_A' P C_B)  +  (f_A - C_A' P f) (f_B - C_B' P f) / (1 + f' P f).

    Where C is uncrowded, `_form_cap` brackets each of the four forms. Row SCALE holds the
    scales that standardise `given`. Returns the gap, and the column to branch on.
    """
    vx, vy, cov, tau, unit, growth = corner
    scale, row, caps, score = columns[SCALE], columns[ROW], columns[_CAPS], columns[_FACTOR + 6]
    f, own, d = columns[_FACTOR + 3], columns[_FACTOR + 4], columns[_FACTOR + 5, :count]
    start = 0
    for j in range(count):
        if not scale[j] > 0:
            return np.inf, 0
        if columns[2, j] > columns[2, start]:
            start = j
    _common_factor(given, scale, count, whole(start), f)
    f_a = f_b = norm = stress = 0.0
    for j in range(count):
        if not f[j] * f[j] < 0.999:
            return np.inf, 0
        own[j] = 1 / math.sqrt(1 - f[j] * f[j])
        f_a, f_b, norm = f_a + columns[0, j] * f[j], f_b + columns[1, j] * f[j], norm + f[j] * f[j]
    f_a, f_b = f_a / (norm + 1e-300), f_b / (norm + 1e-300)
    for i in range(count):
        line, s_i, f_i, own_i = given[i + 2, 2:], scale[i], f[i], own[i]
        for j in range(count):
            row[j] = abs(line[j] * scale[j] * s_i - f_i * f[j]) * own[j] * own_i
        row[i] = 0.0
        d[i] = top_sum(row, count, most - 1)
        stress = max(stress, columns[3, i] * own_i * own_i / (1 - d[i]))
        if not (d[i] < 1 and stress < _MEMBER_STRESS):
            return np.inf, 0
    forms = columns[_FACTOR:]  # C_A, C_B and f, standardised.
    for j in range(count):
        forms[0, j] = (columns[0, j] - f_a * f[j]) * own[j]
        forms[1, j] = (columns[1, j] - f_b * f[j]) * own[j]
        forms[2, j] = f[j] * own[j]
    # Cap 0 is of C_A P C_B; then come plus and minus each of C_A P f, C_B P f and f P f.
    for c in range(6, -1, -1):
        for j in range(count):
            score[j] = 0.0
        left, right = forms[max(c - 1, 0) // 2], forms[2 if c else 1]
        sign = -1.0 if c and c % 2 == 0 else 1.0
        caps[c] = _form_cap(left, right, sign, d, fewest, most, score, columns[_TOP])[0]
    a_low, a_high, b_low, b_high = f_a - caps[1], f_a + caps[2], f_b - caps[3], f_b + caps[4]
    shared = min(a_low * b_low, a_low * b_high, a_high * b_low, a_high * b_high)
    shared /= 1 + (caps[5] if shared > 0 else max(-caps[6], 0.0))
    error = 2 * unit * (growth * growth + max(vx, vy) * most * stress) + unit * abs(f_a * f_b)
    need = clearance(vx, vy, cov, tau, math.sqrt(vy / vx), error)
    best, most_moved = 0, -np.inf
    for j in range(count):
        moved = score[j] + (f_b * forms[0, j] + f_a * forms[1, j]) * forms[2, j] / (1 + caps[5])
        if moved > most_moved:
            best, most_moved = j, moved
    return caps[0] + f_a * f_b - shared - need, best


@kernel
def conditioned(rows: Floats, forced: int, crowded: Floats, most: int, out: Floats) -> Corner:
    """Prepare `sized_gap` from a few rows of the correlations, without the matrix.

    `rows` has x, y and the forced columns against themselves and then the candidates; it is
    overwritten. A candidate's correlations change by at most the product of the lengths of what
    the forced columns explain, which updates its crowding. vx is 0 where rounding forbids this.
    """
    lead, width = forced + 2, rows.shape[1]
    growth, explained = out[SCORE], out[_TOP]
    for j in range(width):
        growth[j], explained[j] = 1.0, 0.0
    for at in range(lead - 1, 1, -1):
        pivot = rows[at]
        if not pivot[at] * _MEMBER_STRESS > growth[at] ** 2:
            return 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
        inverse, grown = 1 / pivot[at], growth[at]
        for j in range(width):
            growth[j] += abs(pivot[j]) * inverse * grown
            explained[j] += pivot[j] * pivot[j] * inverse
        for i in range(at):
            line, slope = rows[i], pivot[i] * inverse
            for j in range(width):
                line[j] -= slope * pivot[j]
    largest = 0.0
    for j in range(lead, width):
        largest = max(largest, explained[j])
    if not largest < 0.999:
        return 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    for j in range(width - lead):
        scale = 1 / math.sqrt(1 - explained[lead + j])
        before = min(crowded[j, 0], (most - 1) * crowded[j, 1])
        added = (most - 1) * math.sqrt(explained[lead + j] * largest)
        out[0, j], out[1, j] = rows[0, lead + j] * scale, rows[1, lead + j] * scale
        out[2, j] = (before + added) * scale / math.sqrt(1 - largest)
        out[3, j] = (growth[lead + j] * scale) ** 2
    return rows[0, 0], rows[1, 1], rows[0, 1], 0.0, ROUNDING, max(growth[0], growth[1])


@step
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


@step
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


@step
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
