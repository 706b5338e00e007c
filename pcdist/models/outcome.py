"""What the results of `path`, `stability` and `fit` have in common."""

import math
from abc import ABC, abstractmethod
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Outcome(ABC):
    """A result that shows itself as text, JSON, a table, a plot and a notebook view."""

    warnings: list[str]

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""

    def to_frame(self) -> "pd.DataFrame":
        """The table that `--out` writes as CSV."""
        import pandas as pd

        from pcdist.report.views import view_of

        columns = view_of(self).columns()
        return pd.DataFrame(columns).set_index(next(iter(columns)))

    def plot(self) -> "Figure":
        """A Matplotlib figure."""
        from pcdist.report.views import view_of

        return view_of(self).plot()

    def save(self, folder: str | Path) -> None:
        """Write the files of `--out`."""
        from pcdist.report.files import save_outcome

        save_outcome(self, Path(folder))

    def __repr__(self) -> str:
        from pcdist.report.views import view_of

        return view_of(self).text()

    def _repr_html_(self) -> str:
        from pcdist.report.html import notebook_view

        return notebook_view(self)


def finite(value: Any) -> float | None:
    """A number as JSON can hold it."""
    return float(value) if value is not None and math.isfinite(value) else None
