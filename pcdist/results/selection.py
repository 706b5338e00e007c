"""`Selection`: the result of one run."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pcdist.results.result import Result
from pcdist.search.driver import Findings
from pcdist.search.fisher import cutoff_at, p_value
from pcdist.search.options import SearchOptions
from pcdist.sources.variants import Variants
from pcdist.support.arrays import Floats, Index


@dataclass(frozen=True, eq=False, repr=False)
class Selection(Result):
    """The columns that stay associated with the response, and why each other one left.

    docs/reference.md lists the public attributes. `found` and `options` are internal.
    """

    names: Sequence[str]
    response: str
    n: int | None
    options: SearchOptions
    found: Findings  # Over all columns.
    covariates: tuple[str, ...] = ()
    population: bool = False
    rows_dropped: int = 0
    constants: list[str] = field(default_factory=list)
    removed_each_other: list[list[str]] = field(default_factory=list)
    determine_response: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=dict)
    variants: Variants | None = None
    inconsistent: Sequence[str] = ()

    @property
    def indices(self) -> list[int]:
        """Positions of the selected columns among the candidates."""
        return self.found.active.tolist()

    @property
    def selected(self) -> list[str]:
        """Names of the selected columns, in column order."""
        return self._named(self.indices)

    @property
    def p(self) -> int:
        return len(self.names)

    @property
    def alpha(self) -> float:
        return float(self.options.alpha)

    @property
    def rule(self) -> str:
        return self.options.rule

    @property
    def cutoff(self) -> float:
        """A test rejects when its statistic exceeds this."""
        return self.options.tolerance if self.population else cutoff_at(self.alpha)

    @property
    def sizes(self) -> list[int]:
        """The size of the active set after each finished order."""
        return [len(self._active_after(order)) for order in range(self.found.orders)]

    @property
    def active_sets(self) -> list[list[str]]:
        """The active set after each finished order."""
        return [self._named(self._active_after(k).tolist()) for k in range(self.found.orders)]

    @property
    def stopped(self) -> str | None:
        """What ended the search before `m_reach`: max_order, sample_size, time_limit, interrupt."""
        return self.found.stopped

    @property
    def m_reach(self) -> int | None:
        """The paper's stopping step, if it was reached."""
        return None if self.stopped else self.found.orders

    @property
    def complete(self) -> bool:
        """False if a limit ended the search; `selected` is then a superset of the answer."""
        return self.stopped in (None, "sample_size")

    @property
    def undecided(self) -> list[str]:
        """The selected columns that the rest of the search could still remove."""
        return [] if self.complete else self._named(self.found.undecided.tolist())

    @property
    def aliases(self) -> dict[str, list[str]]:
        """For each column with later exact copies, those copies."""
        copies: dict[str, list[str]] = {}
        for late, first in sorted(self.found.aliases.items()):
            copies.setdefault(self.names[first], []).append(self.names[late])
        return copies

    @property
    def z_min(self) -> Floats:
        """Each column's smallest statistic, like pcalg's `zMin`; NaN where only bracketed."""
        low, high = self.bracket()
        return np.where(low == high, high, np.nan)

    @property
    def tests(self) -> int:
        """The tests that the search covered: all sets of kept columns, and each witness."""
        return self.found.tests

    @property
    def nodes(self) -> int:
        """The nodes of the search tree that were visited."""
        return self.found.nodes

    def bracket(self) -> tuple[Floats, Floats]:
        """For each column, a proved lower bound on its statistic, and the smallest seen."""
        found = self.found
        return np.where(found.removed_at < 0, found.lower, found.statistic), found.statistic

    def to_dict(self) -> dict[str, Any]:
        found, names = self.found, self.names
        low, high = self.bracket()
        dropped = [
            {
                "name": names[j],
                "order": int(found.removed_at[j]),
                "witness": [names[i] for i in witness],
                "statistic": float(found.statistic[j]),
            }
            for j, witness in sorted(found.witnesses.items())
        ]
        return {
            "selected": self.selected,
            "response": self.response,
            "covariates": list(self.covariates),
            "n": self.n,
            "p": self.p,
            "rows_dropped": self.rows_dropped,
            "alpha": self.alpha,
            "rule": self.rule,
            "cutoff": self.cutoff,
            "sizes": self.sizes,
            "m_reach": self.m_reach,
            "complete": self.complete,
            "stopped": self.stopped,
            "undecided": self.undecided,
            "warnings": self.warnings,
            "kept": [self._kept(j, float(low[j]), float(high[j])) for j in self.indices],
            "dropped": dropped,
            "constants": self.constants,
            "aliases": self.aliases,
            "removed_each_other": self.removed_each_other,
            "determine_response": self.determine_response,
            "inconsistent": list(self.inconsistent),
            "tests": self.tests,
            "nodes": self.nodes,
            "seconds": {stage: round(spent, 4) for stage, spent in self.seconds.items()},
        }

    def _kept(self, j: int, low: float, high: float) -> dict[str, Any]:
        exact = low == high
        return {
            "name": self.names[j],
            "index": j,
            "z_min": high if exact else None,
            "z_min_bracket": [low, high] if low < high else None,
            "p_value": self.p_value(high) if exact else None,
        }

    def p_value(self, z: float) -> float | None:
        return None if self.population or z != z else p_value(z)

    def _named(self, columns: Sequence[int]) -> list[str]:
        return [self.names[j] for j in columns]

    def _active_after(self, order: int) -> Index:
        return np.flatnonzero((self.found.removed_at < 0) | (self.found.removed_at > order))
