"""The greedy search for a witness, and the tests of order 1."""

import math

import numpy as np

from pcdist.moments.correlations import DETERMINED
from pcdist.search.kernels.partial import CLIP, evaluate, strength, sweep
from pcdist.support.arrays import Floats, Index, Mask
from pcdist.support.jit import kernel, whole

_SWAP_ROUNDS = 3
_TIE = 1 - 1e-9  # A later column must be better by more than rounding.


def greedy(frame: Floats, k: int, weight: float, cutoff: float) -> Index | None:
    """Add the column that lowers |r| most, k times; then try swaps until the set is a witness.

    Returns the witness's places in the frame, ascending, or None if it finds no witness.
    """
    members, room = np.empty(k, np.int64), np.zeros((k + 4, len(frame)))
    z = _greedy(frame, frame.copy(), room, weight, cutoff, members)
    return members if z <= cutoff else None


@kernel
def _greedy(
    frame: Floats, work: Floats, room: Floats, weight: float, cutoff: float, members: Index
) -> float:
    size, k, row = len(frame), len(members), room[0]
    state = room[1]  # 0: not in the set. 1: in it, and swept. 2: in it, but determined by others.
    z = np.inf
    for round_ in range(1 + _SWAP_ROUNDS):
        changed = False
        for slot in range(k):
            old = members[slot] if round_ else -1
            if round_:
                if state[old] == 1:
                    sweep(work, size, old, -1.0, row)
                state[old] = 0
            new, least = whole(-1), np.inf
            for j in range(2, size):
                if state[j] == 0:
                    inverse = 1 / work[j, j] if work[j, j] > 1e-8 else 0.0
                    a, b = work[0, j], work[1, j]
                    vx, vy = work[0, 0] - a * a * inverse, work[1, 1] - b * b * inverse
                    r = strength(vx, vy, work[0, 1] - a * b * inverse)
                    if new < 0 or r < least * _TIE:
                        new, least = j, r
            state[new] = 1 if work[new, new] > 1e-8 else 2
            if state[new] == 1:
                sweep(work, size, new, 1.0, row)
            members[slot] = new
            changed |= new != old
        count = 0
        for j in range(2, size):
            if state[j]:
                members[count] = j
                count += 1
        z = evaluate(frame, members, weight, room[2:])[0]
        if z <= cutoff or not changed:
            break
    return z


@kernel
def order_one(
    stripe: Floats,
    places: Index,
    with_y: Floats,
    present: Mask,
    sequential: bool,
    first: bool,
    weight: float,
    cutoff: float,
    partner: Index,
    z: Floats,
) -> None:
    """Test the active columns at `places`, whose correlations with all of them are `stripe`.

    Writes each column's smallest statistic to `z`, and the column that yields it to `partner`.
    With `first`, a column stops at its first witness. With `sequential`, a removed column leaves
    `present` at once.
    """
    count = len(with_y)
    near = math.tanh(cutoff / weight) ** 2 * (1 + 1e-9)
    for i in range(len(places)):
        row, c = stripe[i], with_y[places[i]]
        squared = row  # The squared partial correlations overwrite the correlations.
        for j in range(count):
            vx, vy = 1 - row[j] * row[j], 1 - with_y[j] * with_y[j]
            cov = c - row[j] * with_y[j]
            r2 = min(cov * cov / (vx * vy), CLIP * CLIP) if min(vx, vy) > DETERMINED else 0.0
            squared[j] = r2 if present[j] else np.inf
        squared[places[i]] = np.inf
        best, least = -1, np.inf
        for j in range(count):
            if squared[j] < least:
                if squared[j] < least * _TIE:
                    best = j
                least = squared[j]
                if first and least <= near and weight * math.atanh(math.sqrt(least)) <= cutoff:
                    best = j
                    break
        partner[i] = best
        z[i] = weight * math.atanh(math.sqrt(least)) if best >= 0 else np.inf
        if sequential and z[i] <= cutoff:
            present[places[i]] = False
