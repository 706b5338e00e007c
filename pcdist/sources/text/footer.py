"""The rows at the end of a text table that sum up the others. Their labels would pass for IDs."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from pcdist.errors import listing
from pcdist.sources.base.cells import Cells
from pcdist.sources.text.tally import Tally
from pcdist.support.arrays import Index

_SURE = frozenset(
    ("total", "totals", "grand total", "subtotal", "sum", "all", "overall", "mean", "means",
     "average", "avg", "median", "std", "stdev", "std dev", "std. dev", "standard deviation",
     "variance", "minimum", "maximum", "summe", "gesamt", "mittelwert")
)  # fmt: skip
# These are also people, states and countries. They count only next to one of the sure ones.
_POSSIBLE = frozenset(
    ("sd", "s.d", "se", "sem", "var", "cv", "n", "count", "min", "max", "range", "mode", "iqr",
     "q1", "q3", "25%", "50%", "75%")
)  # fmt: skip
_LONGEST = 16


class Footer:
    """Leaves out `count` rows; if that is None, those that their labels show to be summaries."""

    def __init__(self, tally: Tally, count: int | None, label: str) -> None:
        self.tally, self.count, self.label = tally, count, label
        self.width = len(tally.names)
        self.warnings: list[str] = []

    def without(self, blocks: Iterator[tuple[Cells, Index]]) -> Iterator[tuple[Cells, Index]]:
        held: deque[tuple[Cells, Index]] = deque()
        rows, most = 0, _LONGEST if self.count is None else self.count
        for block in blocks:
            held.append(block)
            rows += len(block[1])
            while held and rows - len(held[0][1]) >= most:
                rows -= len(held[0][1])
                yield held.popleft()
        if not held:
            return
        cells, lines = Cells.joined([c for c, _ in held]), np.concatenate([n for _, n in held])
        kept = rows - (self._summaries(cells, lines) if self.count is None else self.count)
        if kept > 0:
            yield cells if kept == rows else cells.take(np.arange(kept * self.width)), lines[:kept]

    def _summaries(self, cells: Cells, lines: Index) -> int:
        labels: list[str] = []  # From the last row up.
        for start in range(len(cells) - self.width, -1, -self.width)[:_LONGEST]:
            filled = np.flatnonzero(np.diff(cells.offsets[start : start + self.width + 1]))
            column = int(filled[0]) if len(filled) else 0
            word = cells[start + column]
            if word and (
                _plain(word) not in _SURE | _POSSIBLE
                or self.tally.has_seen(column, word)
                or any(cells[at] == word for at in range(column, start, self.width))
            ):
                break
            labels.append(word)
        if not _SURE & set(map(_plain, labels)):
            return 0
        first, words = lines[-len(labels)], [f"'{word}'" for word in reversed(labels) if word]
        if len(labels) == 1:
            said = f"Line {first} of {self.label} starts with {words[0]}. It is taken for a summary"
        else:
            said = (
                f"Lines {first} to {lines[-1]} of {self.label} start with "
                f"{listing(words, _LONGEST)}. They are taken for summaries"
            )
        self.warnings.append(f"{said} of the rows, and left out. --footer 0 keeps every row.")
        return len(labels)


def _plain(word: str) -> str:
    return word.lower().rstrip(":.")
