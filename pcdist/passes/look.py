"""`SampledRows`: the rows that the first pass kept, with any further columns read on demand."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pcdist.passes.rows import Rows, sample_of
from pcdist.passes.runner import Runner
from pcdist.sources.base.source import spans
from pcdist.support.arrays import Floats, Index, Mask


@dataclass(frozen=True, eq=False)
class SampledRows:
    """The sampled rows that have a value of one response. Their gaps are left as NaN."""

    runner: Runner
    rows: Rows
    values: Floats  # The rows and columns of `sample_of`, and then the whole side.
    response: int
    gaps: Index  # How many gaps each candidate has in all the rows.

    @cached_property
    def sampled(self) -> Index:
        """The candidates that the sample holds."""
        return sample_of(*self.rows.x.shape)[1]

    @cached_property
    def _answered(self) -> Mask:
        return ~np.isnan(self.values[:, len(self.sampled) + self.response])

    @cached_property
    def side(self) -> Floats:
        """The response, and then the covariates."""
        return self.values[self._answered][
            :, len(self.sampled) + self.rows.view(self.response).side
        ]

    def columns(self, wanted: Index) -> Floats:
        """Return some ascending candidates. Those that the sample lacks are read."""
        positions, known = sample_of(*self.rows.x.shape)[0], np.isin(wanted, self.sampled)
        cells = np.empty((len(positions), len(wanted)))
        cells[:, known] = self.values[:, np.searchsorted(self.sampled, wanted[known])]
        cuts = [0, *np.flatnonzero(np.diff(positions) > 1) + 1, len(positions)]
        for run in spans(cuts) if not known.all() else ():
            rows = slice(int(positions[run.start]), int(positions[run.stop - 1]) + 1)
            cells[run, ~known] = self.runner.read_here(self.rows.x, rows, wanted[~known])
        return cells[self._answered]

    def with_response(self, values: Floats) -> Self:
        """Return the same sample with other values of the response, such as its residuals."""
        changed = self.values.copy()
        changed[self._answered, len(self.sampled) + self.response] = values
        return replace(self, values=changed)
