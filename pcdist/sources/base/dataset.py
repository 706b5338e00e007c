"""`Dataset`: the columns of the data, each with its role."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from pcdist.sources.base.groups import Groups
from pcdist.sources.base.source import Source, Window
from pcdist.sources.base.variants import Variants
from pcdist.support.arrays import Floats, Index


def no_ids() -> dict[str, Any]:
    """Stand for the IDs of data that has none."""
    return {}


def row_number(row: int) -> str:
    return f"row {row} (counting from 0)"


@dataclass(frozen=True)
class Dataset:
    """The candidate columns, and beside them the responses and the covariates."""

    x: Source
    names: Sequence[str]
    side: Source  # Dense, with the same rows as `x`: the responses, then the covariates.
    responses: tuple[str, ...] = ("y",)
    covariates: tuple[str, ...] = ()
    label: str = "the data"  # How messages name it: usually its path.
    warnings: tuple[str, ...] = ()
    locate: Callable[[int], str] = row_number  # How messages name a row.
    # By name, the label and the `locate` of the columns that come from another table.
    elsewhere: Mapping[str, tuple[str, Callable[[int], str]]] = field(default_factory=dict)
    # For each column that was not read as plain numbers, its labels in the order of their codes:
    # two for 0 and 1, more for a factor or a covariate, none if it was set aside. A covariate
    # became indicators, unless `covariates` has its own name: it is then one column of codes.
    # Pass it as `ReadOptions.codings` to read further batches alike.
    codings: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    # For each column that is read as seconds on its own wall clock, the text of its `DateForm`.
    # Pass it as `ReadOptions.date_forms` to read further batches alike.
    dates: Mapping[str, str] = field(default_factory=dict)
    running: tuple[str, ...] = ()  # The columns that are set aside because they number the rows.
    set_aside: Mapping[str, str] = field(default_factory=dict)  # By name, why it is no candidate.
    # The columns that complete the response: its entry time, then its exposure or its event. They
    # are read as the last of `covariates`, and are none.
    companions: tuple[str, ...] = ()
    # The (start, stop) ranges of rows in which a Zarr chunk is absent and reads as its fill value.
    absent_rows: tuple[tuple[int, int], ...] = ()
    variants: Variants | None = None  # Of the candidates, where they are genotypes.
    weights: str | None = None  # Their name. They are the last column of `side`.
    # For --counts and --trials, the column's name and its values. Once the rows are repeated by
    # those, `starts` has the first copy of each of the table's rows, and last the number of all.
    sizes: Mapping[str, tuple[str, Floats]] = field(default_factory=dict)
    starts: Index | None = None
    groups: Groups | None = None  # Rows that may depend on each other.
    within: Groups | None = None  # Levels that each have a fixed effect.
    transform: str | None = None  # "rank": to be read as normal scores.
    # By name, the `FIRST_ROWS` of the columns that may say which rows belong together.
    labels: Callable[[], Mapping[str, Any]] = no_ids
    ids: Callable[[], Any] = tuple  # Each row's ID, as Arrow's text, if the request wanted them.

    @property
    def fixed(self) -> int:
        """The number of covariates that are no companions."""
        return len(self.covariates) - len(self.companions)

    def rows(self, start: int, stop: int) -> "Dataset":
        """Return a range of the rows as a data set."""
        rows = slice(start, stop)

        def shifted(locate: Callable[[int], str]) -> Callable[[int], str]:
            return lambda row: locate(start + row)

        return replace(
            self,
            x=Window(self.x, rows),
            side=Window(self.side, rows),
            labels=no_ids,
            ids=lambda: self.ids()[rows],
            locate=shifted(self.locate),
            elsewhere={name: (label, shifted(f)) for name, (label, f) in self.elsewhere.items()},
            absent_rows=tuple(
                (max(first, start) - start, min(end, stop) - start)
                for first, end in self.absent_rows
                if first < stop and end > start
            ),
        )
