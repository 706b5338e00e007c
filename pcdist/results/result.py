"""What the results of `select`, `path`, `stability` and `fit` have in common."""

import math
from abc import ABC, abstractmethod
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pcdist.support.seam import above

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Result(ABC):
    """A result that shows itself as text, JSON, a table, a plot and a notebook view."""

    warnings: list[str]

    @property
    def complete(self) -> bool:
        """False if the time limit cut the work short. The first warning then says how."""
        return getattr(self, "stopped", None) is None

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""

    def to_frame(self) -> "pd.DataFrame":
        """The table that `--out` writes as CSV."""
        return above("display")(self).frame()

    def plot(self) -> "Figure":
        """A Matplotlib figure."""
        return above("display")(self).plot()

    def save(self, folder: str | Path) -> None:
        """Write the files of `--out`."""
        above("save")(self, Path(folder))

    def __repr__(self) -> str:
        return above("display")(self).text()

    def _repr_html_(self) -> str:
        return above("notebook")(self)


def finite(value: Any) -> float | None:
    """A number as JSON can hold it."""
    return float(value) if value is not None and math.isfinite(value) else None
