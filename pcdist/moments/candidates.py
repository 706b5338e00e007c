"""`Candidates`: what the search and refining ask about one response on one set of rows."""

from collections.abc import Callable, Iterator

import numpy as np

from pcdist.moments import sandwich
from pcdist.moments.correlations import Adjusted, Correlations, Tracked
from pcdist.moments.moments import Moments
from pcdist.moments.reader import Reader
from pcdist.support.arrays import Floats, Index


class Candidates:
    """Answers from the moments where they track the columns, and else from the rows.

    `reopen` gives a reader of this response and these rows alone. It is told the columns that are
    wanted, for its error if the rows are gone. All correlations hold the covariates fixed.
    """

    def __init__(
        self, moments: Moments, adjusted: Adjusted, reopen: Callable[[Index], Reader]
    ) -> None:
        self.moments, self.adjusted, self._reopen = moments, adjusted, reopen
        self._reader: Reader | None = None
        self._tiled: tuple[Index, Correlations] | None = None

    def tracks(self, columns: Index) -> bool:
        return self.moments.sums.tracks(columns)

    def correlations(self, columns: Index) -> Correlations:
        """Among some ascending columns, in a form for reading all of them many times."""
        found = self.among(columns)
        return found.whole() if isinstance(found, Tracked) else found

    def among(self, columns: Index) -> Correlations:
        """The same, in a form for reading a few rows. Asking again costs no pass."""
        if self.tracks(columns):
            return Tracked(self.adjusted, self.moments.sums, columns)
        reader = self.reader(columns)
        if reader.can_track(len(columns)):
            reader.track(columns)
            return Tracked(self.adjusted, reader.moments()[0].sums, columns)
        if self._tiled is None or not np.array_equal(self._tiled[0], columns):
            self._tiled = columns, reader.tiles(self.adjusted, columns)
        return self._tiled[1]

    def against(self, kept: Index) -> Iterator[tuple[Index, Floats]]:
        """All candidates, some at a time, with the correlations of `kept` with them."""
        sums = self.moments.sums
        if len(sums.tracked) == sums.p:
            strips = iter([(sums.tracked, sums.between(kept, sums.tracked))])
        else:
            strips = self.reader(np.setdiff1d(np.arange(sums.p), sums.tracked)).against(kept)
        for columns, products in strips:
            yield columns, self.adjusted.standardised(products, kept, columns)

    def sandwich(self, tests: sandwich.Tests) -> tuple[Floats, int | None]:
        """Each test's statistic T, and the number of groups if the rows are in groups."""
        read = np.union1d(tests.kept, tests.columns)
        with_kept = self.among(read).block(np.searchsorted(read, tests.kept), np.arange(len(read)))
        regressions = sandwich.Regressions(tests, self.adjusted, read, with_kept)
        return sandwich.measure(self.reader(read), regressions)

    def reader(self, wanted: Index) -> Reader:
        if self._reader is None:
            self._reader = self._reopen(wanted)
        return self._reader
