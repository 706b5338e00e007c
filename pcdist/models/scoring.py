"""The deviance of fitted predictors on the rows: on all of them, or on a fold that was left out."""

from collections.abc import Iterator, Sequence

import numpy as np

from pcdist.models.study import Pick, TermStudy
from pcdist.models.validation import Scores
from pcdist.sources.base.source import coarsen, spans
from pcdist.support.arrays import Floats, Mask
from pcdist.terms.families import Cox, Gaussian
from pcdist.terms.held import Block, Held


class Scorer:
    """Holds the rows of the columns that some picks use, in memory or in scratch files.

    A deviance is a weighted sum over rows, whose weights average 1. For a Gaussian response it is
    the sum of squared errors, in the response's own units. A pick of None has an intercept alone.
    """

    def __init__(self, study: TermStudy, picks: Sequence[Pick]) -> None:
        found, family = study.supply.rows(0), study.choice.family
        self._null = family.intercepts()
        if isinstance(family, Gaussian):
            self._null, family = np.array([family.mean]), Gaussian(0.0, 1.0)
        self._family, self._candidates, self.n = family, found.sums.p, found.sums.n
        self._held = Held(found, family)
        self._held.fetch(np.unique(np.concatenate([pick.columns for pick in picks])))
        rows, folds = found.rows, []
        for some in spans(coarsen(rows.side.row_edges, 2**16)):
            used = np.flatnonzero(rows.side_at(some, rows.views[0])[0])
            folds.append(study.supply.parts.of(some.start + used).astype(np.uint8))
        self._folds = np.concatenate(folds)

    def error(self, pick: Pick | None) -> float:
        """Return the mean deviance of all the rows."""
        return self._deviance(pick, np.ones(self.n, bool)) / self.n

    def cross_validated(self, picks: Sequence[Sequence[Pick | None]], masses: Floats) -> Scores:
        """Score candidates on the folds. `picks[k]` has them as they were fitted without fold k."""
        added = [[self._added(pick, fold) for pick in each] for fold, each in enumerate(picks)]
        return Scores.of(np.array(added) / (self.n * masses / masses.sum())[:, None], masses)

    def average(self, pick: Pick) -> float:
        """Return the mean of the first linear predictor over the rows."""
        return sum(float(b.weights @ eta[:, 0]) for b, eta in self._blocks(pick)) / self.n

    def _added(self, pick: Pick | None, fold: int) -> float:
        """Return the deviance that a fold adds to the other rows.

        In Cox's model a row has no deviance of its own, as it enters the risk sets of others. The
        difference is the cross-validated likelihood of Verweij and van Houwelingen (1993).
        """
        inside = self._folds == fold
        if not isinstance(self._family, Cox):
            return self._deviance(pick, inside)
        return self._deviance(pick, np.ones(self.n, bool)) - self._deviance(pick, ~inside)

    def _deviance(self, pick: Pick | None, chosen: Mask) -> float:
        parts = (
            (eta[at], block.response[at], block.weights[at])
            for block, eta in self._blocks(pick)
            for at in [chosen[block.rows]]
        )
        if isinstance(self._family, Cox):
            return _partial_deviance(parts, len(self._family.times))
        return sum(self._family.working(*part).deviance for part in parts)

    def _blocks(self, pick: Pick | None) -> Iterator[tuple[Block, Floats]]:
        """Yield the rows a block at a time, with their linear predictors."""
        if pick is None:
            for block in self._held.blocks(1):
                yield block, np.tile(self._null, (block.rows.stop - block.rows.start, 1))
            return
        assert pick.predictor is not None
        covariates = range(len(pick.predictor.shapes) - len(pick.columns))
        keys = [*pick.columns.tolist(), *(self._candidates + k for k in covariates)]
        for block in self._held.blocks(len(keys) + 1):
            yield block, pick.predictor.linear(block.values(keys))


def _partial_deviance(parts: Iterator[tuple[Floats, Floats, Floats]], times: int) -> float:
    """Return -2 times Cox's partial log likelihood, with Efron's rule for tied times.

    It is shifted so that a fit which foresees the order of all events would have 0.
    """
    # By the number of event times that a row has seen: all rows' risk, and the events' risk,
    # weight and number.
    (leaving, of_events, mass, count), own = np.zeros((4, times + 1)), 0.0
    for eta, response, weights in parts:
        seen, event = response[:, 0].astype(np.intp), response[:, 1] > 0
        log_risk = np.clip(eta[:, 0], -200, 200)
        risk = weights * np.exp(log_risk)
        np.add.at(leaving, seen, risk)
        for total, values in ((of_events, risk), (mass, weights), (count, event * 1.0)):
            np.add.at(total, seen[event], values[event])
        own += float(weights[event] @ log_risk[event])
    ties = count.astype(np.int64)
    time = np.repeat(np.arange(times + 1), ties)
    gone = (np.arange(len(time)) - (np.cumsum(ties) - ties)[time]) / ties[time]
    at_risk = np.cumsum(leaving[::-1])[::-1][time] - gone * of_events[time]
    best = mass[time] * (1 - gone)
    return 2 * (float((mass[time] / ties[time]) @ np.log(at_risk / best)) - own)
