"""One look at every candidate from a kept set: what could be added, exchanged, or stand in."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from pcdist.refining.climb import NEGLIGIBLE, SHARE_OF_EVIDENCE, related_share, stand_ins
from pcdist.refining.lines.fit import LineFit
from pcdist.refining.lines.pool import Kept, are_copies
from pcdist.refining.lines.state import Criterion
from pcdist.support.arrays import Floats, Index, Mask

_CELLS = 2**16  # Worked on at a time, to stay in cache.


@dataclass(frozen=True, eq=False)
class LineSurvey:
    """What all candidates look like from a kept set.

    A rival is a column that could take the place of a kept one. The arrays from `place` on have an
    entry for each such pair.
    """

    kept: Kept
    fit: LineFit
    z: Floats  # The statistic of every candidate given the kept ones, and 0 for those.
    additions: Index  # The candidates that pass, strongest first.
    place: Index  # The place in `kept` that the rival could take.
    rival: Index
    rival_z: Floats  # The rival's statistic in that place.
    better: Mask  # Whether it passes there, and fits better than the kept column.
    close: Mask  # Whether it is related to the kept column, and fits nearly as well.
    copy: Mask  # Whether it is an exact copy of the kept column.
    discoveries: bool  # Whether the sets of stand-ins count towards a false discovery rate.

    def stand_ins(self, place: int, z: float, rival_z: Floats) -> tuple[Index, Floats]:
        """Return the heaviest columns for a kept one's place, itself among them, with weights.

        A weight is in proportion to exp(z² / 2), for the kept column's `z` and the `rival_z`.
        """
        own = (self.place == place) & (self.close | self.copy)
        columns = np.append(self.kept[place], self.rival[own])
        squares = np.append(z, np.where(self.copy[own], z, rival_z[own])) ** 2
        floor = SHARE_OF_EVIDENCE * z**2 if self.discoveries else np.inf
        return stand_ins(columns, squares, floor)


def survey(
    kept: Kept,
    fit: LineFit,
    with_y: Floats,
    strips: Iterable[tuple[Index, Floats]],
    criterion: Criterion,
) -> LineSurvey:
    """Look at the candidates that `strips` gives, each with the kept columns' correlations."""
    z, found, size = np.zeros(len(with_y)), [], len(kept)
    passing, other = np.zeros(len(z), bool), np.ones(len(z), bool)
    other[list(kept)] = False
    rate = criterion.cutoffs.options.fdr
    related, discoveries = related_share(rate, fit.test.freedom), rate is not None
    step = max(_CELLS // max(size, 1), 256)
    for columns, rows in strips:
        for at in range(0, len(columns), step):
            some, part = columns[at : at + step], rows[:, at : at + step]
            partials = fit.partials(part, with_y[some])
            z[some] = partials.z * other[some]
            passing[some] = criterion.admits(size + 1, some, z[some], partials.gains)
            near = partials.might_replace() | (1 - partials.variance >= 0.999 * related)
            (tried,) = (near & other[some]).nonzero()
            trials, some = partials.exchanges(tried), some[tried]
            copy = are_copies(part[:, tried])
            better = fit.is_beaten_by(trials.residual_variance) & ~copy.any(axis=0)
            better &= criterion.admits(size, some, trials.z, trials.gains)
            close = trials.z**2 >= fit.z[:, None] ** 2 - NEGLIGIBLE
            close &= trials.relatedness >= related
            i, j = pairs = np.nonzero(better | close | copy)
            found.append((i, some[j], trials.z[pairs], better[pairs], close[pairs], copy[pairs]))
    (additions,) = passing.nonzero()
    additions = additions[np.argsort(-z[additions], kind="stable")]
    place, rival, rival_z, better, close, copy = map(np.concatenate, zip(*found, strict=True))
    return LineSurvey(
        kept, fit, z, additions, place, rival, rival_z, better, close, copy, discoveries
    )
