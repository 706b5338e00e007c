"""Knots, and the priors of curves on them.

A basis B has a row for each knot and a column for each coordinate. With independent coefficients of
variance v, the curve's values at the knots have the covariance v B B'. Every basis is scaled so
that v is the curve's mean square over the rows.
"""

from statistics import NormalDist

import numpy as np

from pcdist.support.arrays import Floats

_PIECES = ((600, 32), (150, 16), (60, 8))  # From so many rows, so many.
_IN_TAILS = 0.4  # The share of the knots that follows normal scores, and not ranks.


def knots_of(sample: Floats, low: float, high: float, pieces: int | None = None) -> Floats | None:
    """Place knots from a column's least value to its greatest, or return None for too few values.

    Between those they lie at quantiles of the sample, more densely in the tails, where skewed
    columns bend. A column with few values gets a knot at each.
    """
    to_the_ends = not pieces
    pieces = pieces or next((count for rows, count in _PIECES if len(sample) >= rows), 0)
    if not pieces or not len(sample):
        return None
    inner = np.unique(values := np.sort(sample))
    if len(inner) > pieces + 1:
        normal = NormalDist()
        scores = np.linspace(-1, 1, 101) * -normal.inv_cdf(min(5 / len(values), 0.1))
        shares = np.array([normal.cdf(z) for z in scores])
        spacing = (1 - _IN_TAILS) * shares + _IN_TAILS * np.linspace(0, 1, 101)
        at = np.interp(np.arange(1, pieces) / pieces, spacing, shares)
        inner = np.unique(values[(at * len(values)).astype(np.int64)])
        if to_the_ends and len(inner) > 2:
            inner = np.r_[_outwards(inner[::-1], low), inner, _outwards(inner, high)]
    knots = np.unique(np.r_[low, inner, high])
    return knots if len(knots) > 1 else None


def _outwards(inner: Floats, end: float) -> Floats:
    """Add knots in a tail, in pieces that start as wide as the last one and then grow."""
    last = inner[-1]
    knots = last + (last - inner[-2]) * np.array([1, 2.5, 5, 10])
    return knots[np.abs(knots - last) < 0.8 * abs(end - last)]


def _spacing(knots: Floats, masses: Floats) -> Floats:
    """Return the distances between knots on the scale that a curve is taken to be smooth on.

    That is halfway between the column's own scale and its ranks, so that a long tail or an outlier
    does not use up the curve's freedom. For evenly spread values it is their own scale.
    """
    by_value = np.diff(knots) / (knots[-1] - knots[0])
    ends = np.r_[2, np.ones(len(knots) - 2), 2] * masses
    by_rank = (ends[:-1] + ends[1:]) / (2 * masses.sum())
    spacing = np.minimum(by_value, np.maximum(2 * by_rank, 2 / len(knots))) + by_rank
    return spacing / spacing.sum()


def apart_from(basis: Floats, masses: Floats, *functions: Floats) -> Floats:
    """Take out of a basis its weighted regression on a constant and some other functions."""
    given, root = np.column_stack([np.ones(len(masses)), *functions]), np.sqrt(masses)[:, None]
    return basis - given @ np.linalg.lstsq(given * root, basis * root, rcond=None)[0]


def standardised(basis: Floats, masses: Floats) -> Floats:
    """Rewrite a prior by its principal directions, the largest first, with a mean square of 1."""
    directions, sizes, _ = np.linalg.svd(basis, full_matrices=False)
    basis = (directions * sizes)[:, sizes > 1e-7 * sizes[0]]
    return basis / np.sqrt(masses @ np.square(basis).sum(axis=1) / masses.sum())


def bends(knots: Floats, masses: Floats) -> Floats:
    """Return the prior of a curve's departure from its line: its slope takes a random walk.

    That is the prior of a cubic smoothing spline, on the scale of `_spacing`.
    """
    masses, steps = _never_zero(masses), _spacing(knots, _never_zero(masses))
    place, line = np.append(0, steps.cumsum()), (knots - knots[0]) / (knots[-1] - knots[0])
    hinges = np.maximum(place[:, None] - place[1:-1], 0) * np.sqrt((steps[:-1] + steps[1:]) / 2)
    basis = np.column_stack([apart_from(hinges, masses, place), place / 2])
    return standardised(apart_from(basis, masses, line), masses)


def walk(knots: Floats, masses: Floats) -> Floats:
    """Return a rougher prior, for the surfaces of pairs: the curve itself takes a random walk."""
    steps = _spacing(knots, masses := _never_zero(masses))
    return standardised(apart_from(np.tri(len(knots), len(steps), -1) * steps**0.5, masses), masses)


def cycle(pieces: int) -> Floats:
    """Return the prior of a curve whose ends join: waves with variances that fall as 1 / j³."""
    waves = np.arange(1, pieces // 2 + 1)
    angles = 2 * np.pi * np.outer(np.arange(pieces + 1) / pieces, waves)
    basis = np.hstack([np.cos(angles) / waves**1.5, np.sin(angles) / waves**1.5])
    return standardised(basis, np.ones(pieces + 1))


def with_gap(basis: Floats, value: Floats | float = 0.0) -> Floats:
    """Add the row of the slot for gaps."""
    return np.vstack([basis, np.broadcast_to(value, basis.shape[1])])


def _never_zero(masses: Floats) -> Floats:
    """Give each knot some weight, as a sample may lack the rows of the outer ones."""
    return masses + 1e-6 * masses.sum()
