"""`Column`: what is known of a column before its terms are made. `Forms`: the terms wanted."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pcdist.moments.sums import Sums
from pcdist.support.arrays import Floats, Mask

FEWEST_ROWS = 10  # A level, or the gaps of a number, need so many rows for an effect of their own.


@dataclass(frozen=True)
class Forms:
    """The forms that a number may take beside its line."""

    curves: bool = False
    indicate: bool = False  # An effect of its gaps.
    codes: bool = False  # An effect of each of its whole numbers.
    pairs: bool = False

    @property
    def margins(self) -> bool:
        """Whether coarse views are wanted: for pairs, or for effects in the gaps of others."""
        return self.pairs or self.indicate


@dataclass(frozen=True, eq=False)
class Column:
    number: int
    rows: int
    centre: float
    deviation: float
    low: float
    high: float
    gaps: int = 0
    labels: Sequence[str] = ()
    reference: bool = False  # Whether its first label is the baseline, and not its most frequent.
    date: str = ""  # Of a date: "date", "timestamp" or "time".
    # For each label and last the gaps, or for each whole number: its rows, and expected events.
    counts: Floats = field(default_factory=lambda: np.empty((0, 2)))
    distinct: Floats | None = None  # Those whole numbers, ascending.
    # Some of its values without the gaps, and their weights.
    sample: Floats = field(default_factory=lambda: np.empty(0))
    weights: Floats = field(default_factory=lambda: np.empty(0))
    present: Mask | None = None  # Which of the sampled rows those are.
    dense: bool = False  # Whether its levels' products with all others are at hand, however many.
    knots: Floats | None = None  # If they are fixed already, as in a statistics store.

    @classmethod
    def of(cls, sums: Sums, number: int) -> "Column":
        """Describe a column as far as its moments do."""
        low, high, offset = (float(each[number]) for each in (sums.low, sums.high, sums.offset))
        deviation = float(sums.deviations(np.array([number]))[0]) if high > low else 0.0
        return cls(number, sums.n, low + offset, deviation, low, high)

    @property
    def is_factor(self) -> bool:
        """Whether it holds labels. A column of two labels is a number, 0 or 1."""
        return len(self.labels) not in (0, 2)
