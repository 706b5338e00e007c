"""`Response`: what a family may ask about the values of a response and of its companions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from pcdist.errors import PcdistError, listing
from pcdist.moments.sums import Sums
from pcdist.sources.base.table import as_text
from pcdist.support.arrays import Floats, Mask
from pcdist.terms.held import HeldRows, RowBlock, Totals, each_block, tally

MOST_CLASSES = 30


@dataclass(frozen=True, eq=False)
class Response:
    """The response of some rows. `event` is the text of --event, if that was given."""

    sums: Sums
    name: str
    labels: Sequence[str] = ()
    held: HeldRows | None = None  # None for moments, which have no rows.
    event: str | None = None

    @property
    def rows(self) -> HeldRows:
        assert self.held is not None
        return self.held

    @property
    def column(self) -> int:
        return self.sums.p

    @property
    def companions(self) -> dict[str, int]:
        """By name, the columns that complete the response: an entry time, then any other."""
        names = self.held.source.runner.data.companions if self.held else ()
        return {name: len(self.sums.low) - len(names) + k for k, name in enumerate(names)}

    def mean(self, column: int) -> float:
        return float(self.sums.low[column] + self.sums.offset[column])

    @cached_property
    def classes(self) -> Floats | None:
        """A row for each of its values with that value's weight, or None if they are many."""
        sums, y = self.sums, self.column
        if sums.has_two_values(y):
            share = sums.offset[y] / (sums.high[y] - sums.low[y])
            return np.array([[sums.low[y], 1 - share], [sums.high[y], share]])
        return self.distinct(y)

    def distinct(self, column: int) -> Floats | None:
        """Tally the values of a column of the side, or return None if they are many."""
        counts = self.rows.sum("Counting classes", partial(each_block, partial(_few, column)))
        return counts["tally"] if len(counts["tally"]) <= MOST_CLASSES else None

    def named(self, values: Floats) -> tuple[str, ...]:
        """Return the labels that some values stand for."""
        return tuple([self.labels[int(v)] for v in values] if self.labels else as_text(values))

    def require_numbers(self, family: str) -> None:
        if len(self.labels) > 2:
            raise PcdistError(
                f"{self.name} holds the labels {listing(self.labels, 5)}, and --family {family} "
                "needs numbers. Give --family multinomial."
            )

    def refuse(self, column: int, is_faulty: Callable[[Floats], Mask], problem: str) -> None:
        """Refuse a column of the side whose least value is faulty, and name such a row."""
        if is_faulty(self.sums.low[column]):
            self.refuse_row(self.rows.source.first_row(column, is_faulty), problem)

    def refuse_row(self, row: int, problem: str) -> None:
        where = self.rows.source.runner.data.locate(row)
        raise PcdistError(f"{problem} in {where}. Correct it, or mark it as missing with --na.")


def _few(column: int, rows: RowBlock) -> Totals:
    return {"tally": tally(rows.lines([column])[0], rows.weights[:, None])[: MOST_CLASSES + 1]}
