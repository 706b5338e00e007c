"""Finds a column by its name, among the tables that make up the data."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pcdist.errors import PcdistError, counted, listing, not_found
from pcdist.sources.base.source import Source
from pcdist.sources.base.table import (
    Remark,
    Table,
)
from pcdist.sources.options import split_names
from pcdist.sources.wrappers.combine import Gathered
from pcdist.support.arrays import Floats

_SCANS = 30  # Of a table's names, before they get an index.
# Arrays beside the candidates whose columns can be named one by one.
_OPEN_ARRAYS = ("y", "covariates")


@dataclass(frozen=True)
class TableColumn:
    table: Table
    position: int

    @property
    def name(self) -> str:
        return self.table.names[self.position]

    @property
    def place(self) -> str:
        return f"Column '{self.name}' of {self.table.label}"

    @property
    def remark(self) -> Remark | None:
        return self.table.remarks.get(self.position)


def gathered(columns: Sequence[TableColumn], lookups: Sequence[Floats | None] = ()) -> Source:
    """Put columns of any tables side by side. Those with a lookup have their codes looked up."""
    tables = {id(column.table): column.table.source for column in columns}
    owner = np.array([list(tables).index(id(column.table)) for column in columns])
    chosen = {j: lookup for j, lookup in enumerate(lookups) if lookup is not None}
    return Gathered([*tables.values()], owner, np.array([c.position for c in columns]), chosen)


class Finder:
    """Looks names up: in the separate table, then beside the candidates, then among them."""

    def __init__(self, table: Table, separate: Table | None, warnings: list[str]) -> None:
        self.table, self.warnings = table, warnings
        self.outer = [] if separate is None else [separate]
        self._opened: dict[str, Table] = {}
        self._places: dict[int, dict[str, int]] = {}
        self._scans: Counter[int] = Counter()

    def place(self, table: Table, name: str) -> int | None:
        """Find a name's position. The names get an index only once they are scanned often."""
        key, names = id(table), table.names
        self._scans[key] += 1
        if self._scans[key] < _SCANS:
            return names.index(name) if name in names else None
        if key not in self._places:
            self._places[key] = {names[j]: j for j in reversed(range(len(names)))}
        return self._places[key].get(name)

    def _beside(self, name: str) -> Table:
        if name not in self._opened:
            other = self._opened[name] = self.table.beside[name]()
            require_same_rows(self.table, other)
        return self._opened[name]

    def _tables(self) -> Iterator[Table]:
        yield from self.outer
        yield self.table
        yield from (self._beside(name) for name in _OPEN_ARRAYS if name in self.table.beside)

    def _column(self, name: str) -> TableColumn | None:
        places = ((table, self.place(table, name)) for table in self._tables())
        return next((TableColumn(table, j) for table, j in places if j is not None), None)

    def __contains__(self, name: object) -> bool:
        return name in self.table.beside or self._column(str(name)) is not None

    def spelling(self, name: str) -> str | None:
        """Return the name as the data has it, which may differ in letter case."""
        if name in self:
            return name
        if not self.table.named and f"x{name}" in self.table.names:  # A position, as in pandas.
            return f"x{name}"
        alike = {other for other in self._known() if other.casefold() == name.casefold()}
        return alike.pop() if len(alike) == 1 else None

    def _known(self) -> list[str]:
        names = [name for table in self._tables() for name in table.names]
        cut = sum(len(table.names) for table in self.outer)
        return list(dict.fromkeys([*names[:cut], *self.table.beside, *names[cut:]]))

    def find(self, name: str) -> list[TableColumn]:
        """Find the column of a name, or all the columns of the array of that name."""
        spelt = self.spelling(name)
        if spelt is None:
            # `pcdist convert` stores a covariate of several labels as its indicators.
            stored = self._opened.get("covariates")
            names = [] if stored is None else stored.names
            if indicators := [other for other in names if other.startswith(f"{name}=")]:
                return [column for other in indicators for column in self.find(other)]
            place = " with ".join(table.label for table in (self.table, *self.outer))
            raise not_found(self.table.noun, name, self._known(), place)
        if spelt not in (name, f"x{name}"):
            self.warnings.append(f"'{name}' is taken to mean '{spelt}'.")
        if spelt in self.table.beside and not any(spelt in table.names for table in self.outer):
            table = self._beside(spelt)
            return [TableColumn(table, j) for j in range(len(table.names))]
        column = self._column(spelt)
        assert column is not None
        if spelt in (table := column.table).repeated:
            raise PcdistError(f"{table.label} has several columns '{spelt}'. Rename all but one.")
        return [column]

    def find_one(self, name: str) -> TableColumn:
        if len(found := self.find(name)) != 1:
            raise PcdistError(f"'{name}' has {len(found):,} columns. Name one of them.")
        return found[0]

    def find_all(self, entries: Sequence[str]) -> list[TableColumn]:
        found = [column for name in split_names(entries, self) for column in self.find(name)]
        return list({column.name: column for column in found}.values())


def require_same_rows(table: Table, other: Table) -> None:
    """Refuse arrays whose rows are matched by position and differ in number."""
    (n, p), m = table.source.shape, other.source.shape[0]
    if n != m:
        hint = " Samples must be the rows: transpose X, or give --transpose." if p == m else ""
        raise PcdistError(
            f"X and {listing(other.names, 3)} have different lengths: {table.label} has "
            f"{counted(n, 'row')} and {other.label} has {m:,}. Each sample needs one row in both."
            f"{hint}"
        )
