"""What the results of `select`, `path`, `stability` and `fit` have in common."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from pcdist.storage.location import Location, Place
from pcdist.support.escape import for_terminal
from pcdist.support.notices import gravest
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
        """Return what `--json` prints."""

    def to_frame(self) -> "pd.DataFrame":
        """Return the table that `--out` writes as CSV."""
        return above("display")(self).frame()

    def plot(self) -> "Figure":
        """Draw the result as a Matplotlib figure."""
        return above("display")(self).plot()

    def save(self, folder: Place, storage_options: Mapping[str, Any] | None = None) -> None:
        """Write the files of `--out` to a folder or a URL."""
        above("save")(self, Location.to_write(folder, storage_options))

    def text(self) -> str:
        """Return what the command prints to standard output, which leaves the warnings out."""
        return above("display")(self).text()

    def __repr__(self) -> str:
        shown = [f"Warning: {for_terminal(warning)}" for warning in gravest(self.warnings)]
        return "\n\n".join(filter(None, [self.text(), "\n".join(shown)]))

    def _repr_html_(self) -> str:
        return above("notebook")(self)


def finite(value: Any) -> float | None:
    """Return a number as JSON can hold it: None if it is not finite."""
    return float(value) if value is not None and math.isfinite(value) else None
