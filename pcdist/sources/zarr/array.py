"""One Zarr array as a source: formats 2 and 3, sharded or not, local or remote."""

import functools
import hashlib
import json
import math
import os
import time
from collections.abc import Callable, Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.buffer import default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore, ZipStore

from pcdist.errors import PcdistError
from pcdist.sources.base import Source, as_slice, by_chunk, edges
from pcdist.sources.limits import require_chunks
from pcdist.sources.location import remote_stamp, without_secrets
from pcdist.sources.zarr.direct import DirectChunks
from pcdist.support.arrays import Index

_WHOLE_SHARD = 32 * 2**20  # Larger shards are read by their inner chunks.
_AT_ONCE = 4 * 2**20  # Bytes of small chunks that one request decodes.
_RETRY_WAITS = (0.5, 2.0)  # Seconds before each further try at a remote store.


class ZarrSource(Source):
    """An array of one or two dimensions. `transposed` means that samples run along its last axis.

    Each is read by the fastest reader that knows its codecs (docs/benchmarks.md): if it is local,
    `DirectChunks` or else TensorStore; failing those, zarr-python.
    """

    def __init__(self, array: zarr.Array, transposed: bool = False) -> None:
        self.array, self.transposed = array, transposed
        store = array.store
        self.label = array_label(array)
        require_safe(array)
        if array.ndim not in (1, 2) or array.dtype.kind not in "biuf":
            raise PcdistError(
                f"{self.label} has shape {array.shape} and type {array.dtype}. "
                "pcdist needs real numbers in one or two dimensions."
            )
        self.cell_bytes = array.dtype.itemsize
        unit = array.shards or array.chunks
        if np.prod(unit) * self.cell_bytes > _WHOLE_SHARD:
            unit = array.chunks
        self.unit = self._oriented(unit)
        self.row_edges, self.column_edges = map(edges, self._oriented(array.shape), self.unit)
        self._unit_bytes = int(np.prod(unit) * self.cell_bytes)
        # A chunk stands in memory as stored, as decoded, and as the part that was asked for.
        self.decode_bytes = 3 * max(self._unit_bytes, _AT_ONCE)
        self.array, self.paths, self.portable = for_workers(array)
        self._folder = self.paths[0] if isinstance(store, LocalStore) else None

    def _oriented(self, sizes: tuple[int, ...]) -> tuple[int, int]:
        if len(sizes) == 1:
            return sizes[0], 1
        return (sizes[1], sizes[0]) if self.transposed else (sizes[0], sizes[1])

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_reader"}

    @functools.cached_property
    def _reader(self) -> Any:
        if self._folder is None:
            return self.array
        if direct := DirectChunks.of(self.array, self._folder):
            return direct
        try:
            import tensorstore
        except ImportError as error:
            # Its loader reports Ctrl-C as this error, and a second import would abort the process.
            if isinstance(error.__cause__ or error.__context__, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            raise

        driver = "zarr3" if self.array.metadata.zarr_format == 3 else "zarr"
        spec = {"driver": driver, "kvstore": {"driver": "file", "path": f"{self._folder}/"}}
        try:
            return tensorstore.open(spec, read=True, write=False).result()
        except ValueError:
            return self.array

    def read(self, rows: slice, columns: Index) -> Any:
        chosen = as_slice(columns) if len(columns) else slice(0, 0)
        if isinstance(chosen, slice):
            return self._rectangle(rows, chosen)
        shape = rows.stop - rows.start, len(columns)
        out = np.empty(shape, self.array.dtype, order="F" if self.transposed else "C")
        across = max(1, _AT_ONCE // self._unit_bytes)
        groups = edges(self.shape[1], across * self.unit[1])
        for _, which in by_chunk(columns, groups):
            span = slice(int(columns[which][0]), int(columns[which][-1]) + 1)
            for part in self._stripes(rows, span):
                into = slice(part.start - rows.start, part.stop - rows.start)
                out[into, which] = self._rectangle(part, span)[:, columns[which] - span.start]
        return out

    def _stripes(self, rows: slice, columns: slice) -> Iterator[slice]:
        """Whole chunks of `rows`, as many at a time as make a small request."""
        row_bytes = max(columns.stop - columns.start, self.unit[1]) * self.cell_bytes
        height = self.unit[0] * max(1, int(_AT_ONCE // (row_bytes * self.unit[0])))
        for start in range(rows.start - rows.start % height, rows.stop, height):
            yield slice(max(start, rows.start), min(start + height, rows.stop))

    def _rectangle(self, rows: slice, columns: slice) -> np.ndarray:
        try:
            return patiently(self.array, lambda: self._fetch(rows, columns))
        except (MemoryError, ImportError):
            raise
        except Exception as error:  # Each codec and each store has errors of its own.
            raise self._unreadable(rows, columns, error) from error

    def _fetch(self, rows: slice, columns: slice) -> np.ndarray:
        one_axis = self.array.ndim == 1
        key = (rows,) if one_axis else (columns, rows) if self.transposed else (rows, columns)
        block = np.asarray(self._reader[key])
        return block[:, None] if one_axis else block.T if self.transposed else block

    def _unreadable(self, rows: slice, columns: slice, error: Exception) -> PcdistError:
        """Find the chunk at fault by reading each in turn."""
        height, width = self._oriented(self.array.shards or self.array.chunks)
        place = f"rows {rows.start:,} to {rows.stop - 1:,}"
        for i, j in product(
            range(rows.start // height, -(-rows.stop // height)),
            range(columns.start // width, -(-columns.stop // width)),
        ):
            down = slice(max(i * height, rows.start), min((i + 1) * height, rows.stop))
            over = slice(max(j * width, columns.start), min((j + 1) * width, columns.stop))
            try:
                self._fetch(down, over)
            except Exception:
                at = (i,) if self.array.ndim == 1 else (j, i) if self.transposed else (i, j)
                key = self.array.metadata.encode_chunk_key(at)
                last = min((i + 1) * height, self.shape[0]) - 1
                place = f"chunk {key} (rows {i * height:,} to {last:,})"
                break
        cause = str(error).split(" [")[0]  # TensorStore appends its own source locations.
        return PcdistError(
            f"Cannot read {place} of {self.label}: {cause}. Restore it or write it again."
        )

    def fingerprint(self) -> str:
        return array_fingerprint(self.array)


def array_label(array: zarr.Array) -> str:
    """How messages name an array."""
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


def for_workers(array: zarr.Array) -> tuple[zarr.Array, tuple[str, ...], bool]:
    """The array at an absolute path, the paths that a worker must see, and whether it can."""
    store = array.store
    if isinstance(store, LocalStore):
        root = store.root.resolve()  # Workers may start in another folder.
        where = zarr.storage.StorePath(LocalStore(root, read_only=True), array.path)
        return zarr.Array(zarr.AsyncArray(array.metadata, where)), (str(root / array.path),), True
    if isinstance(store, ZipStore) and store.read_only and store.path.is_absolute():
        return array, (str(store.path),), True
    return array, (), isinstance(store, FsspecStore)


def patiently(array: zarr.Array, fetch: Callable[[], Any]) -> Any:
    """Call `fetch`, and where the array is remote try again after a failure."""
    for wait in _RETRY_WAITS if isinstance(array.store, FsspecStore) else ():
        try:
            return fetch()
        except MemoryError:
            raise
        except Exception:
            time.sleep(wait)
    return fetch()


def array_fingerprint(array: zarr.Array) -> str:
    digest = hashlib.sha256(json.dumps(array.shape).encode())
    digest.update(json.dumps(sorted(stored_files(array).items())).encode())
    return digest.hexdigest()


def stored_files(array: zarr.Array) -> dict[str, str]:
    """The keys stored under an array, each with a stamp that changes when it is rewritten."""
    store = array.store
    if isinstance(store, LocalStore):
        return dict(_local_files(store.root / array.path, ""))
    if isinstance(store, FsspecStore):
        folder = f"{store.path}/{array.path}".rstrip("/")
        store.fs.invalidate_cache()
        return {
            name.removeprefix(f"{folder}/"): remote_stamp(info)
            for name, info in sync(store.fs._find(folder, detail=True)).items()
        }
    prefix = f"{array.path}/".lstrip("/")

    async def stamps() -> dict[str, str]:
        found = {}
        for key in [key async for key in store.list_prefix(prefix)]:
            if isinstance(store, ZipStore):
                stamp = str(store._zf.getinfo(key).CRC)
            else:
                content = await store.get(key, default_buffer_prototype())
                stamp = hashlib.sha256(content.to_bytes() if content else b"").hexdigest()
            found[key.removeprefix(prefix)] = stamp
        return found

    return sync(stamps())


def _local_files(folder: Path | str, prefix: str) -> Iterator[tuple[str, str]]:
    try:
        entries = list(os.scandir(folder))
    except FileNotFoundError:
        return
    for entry in entries:
        if entry.is_dir():
            yield from _local_files(entry.path, f"{prefix}{entry.name}/")
            continue
        try:
            status = entry.stat()
        except FileNotFoundError:  # A writer's temporary file, renamed since the listing.
            continue
        yield prefix + entry.name, f"{status.st_size} {status.st_mtime_ns}"
