"""`SummarySelection`: a selection from summary statistics, and the variants that it dropped."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from pcdist.results.result import finite
from pcdist.results.selection import Selection


class Lost(NamedTuple):
    """A variant that is significant in the study, and could not be used."""

    name: str
    reason: str
    z: float  # Its size alone, as its allele may be unknown. It is infinite for a p-value of 0.
    near: tuple[str, ...]  # The kept variants that may only stand for it.


@dataclass(frozen=True, eq=False, repr=False)
class SummarySelection(Selection):
    """A `Selection` that also has `lost` and `near_lost`."""

    losses: tuple[Lost, ...] = ()

    @property
    def lost(self) -> list[dict[str, Any]]:
        """The significant variants that could not be used, strongest first."""
        return [{**e._asdict(), "z": finite(e.z), "near": list(e.near)} for e in self.losses]

    @cached_property
    def near_lost(self) -> dict[str, list[str]]:
        """For each selected variant that lies near lost ones, their names, strongest first."""
        found: dict[str, list[str]] = {}
        for each in self.losses:
            for name in each.near:
                found.setdefault(name, []).append(each.name)
        return found

    def to_dict(self) -> dict[str, Any]:
        content = super().to_dict()
        for entry in content["kept"]:
            entry["near_lost"] = self.near_lost.get(entry["name"], [])
        return {**content, "lost": self.lost}
