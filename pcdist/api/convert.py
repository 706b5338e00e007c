"""Writes any supported data as a plain Zarr store with chunks that suit both read plans."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import zarr
from zarr.codecs import BloscCodec

from pcdist.errors import PcdistError, listing
from pcdist.execution.executor import Executor, check_running
from pcdist.execution.options import RunOptions
from pcdist.execution.start import start
from pcdist.sources.base.source import Source, Window, dense, edges, spans
from pcdist.sources.base.table import Request
from pcdist.sources.open.dataset import open_tables, with_own_alleles
from pcdist.sources.options import DataKeywords, ReadOptions, refuse_terms
from pcdist.sources.roles.assemble import assemble
from pcdist.sources.roles.join import sample_ids
from pcdist.sources.wrappers.shipped import Sent, shipping
from pcdist.sources.zarr.located import LocatedStore
from pcdist.sources.zarr.plain import SAMPLE_IDS, VARIANTS
from pcdist.sources.zarr.replacing import local_path, replacing
from pcdist.storage.location import Location
from pcdist.support.keywords import public

_CHUNK_BYTES = 8 * 2**20
_WHOLE_ROWS = 2048  # Up to this many columns, a chunk holds whole rows.
_EVERY_CHUNK: Any = {"write_empty_chunks": True}  # So an absent one is sure to mean a loss.


@dataclass(frozen=True)
class Converted:
    """What `convert` wrote."""

    path: Path | str  # A URL is a string.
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
    """Write `data` to a new Zarr store at the path or URL `output`. It appears whole or not at all.

    `y` and `options` are those of `select`. The store has the candidates as `X`, and where there
    are any, the responses as `y`, the covariates as `covariates` and the IDs as `sample_id`.
    Missing values stay missing, and genotypes keep their positions and alleles. `overwrite`
    allows an earlier Zarr store to be replaced.

    >>> import numpy as np, pcdist
    >>> X = np.random.default_rng(0).normal(size=(100, 3))
    >>> pcdist.convert(X, "data.zarr", X[:, 0] + X[:, 1]).shape
    (100, 3)
    """
    given, running = RunOptions.split(options)
    refuse_terms(given, "convert writes plain numbers and no labels")
    reading = ReadOptions.from_keywords(**given)
    if reading.missing != "drop" or reading.counts:
        raise PcdistError("convert keeps the rows as they are. Give --missing or --counts later.")
    target = Location.to_write(output, reading.storage_options)
    with replacing(target, overwrite) as folder, start(running) as executor:
        request = Request(reading, executor, wants_ids=True)
        table, separate, reading = open_tables(data, y, request)
        dataset = with_own_alleles(assemble(table, separate, reading, needs_response=False), table)
        if many := [name for name in dataset.covariates if len(dataset.codings.get(name, ())) > 2]:
            raise PcdistError(
                f"convert writes plain numbers, and {listing(many)} has too many labels for "
                "indicators. Leave it out with --ignore, or select from the data itself."
            )
        folder = executor.reachable(folder)
        group = zarr.create_group(
            folder.address if folder.paths else LocatedStore(folder, read_only=False)
        )
        chunks = _write(group, "X", dataset.x, executor).chunks
        _write_text(group, "feature_names", dataset.names)
        if ids := sample_ids(table, reading.sample_id).strings():
            _write_text(group, SAMPLE_IDS, ids)
        beside = dataset.responses + dataset.covariates
        if record := dataset.variants and dataset.variants.record(beside):
            _write_variants(group, record)
        count = len(dataset.responses)
        for name, first, names in (
            ("y", 0, dataset.responses),
            ("covariates", count, dataset.covariates),
        ):
            if names:
                part = Window(dataset.side, columns=first + np.arange(len(names)))
                array = _write(group, name, part, executor, vector=name == "y" and count == 1)
                array.attrs["feature_names"] = list(names)
    return Converted(
        target.label if target.remote else local_path(target).resolve(),
        dataset.x.shape,
        (chunks[0], chunks[1]),
        dataset.responses,
        dataset.covariates,
        dataset.warnings,
    )


def chunk_shape(shape: tuple[int, int], itemsize: int) -> tuple[int, int]:
    """Choose whole rows if they are short, and else tiles, of which a few columns are cheap."""
    (n, p), cells = shape, _CHUNK_BYTES // itemsize
    if p <= _WHOLE_ROWS:
        return _even(n, cells // p), p
    height = _even(n, 4096)
    return height, _even(p, cells // height)


def _even(length: int, most: int) -> int:
    """Return the size of the fewest equal pieces, so that the last chunk is not mostly padding."""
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
    with executor.progress.stage(f"Writing {name}", len(tiles)):
        if source.portable and not source.deferred:
            with shipping([source], executor) as sent:
                for _ in executor.map(_copy_sent, executor.share((sent, array, chunks)), tiles):
                    executor.progress.advance()
        else:
            for tile in tiles:
                executor.check_time()
                _copy(source, array, chunks, tile)
                executor.progress.advance()
    return array


def _tiles(
    source: Source, chunks: tuple[int, int], executor: Executor
) -> list[tuple[slice, slice]]:
    """Make rectangles of whole new chunks, as large as the source's own if memory allows."""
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


def _copy_sent(job: tuple[Sent, zarr.Array, tuple[int, int]], tile: tuple[slice, slice]) -> None:
    _copy(job[0].here[0], job[1], job[2], tile)


def _copy(
    source: Source, array: zarr.Array, chunks: tuple[int, int], tile: tuple[slice, slice]
) -> None:
    rows, columns = tile
    block = source.read(rows, np.arange(columns.start, columns.stop))
    array = array.with_config(_EVERY_CHUNK)
    for down, across in product(*(spans(edges(*s)) for s in zip(block.shape, chunks, strict=True))):
        check_running()
        chunk = dense(block[down, across])
        into = slice(rows.start + down.start, rows.start + down.stop)
        if array.ndim == 1:
            array[into] = chunk[:, 0]
        else:
            array[into, columns.start + across.start : columns.start + across.stop] = chunk


def _write_variants(root: zarr.Group, record: dict[str, Any]) -> None:
    group = root.create_group(VARIANTS, attributes={k: record[k] for k in ("ploidy", "beside")})
    group.create_array("position", data=np.array(record["position"], np.int64), config=_EVERY_CHUNK)
    for key in ("chromosome", "allele", "other"):
        _write_text(group, key, record[key])


def _write_text(group: zarr.Group, name: str, texts: Sequence[str]) -> None:
    shape, chunks = (len(texts),), (min(len(texts), 2**18),)
    array = group.create_array(name, shape=shape, chunks=chunks, dtype=str, config=_EVERY_CHUNK)
    array[:] = np.array(texts, dtype=np.dtypes.StringDType())
