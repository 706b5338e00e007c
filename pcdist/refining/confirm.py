"""What rows that had no part in a selection say of it."""

from dataclasses import dataclass

from pcdist.support.arrays import Index

# With fewer, a sandwich can be too narrow, so an interval is at least as wide as the model's.
FEW_GROUPS = 30


@dataclass(frozen=True)
class Confirmed:
    """One selected column on the rows set aside. What those rows cannot estimate is None."""

    name: str
    p_value: float | None = None
    effect: float | None = None  # The coefficient, in the data's own units.
    low: float | None = None  # The ends of its 95% interval.
    high: float | None = None


@dataclass(frozen=True, eq=False)
class Confirmation:
    share: float
    n: int  # The rows set aside that are in use.
    columns: list[Confirmed]
    groups: int | None = None  # How many groups those rows form, if rows are in groups.
    rows: Index | None = None  # The numbers of all the rows set aside, if the data was at hand.
