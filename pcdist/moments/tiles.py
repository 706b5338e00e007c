"""Correlations that fit no process: tiles in a scratch folder, each written by one task."""

import math
import shutil
from dataclasses import dataclass
from itertools import combinations_with_replacement
from pathlib import Path

import numpy as np

from pcdist.errors import PcdistError
from pcdist.execution.budget import format_size
from pcdist.execution.checkpoint import is_intact, written_with_checksum
from pcdist.moments.correlations import Adjusted, Correlations
from pcdist.moments.layout import Piece, coarsen
from pcdist.moments.rows import Rows
from pcdist.sources.base import Source, edges, spans
from pcdist.support.arrays import Floats, Index

# A variance that differs this much between passes is past any rounding, even for a column that
# the covariates nearly determine.
CHANGED = 1e-5


def tile_path(folder: Path, i: int, j: int) -> Path:
    return folder / f"tile-{i}-{j}.npy"


@dataclass(frozen=True, eq=False)
class Tiled(Correlations):
    """Tile (i, j), for i <= j, holds columns `i * size...` against columns `j * size...`."""

    with_y: Floats
    folder: Path
    size: int

    def block(self, rows: Index, columns: Index) -> Floats:
        out = np.empty((len(rows), len(columns)))
        across = self._by_tile(columns)
        for i, out_rows, down in self._by_tile(rows):
            for j, out_columns, over in across:
                # Mapped anew each time: pages of a map that stays open count as resident.
                tile = np.load(tile_path(self.folder, min(i, j), max(i, j)), mmap_mode="r")
                values = tile[np.ix_(down, over)] if i <= j else tile[np.ix_(over, down)].T
                out[np.ix_(out_rows, out_columns)] = values
        return out

    def _by_tile(self, columns: Index) -> list[tuple[int, Index, Index]]:
        tile, within = np.divmod(columns, self.size)
        return [(int(i), np.flatnonzero(tile == i), within[tile == i]) for i in np.unique(tile)]


@dataclass(frozen=True, eq=False)
class Tile:
    """The work of one task. The piece reads the tile's rows' columns, then its other columns."""

    path: Path
    piece: Piece
    height: int
    width: int
    centre: tuple[Floats, Floats, Floats]  # The means are known from the first pass.
    loadings: Floats

    @property
    def rows(self) -> slice:
        return self.piece.rows

    @property
    def columns(self) -> Index:
        return self.piece.columns


def size_for(room: int) -> int:
    """A task holds a tile, one block's share of it, and blocks of twice the tile's width."""
    return max(math.isqrt(room // 48), 64)


def plan(tiled: Tiled, source: Source, adjusted: Adjusted, columns: Index) -> list[Tile]:
    """The tasks that fill `tiled`, after a check that the disk has room."""
    folder, size, sums = tiled.folder, tiled.size, adjusted.sums
    needed, free = 4 * len(columns) * (len(columns) + size), shutil.disk_usage(folder).free
    if needed > free + sum(path.stat().st_size for path in folder.iterdir()):
        raise PcdistError(
            f"{len(columns):,} columns pass order 0. Their correlations need "
            f"{format_size(needed)} in {folder.parent}, which has {format_size(free)} free. "
            "Use a smaller alpha, a larger --memory-limit, or another --scratch."
        )
    rows = max(size // 2, 256)
    reads = spans(coarsen(source.row_edges, rows))
    cuts = (*(at for s in reads for at in range(s.start, s.stop, 2 * rows)), source.shape[0])
    strips = [columns[strip] for strip in spans(edges(len(columns), size))]
    weight, tiles = adjusted.unit * sums.scale, []
    for (i, down), (j, over) in combinations_with_replacement(enumerate(strips), 2):
        both = np.union1d(down, over)
        centre = sums.low[both], sums.offset[both], weight[both]
        shape, loadings = (len(down), len(over)), adjusted.loadings[both]
        piece = Piece(cuts, both, rows)
        tiles.append(Tile(tile_path(folder, i, j), piece, *shape, centre, loadings))
    return tiles


def write_tile(rows: Rows, tile: Tile) -> float:
    """Compute and write a tile. Returns how far the columns' variances now are from 1."""
    if is_intact(tile.path):
        return 0.0
    view = rows.views[0]
    products = np.zeros((tile.height, tile.width))
    squares = -np.einsum("ij,ij->i", tile.loadings, tile.loadings)
    for start, x, side in rows.blocks(tile.piece):
        counted = view.counts(side, start)[1]
        if not counted.any():
            continue
        values = (x if isinstance(x, np.ndarray) else x.toarray())[counted]
        standard = view.filled(values, tile.columns) - tile.centre[0]
        standard -= tile.centre[1]
        standard *= tile.centre[2]
        if (weights := rows.weights(side[counted])) is not None:
            standard *= np.sqrt(weights)[:, None]
        products += standard[:, : tile.height].T @ standard[:, -tile.width :]
        squares += np.einsum("ij,ij->j", standard, standard)
    products -= tile.loadings[: tile.height] @ tile.loadings[-tile.width :].T
    drift = float(np.nan_to_num(np.abs(squares - 1).max(), nan=np.inf))
    if drift < CHANGED:
        with written_with_checksum(tile.path) as file:
            np.save(file, products)
    return drift
