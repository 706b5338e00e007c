"""`stability`: how often each column is selected in complementary halves of the rows."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from pcdist.arrays import Floats, Index
from pcdist.errors import PcdistError
from pcdist.models.outcome import Outcome
from pcdist.models.study import open_study, whole_number
from pcdist.moments.correlations import Adjusted
from pcdist.moments.rows import Parts
from pcdist.search.options import SearchOptions
from pcdist.selection.result import Selection

PARTS = 20  # A half-sample is ten of them, so there are 92,378 pairs to draw from.
_NO_ROWS = (
    "Half-samples need the rows, and moments or a statistics store no longer hold them. "
    "Give the data itself."
)


@dataclass(frozen=True, eq=False, repr=False)
class Stability(Outcome):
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
        """The columns that were ever selected, the most frequent first."""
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
            "warnings": self.warnings,
        }


def stability(
    data: Any,
    y: Any = None,
    *,
    expected_false: float = 1.0,
    pairs: int = 50,
    seed: int = 0,
    alpha: float = 0.05,
    rule: str = "stable",
    max_order: int | None = None,
    **options: Any,
) -> Stability:
    """Keep the columns that are selected in most half-samples, with a bound on false ones.

    The bound holds if rows are independent, unrelated columns are all equally likely to be
    selected, and the selection is no worse than chance. docs/choosing.md says more.

    Parameters
    ----------
    expected_false
        The most false selections to expect. It sets the threshold on the frequencies.
    pairs, seed
        How often the rows are split into two halves, and the seed of the splits.
    data, y, alpha, rule, max_order, **options
        As for `pcdist.select`.
    """
    if not isinstance(expected_false, Real) or not 0 < float(expected_false) < np.inf:
        raise PcdistError(f"expected_false must be a positive number, not {expected_false!r}.")
    pairs, seed = whole_number("pairs", pairs, 1), whole_number("seed", seed, 0)
    wanted = SearchOptions(alpha, rule, max_order)
    with open_study(data, y, options, Parts(PARTS, seed), _NO_ROWS) as study:
        subsets = list(halves(study.sizes, pairs, seed))
        (whole,), picks = study.select([wanted], subsets, "half-sample")
        # Columns that no selection can hold would only flatter the bound.
        eligible = int((~Adjusted(study.whole.sums).determined[: whole.p]).sum())
    counts = np.bincount(np.concatenate([pick.columns for (pick,) in picks]), minlength=whole.p)
    mean_size = float(counts.sum() / len(subsets))
    thresholds, bounds = bounds_by_threshold(mean_size, eligible, pairs)
    warnings = [warning for warning in whole.warnings if "`pcdist stability`" not in warning]
    threshold = bound = None
    if bounds[-1] <= expected_false:
        least = int((bounds <= expected_false).argmax())
        threshold, bound = float(thresholds[least]), float(bounds[least])
    else:
        warnings.append(
            f"No threshold bounds the false selections by {expected_false:g}, so nothing is "
            f"selected: a half-sample keeps {mean_size:.3g} of {eligible:,} columns on average, "
            f"and the best bound is {bounds[-1]:.3g}. Allow more with --expected-false, or "
            "keep fewer with a smaller --alpha."
        )
    frequency, asked = counts / len(subsets), float(expected_false)
    return Stability(whole, frequency, threshold, bound, asked, mean_size, pairs, seed, warnings)


def halves(sizes: Index, pairs: int, seed: int) -> Iterator[list[int]]:
    """The parts of each half-sample, followed by those of its complement.

    Parts of like size are matched at random and sent to opposite halves, which evens those out.
    """
    generator = np.random.default_rng(seed)
    for _ in range(pairs):
        shuffled = generator.permutation(len(sizes))
        matched = shuffled[np.argsort(sizes[shuffled], kind="stable")].reshape(-1, 2)
        yield from np.sort(generator.permuted(matched, axis=1), axis=0).T.tolist()


def bounds_by_threshold(mean_size: float, p: int, pairs: int) -> tuple[Floats, Floats]:
    """Each frequency t above one half, and the bound q² / ((2t - 1) p) that goes with it."""
    thresholds = np.arange(pairs + 1, 2 * pairs + 1) / (2 * pairs)
    return thresholds, mean_size**2 / ((2 * thresholds - 1) * max(p, 1))
