"""`HeldRows`: the rows that count for one response, kept in shards for the many passes of a fit.

Columns are numbered as in the moments: the candidates, the response, and then the covariates.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from types import SimpleNamespace
from typing import Any

import numpy as np

from pcdist.execution.executor import check_running
from pcdist.execution.reduction import Reduction
from pcdist.passes import plan
from pcdist.passes.response import ResponseRows
from pcdist.passes.rows import Piece, Rows
from pcdist.passes.shards import Block, Shard, Space
from pcdist.sources.base.groups import Groups
from pcdist.sources.base.source import Window, dense
from pcdist.support.arrays import Floats, Index, mix
from pcdist.terms.axes import Axis

# The result of a pass. A name's first word says how two are merged: "rows" are stacked, a "tally"
# has a row for each distinct value with its totals, and any other array is added.
Totals = dict[str, np.ndarray]
MOST_DISTINCT = 1_000_000  # A tally of more values is given up, and then holds one NaN.
_LARGE = 2**22  # Bytes. Each thread makes only one result of this size, from all its shards.


@dataclass(frozen=True, eq=False)
class RowBlock:
    """A block of held rows. Gaps are NaN."""

    block: Block
    columns: Index  # The numbers of the columns that it holds, ascending.

    @property
    def height(self) -> int:
        return self.block.height

    def lines(self, columns: Sequence[int]) -> Floats:
        """Return some columns, with a line for each."""
        return self.block.lines(np.searchsorted(self.columns, columns))

    def positions(self, axis: Axis) -> np.ndarray:
        """Return the rows' positions on an axis, which are worked out only once."""
        return self.block.named(axis.key, lambda: axis.positions(self.lines([axis.column])[0]))

    @property
    def weights(self) -> Floats:
        """The rows' weights, which average 1 over all the rows."""
        given = self.block.named("weights")
        return np.ones(self.height) if given is None else given

    def numbers(self, role: str) -> Index:
        """Return each row's number in the data ("row"), its "group" or its "stratum"."""
        given = self.block.named(role)
        return np.zeros(self.height, np.int64) if given is None else given.astype(np.int64)


@dataclass(frozen=True, eq=False)
class Holder:
    """Puts the rows that count into a shard, with what is known of each."""

    mean_weight: float
    groups: Groups | None
    strata: Groups | None
    share: float  # Of the rows to keep.

    def used(self, rows: Rows, start: int, side: Floats) -> Index:
        at = np.flatnonzero(rows.views[0].counts(side, start)[1])
        return at if self.share == 1 else at[in_sample(start + at, self.share)]

    def _part(self, rows: Rows, start: int, at: Index, x: Floats, side: Floats) -> Totals:
        """Take the rows `at` of a block, with the columns of `x` and then the view's side."""
        numbers = start + at
        named = {"row": numbers.astype(np.min_scalar_type(numbers[-1]))}
        for role, groups in (("group", self.groups), ("stratum", self.strata)):
            named |= {role: groups.of(numbers).astype(np.uint32)} if groups else {}
        if (weights := rows.weights(side)) is not None:
            named["weights"] = weights[at] / self.mean_weight
        x, side = (x, side) if len(at) == len(side) else (x[at], side[at])
        return named | {"values": np.vstack([x.T, side.T[rows.views[0].side]])}

    def passing(
        self, rows: Rows, start: int, at: Index, x: Floats, side: Floats, columns: Index
    ) -> RowBlock:
        """Make a block that no shard keeps."""
        (shard := Shard(Space(2**62, None))).add(**self._part(rows, start, at, x, side))
        return RowBlock(shard.blocks[0], columns)

    def blocks(self, rows: Rows, piece: Piece) -> Iterator[RowBlock]:
        """Yield the rows of a piece that count, for a pass that reads them only once."""
        columns = np.append(piece.columns, rows.x.shape[1] + np.arange(len(rows.views[0].side)))
        for start, x, side in rows.blocks(piece):
            if len(at := self.used(rows, start, side)):
                yield self.passing(rows, start, at, dense(x), side, columns)

    def __call__(self, space: Space, rows: Rows, piece: Piece) -> Shard:
        shard = Shard(space)
        used = (
            (start, x, side, self.used(rows, start, side)) for start, x, side in rows.blocks(piece)
        )
        parts = (
            self._part(rows, start, at, dense(x), side) for start, x, side, at in used if len(at)
        )
        while batch := list(
            itertools.islice(parts, round(1 / self.share))
        ):  # A sample's are small.
            shard.add(**{name: np.hstack([part[name] for part in batch]) for name in batch[0]})
        return shard


