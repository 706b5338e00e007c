"""Sets a share of the rows aside: which rows those are, and a supply of moments for each side."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pcdist.moments.moments import Moments
from pcdist.moments.sums import NONE, Sums
from pcdist.passes.inflation import Inflation
from pcdist.passes.response import ResponseRows
from pcdist.passes.rows import Parts, mix
from pcdist.passes.supply import Supply
from pcdist.support.arrays import Index, Mask

_SALT = np.uint64(0x686F6C646F7574)  # It keeps this hash apart from the one that deals folds.


def is_held_out(positions: Index, share: float) -> Mask:
    """Say which rows, or groups, are set aside. It depends on their positions alone.

    A hash picks one from each run of 1 / share positions. So the share is met to within one, in
    every stretch of the data, and a row stays on its side when more rows are appended.

    >>> int(is_held_out(np.arange(1000), 0.2).sum())
    200
    """
    run = np.floor(positions * share + 1e-9)
    first, end = (np.ceil((edge - 1e-9) / share) for edge in (run, run + 1))
    chance = (mix(run.astype(np.uint64) + _SALT) >> np.uint64(11)) / 2.0**53
    return positions == first + np.floor(chance * (end - first))


@dataclass(frozen=True)
class HoldoutParts(Parts):
    """The last part holds the rows that are set aside. The others are dealt as by `Parts`."""

    share: float = 0.0

    def of(self, positions: Index) -> Index:
        units, last = self.units(positions), self.count - 1
        dealt = Parts(last, self.seed).of(units) if last > 1 else 0
        return np.where(is_held_out(units, self.share), last, dealt)


class SomeParts(Supply):
    """Shows some parts of another supply's rows, as if there were no others.

    With `counts_dropped`, its moments count the rows that were dropped from all the parts.
    """

    def __init__(self, whole: Supply, numbers: Sequence[int], counts_dropped: bool) -> None:
        self.whole, self.numbers, self._counts_dropped = whole, list(numbers), counts_dropped
        self.names, self.responses, self.codings = whole.names, whole.responses, whole.codings
        self.data, self.parts = whole.data, whole.parts
        self._last: tuple[Sums, Sums] | None = None  # Responses that share sums go on sharing.

    def identity(self) -> str:
        return self.whole.identity()

    def prepare_for_terms(self, rank_responses: bool) -> None:
        self.whole.prepare_for_terms(rank_responses)

    def filled(self, response: int) -> bool:
        return self.whole.filled(response)

    def read(self, track_all: bool | None = None) -> None:
        self.whole.read(track_all)

    def shared(self, response: int) -> list[Moments]:
        each, absorbed = self.whole.shared(response), self.whole.absorbed(self.numbers)
        shown = [replace(each[number], absorbed=absorbed) for number in self.numbers]
        if self._last is None or self._last[0] is not shown[0].sums:
            first, aside = shown[0].sums, each[-1].sums
            counts = {
                key: (getattr(first, key) + getattr(aside, key)) * self._counts_dropped
                for key in ("unanswered", "incomplete", "missing")
            }
            self._last = first, replace(first, **counts)
        return [replace(shown[0], sums=self._last[1]), *shown[1:]]

    def in_order(self) -> list[int]:
        return self.whole.in_order()

    def absorbed(self, parts: Sequence[int]) -> int:
        return self.whole.absorbed([self.numbers[part] for part in parts])

    def inflation(self, response: int, moments: Moments) -> Inflation | None:
        return self.whole.inflation(response, moments)

    def can_track(self, count: int) -> bool:
        return self.whole.can_track(count)

    def track(self, columns: Index) -> None:
        self._last = None  # This frees the earlier cross-products.
        self.whole.track(columns)

    def rows(
        self, response: int, wanted: Index = NONE, parts: Sequence[int] | None = None
    ) -> ResponseRows:
        chosen = self.numbers if parts is None else [self.numbers[part] for part in parts]
        return self.whole.rows(response, wanted, chosen)


class Training(SomeParts):
    """The rows that select, from a supply whose rows `HoldoutParts` deals."""

    def __init__(self, whole: Supply, share: float) -> None:
        last = whole.parts.count - 1
        super().__init__(whole, range(last), counts_dropped=True)
        self.held_out, self.holdout = SomeParts(whole, [last], counts_dropped=False), share
