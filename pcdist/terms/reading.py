"""How the passes of terms read rows: only those that count, and with their gaps left open."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pcdist.passes.rows import Piece, Rows
from pcdist.sources.base.source import Source, Window, dense, edges, spans
from pcdist.support.arrays import Floats, Index

_CELLS, _FEWEST_ROWS = 2**19, 512  # A tile has about so many cells, so that it stays in cache.


@dataclass(frozen=True, eq=False)
class Tile:
    """Some rows that count."""

    positions: Index
    x: Any
    side: Floats  # The view's columns: the response, the covariates, and whatever follows them.
    weights: Floats

    def covariates(self, count: int) -> Floats:
        return self.side[:, 1 : 1 + count]

    def response(self, count: int, companion: bool) -> Floats:
        """Return the response, and its companion if it has one. `count` covariates lie between."""
        return self.side[:, [0, 1 + count] if companion else [0]]


def tile_rows(width: int) -> int:
    return max(_CELLS // max(width, 1), _FEWEST_ROWS)


def tiles(rows: Rows, piece: Piece, whole: bool = False, large: bool = False) -> Iterator[Tile]:
    """Yield the rows of a piece that count, a few at a time and dense.

    With `whole`, yield each block at once, with X sparse or packed as its source has it.
    `large` tiles suit the products of levels with levels, whose tables do not stay in cache.
    """
    (view,) = rows.views
    for start, x, side in rows.blocks(piece, packed=whole):
        used = view.counts(side, start)[1]
        height = len(side) if whole else tile_rows(x.shape[1]) * (2 if large else 1)
        for some in spans(edges(len(side), -(-len(side) // max(round(len(side) / height), 1)))):
            if len(at := np.flatnonzero(used[some])):
                values, own = x if whole else dense(x[some]), side[some]
                if len(at) < len(own):
                    values, own = values[at], own[at]
                weights = np.ones(len(at)) if (given := rows.weights(own)) is None else given
                yield Tile(start + some.start + at, values, own[:, view.side], weights)


class _Unpacked(Window):
    """Genotypes as plain numbers, so that a pass is planned for their size as numbers."""


def unpacked(source: Source) -> Source:
    return _Unpacked(source) if source.packed else source
