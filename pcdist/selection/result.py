"""`Selection`: the result of one run."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pcdist.arrays import Floats, Index
from pcdist.search.driver import Findings
from pcdist.search.fisher import cutoff_at, p_value
from pcdist.search.options import SearchOptions

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """The columns that stay associated with the response, and why each other one left.

    docs/reference.md lists the public attributes. `found` and `options` are internal.
    """

    names: Sequence[str]
    response: str
    n: int | None
    options: SearchOptions
    found: Findings  # Over all columns.
    covariates: tuple[str, ...] = ()
    population: bool = False
    rows_dropped: int = 0
    constants: list[str] = field(default_factory=list)
    removed_each_other: list[list[str]] = field(default_factory=list)
    determine_response: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=dict)

    @property
    def indices(self) -> list[int]:
        """Positions of the selected columns among the candidates."""
        return self.found.active.tolist()

    @property
    def selected(self) -> list[str]:
        """Names of the selected columns, in column order."""
        return self._named(self.indices)

    @property
    def p(self) -> int:
        return len(self.names)

    @property
    def alpha(self) -> float:
        return float(self.options.alpha)

    @property
    def rule(self) -> str:
        return self.options.rule

    @property
    def cutoff(self) -> float:
        """A test rejects when its statistic exceeds this."""
        return self.options.tolerance if self.population else cutoff_at(self.alpha)

    @property
    def sizes(self) -> list[int]:
        """The size of the active set after each finished order."""
        return [len(self._active_after(order)) for order in range(self.found.orders)]

    @property
    def active_sets(self) -> list[list[str]]:
        """The active set after each finished order."""
        return [self._named(self._active_after(k).tolist()) for k in range(self.found.orders)]

    @property
    def stopped(self) -> str | None:
        """What ended the search before `m_reach`: max_order, sample_size, time_limit, interrupt."""
        return self.found.stopped

    @property
    def m_reach(self) -> int | None:
        """The paper's stopping step, if it was reached."""
        return None if self.stopped else self.found.orders

    @property
    def complete(self) -> bool:
        """False if a limit ended the search; `selected` is then a superset of the answer."""
        return self.stopped in (None, "sample_size")

    @property
    def undecided(self) -> list[str]:
        """The selected columns that the rest of the search could still remove."""
        return [] if self.complete else self._named(self.found.undecided.tolist())

    @property
    def aliases(self) -> dict[str, list[str]]:
        """For each column with later exact copies, those copies."""
        copies: dict[str, list[str]] = {}
        for late, first in sorted(self.found.aliases.items()):
            copies.setdefault(self.names[first], []).append(self.names[late])
        return copies

    @property
    def z_min(self) -> Floats:
        """Each column's smallest statistic, like pcalg's `zMin`; NaN where only bracketed."""
        low, high = self.bracket()
        return np.where(low == high, high, np.nan)

    @property
    def tests(self) -> int:
        """The tests that the search covered: all sets of kept columns, and each witness."""
        return self.found.tests

    @property
    def nodes(self) -> int:
        """The nodes of the search tree that were visited."""
        return self.found.nodes

    def bracket(self) -> tuple[Floats, Floats]:
        """For each column, a proved lower bound on its statistic, and the smallest seen."""
        found = self.found
        return np.where(found.removed_at < 0, found.lower, found.statistic), found.statistic

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        from pcdist.report.records import as_json

        return as_json(self)

    def to_frame(self) -> "pd.DataFrame":
        """One row for each column: whether it is kept, its statistic, order and witness."""
        import pandas as pd

        from pcdist.report.records import as_columns

        frame = pd.DataFrame(as_columns(self)).set_index("name")
        return frame.astype({"order": "Int64"})

    def save(self, folder: str | Path) -> None:
        """Write the files of `--out`."""
        from pcdist.report.files import save

        save(self, Path(folder))

    def plot(self) -> Any:
        """A Matplotlib figure: the kept columns against the cutoff, and the active set's sizes."""
        from pcdist.report.plots import plot_selection

        return plot_selection(self)

    def _repr_html_(self) -> str:
        from pcdist.report.html import notebook_view

        return notebook_view(self)

    def p_value(self, z: float) -> float | None:
        return None if self.population or z != z else p_value(z)

    def __repr__(self) -> str:
        from pcdist.report.text import as_text

        return as_text(self)

    def _named(self, columns: Sequence[int]) -> list[str]:
        return [self.names[j] for j in columns]

    def _active_after(self, order: int) -> Index:
        return np.flatnonzero((self.found.removed_at < 0) | (self.found.removed_at > order))
