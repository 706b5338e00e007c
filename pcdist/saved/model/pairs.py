"""`StoredPairs`: tests the pairs whose sums a store holds, and looks for no others."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pcdist.errors import counted
from pcdist.refining.terms.pairs import Pair, PairSearch
from pcdist.saved.model.products import SavedProducts
from pcdist.terms.axes import Axis
from pcdist.terms.candidates.margins import margin_on
from pcdist.terms.term import Margin


class StoredPairs(PairSearch):
    """Pairs that the first batch chose must pass at the level for all that it chose among."""

    def __init__(
        self, products: SavedProducts, min_gain: float, check_time: Callable[[], None]
    ) -> None:
        super().__init__(products.catalogue, (), min_gain, check_time)
        held, variables = len(products.recipe.pairs), products.variables
        for (first, second), cells in variables.pairs.items():
            sums = products.sums.products[0]
            rows = (sums[cells] * products.rows / sums[0]).reshape(first.size, second.size)
            pair = self._margin(first, rows.sum(axis=1)), self._margin(second, rows.sum(axis=0))
            if pair[0] and pair[1]:
                self._new((pair[0], pair[1]), products, rows)
        among = 0 if products.recipe.pairs_with else math.comb(len(variables.each) - 1, 2)
        self.count = max(held, among)
        self.account = (
            f"The store holds {counted(held, 'pair')}, kept or named when it was made, and looks "
            f"for no others.{f' It could test {len(self._made):,}.' * (len(self._made) < held)}"
        )

    def _margin(self, axis: Axis, masses: np.ndarray) -> Margin | None:
        """Make a column's coarse view, unless the column or that part of it no longer varies."""
        terms = [t for t in self.catalogue[axis.column].terms if axis.reading in ("", t.part)]
        column = self.catalogue.column(axis.column)
        varies = terms and column.deviation and np.count_nonzero(masses) > 1
        return margin_on(axis, masses, column, terms[0]) if varies else None

    def _shortlist(self, *_: Any, done: set[Pair], room: int) -> list[Pair]:
        return [pair for pair in self._made if pair not in done]
