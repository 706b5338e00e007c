"""`WatchHistory`: a watched selection, with each column's statistic at every look so far."""

import json
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np

from pcdist.errors import PcdistError
from pcdist.results.result import Result
from pcdist.results.selection import Selection
from pcdist.storage.location import Location

FILE = "evidence.json"
_RUNNERS_UP = 100  # A look also records so many columns that are not kept, as they may be later.


@dataclass(frozen=True)
class WatchLook:
    """What one selection of a watch found."""

    rows: int  # The rows in use so far.
    cutoff: float
    selected: list[str]
    z: dict[str, float]  # With refining, given the kept columns; and else the smallest.

    @classmethod
    def at(cls, selection: Selection, rows: int) -> Self:
        refinement, kept = selection.refinement, selection.kept
        z = own = np.nan_to_num(selection.bracket()[1])
        if refinement is not None and refinement.candidate_z is not None:
            z = refinement.candidate_z.copy()
            z[kept] = own[kept]
        recorded = np.union1d(kept, np.argsort(-z, kind="stable")[: len(kept) + _RUNNERS_UP])
        values = {selection.names[j]: round(float(z[j]), 3) for j in recorded.tolist()}
        cutoff = selection.cutoff if refinement is None else refinement.cutoff
        return cls(rows, cutoff, selection.selected, values)


@dataclass(frozen=True, eq=False, repr=False)
class WatchHistory(Result):
    """The latest selection of a watch, and the looks that led to it."""

    selection: Selection
    looks: list[WatchLook]
    watch: str  # A digest of the store and the tests. Only the same watch continues these looks.
    warnings: list[str]

    def to_dict(self) -> dict[str, Any]:
        return {"watch": self.watch, "looks": [asdict(look) for look in self.looks]}


def earlier_looks(folder: Location, watch: str) -> list[WatchLook]:
    """Read the looks that the same watch left in a folder. Anything else starts a new record."""
    try:
        content = json.loads((folder / FILE).read_bytes())
        return [
            WatchLook(
                int(look["rows"]),
                float(look["cutoff"]),
                [*map(str, look["selected"])],
                {name: float(z) for name, z in look["z"].items()},
            )
            for look in content["looks"]
            if content["watch"] == watch
        ]
    except (PcdistError, OSError, ValueError, KeyError, TypeError, AttributeError):
        return []
