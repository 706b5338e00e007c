"""Cox's partial likelihood, from sums over the rows that are at risk at each time of an event.

Efron's rule treats the d events of one time as leaving in turn: for the l-th of them, the share
l / d of all d has left the risk set.
"""

from dataclasses import replace

import numpy as np

from pcdist.sources.base.source import edges, spans
from pcdist.support.arrays import Floats
from pcdist.terms import kernels
from pcdist.terms.design import Design
from pcdist.terms.families import Cox
from pcdist.terms.held import Block, Held
from pcdist.terms.weighted import Point

_FEWEST_TIMES = 16  # Summed in one sweep over the rows.


class RiskSets:
    """The risk sets at one fit. They take a few numbers for each event, and none for other rows."""

    def __init__(self, held: Held, point: Point) -> None:
        assert isinstance(point.family, Cox)
        self.held, self.point, size = held, point, len(point.family.times) + 1
        # By the number of times that a row has seen: all rows' risk, and the events' risk, weight
        # and number.
        leaving, of_events, mass, count = np.zeros((4, size))
        for block in held.blocks(len(point.design.columns)):
            seen, event, risk = self._risk(block)
            np.add.at(leaving, seen, risk)
            for total, values in ((of_events, risk), (mass, block.weights), (count, event * 1.0)):
                np.add.at(total, seen[event], values[event])
        at_risk, ties = np.cumsum(leaving[::-1])[::-1], count.astype(np.int64)
        self._time = time = np.repeat(np.arange(size), ties)
        self._left = (np.arange(len(time)) - (np.cumsum(ties) - ties)[time]) / ties[time]
        self._risks = np.maximum(at_risk[time] - self._left * of_events[time], 1e-150)
        self._weight = (mass / np.maximum(count, 1))[time]
        # With this the deviance is 0 for a fit that foresees the order of all events.
        best = mass[time] * (1 - self._left)
        self.deviance = 2 * float(self._weight @ np.log(self._risks / best))
        hazard, spared = (self._by_time(share / self._risks) for share in (1.0, self._left))
        cumulative = np.cumsum(hazard)
        self.family = replace(
            point.family, hazard=np.column_stack([cumulative, cumulative - spared])
        )

    def _risk(self, block: Block) -> tuple[np.ndarray, np.ndarray, Floats]:
        (seen, event), eta = block.response.T, block.code(self.point.design).dot(self.point.raw)
        return seen.astype(np.intp), event > 0, block.weights * np.exp(np.minimum(eta[:, 0], 200))

    def _by_time(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self._time, self._weight * values), np.float64)

    def shared_information(self, design: Design) -> Floats:
        """Return what the unknown baseline takes from the information, in term coordinates.

        It is the sum over events of m m', for the mean m of the design in the event's risk set.
        """
        whole, mixed, own = (self._by_time(self._left**k / self._risks**2) for k in range(3))
        size, total, later = design.raw_size, np.zeros((design.raw_size,) * 2), 0.0
        step = max(self.held.executor.budget.for_rows // (16 * size), _FEWEST_TIMES)
        for times in reversed(spans(edges(len(whole), step))):
            leaving, events = self._sums(design, times, bool(mixed[times].any()))
            at_risk = later + np.cumsum(leaving[::-1], axis=0)[::-1]
            total += at_risk.T @ (at_risk * whole[times, None])
            if events is not None:
                both = at_risk.T @ (events * mixed[times, None])
                total += events.T @ (events * own[times, None]) - both - both.T
            later = at_risk[0]
        return design.to_terms(design.to_terms(total).T)

    def _sums(self, design: Design, times: slice, tied: bool) -> tuple[Floats, Floats | None]:
        """Sum the design times the risk, over the rows that leave at each time, and its events."""
        count, slots = times.stop - times.start, design.raw_size - design.lines
        lines, pieces = np.zeros((2, count, design.lines)), np.zeros((2, count * slots))
        for block in self.held.blocks(len(design.columns)):
            (seen, event, risk), coded = self._risk(block), block.code(design)
            inside = (seen >= times.start) & (seen < times.stop)
            at = np.where(inside, seen - times.start, 0).astype(np.uint32)[None]
            time = at, np.empty(at.shape), np.array([0, count]), np.zeros(1, bool)
            for k, weights in enumerate([risk * inside, risk * (inside & event)][: 1 + tied]):
                weighted = np.multiply(coded.lines, weights[:, None], order="C")
                kernels.pieces_by_lines(time, weighted, lines[k])
                if slots:
                    kernels.pieces_by_pieces(time, coded.pieces, weights, False, pieces[k])
        sums = [
            np.hstack([lines[k], kernels.as_matrix(pieces[k], count, design.offsets)])
            for k in range(1 + tied)
        ]
        return sums[0], sums[1] if tied else None
