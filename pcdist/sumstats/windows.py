"""Cuts the genome into windows that count as unlinked, and says how far to trust z in each."""

from itertools import chain, pairwise

import numpy as np

from pcdist.execution.executor import Executor
from pcdist.sumstats.evidence import StudyEvidence
from pcdist.sumstats.tasks import Tasks
from pcdist.support.arrays import Floats, Index

_STRONG, _SIGNAL = 4.0, 5.0  # Values of |z|.
_LEAK = 3.0  # The most z that a variant may owe to one in another window.
_TOUCHING, _NEAR, _FAR = 100_000, 1_000_000, 5_000_000  # Bases.
_AT_ONCE = 2000  # Variants.


def windows(tasks: Tasks) -> list[Index]:
    """List each window's variants, ascending. No cut parts strong variants that may be linked."""
    evidence, variants = tasks.evidence, tasks.evidence.study.variants
    if evidence.own or variants is None:
        return [np.arange(len(evidence.study.z))]
    lines = [(line, variants.position[line]) for line in evidence.chromosomes()]
    return list(chain.from_iterable(tasks.each(_cut, lines, "Cutting windows")))


def _cut(evidence: StudyEvidence, chromosome: tuple[Index, Index], _: Executor) -> list[Index]:
    """Cut one chromosome, which is given as its variants and their ascending positions."""
    line, position = chromosome
    strong = np.abs(evidence.z(line)) > _STRONG
    ends = position[strong]
    reach = np.maximum.accumulate(_last_linked(evidence, line[strong], ends))
    gaps = [gap for k, gap in enumerate(pairwise(ends)) if reach[k] == k]
    tails = (position[0], ends.min(initial=position[-1])), (ends.max(initial=0), position[-1])
    gaps += [(a, b) for a, b in tails[: 1 + strong.any()] if b - a > _NEAR]
    cuts = [np.linspace(a, b, 2 * max((b - a) // _NEAR, 1) + 1)[1::2] for a, b in gaps]
    parts = np.split(line, np.searchsorted(position, np.sort(np.concatenate([[], *cuts]))))
    return [np.sort(part) for part in parts if len(part)]


def _last_linked(evidence: StudyEvidence, strong: Index, position: Index) -> Index:
    """Find, for each strong variant, the last one that it may be linked with.

    Near variants count as linked unless the panel rules it out, and far ones only if it proves it.
    """
    last, doubt = np.arange(len(strong)), evidence.people**-0.5
    for start in range(0, len(strong), _AT_ONCE // 4):
        some = slice(start, start + _AT_ONCE)
        z, count = np.abs(evidence.z(strong[some])), _AT_ONCE // 4
        apart = position[some] - position[some][:count, None]
        r = np.abs(evidence.among(strong[some])[:count]) + np.where(apart <= _NEAR, 2, -4) * doubt
        linked = (apart <= _TOUCHING) | (apart <= _FAR) & (
            r * np.maximum(z, z[:count, None]) > _LEAK
        )
        last[start : start + count] = start + (linked * np.arange(len(z))).max(axis=1)
    return last


def signals(evidence: StudyEvidence, window: Index) -> tuple[Floats, float]:
    """Return the z² of a window's signals by forward selection, and its tests' excess variance.

    Each r in a panel of m people is off by about 1 / sqrt(m). Holding a signal fixed therefore
    adds z² / m to the variance of the other tests, and the shrinking adds a little more.
    """
    z = evidence.z(window)
    strongest = np.argsort(-np.abs(z), kind="stable")[: min((np.abs(z) > 1).sum(), _AT_ONCE)]
    if np.abs(z).max() <= _SIGNAL:
        return np.empty(0), 0.0
    at, z = window[strongest], z[strongest]
    matrix, cost = evidence.among(at), 1 / evidence.people + evidence.noise(at) / 10
    steps, variance, gains, excess = np.empty((0, len(z))), np.ones(len(z)), list[float](), 0.0
    while (gain := z**2 / np.maximum(variance, 0.1)).max() > _SIGNAL**2 * (1 + excess):
        j = gain.argmax()
        # A lone signal that just passes has nothing to hold fixed, and loses nothing.
        excess += (gain[j] - _SIGNAL**2 * (not gains)) * cost[j]
        gains.append(gain[j])
        step = (matrix[j] - steps[:, j] @ steps) / variance[j] ** 0.5
        z, variance = z - step * z[j] / variance[j] ** 0.5, variance - step**2
        steps = np.vstack([steps, step])
    return np.array(gains), excess
