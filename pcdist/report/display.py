"""`Display`: a result as a headline, tables and notes, from which text and pages are made."""

import textwrap
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import TYPE_CHECKING, Any, Self

from pcdist.report.formats import told_apart
from pcdist.support.escape import for_terminal

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

MOST_ROWS = 200
WIDTH = 100  # Of the text, in characters.
_ROOMY, _NARROWEST = 36, 16  # The room for folded words: before names are cut, and at least.
_SHORTEST = 24  # A name is never cut to less than this.


@dataclass(frozen=True)
class Grid:
    """A table for people to read. `align` has `<` or `>` for each column."""

    header: list[str]
    rows: list[list[str]]
    align: str
    more: int = 0  # Rows that were left off,
    file: str = "--out"  # and where they are.
    remarks: list[str] = field(default_factory=list)  # What stands under it.

    @classmethod
    def of(cls, columns: Mapping[str, list[str]], more: int = 0) -> Self:
        """Make a table from its columns, whose headings start with their alignment."""
        rows = [list(row) for row in zip(*columns.values(), strict=True)]
        return cls([key[1:] for key in columns], rows, "".join(key[0] for key in columns), more)

    @classmethod
    def cut(
        cls, header: list[str], rows: list[list[str]], align: str, most: int = MOST_ROWS
    ) -> Self:
        """Make a table of the first rows, which counts the others."""
        return cls(header, rows[:most], align, len(rows[most:]))

    def lines(self, width: int = WIDTH) -> list[str]:
        """Lay the table out as text, without its empty columns.

        To fit the width, the widest column of words is folded, and very long names in the first
        column are cut.
        """
        every = zip(zip(self.header, *self.rows, strict=True), self.align, strict=True)
        used = [([*map(for_terminal, cells)], side) for cells, side in every if any(cells)]
        columns, align = [cells for cells, _ in used], [side for _, side in used]
        widths = [max(map(len, column)) for column in columns]
        foldable = [each * (k > 0 and align[k] == "<") for k, each in enumerate(widths)]
        prose, room = foldable.index(max(foldable)), width - sum(widths) - 2 * len(widths)
        most = max(widths[0] + room + max(foldable[prose] - _ROOMY, 0), _SHORTEST)
        columns[0] = told_apart(columns[0], most)
        room += widths[0] - max(map(len, columns[0]))
        fold = max(foldable[prose] + room, _NARROWEST)
        rows = [
            line
            for row in zip(*columns, strict=True)
            for line in zip_longest(
                *(_folded(c, fold, "  ") if 0 < k == prose else [c] for k, c in enumerate(row)),
                fillvalue="",
            )
        ]
        specs = [f"{side}{max(len(row[k]) for row in rows)}" for k, side in enumerate(align)]
        more = f"and {self.more:,} more: see --json or {self.file}"
        lines = ["  ".join(map(format, row, specs)) for row in rows]
        return [f"  {line}".rstrip() for line in (*lines, *[more] * bool(self.more), *self.remarks)]


def _folded(text: str, width: int, indent: str = "") -> list[str]:
    """Break text at spaces only, and indent the lines after the first."""
    return textwrap.wrap(
        text, width, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    ) or [""]


class Display(ABC):
    """How one kind of result is shown. `cells` is its table for people, and `columns` for files."""

    files: tuple[str, str]  # The names of its JSON and CSV files.
    title: str  # The heading of its section of the report.

    @abstractmethod
    def headline(self) -> str: ...
    @abstractmethod
    def cells(self) -> Grid: ...
    @abstractmethod
    def notes(self) -> list[str]: ...
    @abstractmethod
    def columns(self) -> dict[str, Any]: ...
    @abstractmethod
    def plot(self) -> "Figure": ...

    def preface(self) -> list[str]:
        """Return the sentences that stand between the headline and the table."""
        return []

    def further(self) -> dict[str, Grid]:
        """Return the tables that follow the first, by their titles."""
        return {}

    def frame(self) -> "pd.DataFrame":
        import pandas as pd

        columns = self.columns()
        return pd.DataFrame(columns).set_index(next(iter(columns)))

    def text(self) -> str:
        def sentences(texts: list[str]) -> list[str]:
            return [line for text in texts for line in _folded(for_terminal(text), WIDTH)]

        paragraphs = [sentences([self.headline(), *self.preface()])]
        for title, grid in {"": self.cells(), **self.further()}.items():
            if grid.rows:
                paragraphs.append(sentences([f"{title}:"] * bool(title)) + grid.lines())
        paragraphs.append(sentences(self.notes()))
        return "\n\n".join("\n".join(lines) for lines in paragraphs if lines)
