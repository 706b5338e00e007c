"""Finds the chunks of a Zarr array that are not stored. They read as the fill value, unseen."""

import re
from typing import Any

import numpy as np
import zarr
from zarr.abc.store import RangeByteRequest, SuffixByteRequest
from zarr.buffer import default_buffer_prototype
from zarr.core.common import concurrent_map
from zarr.core.sync import sync

from pcdist.errors import listing
from pcdist.sources.base.table import Table
from pcdist.sources.zarr.array import RESTORE, array_label, stored_files
from pcdist.sources.zarr.direct import NO_CHUNK, ShardIndex
from pcdist.sources.zarr.fetched import FetchedChunks
from pcdist.sources.zarr.located import folder_of
from pcdist.storage.faults import reading
from pcdist.support.arrays import Mask


def absent_chunks(array: zarr.Array) -> Mask | None:
    """Mark the absent chunks, those within shards too. Return None if they cannot be listed."""
    grid = [
        -(-length // max(size, 1)) for length, size in zip(array.shape, array.chunks, strict=True)
    ]
    absent = np.ones(grid, dtype=bool)
    keys = stored_files(array)
    if not keys:  # Not even the metadata: a web server that does not list its folders.
        return None
    place = re.compile(r"(?:c[./])?" + r"[./]".join([r"(\d+)"] * array.ndim))
    stored = {key: tuple(map(int, m.groups())) for key in keys if (m := place.fullmatch(key))}
    stored = {key: at for key, at in stored.items() if key == array.metadata.encode_chunk_key(at)}
    if array.shards is None:
        places = np.array(list(stored.values()), np.int64).reshape(-1, array.ndim)
        absent[tuple(places[(places < grid).all(axis=1)].T)] = False
        return absent
    layout = ShardIndex(array)
    for at, index in zip(stored.values(), _shard_indexes(array, list(stored), layout), strict=True):
        part = absent[
            tuple(slice(i * size, (i + 1) * size) for i, size in zip(at, layout.shape, strict=True))
        ]
        part[...] = index[tuple(map(slice, part.shape))]
    return absent


def _shard_indexes(array: zarr.Array, keys: list[str], layout: ShardIndex) -> list[Mask]:
    """Mark the absent chunks of each shard."""
    if (url := folder_of(array)) and (chunks := FetchedChunks(array, url, RESTORE)).locates_chunks:
        # A shard that lies outside the array's shape is left from a larger one, and has no say.
        lacking = np.full((*layout.shape, 2), NO_CHUNK, np.uint64)
        return [chunks.indexes.get(key, lacking)[..., 0] == NO_CHUNK for key in keys]
    wanted = RangeByteRequest(0, layout.size) if layout.at_start else SuffixByteRequest(layout.size)

    async def index(key: str) -> Mask:
        content = await (array.store_path / key).get(default_buffer_prototype(), wanted)
        with reading(f"the shard {key} of {array_label(array)}", RESTORE):
            return layout.parse(content.to_bytes() if content else b"")[..., 0] == NO_CHUNK

    return sync(concurrent_map([(key,) for key in keys], index, 32))


def runs(marked: Mask, size: int, length: int) -> list[tuple[int, int]]:
    """Return the (start, stop) ranges that the marked chunks of one axis cover."""
    changes = np.flatnonzero(np.diff(marked, prepend=False, append=False)) * size
    return [(start, min(stop, length)) for start, stop in changes.reshape(-1, 2).tolist()]


def note_absent(table: Table, array: zarr.Array, sample_axis: int, to_rows: Any = None) -> None:
    """Warn of the absent chunks of an array. `to_rows` maps a range of its axis to one of rows."""
    label = array_label(array)
    with reading(label):
        absent = absent_chunks(array)
    if absent is None:
        table.warnings.append(
            f"The files of {label} cannot be listed, so an absent chunk would go unnoticed."
        )
        return
    if not absent.any():
        return
    marked = absent.any(axis=tuple(axis for axis in range(array.ndim) if axis != sample_axis))
    rows = runs(np.asarray(marked), array.chunks[sample_axis], array.shape[sample_axis])
    rows = sorted({to_rows(*span) for span in rows}) if to_rows else rows
    table.absent_rows += rows
    count, fill = int(absent.sum()), array.fill_value or 0
    table.warnings.append(
        f"{count:,} of the {absent.size:,} chunks of {label} {'is' if count == 1 else 'are'} "
        f"absent and read as {fill}, in rows "
        f"{listing([f'{start:,} to {stop - 1:,}' for start, stop in rows], 5)}. Zarr does not "
        f"store a chunk of only {fill}; if these held more, they are lost or not yet written."
    )
