"""`stability`: how often each column is selected in complementary halves of the rows."""

from collections.abc import Iterator
from numbers import Real

import numpy as np

from pcdist.errors import PcdistError
from pcdist.execution.executor import OutOfTime
from pcdist.models.study import open_study, whole_number
from pcdist.moments.correlations import Adjusted
from pcdist.passes.rows import Parts
from pcdist.results.stability import Stability
from pcdist.selection.advice import CHANCE
from pcdist.selection.call import Call
from pcdist.support.arrays import Floats, Index
from pcdist.support.notices import kind_of

PARTS = 20  # A half-sample is ten of them, so there are 92,378 pairs to draw from.
_NO_ROWS = (
    "Half-samples need the rows, and moments or a statistics store no longer hold them. "
    "Give the data itself."
)


def stability(call: Call, expected_false: float, pairs: int, seed: int) -> Stability:
    if not isinstance(expected_false, Real) or not 0 < float(expected_false) < np.inf:
        raise PcdistError(f"expected_false must be a positive number, not {expected_false!r}.")
    pairs, seed = whole_number("pairs", pairs, 1), whole_number("seed", seed, 0)
    with open_study(call, Parts(PARTS, seed), _NO_ROWS) as study:
        subsets = list(halves(study.sizes, pairs, seed))
        (whole,), picks = study.select([study.search], subsets, "half-sample")
        if not (picks := picks[: len(picks) // 2 * 2]):
            raise OutOfTime
        # Columns that no selection can hold would only flatter the bound.
        if not study.choice.plain:
            eligible = whole.p - len(whole.constants)
        else:
            eligible = int((~Adjusted(study.whole.sums).determined[: whole.p]).sum())
    counts = np.bincount(np.concatenate([pick.columns for (pick,) in picks]), minlength=whole.p)
    mean_size, planned, pairs = float(counts.sum() / len(picks)), pairs, len(picks) // 2
    thresholds, bounds = bounds_by_threshold(mean_size, eligible, pairs)
    warnings = [warning for warning in whole.warnings if kind_of(warning) != CHANCE]
    if study.stopped:
        cut = f"The time limit passed after {pairs:,} of {planned:,} pairs of half-samples."
        warnings.insert(0, f"{cut} The bound still holds, and the frequencies are rougher.")
    threshold = bound = None
    if bounds[-1] <= expected_false:
        least = int((bounds <= expected_false).argmax())
        threshold, bound = float(thresholds[least]), float(bounds[least])
    else:
        warnings.append(
            f"No threshold bounds the false selections by {expected_false:g}, so nothing is "
            f"selected: a half-sample keeps {mean_size:.3g} of {eligible:,} columns on average, "
            f"and the best bound is {bounds[-1]:.3g}. Allow more with --expected-false, or "
            f"keep fewer with a smaller {'--refine-alpha' if whole.refined else '--alpha'}."
        )
    frequency, asked = counts / len(picks), float(expected_false)
    return Stability(
        whole, frequency, threshold, bound, asked, mean_size, pairs, seed, warnings, study.stopped
    )


def halves(sizes: Index, pairs: int, seed: int) -> Iterator[list[int]]:
    """Yield the parts of each half-sample, followed by those of its complement.

    Parts of like size are matched at random and sent to opposite halves, which evens those out.
    """
    generator = np.random.default_rng(seed)
    for _ in range(pairs):
        shuffled = generator.permutation(len(sizes))
        matched = shuffled[np.argsort(sizes[shuffled], kind="stable")].reshape(-1, 2)
        yield from np.sort(generator.permuted(matched, axis=1), axis=0).T.tolist()


def bounds_by_threshold(mean_size: float, p: int, pairs: int) -> tuple[Floats, Floats]:
    """Return each frequency t above one half, and its bound q² / ((2t - 1) p)."""
    thresholds = np.arange(pairs + 1, 2 * pairs + 1) / (2 * pairs)
    return thresholds, mean_size**2 / ((2 * thresholds - 1) * max(p, 1))
