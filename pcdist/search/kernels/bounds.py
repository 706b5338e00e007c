"""Proofs that a family of sets holds no witness.

All start from one inequality. For any balance L > 0, 2 sqrt(vx vy) <= L vx + vy / L. So with s
the sign of the covariance at the node, S is no witness when

    clearance(S) = s cov(x, y | S) - tau (L var(x | S) + var(y | S) / L) / 2  >  0.

Clearance is linear in what S explains, and each bound caps how much of it a set can use up. Each
returns a *gap*: the cap minus the clearance, with margins for rounding. A negative gap is a proof.
Here tau is the largest |r| that does not reject. docs/bounds.md derives each bound.
"""

import math

import numpy as np

from pcdist.moments.correlations import DETERMINED
from pcdist.search.kernels.partial import ROUNDING, sweep
from pcdist.support.arrays import Floats, Index
from pcdist.support.jit import kernel, step, summing_step, whole

# What a node knows of x and y: vx, vy, their covariance, tau, the rounding unit, their growth.
Corner = tuple[float, float, float, float, float, float]
Sizes = tuple[int, int, int]  # How many columns there are, and the fewest and most in a set.

# The rows of the bounds' working array, which has an entry for each standardised column.
WITH_X, WITH_Y = 0, 1  # Its covariances with x and y, which `sized_gap` turns into the next two.
WITH_A, WITH_B = WITH_X, WITH_Y
CROWDING, SQUARED_GROWTH, SCORE, _TOP = 2, 3, 4, 5
SIZED_SPACE = 6  # The rows that `sized_gap` needs.
SCALE, ROW = 6, 7
# For `factor_gap`: the loadings f, and each column's values once the factor is taken out.
_LOADING, _OWN_SCALE, _OWN_A, _OWN_B, _OWN_F, _OWN_CROWDING, _OWN_SCORE = range(8, 15)
SPACE = 15

_MEMBER_STRESS = 1e7  # A column adding more than this to a set's stress is never bounded away.
_INTERVAL_STRESS = 1e8


@step
def clearance(vx: float, vy: float, cov: float, tau: float, balance: float, error: float) -> float:
    """Return the clearance of the empty set, minus two margins.

    One allows for a rounding `error` in each term. The other allows for sets that determine x or y,
    which are witnesses whatever their r.
    """
    lopsided = max(balance, 1 / balance)
    determined = min(math.sqrt(DETERMINED), DETERMINED * lopsided / (2 * tau))
    margin = error * (1 + tau * lopsided) + determined
    return abs(cov) - tau * (balance * vx + vy / balance) / 2 - margin


@summing_step
def top_sum(values: Floats, count: int, k: int) -> float:
    """Bound from above the sum of the k largest of the first `count` values, which are >= 0.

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
    """Bound each row's k largest |correlations| with other columns: their sum, and the largest."""
    for i in range(len(places)):
        row = stripe[i]
        for j in range(len(row)):
            row[j] = abs(row[j])
        row[places[i]] = 0.0
        out[i, 0] = out[i, 1] = top_sum(row, len(row), k)
        if k > 1:
            out[i, 1] = top_sum(row, len(row), whole(1))


@step
def _rank(values: Floats, count: int, most: int, top: Floats) -> None:
    """Put the `most` largest of the first `count` values in `top`, descending."""
    held = 0
    for j in range(count):
        if held < most or values[j] > top[most - 1]:
            held = min(held + 1, most)
            at = held - 1
            while at and top[at - 1] < values[j]:
                top[at] = top[at - 1]
                at -= 1
            top[at] = values[j]


@step
def _best_sum(top: Floats, fewest: int, most: int) -> float:
    """Return the largest sum of `fewest` to `most` of the values, which descend and may be < 0."""
    total = 0.0
    for rank in range(most):
        if rank < fewest or not top[rank] < 0:
            total += top[rank]
    return total


@step
def _form_cap(
    a: Floats, b: Floats, sign: float, d: Floats, fewest: int, most: int, score: Floats, top: Floats
) -> float:
    """Bound sign * a' R^-1 b from above, over sets of `fewest` to `most` of the columns.

    R has a unit diagonal, and d bounds each row's other |entries| summed within a set. So
    diag(1 - d) <= R <= diag(1 + d), and by polarisation the form is at most the set's sum of

        ((L a + b / L)² / (1 - d) - (L a - b / L)² / (1 + d)) / 4      for any L > 0,

    which is added to `score`. The best scores are left in `top`.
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
    _rank(score, count, most, top)
    return _best_sum(top, fewest, most)


@kernel
def sized_gap(
    corner: Corner, columns: Floats, count: int, fewest: int, most: int
) -> tuple[float, float]:
    """Apply the size-aware bound to sets of `fewest` to `most` of `count` standardised columns.

    It reads the rows WITH_X, WITH_Y, CROWDING and SQUARED_GROWTH of `columns`. Clearance is the
    covariance of two combinations A and B of x and y, so a set uses up A' R^-1 B of it.

    Returns the gap, and the score (in row SCORE) below which a column is in no witness.
    """
    vx, vy, cov, tau, unit, growth = corner
    a, b, d = columns[WITH_X], columns[WITH_Y], columns[CROWDING, :count]
    squared_growth, score, top = columns[SQUARED_GROWTH], columns[SCORE], columns[_TOP]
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
    cap = _form_cap(a, b, 1.0, d, fewest, most, score, top)
    companions = _best_sum(top, fewest - 1, most - 1)
    need = clearance(vx, vy, cov, tau, balance, 2 * unit * growth * growth)
    return cap - need, need - companions


@summing_step
def _common_factor(given: Floats, scale: Floats, count: int, start: int, f: Floats) -> None:
    """Fit loadings f so that f_i f_j is near each correlation, by alternating least squares."""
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
def _own_cap(a: Floats, b: Floats, sign: float, columns: Floats, sizes: Sizes) -> float:
    """Apply `_form_cap` to the matrix C of `factor_gap`, and put the scores in row _OWN_SCORE."""
    count, fewest, most = sizes
    d, score = columns[_OWN_CROWDING, :count], columns[_OWN_SCORE]
    for j in range(count):
        score[j] = 0.0
    return _form_cap(a, b, sign, d, fewest, most, score, columns[_TOP])


@step
def _own_range(a: Floats, b: Floats, columns: Floats, sizes: Sizes) -> tuple[float, float]:
    """Return a lower and an upper bound on a' P b, with P as in `factor_gap`."""
    return -_own_cap(a, b, -1.0, columns, sizes), _own_cap(a, b, 1.0, columns, sizes)


