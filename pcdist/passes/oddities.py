"""Values that are probably no measurements: codes for a missing one, and summaries of the rows."""

from collections.abc import Iterator

import numpy as np

from pcdist.errors import listing
from pcdist.moments.moments import Moments
from pcdist.moments.sums import Sums
from pcdist.sources.base.dataset import Dataset
from pcdist.support.arrays import Floats, Index

_CODES = np.array([9, 99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 99999, 999999, 9999999])
_CLOSE = 0.02  # Standard deviations, within which a value equals a summary.


def _mean_and_deviation(sums: Sums, at: Index) -> tuple[Floats, Floats]:
    return sums.low[at] + sums.offset[at], sums.deviations(at)


def find_codes(sums: Sums) -> list[tuple[int, str]]:
    """Find the columns whose range ends at a usual code, apart from their other values."""
    codes = []
    for sign, ends, others in ((-1, sums.low, sums.high), (1, sums.high, sums.low)):
        at = np.flatnonzero(sign * ends >= (9 if sign < 0 else 99))
        nearest = _CODES[np.searchsorted(_CODES[:-1], sign * ends[at] * (1 - 1e-7))]
        at = at[(np.abs(sign * ends[at] - nearest) < 1e-7 * nearest) & (ends[at] != others[at])]
        mean, deviation = _mean_and_deviation(sums, at)
        far, near, size = np.abs(ends[at] - mean), np.abs(others[at] - mean), np.abs(ends[at])
        # The variance is at most far * near, and is that where all values are at the two ends.
        split = (deviation / far) * (deviation / np.maximum(near, 1e-300))
        apart = (split > np.where(size < 999, 0.7, 0.4)) & (size > 9)
        apart |= (sign < 0) & (far > 2 * near) & (others[at] > 0)
        codes += [(j, f"{ends[j]:.7g}") for j in at[apart].tolist()]
    return codes


def about_codes(codes: list[tuple[int, str]], moments: Moments) -> Iterator[str]:
    named = [(name, code) for j, code in codes if (name := moments.name_of(j)) is not None]
    if named:
        yield (
            f"This looks like a code for a missing value, and is read as a number: "
            f"{listing([f'{code} in {name}' for name, code in named], 5)}. If it is one, give "
            f"--na {','.join(dict.fromkeys(code for _, code in named))}."
        )


def about_last_rows(data: Dataset, sums: Sums, at: Index, last: Floats) -> Iterator[str]:
    """Warn if one of the last few rows holds the sums, means or deviations of those above it.

    `last` has the data's last four rows, in the columns `at`.
    """
    varies = sums.high[at] > sums.low[at]
    if sums.weight is not None or varies.sum() < 2:
        return
    mean, deviation = _mean_and_deviation(sums, at[varies])
    last = last[::-1, varies] / deviation
    mean, rest = mean / deviation, sums.n - np.arange(1, 5)[:, None]
    centre = (sums.n * mean - last.cumsum(axis=0)) / rest
    squares = sums.n - ((last - mean) ** 2).cumsum(axis=0) - rest * (centre - mean) ** 2
    spread = np.sqrt(np.maximum(squares, 0) / (rest - 1))
    summaries = {"means": centre, "sums": rest * centre, "standard deviations": spread}
    rounding = np.stack([np.ones_like(rest), 1 + 0.02 * np.sqrt(rest), np.ones_like(rest)])
    close = np.abs(last - np.stack(list(summaries.values()))) <= _CLOSE * spread * rounding
    for k, kind in np.argwhere(close.all(axis=2).T)[-1:].tolist():
        yield (
            f"In {data.label}, {data.locate(data.x.shape[0] - 1 - k)} holds the "
            f"{list(summaries)[kind]} of the rows above it, and counts as a sample. If it is a "
            f"summary, remove it, or for a text table give --footer {k + 1}."
        )