class _Unpacked(Window):
    """Genotypes as plain numbers, so that a pass is planned for their size as numbers."""


class HeldRows:
    """Holds the side, and the candidates that were asked for. With a `share`, a sample of the rows.

    The shards are made on threads or workers when a pass first needs them, and stay there.
    """

    def __init__(self, source: ResponseRows, share: float = 1.0) -> None:
        self.source, self.share, self.executor = source, share, source.runner.executor
        data, sums = source.runner.data, source.sums
        self.holder = Holder(sums.mass / sums.n, data.groups, data.within, share)
        self.candidates = np.zeros(1, np.int64)  # A pass reads one at least.
        self._shards: list[Any] | None = None
        self._passes = itertools.count()

    def fetch(self, columns: Iterable[int], keep: bool = False) -> None:
        """Make sure that these columns are held. Others are let go, unless told to `keep` them."""
        wanted = np.array(sorted(j for j in columns if j < self.source.sums.p), np.int64)
        if not np.isin(wanted, self.candidates).all():
            self.candidates = np.union1d(wanted, self.candidates if keep else wanted)
            self._shards = None

    def sum(
        self, label: str, leaf: Callable[[Iterator[RowBlock]], Totals], *key: object, size: int = 0
    ) -> Totals:
        """Run a pass: apply `leaf` to each shard's blocks, and merge the results of `size` bytes.

        A checkpoint knows the result by the pass's number in the run, and by `key`.
        """
        runner, sums = self.source.runner, self.source.sums
        columns = np.append(self.candidates, np.arange(sums.p, len(sums.low)))

        def compute() -> Totals:
            shards, count = self._made(), self.executor.threads
            if size > _LARGE and isinstance(shards[0], Shard) and len(shards) > count:
                runs = np.array_split(np.array(shards), count)
                shards = [
                    SimpleNamespace(blocks=[b for s in run for b in s.blocks]) for run in runs
                ]
            reduction = Reduction(
                label,
                _over_blocks,
                (leaf, columns),
                [range(len(shards))],
                merged,
                itemgetter(0),
                3 * size,
                shards=lambda: shards,
            )
            return self.executor.reduce(reduction, runner.portable)

        if (checkpoint := self.executor.checkpoint) is None:
            return compute()
        return checkpoint.remember(
            (*runner.scope, self.share, next(self._passes), label, *key), compute
        )

    def _made(self) -> list[Any]:
        if self._shards is None:
            runner, rows = self.source.runner, self.source.rows
            rows = replace(rows, x=_Unpacked(rows.x)) if rows.x.packed else rows
            layout = plan.for_shards(runner, rows, self.candidates)
            leaf = partial(self.holder, Space.of(self.executor, layout))
            self._shards = runner.keep("Holding the rows", leaf, rows, layout)
        return self._shards


def _over_blocks(given: Any, _: int) -> Totals:
    (leaf, columns), shard = given

    def blocks() -> Iterator[RowBlock]:
        for block in shard.blocks:
            check_running()
            yield RowBlock(block, columns)

    return leaf(blocks()) if shard.blocks else {}


def merged(a: Totals, b: Totals) -> Totals:
    """Merge the results of two runs of rows. A name that one of them lacks is the other's."""
    both = a | b
    for name in a.keys() & b.keys():
        if (kind := name.partition(" ")[0]) in ("rows", "tally"):
            stacked = np.concatenate([a[name], b[name]])
            both[name] = stacked if kind == "rows" else tally(stacked[:, 0], stacked[:, 1:])
        else:
            both[name] = a[name] + b[name]
    return both


def each_block(function: Callable[[RowBlock], Totals], blocks: Iterator[RowBlock]) -> Totals:
    """Make the leaf of a pass from a function of one block, whose results are small."""
    results = list(map(function, blocks))
    while len(results) > 1:
        results = [merged(*pair) for pair in zip(results[::2], [*results[1::2], {}], strict=False)]
    return results[0]


def tally(values: np.ndarray, amounts: Floats) -> Floats:
    """Return a row for each distinct value: the value, and the totals of its `amounts`."""
    distinct, which = np.unique(values, return_inverse=True)
    if len(distinct) > MOST_DISTINCT or np.isnan(distinct[-1:]).any():
        return np.full((1, 1 + amounts.shape[1]), np.nan)
    return np.column_stack([distinct, *(np.bincount(which, each) for each in amounts.T)])


def in_sample(numbers: Index, share: float) -> Index:
    """Pick about a share of the rows by a hash of their numbers, which no chunking changes."""
    return np.flatnonzero(mix(numbers.astype(np.uint64)) / 2.0**64 < share)
