"""`Candidates`: what the search and refining ask about one response on one set of rows."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from pcdist.execution.progress import log
from pcdist.moments.correlations import Adjusted, Correlations, Tracked
from pcdist.moments.moments import Moments
from pcdist.moments.sums import Sums
from pcdist.passes import plan, sandwich, summing, tiles
from pcdist.passes.response import ResponseRows
from pcdist.passes.sandwich import Tests
from pcdist.support.arrays import Floats, Index


class Candidates:
    """Answers from the moments where they track the columns, and else from the rows.

    `reopen` gives the rows of these moments. It is told which columns are wanted, so that it can
    name them if the rows are gone. All correlations hold the covariates fixed.
    """

    def __init__(
        self, moments: Moments, adjusted: Adjusted, reopen: Callable[[Index], ResponseRows]
    ) -> None:
        self.moments, self.adjusted, self._reopen = moments, adjusted, reopen
        self._rows: ResponseRows | None = None
        self._read: Sums | None = None  # The sums with the cross-products of the last pass.
        self._tiled: tuple[Index, Correlations] | None = None
        self._against: dict[int, Floats] = {}  # The last kept columns' correlations with all.

    def tracks(self, columns: Index) -> bool:
        return self.moments.sums.tracks(columns)

    def correlations(self, columns: Index) -> Correlations:
        """Return the correlations among ascending columns, in a form for reading them often."""
        among = self.among(columns)
        return among.whole() if isinstance(among, Tracked) else among

    def among(self, columns: Index) -> Correlations:
        """Return them in a form for reading a few of their rows. Asking again costs no pass."""
        if (sums := self._tracking(columns)) is not None:
            return Tracked(self.adjusted, sums, columns)
        if self._tiled is None or not np.array_equal(self._tiled[0], columns):
            log.info(
                f"The correlations of {len(columns):,} columns do not fit in memory, and go to "
                "disk, which is slow. A smaller --alpha or a larger --memory-limit avoids that."
            )
            self._tiled = columns, tiles.write(self.rows(columns), self.adjusted, columns)
        return self._tiled[1]

    def against(self, kept: Index) -> Iterator[tuple[Index, Floats]]:
        """Yield all candidates, some at a time, with the correlations of `kept` with them.

        Where these fit in memory, the next call reads only for the columns that are new to it.
        """
        sums, standardised = self.moments.sums, self.adjusted.standardised
        if len(sums.tracked) == sums.p:
            yield sums.tracked, standardised(sums.between(kept, sums.tracked), kept, sums.tracked)
            return
        source = self.rows(np.setdiff1d(np.arange(sums.p), sums.tracked))
        if 16 * len(kept) * sums.p > source.runner.executor.budget.for_rows:
            self._against = {}
            for columns, products in source.against(kept):
                yield columns, standardised(products, kept, columns)
            return
        matrix, known = np.empty((len(kept), sums.p)), np.isin(kept, list(self._against))
        for place in known.nonzero()[0]:
            matrix[place] = self._against[kept[place]]
        self._against, (new,) = {}, (~known).nonzero()
        for columns, products in source.against(kept[new]) if len(new) else ():
            matrix[new, columns[0] : columns[-1] + 1] = standardised(products, kept[new], columns)
        self._against = dict(zip(kept.tolist(), matrix, strict=True))
        yield np.arange(sums.p), matrix

    def sandwich(self, tests: Tests) -> tuple[Floats, int | None]:
        """Return each test's statistic T, and the number of groups if the rows are in groups."""
        read = np.union1d(tests.kept, tests.columns)
        with_kept = self.among(read).block(np.searchsorted(read, tests.kept), np.arange(len(read)))
        regressions = sandwich.Regressions(tests, self.adjusted, read, with_kept)
        totals, spreads, groups = sandwich.measure(self.rows(read), regressions)
        return np.abs(totals) / np.where(spreads > 0, spreads, np.inf), groups

    def sums_of(self, columns: Index) -> Sums | None:
        """Return the moments of a few ascending columns, with their cross-products, and the side.

        Return None if those would not fit the memory limit.
        """
        if (read := self._tracking(columns)) is None:
            return None
        moments = self.moments
        side = np.r_[moments.place, moments.sharers : moments.sums.cross.shape[1]]
        sums = replace(moments.sums, tracked=read.tracked, inner=read.inner, factored=read.factored)
        return sums.take(columns, side)

    def _tracking(self, columns: Index) -> Sums | None:
        """Return sums that track the columns, from a pass if need be. None if they do not fit."""
        if self.tracks(columns):
            return self.moments.sums
        if self._read is None or not self._read.tracks(columns):
            source = self.rows(columns)
            if not plan.can_track(source.rows, len(columns), source.runner.executor.budget):
                return None
            self._read = None  # This frees its memory for the pass.
            (self._read,) = summing.tracking(source.runner, source.rows, [source.sums], columns)
        return self._read

    def rows(self, wanted: Index) -> ResponseRows:
        if self._rows is None:
            self._rows = self._reopen(wanted)
        return self._rows
