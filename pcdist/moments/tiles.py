"""Correlations that fit no process: tiles in a scratch folder, each written by one task."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pcdist.arrays import Floats, Index
from pcdist.execution.checkpoint import written_whole
from pcdist.moments.block import Block
from pcdist.moments.correlations import Correlations
from pcdist.moments.layout import Piece
from pcdist.moments.rows import Rows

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


def write_tile(rows: Rows, tile: Tile) -> float:
    """Compute and store a tile. Returns how far the columns' variances now are from 1."""
    if tile.path.exists():
        return 0.0
    view = rows.views[0]
    products = np.zeros((tile.height, tile.width))
    squares = -np.einsum("ij,ij->i", tile.loadings, tile.loadings)
    for start, x, side in rows.blocks(tile.piece):
        counted = view.counts(side, start)[1]
        if not counted.any():
            continue
        values = (x if isinstance(x, np.ndarray) else x.toarray())[counted]
        if view.fill is not None:
            values = np.where(np.isnan(values), view.fill[tile.columns], values)
        standard = Block(values).centred(tile.centre)
        products += standard[:, : tile.height].T @ standard[:, -tile.width :]
        squares += np.einsum("ij,ij->j", standard, standard)
    products -= tile.loadings[: tile.height] @ tile.loadings[-tile.width :].T
    drift = float(np.nan_to_num(np.abs(squares - 1).max(), nan=np.inf))
    if drift < CHANGED:
        with written_whole(tile.path) as file:
            np.save(file, products)
    return drift
