"""What a sample of the rows shows of Cox's model: its concordance, and whether it holds.

A row is at risk in the cells after the one that it `entered` in, up to the last that it has `seen`.
Each stratum has cells of its own, so rows are compared only within it.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from pcdist.errors import listing
from pcdist.refining.cutoffs import fixed_cutoff
from pcdist.support.arrays import Index
from pcdist.support.notices import grave
from pcdist.terms.families import Cox
from pcdist.terms.residuals import Residuals
from pcdist.terms.shapes import Shape

_LEVEL, _FEWEST_EVENTS = 0.01, 30
_MATTERS = 0.3  # From the first event to the last, an effect must change by this share of itself.


def concordance(sample: Residuals) -> float | None:
    """Return Harrell's C: the share of pairs in which the row with the event has the higher risk.

    A pair is an event and a row that was then at risk, and had no event at that time. Its weight
    is the product of theirs, and equal risks count as half. It takes n log² n steps for n rows.
    """
    seen, entered, event = sample.outcome.astype(np.int64)
    rank = np.unique(sample.eta[:, 0].round(9), return_inverse=True)[1]
    cells, span, at = np.append(seen - event, entered), seen.max() + 1, event > 0

    def at_risk(own: Index, wanted: Index) -> float:
        """Sum the weights of the pairs whose other row is of the class that the event wants."""
        order = np.argsort(keys := np.tile(own, 2) * span + cells)
        before = np.append(0, np.append(sample.weights, -sample.weights)[order].cumsum())
        first, end = np.searchsorted(
            keys[order], wanted[at] * span + [seen[at], 0 * seen[at] + span]
        )
        return float(sample.weights[at] @ (before[end] - before[first]))

    # A lower rank has the same leading bits, and then a 0 where the event's has a 1.
    leading = [rank >> bit for bit in range(int(rank.max()).bit_length())]
    lower = sum(at_risk(own, np.where(own & 1, own - 1, -1)) for own in leading)
    pairs = at_risk(0 * rank, 0 * rank)
    return min((lower + at_risk(rank, rank) / 2) / pairs, 1.0) if pairs > 1e-6 else None


def about_hazards(sample: Residuals, shapes: Mapping[int, Shape], cox: Cox) -> Iterator[str]:
    """Name the columns whose effects change with time (Grambsch and Therneau, 1994).

    At an event, s is the row's effects less their means in the risk set, and r = s V⁻¹ for the
    covariance V of s. With g the centred rank of the event's time, sum(g r) / sum(g²) estimates the
    change in each effect, as a share of it. The statistic is sum(g r)² / sum((g r)²).
    """
    seen, entered, event = sample.outcome.astype(np.int64)
    if (at := event > 0).sum() < _FEWEST_EVENTS or not shapes:
        return
    effects = np.hstack([shape.at(sample.values[j]) for j, shape in shapes.items()])
    risks = sample.weights * np.exp(sample.eta[:, 0] - sample.eta.max())
    leaving = [
        np.bincount(seen, own) - np.bincount(entered, own, seen.max() + 1)
        for own in (risks, *risks * effects.T)
    ]
    sums = np.cumsum(np.array(leaving).T[::-1], axis=0)[::-1][seen[at]]
    s, weights = effects[at] - sums[:, 1:] / np.maximum(sums[:, :1], 1e-300), sample.weights[at]
    g = cox.keys[seen[at]] % (len(cox.times) + 1) / len(cox.times)
    g -= np.average(g, weights=weights)
    inverse = np.linalg.pinv((s.T * weights) @ s / weights.sum(), 1e-10, hermitian=True)
    scores = (weights * g)[:, None] * ((s - np.average(s, 0, weights)) @ inverse)
    total, cutoff = scores.sum(axis=0), fixed_cutoff(_LEVEL / len(shapes))
    changes = (total**2 > cutoff * (scores**2).sum(axis=0)) & (
        np.abs(total) > _MATTERS * (weights @ g**2)
    )
    named = [
        f"{shape.name} (its effect {'grows' if own > 0 else 'fades'} with time)"
        for shape, own, changing in zip(shapes.values(), total, changes, strict=True)
        if changing
    ]
    if named:
        yield grave(
            f"The hazards are not proportional in {listing(named, 4)}. Such a hazard ratio is an "
            "average over the follow-up, and the survival curves are off. --within NAME gives each "
            "level of a column a baseline hazard of its own.",
            "hazards",
        )
