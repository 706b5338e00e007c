"""`Display`: a result as a sentence, tables and notes, from which text and pages are made."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from pcdist.support.escape import for_terminal

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

MOST_ROWS = 200


@dataclass(frozen=True)
class Grid:
    """A table for people to read. `align` has `<` or `>` for each column."""

    header: list[str]
    rows: list[list[str]]
    align: str
    more: int = 0  # Rows that were left off.

    def lines(self) -> list[str]:
        cells = [[for_terminal(cell) for cell in row] for row in (self.header, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        specs = [f"{side}{width}" for side, width in zip(self.align, widths, strict=True)]
        lines = [("  " + "  ".join(map(format, row, specs))).rstrip() for row in cells]
        return lines + [f"  and {self.more:,} more: see --json or --out"] * bool(self.more)


class Display(ABC):
    files: tuple[str, str]  # The names of its JSON and CSV files.
    title: str  # Of its section of the report.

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

    def further(self) -> dict[str, Grid]:
        """More tables, by title."""
        return {}

    def frame(self) -> "pd.DataFrame":
        import pandas as pd

        columns = self.columns()
        return pd.DataFrame(columns).set_index(next(iter(columns)))

    def text(self) -> str:
        paragraphs = [[for_terminal(self.headline())]]
        for title, grid in {"": self.cells(), **self.further()}.items():
            if grid.rows:
                paragraphs.append([f"{title}:"] * bool(title) + grid.lines())
        paragraphs.append([for_terminal(note) for note in self.notes()])
        return "\n\n".join("\n".join(lines) for lines in paragraphs if lines)
