"""The likelihood of a stratum's events given their number, for conditional logistic regression."""

import math

import numpy as np

from pcdist.support.arrays import Floats, Index
from pcdist.support.jit import kernel, step

MOST_CELLS = 2**21  # A stratum whose rows times its events exceed this gets the approximation,
_MANY_EVENTS = 100  # and so does one with more than so many events and as many other rows.


@step
def _tilt(eta: Floats, sign: float, wanted: int, chances: Floats) -> None:
    """Set chances = expit(sign * eta + a), with the a for which they add up to `wanted`."""
    low, high = np.inf, -np.inf
    for i in range(len(eta)):
        low, high = min(low, -sign * eta[i]), max(high, -sign * eta[i])
    odds = math.log(wanted / (len(eta) - wanted))
    low, high = low + odds, high + odds
    shift = (low + high) / 2
    for _ in range(200):
        excess, slope = -float(wanted), 1e-300
        for i in range(len(eta)):
            chances[i] = 1 / (1 + math.exp(-min(max(sign * eta[i] + shift, -30.0), 30.0)))
            excess += chances[i]
            slope += chances[i] * (1 - chances[i])
        if abs(excess) < 1e-10:
            return
        low, high = (low, shift) if excess > 0 else (shift, high)
        shift -= excess / slope
        shift = shift if low < shift < high else (low + high) / 2


@step
def _exact(chances: Floats, events: int, room: Floats) -> float:
    """Replace independent chances by those given the number of events, and return its chance.

    `before[i * width + j]` is the chance of j events among the first i rows, and `after[j]` that
    among the rows after the current one.
    """
    before, after, width = room[0], room[1], events + 1
    for j in range(width):
        before[j] = after[j] = 1.0 * (j == 0)
    for i in range(len(chances)):
        for j in range(width):
            fewer = before[i * width + j - 1] if j else 0.0
            before[(i + 1) * width + j] = (
                before[i * width + j] * (1 - chances[i]) + fewer * chances[i]
            )
    total = before[len(chances) * width + events]
    for i in range(len(chances) - 1, -1, -1):
        own, others = chances[i], 0.0
        for j in range(events):
            others += before[i * width + j] * after[events - 1 - j]
        for j in range(events, -1, -1):
            after[j] = after[j] * (1 - own) + (after[j - 1] * own if j else 0.0)
        chances[i] = own * others / total
    return total


@step
def _by_saddlepoint(chances: Floats) -> float:
    """Do as `_exact` does, with the chance 1 / sqrt(2 pi V) for the count's variance V."""
    variance, skew = 1e-300, 0.0
    for p in chances:
        variance += p * (1 - p)
        skew += p * (1 - p) * (1 - 2 * p)
    for i in range(len(chances)):
        p = chances[i]
        chances[i] -= p * (1 - p) * (1 - 2 * p - skew / variance) / (2 * variance)
    return 1 / math.sqrt(2 * math.pi * variance)


@kernel
def conditional_chances(
    eta: Floats, events: Floats, weights: Floats, starts: Index, out: Floats, room: Floats
) -> float:
    """Return the conditional deviance. Put each row's chance, and its weight d, into `out`.

    The covariance of a stratum's events is taken as diag(d) - d d' / sum(d), with the d that gives
    its true diagonal (Hajek, 1964). That is exact for strata with one event or one other row.
    """
    deviance = 0.0
    for s in range(len(starts) - 1):
        rows = slice(starts[s], starts[s + 1])
        y, chances, spread, count = events[rows], out[0, rows], out[1, rows], 0
        for i in range(len(y)):
            count += y[i] > 0
            chances[i], spread[i] = y[i], 0.0
        flipped = 2 * count > len(y)  # The rarer outcome then counts as the event.
        count = len(y) - count if flipped else count
        if not count:
            continue
        _tilt(eta[rows], -1.0 if flipped else 1.0, count, chances)
        likelihood = 0.0
        for i in range(len(y)):
            likelihood += math.log(chances[i] if (y[i] > 0) != flipped else 1 - chances[i])
        small = count <= _MANY_EVENTS and (len(y) + 1) * (count + 1) <= MOST_CELLS
        total = _exact(chances, count, room) if small else _by_saddlepoint(chances)
        deviance -= 2 * weights[starts[s]] * (likelihood - math.log(total))
        mass = np.inf
        for _ in range(1 if count == 1 else 30):
            following = 1e-300
            for i in range(len(y)):
                own = max(chances[i] * (1 - chances[i]), 0.0) / max(1 - spread[i] / mass, 0.5)
                spread[i] = chances[i] if count == 1 else own
                following += spread[i]
            mass = following
        for i in range(len(y) * flipped):
            chances[i] = 1 - chances[i]
    return deviance
