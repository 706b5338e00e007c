"""Writes any supported data as a plain Zarr store with chunks that suit both read plans."""

import math
import os
import shutil
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import zarr
from zarr.codecs import BloscCodec

from pcdist.errors import PcdistError
from pcdist.execution.executor import Executor, RunOptions, check_running
from pcdist.execution.start import start
from pcdist.sources.base import Source, Window, edges, spans
from pcdist.sources.combine import dense
from pcdist.sources.join import sample_ids
from pcdist.sources.location import Location
from pcdist.sources.open import open_tables
from pcdist.sources.options import DataKeywords, ReadOptions
from pcdist.sources.roles import assemble
from pcdist.sources.table import MARKERS, Request
from pcdist.sources.zarr.plain import SAMPLE_IDS
from pcdist.support.keywords import public

_CHUNK_BYTES = 8 * 2**20
_WHOLE_ROWS = 2048  # Up to this many columns, a chunk holds whole rows.


@dataclass(frozen=True)
class Converted:
    """What `convert` wrote."""

    path: Path
    shape: tuple[int, int]
    chunks: tuple[int, int]
    responses: tuple[str, ...]
    covariates: tuple[str, ...]
    warnings: tuple[str, ...]


@public
def convert(
    data: Any,
    output: str | Path,
    y: Any = None,
    *,
    overwrite: bool = False,
    **options: Unpack[DataKeywords],
) -> Converted:
    """Write `data` to the new Zarr store `output`, which appears whole or not at all.

    `y` and `options` are those of `select`. The store has the candidates as `X`, and where there
    are any, the responses as `y`, the covariates as `covariates` and the IDs as `sample_id`.
    Missing values stay missing. `overwrite` allows an earlier Zarr store to be replaced.
    """
    given, running = RunOptions.split(options)
    reading = ReadOptions.from_keywords(**given)
    if reading.missing != "drop":
        raise PcdistError("convert keeps missing values. Give --missing when you select.")
    target = _target(output, overwrite)
    with _replacing(target, overwrite) as folder, start(running) as executor:
        request = Request(reading, executor, wants_ids=True)
        table, separate, reading = open_tables(data, y, request)
        dataset = assemble(table, separate, reading, needs_response=False)
        group = zarr.open_group(folder, mode="w")
        chunks = _write(group, "X", dataset.x, executor).chunks
        _write_text(group, "feature_names", dataset.names)
        if ids := sample_ids(table, reading.sample_id).strings():
            _write_text(group, SAMPLE_IDS, ids)
        count = len(dataset.responses)
        for name, first, names in (
            ("y", 0, dataset.responses),
            ("covariates", count, dataset.covariates),
        ):
            if names:
                part = Window(dataset.side, columns=first + np.arange(len(names)))
                array = _write(group, name, part, executor, vector=name == "y" and count == 1)
                array.attrs["feature_names"] = list(names)
    shape = dataset.x.shape
    return Converted(
        target,
        shape,
        (chunks[0], chunks[1]),
        dataset.responses,
        dataset.covariates,
        dataset.warnings,
    )


def _target(output: str | Path, overwrite: bool) -> Path:
    place = Location.of(output, None)
    if place.remote:
        raise PcdistError(f"convert writes to a local folder, and {place.label} is a URL.")
    target = Path(os.path.normpath(place.address))
    if not target.parent.is_dir():
        raise PcdistError(f"The folder {target.parent} does not exist. Make it first.")
    if not os.path.lexists(target):
        return target
    if not overwrite:
        raise PcdistError(f"{output} exists. Choose another path, or give --overwrite.")
    markers = [target / name for name in (*MARKERS, ".zattrs") if (target / name).is_file()]
    if not markers or any(b"pcdist_statistics" in marker.read_bytes() for marker in markers):
        raise PcdistError(f"{output} is not a Zarr store of rows, so it is not replaced.")
    return target.resolve()


@contextmanager
def _replacing(target: Path, overwrite: bool) -> Iterator[Path]:
    """A hidden folder that becomes `target` if the block succeeds, and is removed if not."""
    folder = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    earlier = folder.with_suffix(".replaced")
    try:
        folder.mkdir()
        yield folder
        if os.path.lexists(target):
            _target(target, overwrite)  # It may have appeared since the start.
            target.rename(earlier)
        folder.rename(target)
    except BaseException as error:
        if earlier.exists() and not target.exists():
            earlier.rename(target)
        for wait in (0.0, 0.3):  # A task that is ending may write one more chunk.
            time.sleep(wait)
            shutil.rmtree(folder, ignore_errors=True)
        if isinstance(error, OSError):
            raise PcdistError(f"Cannot write {target}: {error.strerror or error}.") from error
        raise
    shutil.rmtree(earlier, ignore_errors=True)


