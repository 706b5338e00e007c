"""The variants that were dropped before the selection, and the kept ones that they cast doubt on.

If a true variant is dropped, its neighbours take its place, and several may be kept for it.
"""

from dataclasses import dataclass

import numpy as np

from pcdist.errors import counted, listing
from pcdist.results.selection import Lost
from pcdist.sumstats.panel import ReferencePanel
from pcdist.support.arrays import Floats, Index
from pcdist.support.notices import Notice, grave

NEAR = 500_000  # Bases.
_LINKED = 0.2  # Without positions, a variant is near those with which its |r| is larger.


@dataclass(frozen=True, eq=False)
class Dropped:
    """Each dropped variant that the panel has, and each significant one that it lacks."""

    names: np.ndarray
    reasons: np.ndarray
    z: Floats  # NaN without a statistic, and infinite for a p-value of 0.
    places: Floats  # As `lookup.Genome` numbers them; NaN where unknown.
    columns: Index  # In the panel; -1 where it lacks the variant.

    def and_(self, other: "Dropped") -> "Dropped":
        """Join two lists."""
        return Dropped(
            *map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True))
        )

    def lost(
        self, cutoff: float, names: list[str], places: Floats, columns: Index, panel: ReferencePanel
    ) -> tuple[Lost, ...]:
        """List the significant ones, strongest first, each with the kept variants near it.

        The kept variants have these `names`, `places` and `columns`.
        """
        at = np.flatnonzero((np.abs(self.z) > cutoff) & (self.reasons != "ignored"))
        lost = []
        for j in at[np.argsort(-np.abs(self.z[at]), kind="stable")].tolist():
            near = np.abs(places - self.places[j]) <= NEAR
            if np.isnan(self.places[j]) and self.columns[j] >= 0:
                near = np.abs(panel.among(np.append(columns, self.columns[j]))[-1, :-1]) > _LINKED
            marked = tuple(names[i] for i in np.flatnonzero(near))
            lost.append(Lost(self.names[j], self.reasons[j], abs(float(self.z[j])), marked))
        return tuple(lost)


def about_lost(lost: tuple[Lost, ...]) -> list[Notice]:
    """Make the warning that names the lost variants, if there are any."""
    if not lost:
        return []
    named = listing([f"{each.name} ({each.reason})" for each in lost], 5)
    text = f"{counted(len(lost), 'significant variant')} could not be used: {named}."
    if marked := list(dict.fromkeys(name for each in lost for name in each.near)):
        text += (
            " What is kept near such a variant may only stand for it, and is marked: "
            f"{listing(marked)}."
        )
    return [grave(text, "lost")]
