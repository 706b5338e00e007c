"""`Decoded`: a table that is read once, and whose shards then serve every pass over it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pcdist.execution.reduction import Reduction
from pcdist.passes.rows import Piece, Rows
from pcdist.passes.shards import Shard, Space
from pcdist.sources.base.source import Source, dense
from pcdist.support.arrays import Floats, Index


def decode(space: Space, rows: Rows, piece: Piece) -> Shard:
    """Read a piece into a shard, with the candidates first and then the side."""
    shard = Shard(space)
    for _, x, side in rows.blocks(piece):
        shard.add(np.vstack([dense(x).T, side.T]))
    return shard


@dataclass(frozen=True, eq=False)
class Decoded:
    """The pieces in which a data set is read, and a function that gives the shard of each.

    The shards are made when they are first needed, so a run that resumes may never read the data.
    """

    pieces: Sequence[Piece]
    shards: Callable[[], Sequence[Any]]

    def serving(self, reduction: Reduction, rows: Rows) -> Reduction:
        """Cut each strip of a pass along the shards, and let its tasks read from them."""
        grid = [[replace(row[0], cuts=each.cuts) for each in self.pieces] for row in reduction.grid]
        bare = replace(rows, x=None, side=None)  # type: ignore[arg-type]
        leaf = partial(_from_shard, reduction.leaf, rows.x.shape, rows.side.shape[1])
        return replace(reduction, leaf=leaf, shared=bare, grid=grid, shards=self.shards)


class _ShardSource(Source):
    """Some of a shard's columns. It reads one whole block at a time."""

    portable = False

    def __init__(self, shard: Shard, cuts: Index, rows: int, columns: Index) -> None:
        self.blocks, self.columns = dict(zip(cuts.tolist(), shard.blocks, strict=False)), columns
        self.row_edges = np.union1d(cuts, [0, rows])
        self.column_edges = np.array([0, len(columns)])

    def read(self, rows: slice, columns: Index) -> Floats:
        return self.blocks[rows.start].lines(self.columns[columns]).T


def _from_shard(
    leaf: Callable[[Rows, Piece], Any],
    shape: tuple[int, int],
    beside: int,
    given: Any,
    piece: Piece,
) -> Any:
    (rows, shard), (n, p) = given, shape
    cuts = np.cumsum([piece.cuts[0], *(block.height for block in shard.blocks)])
    x, side = (_ShardSource(shard, cuts, n, at) for at in (np.arange(p), p + np.arange(beside)))
    return leaf(replace(rows, x=x, side=side), replace(piece, cuts=tuple(cuts.tolist())))
