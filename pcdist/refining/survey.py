"""One look at every candidate from a kept set: what could be added, exchanged, or stand in."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from pcdist.moments.correlations import DETERMINED
from pcdist.refining.fit import Fit
from pcdist.refining.pool import Kept, fits_better
from pcdist.support.arrays import Floats, Index, Mask

_CELLS = 2**16  # Worked on at a time, to stay in cache.
_RELATED = 0.25  # The least r² of a stand-in with its kept column, given the other kept ones.
_NEGLIGIBLE = 30.0  # A z² this much lower has a weight below a millionth.
_COVERED = 0.95


@dataclass(frozen=True, eq=False)
class Survey:
    """Rivals are pairs of a kept column and another that could take its place."""

    kept: Kept
    fit: Fit
    z: Floats  # Of every candidate given the kept ones; 0 for those.
    of: Index  # For each rival: the place in `kept` that it could take,
    rival: Index  # its number,
    rival_z: Floats  # its statistic in that place,
    better: Mask  # whether it fits better there,
    copy: Mask  # and whether it is an exact copy.

    @property
    def additions(self) -> Index:
        """The significant candidates, strongest first."""
        found = np.flatnonzero(self.z > self.fit.test.cutoff)
        return found[np.argsort(-self.z[found], kind="stable")]

    @property
    def earlier_copies(self) -> Index:
        return self.rival[self.copy & (self.rival < np.array(self.kept, np.int64)[self.of])]

    def stand_ins(self, place: int, trust: float = 1.0) -> tuple[Index, Floats]:
        """The heaviest columns for a kept one's place, itself among them, and their weights.

        A weight is in proportion to exp(trust * z² / 2).
        """
        own, mine = self.of == place, self.fit.z[place]
        columns = np.append(self.kept[place], self.rival[own])
        z = np.append(mine, np.where(self.copy[own], mine, self.rival_z[own]))
        weights = np.exp(trust * (z**2 - z.max() ** 2) / 2)
        weights /= weights.sum()
        order = np.argsort(-weights, kind="stable")
        least = weights[order[np.searchsorted(np.cumsum(weights[order]), _COVERED)]]
        order = order[(weights[order] >= least * (1 - 1e-6)) | (order == 0)]
        return columns[order], weights[order]


def survey(kept: Kept, fit: Fit, with_y: Floats, strips: Iterable[tuple[Index, Floats]]) -> Survey:
    """`strips` gives some candidates at a time, with the kept columns' correlations with them."""
    z, found = np.zeros(len(with_y)), []
    step = max(_CELLS // max(len(kept), 1), 1)
    for columns, rows in strips:
        for at in range(0, len(columns), step):
            some, part = columns[at : at + step], rows[:, at : at + step]
            beside, other = fit.beside(part, with_y[some]), ~np.isin(some, kept)
            z[some] = beside.z * other
            rival_z, left, related = beside.exchanged()
            copy = 1 - part**2 <= DETERMINED
            better = fits_better(left, fit) & ~copy.any(axis=0)
            close = (related >= _RELATED) & (rival_z**2 >= fit.z[:, None] ** 2 - _NEGLIGIBLE)
            i, j = pairs = np.nonzero((better | close | copy) & other)
            found.append((i, some[j], rival_z[pairs], better[pairs], copy[pairs]))
    return Survey(kept, fit, z, *map(np.concatenate, zip(*found, strict=True)))
