"""One Zarr array as a source: formats 2 and 3, sharded or not, local or remote."""

import functools
import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import nullcontext
from itertools import product
from typing import Any

import numpy as np
import zarr
from zarr.buffer import default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore, ZipStore

from pcdist.errors import PcdistError
from pcdist.sources.base.limits import require_chunks
from pcdist.sources.base.source import Source, as_slice, covering_spans, edges
from pcdist.sources.zarr.blosc import checking_blosc
from pcdist.sources.zarr.direct import DirectChunks, LocalChunks
from pcdist.sources.zarr.fetched import FetchedChunks
from pcdist.sources.zarr.located import folder_of
from pcdist.storage.ahead import Extent, reading_ahead
from pcdist.storage.faults import StoreError, reading, without_secrets
from pcdist.storage.fsspec_store import entry_of
from pcdist.storage.location import Location
from pcdist.storage.pickling import CachesLocally
from pcdist.support.arrays import Index
from pcdist.support.files import digest

RESTORE = "Restore it or write it again."
_WHOLE_SHARD = 32 * 2**20  # Larger shards are read by their inner chunks.
_AT_ONCE = 4 * 2**20  # Bytes of small chunks that one request decodes.


class ChunkedSource(CachesLocally, Source):
    """A Zarr array of numbers, read by `DirectChunks` where that can, and else by zarr-python."""

    def __init__(self, array: zarr.Array, sample_axis: int) -> None:
        require_safe(array)
        self.array, self.sample_axis, self.label = array, sample_axis, array_label(array)
        if array.dtype.kind not in "biuf":
            raise PcdistError(f"{self.label} has type {array.dtype}. pcdist needs real numbers.")
        self.cell_bytes = array.dtype.itemsize
        self.folder: str | None = None
        self.fetched: FetchedChunks | None = None
        store = array.store
        if isinstance(store, LocalStore):
            root = store.root.resolve()  # Workers may start in another folder.
            where = zarr.storage.StorePath(LocalStore(root, read_only=True), array.path)
            self.array = zarr.Array(zarr.AsyncArray(array.metadata, where))
            self.folder = str(root / array.path)
            self.paths = (self.folder,)
        elif isinstance(store, ZipStore) and store.read_only and store.path.is_absolute():
            self.paths = (str(store.path),)
        elif (url := folder_of(array)) is not None:
            self.fetched = FetchedChunks(array, url, RESTORE)
            self.remote = True
        else:
            self.portable = isinstance(store, FsspecStore)

    @functools.cached_property
    def _reader(self) -> Any:
        array, direct = self.array, None
        if self.folder is not None:
            direct = DirectChunks.of(array, LocalChunks(array, self.folder))
        elif self.fetched is not None:
            direct = DirectChunks.of(array, self.fetched) if self.fetched.locates_chunks else None
            where = zarr.storage.StorePath(self.fetched.store)
            array = zarr.Array(zarr.AsyncArray(array.metadata, where))
        return direct or checking_blosc(array)

    def extents_of(self, key: tuple[slice, ...]) -> Iterable[Extent]:
        """Give the ranges that `values` will fetch."""
        if self.fetched is None or not self.fetched.locates_chunks:
            return ()
        # zarr-python fetches a shard whole if it wants all of it.
        small = math.prod(self.array.shards or ()) * self.array.dtype.itemsize <= _WHOLE_SHARD
        return self.fetched.extents(key, small and not isinstance(self._reader, DirectChunks))

    def values(self, key: tuple[slice, ...]) -> np.ndarray:
        """Read a box of the array, given by a slice with a start and a stop for each axis."""
        try:
            with reading(self.label, RESTORE):
                return np.asarray(self._reader[key])
        except PcdistError as error:
            if not isinstance(error, StoreError):
                self._blame_chunk(key)
            raise

    def _blame_chunk(self, key: tuple[slice, ...]) -> None:
        """Read each file of the box in turn, so that the error names the one at fault."""
        unit, axis = self.array.shards or self.array.chunks, self.sample_axis
        grid = (range(s.start // k, -(-s.stop // k)) for s, k in zip(key, unit, strict=True))
        for at in product(*grid):
            part = tuple(
                slice(max(i * k, s.start), min((i + 1) * k, s.stop))
                for i, k, s in zip(at, unit, key, strict=True)
            )
            first = at[axis] * unit[axis]
            last = min(first + unit[axis], self.shape[0]) - 1
            chunk = self.array.metadata.encode_chunk_key(at)
            with reading(f"chunk {chunk} (rows {first:,} to {last:,}) of {self.label}", RESTORE):
                self._reader[part]

    def fingerprint(self) -> str:
        return digest(self.array.shape, sorted(stored_files(self.array).items()))

    def trusts_fingerprint(self) -> bool:
        stamps = stored_files(self.array).values()
        return bool(stamps) and all(stamps)


class ZarrSource(ChunkedSource):
    """An array of one or two dimensions. `transposed`: samples run along its last axis."""

    def __init__(self, array: zarr.Array, transposed: bool = False) -> None:
        super().__init__(array, int(transposed))
        self.transposed = transposed
        if array.ndim not in (1, 2):
            raise PcdistError(
                f"{self.label} has shape {array.shape}. pcdist needs one or two dimensions."
            )
        unit = array.shards or array.chunks
        if np.prod(unit) * self.cell_bytes > _WHOLE_SHARD:
            unit = array.chunks
        self.unit = self._oriented(unit)
        self.row_edges, self.column_edges = map(edges, self._oriented(array.shape), self.unit)
        self._unit_bytes = int(np.prod(unit) * self.cell_bytes)
        # A chunk stands in memory as stored, as decoded, and as the part that was asked for.
        self.decode_bytes = 3 * max(self._unit_bytes, _AT_ONCE)

    def _oriented(self, sizes: tuple[int, ...]) -> tuple[int, int]:
        return (sizes[1], sizes[0]) if self.transposed else (sizes[0], (*sizes, 1)[1])

    def read(self, rows: slice, columns: Index) -> Any:
        chosen = as_slice(columns) if len(columns) else slice(0, 0)
        with reading_ahead(self.extents(rows, columns)) if self.fetched else nullcontext():
            if isinstance(chosen, slice):
                return self._rectangle(rows, chosen)
            shape = rows.stop - rows.start, len(columns)
            out = np.empty(shape, self.array.dtype, order="F" if self.transposed else "C")
            for part, span, which in self._rectangles(rows, columns):
                into = slice(part.start - rows.start, part.stop - rows.start)
                out[into, which] = self._rectangle(part, span)[:, columns[which] - span.start]
        return out

    def extents(self, rows: slice, columns: Index) -> Iterator[Extent]:
        chosen = as_slice(columns) if len(columns) else slice(0, 0)
        boxes = [(rows, chosen)] if isinstance(chosen, slice) else self._rectangles(rows, columns)
        for part, span, *_ in boxes if self.fetched else ():
            yield from self.extents_of(self._key(part, span))

    def _rectangles(self, rows: slice, columns: Index) -> Iterator[tuple[slice, slice, slice]]:
        """Cover scattered columns with rectangles: their rows, their span, and which they hold."""
        # Locally, fewer calls are worth decoding a few small chunks that are not wanted.
        across = max(1, _AT_ONCE // self._unit_bytes) * self.unit[1]
        if self.fetched is not None:
            across = self._oriented(self.array.chunks)[1]
        for span, which in covering_spans(columns, edges(self.shape[1], across)):
            # Rows are cut at the edges of chunks, into runs that take little memory to decode.
            row_bytes = max(span.stop - span.start, self.unit[1]) * self.cell_bytes
            height = self.unit[0] * max(1, int(_AT_ONCE // (row_bytes * self.unit[0])))
            for start in range(rows.start - rows.start % height, rows.stop, height):
                yield slice(max(start, rows.start), min(start + height, rows.stop)), span, which

    def _key(self, rows: slice, columns: slice) -> tuple[slice, ...]:
        return (columns, rows) if self.transposed else (rows, columns)[: self.array.ndim]

    def _rectangle(self, rows: slice, columns: slice) -> np.ndarray:
        values = self.values(self._key(rows, columns))
        return values[:, None] if values.ndim == 1 else values.T if self.transposed else values


def array_label(array: zarr.Array) -> str:
    """Name an array for messages."""
    where = str(array.store_path).removeprefix("file://").removeprefix("zip://")
    if isinstance(array.store, FsspecStore):
        where = array.store.fs.unstrip_protocol(f"{array.store.path}/{array.path}".rstrip("/"))
    return without_secrets(where)


def pickled(label: str) -> PcdistError:
    return PcdistError(
        f"{label} is stored with the pickle codec, which can run any code: pcdist never loads it. "
        "Write the array again as numbers or strings."
    )


def require_safe(array: zarr.Array) -> None:
    """Refuse an array that would be unpickled, or whose chunks are past the limits."""
    label, metadata = array_label(array), array.metadata.to_dict()
    codecs = [metadata.get(key) for key in ("codecs", "filters", "compressor")]
    if "pickle" in repr(codecs).lower():
        raise pickled(label)
    chunks = [max(size, 1) for size in array.chunks]
    count = math.prod(-(-length // size) for length, size in zip(array.shape, chunks, strict=True))
    require_chunks(label, count, math.prod(chunks) * array.dtype.itemsize)


def stored_files(array: zarr.Array) -> Mapping[str, str | None]:
    """Return the keys under an array, each with any stamp that changes when it is rewritten."""
    store = array.store
    if isinstance(store, LocalStore):
        return Location.of(store.root / array.path, None).files()
    if (url := folder_of(array)) is not None:
        return url.files()
    if isinstance(store, FsspecStore):
        folder = f"{store.path}/{array.path}".rstrip("/")
        store.fs.invalidate_cache()
        listed = sync(store.fs._find(folder, detail=True)).items()
        return {name.removeprefix(f"{folder}/"): entry_of(info).stamp for name, info in listed}
    prefix = f"{array.path}/".lstrip("/")

    async def stamp(key: str) -> str:
        if isinstance(store, ZipStore):
            return str(store._zf.getinfo(key).CRC)
        content = await store.get(key, default_buffer_prototype())
        return digest(content and content.as_numpy_array())

    async def stamps() -> dict[str, str]:
        keys = [key async for key in store.list_prefix(prefix)]
        return {key.removeprefix(prefix): await stamp(key) for key in keys}

    return sync(stamps())
