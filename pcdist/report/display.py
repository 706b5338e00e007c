"""`Display`: a result as a headline, tables and notes, from which text and pages are made."""

import textwrap
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from pcdist.report.accounts import told_apart
from pcdist.support.escape import for_terminal

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

MOST_ROWS = 200
_NARROWEST = 36  # A folded last column gets at least this much room.
_SHORTEST = 24  # A name is never cut to less than this.


@dataclass(frozen=True)
class Grid:
    """A table for people to read. `align` has `<` or `>` for each column."""

    header: list[str]
    rows: list[list[str]]
    align: str
    more: int = 0  # Rows that were left off.

    def lines(self, width: int | None = None) -> list[str]:
        """Lay the table out as text.

        To fit a width, a last column of words is folded, and very long names in the first are cut.
        """
        cells = [[for_terminal(cell) for cell in row] for row in (self.header, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        if width and self.align[-1] == "<":
            most = max(width - _NARROWEST - sum(widths[1:-1]) - 2 * len(widths), _SHORTEST)
            names = told_apart([row[0] for row in cells], most)
            cells = [[name, *row[1:]] for name, row in zip(names, cells, strict=True)]
            widths[0] = max(map(len, names))
        specs = [f"{side}{each}" for side, each in zip(self.align, widths, strict=True)]
        lines = [("  " + "  ".join(map(format, row, specs))).rstrip() for row in cells]
        start = sum(widths[:-1]) + 2 * len(widths)
        if width and self.align[-1] == "<" and width - start >= _NARROWEST:
            lines = [
                f"{' ' * (start + 2) if i else line[:start]}{part}".rstrip()
                for line in lines
                for i, part in enumerate(_folded(line[start:], width - start, 2))
            ]
        return lines + [f"  and {self.more:,} more: see --json or --out"] * bool(self.more)


def _folded(text: str, width: int | None, indent: int = 0) -> list[str]:
    """Break text at spaces only. Lines after the first leave room for an indent."""
    if width is None or len(text) <= width:
        return [text]
    whole: dict[str, Any] = {"break_long_words": False, "break_on_hyphens": False}
    lines = textwrap.wrap(text, width, subsequent_indent=" " * indent, **whole)
    return [line[indent * (i > 0) :] for i, line in enumerate(lines)]


class Display(ABC):
    """How one kind of result is shown. `cells` is its table for people, and `columns` for files."""

    files: tuple[str, str]  # The names of its JSON and CSV files.
    title: str  # The heading of its section of the report.
    width: int | None = None  # If set, its text is folded to so many characters.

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
            return [line for text in texts for line in _folded(for_terminal(text), self.width)]

        paragraphs = [sentences([self.headline(), *self.preface()])]
        for title, grid in {"": self.cells(), **self.further()}.items():
            if grid.rows:
                paragraphs.append(sentences([f"{title}:"] * bool(title)) + grid.lines(self.width))
        paragraphs.append(sentences(self.notes()))
        return "\n\n".join("\n".join(lines) for lines in paragraphs if lines)
