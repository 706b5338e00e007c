"""What a set explains, and what the certificate's tests find against one that was not refined."""

from dataclasses import dataclass

from pcdist.support.arrays import Floats, Index


@dataclass(frozen=True, eq=False)
class Effects:
    """Least squares on the selected columns, with the covariates held fixed."""

    slopes: Floats  # In deviations of y for one of the column; 0 if the others determine it.
    r2: float | None  # None for too many columns to fit: the slopes are then each one's own.
    gains: Floats | None = None  # The share of y's variance that is lost without each column.


@dataclass(frozen=True, eq=False)
class Check:
    """The dropped columns that are significant given the selected ones, strongest first."""

    checked: int  # How many columns were looked at.
    missed: Index
    z: Floats
    r2: float  # The R² after adding them one by one, for as long as they stay significant.