def chunk_shape(shape: tuple[int, int], itemsize: int) -> tuple[int, int]:
    """Whole rows where they are short. Otherwise tiles, so that a few columns are cheap to read."""
    (n, p), cells = shape, _CHUNK_BYTES // itemsize
    if p <= _WHOLE_ROWS:
        return _even(n, cells // p), p
    height = _even(n, 4096)
    return height, _even(p, cells // height)


def _even(length: int, most: int) -> int:
    """The size of the fewest equal pieces, so that the last chunk is not mostly padding."""
    return math.ceil(length / math.ceil(length / max(most, 1)))


def _write(
    group: zarr.Group, name: str, source: Source, executor: Executor, vector: bool = False
) -> zarr.Array:
    dtype = dense(source.read(slice(0, 1), np.arange(1))).dtype
    dtype = dtype.newbyteorder("=") if dtype.itemsize <= 8 else np.dtype(float)
    chunks = chunk_shape(source.shape, dtype.itemsize)
    array = group.create_array(
        name,
        shape=source.shape[: 2 - vector],
        chunks=chunks[: 2 - vector],
        dtype=dtype,
        compressors=BloscCodec(cname="lz4", shuffle="shuffle"),
        fill_value=np.nan if dtype.kind == "f" else None,
    )
    tiles = _tiles(source, chunks, executor)
    job = source, array, chunks
    with executor.progress.stage(f"Writing {name}", len(tiles)):
        if source.portable and not source.deferred:
            for path in (*source.paths, str(array.store.root)):  # type: ignore[attr-defined]
                executor.require_visible(
                    path, "Put the data, the output and --scratch on shared storage."
                )
            for _ in executor.map(_copy, executor.share(job), tiles):
                executor.progress.advance()
        else:
            for tile in tiles:
                executor.check_time()
                _copy(job, tile)
                executor.progress.advance()
    return array


def _tiles(
    source: Source, chunks: tuple[int, int], executor: Executor
) -> list[tuple[slice, slice]]:
    """Rectangles of whole new chunks, as large as the source's own where memory allows."""
    own = [int(np.diff(cuts).max()) for cuts in (source.row_edges, source.column_edges)]
    counts = [-(-size // chunk) for size, chunk in zip(own, chunks, strict=True)]
    fixed = source.decode_bytes + 4 * _CHUNK_BYTES
    each = math.prod(chunks) * source.cell_bytes
    if fixed + each > executor.largest_task:
        raise executor.budget.refuse("Reading one chunk", fixed + each, executor.largest_task)
    while max(counts) > 1 and fixed + each * math.prod(counts) > executor.task_bytes:
        longer = int(counts[1] > counts[0])
        counts[longer] = -(-counts[longer] // 2)
    down, across = map(edges, source.shape, (counts[0] * chunks[0], counts[1] * chunks[1]))
    return list(product(spans(down), spans(across)))


def _copy(job: tuple[Source, zarr.Array, tuple[int, int]], tile: tuple[slice, slice]) -> None:
    (source, array, chunks), (rows, columns) = job, tile
    block = source.read(rows, np.arange(columns.start, columns.stop))
    # Every chunk is stored, so that an absent one is sure to mean a loss.
    array = array.with_config({"write_empty_chunks": True})
    for down, across in product(*(spans(edges(*s)) for s in zip(block.shape, chunks, strict=True))):
        check_running()
        chunk = dense(block[down, across])
        into = slice(rows.start + down.start, rows.start + down.stop)
        if array.ndim == 1:
            array[into] = chunk[:, 0]
        else:
            array[into, columns.start + across.start : columns.start + across.stop] = chunk


def _write_text(group: zarr.Group, name: str, texts: Sequence[str]) -> None:
    shape, chunks = (len(texts),), (min(len(texts), 2**18),)
    config: Any = {"write_empty_chunks": True}
    array = group.create_array(name, shape=shape, chunks=chunks, dtype=str, config=config)
    array[:] = np.array(texts, dtype=np.dtypes.StringDType())
