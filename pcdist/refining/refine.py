"""`Refinement`: a set of columns with a certificate."""

from dataclasses import dataclass

from pcdist.refining.check import Effects
from pcdist.support.arrays import Floats, Index


@dataclass(frozen=True)
class KeptPair:
    """Two columns of which each changes the effect of the other."""

    columns: tuple[int, int]  # Numbered as in the moments, so that one may be a covariate.
    gain: float
    freedom: int
    z: float


@dataclass(frozen=True)
class KeptColumn:
    """The test of a kept column given the others, on the chi-square scale."""

    statistic: float
    price: float
    freedom: int = 1
    alone: float | None = None  # The share that it explains with only the covariates beside it.
    fills_gaps_of: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class Refinement:
    """`z`, `stand_ins`, `sandwich` and `tests` are in the order of `kept`."""

    kept: Index
    cutoff: float
    z: Floats  # Given the other kept columns. With a sandwich, the smaller of the two.
    effects: Effects
    removed_z: dict[int, float]  # By column, the z given `kept` of those that refining removed.
    stand_ins: list[tuple[Index, Floats]]
    sandwich: Floats | None = None
    groups: int | None = None  # How many sums the sandwich rests on, if rows are grouped.
    barred: tuple[int, ...] = ()  # Columns that would be added and dropped without end.
    candidate_z: Floats | None = None  # The z of every other candidate, given the kept ones.
    tests: tuple[KeptColumn, ...] = ()  # Empty where each is the square of z, with one degree.
    pairs: tuple[KeptPair, ...] = ()  # The strongest first.
    screened: str = ""  # Which pairs were screened and how, if any were.
    misfit: float = 0.0  # Minus twice the log likelihood, up to a constant.
    dispersion: float = 1.0
    separated: tuple[int, ...] = ()  # Columns that have no finite best coefficient.
    unconfirmed: tuple[int, ...] = ()  # Columns that pass the usual test by far, but no sandwich.
    # If not 0: `alone`, and the z of the columns that are not kept, rest on about so many rows.
    sampled_rows: int = 0
