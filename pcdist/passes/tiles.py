"""Correlations that fit no process: tiles in a scratch folder, each written by one task."""

import math
import shutil
import tempfile
import threading
import weakref
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from pathlib import Path

import numpy as np

from pcdist.errors import PcdistError
from pcdist.execution.budget import format_size
from pcdist.execution.checkpoint import opened_if_intact, written_with_checksum
from pcdist.execution.reduction import Reduction
from pcdist.moments.correlations import Adjusted, Correlations
from pcdist.passes.response import ResponseRows
from pcdist.passes.rows import Piece, Rows
from pcdist.sources.base.source import Source, coarsen, dense, edges, spans
from pcdist.storage.disk import DISK
from pcdist.storage.location import Location
from pcdist.storage.pickling import CachesLocally
from pcdist.support.arrays import Floats, Index

# A variance that differs this much between passes is past any rounding, even for a column that
# the covariates nearly determine.
CHANGED = 1e-5


def tile_at(folder: Location, i: int, j: int) -> Location:
    return folder / f"tile-{i}-{j}.npy"


class _Copies:
    """Remote tiles on this process's disk. A search returns to them too often to fetch again."""

    def __init__(self) -> None:
        self._folder, self._lock = Path(tempfile.mkdtemp(prefix="pcdist-tiles-")), threading.Lock()
        weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)

    def path_of(self, tile: Location) -> Path:
        path = self._folder / tile.name
        with self._lock:
            if not path.exists():
                with (
                    tile.reading(),
                    tile.open() as remote,
                    Location.to_write(path).writing(False) as copy,
                ):
                    shutil.copyfileobj(remote, copy, 2**20)
        return path


# By the address of their folder. Copies go when the last `Tiled` that uses them does.
_copies_of = weakref.WeakValueDictionary[str, _Copies]()


@dataclass(frozen=True, eq=False)
class Tiled(CachesLocally, Correlations):
    """Tile (i, j), for i <= j, holds columns `i * size...` against columns `j * size...`."""

    with_y: Floats
    folder: Location
    size: int

    @cached_property
    def _copies(self) -> _Copies:
        return _copies_of.setdefault(self.folder.address, _Copies())

    def _path(self, i: int, j: int) -> str | Path:
        tile = tile_at(self.folder, i, j)
        return tile.address if tile.store is DISK else self._copies.path_of(tile)

    def block(self, rows: Index, columns: Index) -> Floats:
        out = np.empty((len(rows), len(columns)))
        across = self._by_tile(columns)
        for i, out_rows, down in self._by_tile(rows):
            for j, out_columns, over in across:
                # Mapped anew each time: pages of a map that stays open count as resident.
                tile = np.load(self._path(min(i, j), max(i, j)), mmap_mode="r")
                values = tile[np.ix_(down, over)] if i <= j else tile[np.ix_(over, down)].T
                out[np.ix_(out_rows, out_columns)] = values
        return out

    def _by_tile(self, columns: Index) -> list[tuple[int, Index, Index]]:
        tile, within = np.divmod(columns, self.size)
        return [(int(i), np.flatnonzero(tile == i), within[tile == i]) for i in np.unique(tile)]


@dataclass(frozen=True, eq=False)
class Tile(Piece):
    """The work of one task. It reads the columns of the tile's rows, and then its other columns."""

    file: Location
    saved: bool  # Whether an earlier run left the file.
    height: int
    width: int
    centre: tuple[Floats, Floats, Floats]  # The means are known from the first pass.
    loadings: Floats


def write(source: ResponseRows, adjusted: Adjusted, columns: Index) -> Tiled:
    """Write the correlations among `columns` to tiles, in one pass."""
    runner, executor = source.runner, source.runner.executor
    size = size_for(executor.task_bytes)
    if executor.checkpoint is None:
        folder = executor.shared_scratch()
    else:
        folder = executor.checkpoint.folder("tiles", *runner.scope, size, columns)
    tiled = Tiled(adjusted.with_y[columns], folder, size)
    label, grid = "Correlating the survivors", [plan(tiled, source.rows.x, adjusted, columns)]
    what = Reduction(label, write_tile, source.rows, grid, max, max, executor.task_bytes)
    if runner.run(what) >= CHANGED:
        raise runner.changed()
    return tiled


def size_for(room: int) -> int:
    """Choose the side of a tile. A task holds one, a block's share of it, and two strips."""
    return max(math.isqrt(room // 48), 64)


def plan(tiled: Tiled, source: Source, adjusted: Adjusted, columns: Index) -> list[Tile]:
    """Make the tasks that fill `tiled`, after a check that the disk has room."""
    folder, size, sums = tiled.folder, tiled.size, adjusted.sums
    needed, free = 4 * len(columns) * (len(columns) + size), folder.free_bytes()
    saved = folder.entries()
    if needed > free + sum(entry.size or 0 for entry in saved.values()):
        where = Path(folder.address).parent
        raise PcdistError(
            f"{len(columns):,} columns pass order 0. Their correlations need "
            f"{format_size(needed)} in {where}, which has {format_size(free)} free. "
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
        file = tile_at(folder, i, j)
        tiles.append(Tile(cuts, both, rows, file, file.name in saved, *shape, centre, loadings))
    return tiles


def write_tile(rows: Rows, tile: Tile) -> float:
    """Compute and write a tile. Return how far the columns' variances now are from 1."""
    if tile.saved:
        with opened_if_intact(tile.file) as intact:
            if intact:
                return 0.0
    view = rows.views[0]
    products = np.zeros((tile.height, tile.width))
    squares = -np.einsum("ij,ij->i", tile.loadings, tile.loadings)
    for start, x, side in rows.blocks(tile):
        counted = view.counts(side, start)[1]
        if not counted.any():
            continue
        standard = view.filled(dense(x)[counted], tile.columns) - tile.centre[0]
        standard -= tile.centre[1]
        standard *= tile.centre[2]
        if (weights := rows.weights(side[counted])) is not None:
            standard *= np.sqrt(weights)[:, None]
        products += standard[:, : tile.height].T @ standard[:, -tile.width :]
        squares += np.einsum("ij,ij->j", standard, standard)
    products -= tile.loadings[: tile.height] @ tile.loadings[-tile.width :].T
    drift = float(np.nan_to_num(np.abs(squares - 1).max(), nan=np.inf))
    if drift < CHANGED:
        with written_with_checksum(tile.file) as file:
            np.save(file, products)
    return drift
