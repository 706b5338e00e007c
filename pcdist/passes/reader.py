"""`Reader` supplies moments from rows: in one pass for tall data, and in two for wide data."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, cached_property, partial, reduce

import numpy as np

from pcdist.execution.executor import Executor
from pcdist.moments.block import Keep
from pcdist.moments.moments import Moments
from pcdist.moments.sums import NONE, Sums, merge
from pcdist.passes import census, plan, rewrite, summing
from pcdist.passes.decoded import Decoded, decode
from pcdist.passes.inflation import Inflation, Sampler
from pcdist.passes.response import ResponseRows
from pcdist.passes.rows import NeedsCensus, Parts, Rows
from pcdist.passes.runner import Runner
from pcdist.passes.shards import Space
from pcdist.passes.supply import Supply
from pcdist.sources.base import limits
from pcdist.sources.base.dataset import Dataset
from pcdist.support.arrays import Floats, Index


class Reader(Supply):
    """Reads a data set's moments, for each response and each part of the rows.

    With `verify`, a pass fails if the data's files have changed since the reader was made.
    """

    data: Dataset

    def __init__(
        self,
        data: Dataset,
        executor: Executor,
        missing: str = "drop",
        parts: Parts | None = None,
        verify: bool = True,
    ) -> None:
        self.data, self.runner = data, Runner.of(data, executor, missing, verify)
        self.names, self.responses, self.codings = data.names, data.responses, data.codings
        self._rows = Rows.of(data, missing, parts)
        self.parts = self._rows.parts
        self._census: list[census.Census] | None = None
        self._sums: list[Sums] = []
        self._rewriting = rewrite.Rewriting(data.transform is not None, data.within is not None)
        self._sample: Floats | None = None
        self._levels: np.ndarray | None = None  # Whether each part has rows of each fixed effect.

    def identity(self) -> str:
        return self.runner.identity()

    def read(self, track_all: bool | None = None) -> None:
        """Make the first pass. By default it tracks every column if they are few, and else none."""
        (n, p), runner, parts = self.data.x.shape, self.runner, self._rows.parts.count
        everything = np.arange(p)
        if track_all is None:
            track_all = p <= limits.TALL and self.can_track(p)
        if n == 0:
            tracked, views = everything if track_all else NONE, self._rows.views
            self._sums = [Sums.empty(p, len(v.side), tracked) for v in views for _ in range(parts)]
            return
        keep = plan.keep_for(self._rows, p, runner.executor.budget) if track_all else Keep.NOTHING
        if self._rewriting.centred:
            self._take_census()
        if self._rewriting.centred or self._rewriting.ranked:
            self._rows, self._levels = rewrite.rewritten_rows(runner, self._rows, self._rewriting)
        try:
            whole_rows = keep is Keep.PRODUCTS and self._census is None
            self._sums = summing.first(runner, self._rows, keep, whole_rows)
        except NeedsCensus as signal:
            signal.__traceback__ = None  # With its future it is a cycle, holding every caller.
            self._take_census()
            self._sums = summing.first(runner.scoped("after a census"), self._rows, keep, False)
        self._sample, self._sums[0] = self._sums[0].sample, replace(self._sums[0], sample=None)
        for v, counts in enumerate(self._census or ()):
            missing, incomplete = counts.answered - counts.present, len(counts.incomplete)
            self._sums[v * parts] = replace(
                self._sums[v * parts], missing=missing, incomplete=incomplete
            )

    def filled(self, response: int) -> bool:
        return self._rows.view(response).fill is not None

    def prepare_for_terms(self, rank_responses: bool) -> None:
        data, runner = self.data, self.runner
        self._rewriting = rewrite.Rewriting(self._rewriting.ranked, False, rank_responses, True)
        costly = runner.portable and not (data.x.sparse or data.x.packed)
        if costly and data.x.shape[0] and data.x.shape[1] <= limits.TALL and not data.transform:
            layout = plan.for_shards(runner, self._rows, np.arange(data.x.shape[1]))
            leaf = partial(decode, Space.of(runner.executor, layout))
            keep = partial(runner.keep, "Decoding", leaf, self._rows, layout)
            self.runner = replace(runner, decoded=Decoded(layout.grid[0], cache(keep)))

    def shared(self, response: int) -> list[Moments]:
        (v, place), count, data = self._rows.places[response], self._rows.parts.count, self.data
        about = data.names, data.responses[response], data.covariates, tuple(self.runner.warnings)
        absorbed, aside = self.absorbed(range(count)), tuple(data.set_aside.items())
        return [
            Moments(
                sums,
                *about,
                variants=data.variants,
                absorbed=absorbed,
                place=place,
                set_aside=aside,
            )
            for sums in self._sums[v * count : (v + 1) * count]
        ]

    def in_order(self) -> list[int]:
        return sorted(range(len(self.responses)), key=self._rows.places.__getitem__)

    def absorbed(self, parts: Sequence[int]) -> int:
        return 0 if self._levels is None else int(self._levels[parts].any(axis=0).sum()) - 1

    def inflation(self, response: int, moments: Moments) -> Inflation | None:
        return self._sampler.inflation(response, moments)

    def can_track(self, count: int) -> bool:
        return plan.can_track(self._rows, count, self.runner.executor.budget)

    def track(self, columns: Index) -> None:
        if not self._sums[0].tracks(columns):
            self._sums = [sums.tracking(NONE) for sums in self._sums]  # This frees their memory.
            self._sums = summing.tracking(self.runner, self._rows, self._sums, columns)

    def rows(
        self, response: int, wanted: Index = NONE, parts: Sequence[int] | None = None
    ) -> ResponseRows:
        # A tall pass drops incomplete rows as it meets them, and later passes need their list.
        if self._census is None and any(sums.incomplete for sums in self._sums):
            self._take_census()
        parts = range(self._rows.parts.count) if parts is None else parts
        each = self.moments(response)
        sums = reduce(merge, [each[part].sums.tracking(NONE) for part in parts])
        runner = self.runner.scoped(response, list(parts))
        return ResponseRows(runner, self._rows.narrowed(response, parts), sums)

    @cached_property
    def _sampler(self) -> Sampler:
        assert self._sample is not None
        return Sampler(self.runner, self._rows, self._sample)

    def _take_census(self) -> None:
        self._rows, self._census = census.take(self.runner, self._rows)
