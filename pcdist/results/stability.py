"""`Stability`: the result of `stability`."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pcdist.results.result import Result
from pcdist.results.selection import Selection
from pcdist.support.arrays import Floats, Index


@dataclass(frozen=True, eq=False, repr=False)
class Stability(Result):
    """Each column's share of the half-samples that selected it, and those above a threshold."""

    selection: Selection  # On all rows, for comparison.
    frequency: Floats
    threshold: float | None  # None where no threshold gives the bound that was asked for.
    bound: float | None  # On the expected number of false selections, at that threshold.
    expected_false: float
    mean_size: float
    pairs: int
    seed: int
    warnings: list[str] = field(default_factory=list)
    stopped: str | None = None

    @property
    def indices(self) -> list[int]:
        """Positions of the stable columns among the candidates."""
        if self.threshold is None:
            return []
        return np.flatnonzero(self.frequency >= self.threshold).tolist()

    @property
    def selected(self) -> list[str]:
        """Names of the stable columns, in column order."""
        return [self.selection.names[j] for j in self.indices]

    def _ranking(self) -> Index:
        """List the columns that were ever selected, the most frequent first."""
        seen = np.flatnonzero(self.frequency)
        return seen[np.argsort(-self.frequency[seen], kind="stable")]

    def to_dict(self) -> dict[str, Any]:
        whole = self.selection
        return {
            "selected": self.selected,
            "response": whole.response,
            "covariates": list(whole.covariates),
            "n": whole.n,
            "p": whole.p,
            "alpha": whole.alpha,
            "rule": whole.rule,
            "pairs": self.pairs,
            "seed": self.seed,
            "expected_false": self.expected_false,
            "threshold": self.threshold,
            "bound": self.bound,
            "mean_size": self.mean_size,
            "frequency": {whole.names[j]: float(self.frequency[j]) for j in self._ranking()},
            "complete": self.complete,
            "stopped": self.stopped,
            "warnings": self.warnings,
        }