@step
def factor_gap(
    corner: Corner, given: Floats, columns: Floats, count: int, fewest: int, most: int
) -> tuple[float, int]:
    """Apply the factor bound, for columns that share one strong factor. Call `sized_gap` first.

    Split the covariance of A, B and the columns as C + f f', for any f. With P the inverse of a
    set's block of C, the clearance that is left given the set is

        (C_AB - C_A' P C_B)  +  (f_A - C_A' P f) (f_B - C_B' P f) / (1 + f' P f).

    Where C is nearly diagonal, `_form_cap` brackets each of the four forms. Row SCALE holds the
    scales that standardise `given`. Returns the gap, and the column to branch on.
    """
    vx, vy, cov, tau, unit, growth = corner
    a, b, scale, row = columns[WITH_A], columns[WITH_B], columns[SCALE], columns[ROW]
    f, own_scale, d = columns[_LOADING], columns[_OWN_SCALE], columns[_OWN_CROWDING]
    start = 0
    for j in range(count):
        if not scale[j] > 0:
            return np.inf, 0
        if columns[CROWDING, j] > columns[CROWDING, start]:
            start = j
    _common_factor(given, scale, count, whole(start), f)
    f_a = f_b = norm = stress = 0.0
    for j in range(count):
        if not f[j] * f[j] < 0.999:
            return np.inf, 0
        own_scale[j] = 1 / math.sqrt(1 - f[j] * f[j])
        f_a, f_b, norm = f_a + a[j] * f[j], f_b + b[j] * f[j], norm + f[j] * f[j]
    f_a, f_b = f_a / (norm + 1e-300), f_b / (norm + 1e-300)
    for i in range(count):
        line, s_i, f_i, own_i = given[i + 2, 2:], scale[i], f[i], own_scale[i]
        for j in range(count):
            row[j] = abs(line[j] * scale[j] * s_i - f_i * f[j]) * own_scale[j] * own_i
        row[i] = 0.0
        d[i] = top_sum(row, count, most - 1)
        stress = max(stress, columns[SQUARED_GROWTH, i] * own_i * own_i / (1 - d[i]))
        if not (d[i] < 1 and stress < _MEMBER_STRESS):
            return np.inf, 0
    c_a, c_b, own_f = columns[_OWN_A], columns[_OWN_B], columns[_OWN_F]
    for j in range(count):
        c_a[j] = (a[j] - f_a * f[j]) * own_scale[j]
        c_b[j] = (b[j] - f_b * f[j]) * own_scale[j]
        own_f[j] = f[j] * own_scale[j]
    sizes = count, fewest, most
    af_low, af_high = _own_range(c_a, own_f, columns, sizes)
    bf_low, bf_high = _own_range(c_b, own_f, columns, sizes)
    ff_low, ff_high = _own_range(own_f, own_f, columns, sizes)
    ab_high = _own_cap(c_a, c_b, 1.0, columns, sizes)  # Last, as its scores choose the branch.
    a_low, a_high, b_low, b_high = f_a - af_high, f_a - af_low, f_b - bf_high, f_b - bf_low
    shared = min(a_low * b_low, a_low * b_high, a_high * b_low, a_high * b_high)
    shared /= 1 + (ff_high if shared > 0 else max(ff_low, 0.0))
    error = 2 * unit * (growth * growth + max(vx, vy) * most * stress) + unit * abs(f_a * f_b)
    need = clearance(vx, vy, cov, tau, math.sqrt(vy / vx), error)
    best, most_moved = 0, -np.inf
    for j in range(count):
        moved = columns[_OWN_SCORE, j] + (f_b * c_a[j] + f_a * c_b[j]) * own_f[j] / (1 + ff_high)
        if moved > most_moved:
            best, most_moved = j, moved
    return ab_high + f_a * f_b - shared - need, best


@kernel
def conditioned(rows: Floats, forced: int, crowded: Floats, most: int, out: Floats) -> Corner:
    """Prepare `sized_gap` from a few rows of the correlations, without the matrix.

    `rows` has x, y and the forced columns against themselves and then the candidates; it is
    overwritten. With e² the share of a candidate that the forced columns explain, the correlation
    of i and j given them is at most (|R_ij| + e_i e_j) / sqrt((1 - e_i²) (1 - e_j²)) in size,
    which updates the crowding. If rounding makes this unsafe, all that is returned is 0.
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
        out[WITH_X, j], out[WITH_Y, j] = rows[0, lead + j] * scale, rows[1, lead + j] * scale
        out[CROWDING, j] = (before + added) * scale / math.sqrt(1 - largest)
        out[SQUARED_GROWTH, j] = (growth[lead + j] * scale) ** 2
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
    """Apply the interval bound, which holds for sets of any size.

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
    """Choose the column whose two branches have the least sum of sqrt(Dx Dy)."""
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
