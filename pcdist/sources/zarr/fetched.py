"""Finds the chunks of a remote Zarr array: which bytes of which files a box of it needs."""

import math
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import zarr

from pcdist.sources.zarr.direct import NO_CHUNK, ShardIndex
from pcdist.sources.zarr.located import listed_store
from pcdist.storage.ahead import Extent, at_hand, reading_ahead
from pcdist.storage.faults import reading
from pcdist.storage.location import Location

Position = tuple[int, ...]  # Of a chunk or a shard in its grid.


class FetchedChunks:
    """It lists the array and reads each shard's index once. Workers get both along with it."""

    def __init__(self, array: zarr.Array, folder: Location, fix: str) -> None:
        self.store, self._metadata, self._chunks = (
            listed_store(folder),
            array.metadata,
            array.chunks,
        )
        self._chunk_bytes = math.prod(array.chunks) * array.dtype.itemsize
        self._layout = ShardIndex(array) if array.shards else None
        self.indexes: dict[str, np.ndarray] = {}
        if self._layout is not None and self.store.listed is not None:
            grid = [-(-size // k) for size, k in zip(array.shape, array.shards or (), strict=True)]
            self._read_indexes(self._layout, grid, fix)

    @property
    def locates_chunks(self) -> bool:
        """False for shards that could not be listed. zarr-python then reads them."""
        return self._layout is None or self.store.listed is not None

    def _read_indexes(self, layout: ShardIndex, grid: list[int], fix: str) -> None:
        keys = map(self._metadata.encode_chunk_key, product(*map(range, grid)))
        shards = {key: whole for key in keys if (whole := self.store.whole(key))}
        span = slice(layout.size) if layout.at_start else slice(-layout.size, None)
        ranges = ((whole, *span.indices(whole.stop)) for whole in shards.values())
        wanted = [w._replace(start=start, stop=stop, again=True) for w, start, stop, _ in ranges]
        with reading_ahead(wanted):
            for key, extent in zip(shards, wanted, strict=True):
                with reading(f"the shard {key} of {self.store}", fix):
                    content = self.store.fetch(key, extent.start, extent.stop)
                    self.indexes[key] = layout.parse(bytes(content or b""))

    def _place(self, at: Position) -> tuple[str, int, int | None] | None:
        """Return the file and the range of a chunk, or None if its shard lacks it."""
        if self._layout is None:
            return self._metadata.encode_chunk_key(at), 0, None
        shard, inner = zip(*map(divmod, at, self._layout.shape), strict=True)
        key = self._metadata.encode_chunk_key(shard)
        start, length = self.indexes[key][inner].tolist() if key in self.indexes else (NO_CHUNK, 0)
        return None if start == NO_CHUNK else (key, start, start + length)

    def _unlisted(self, key: str) -> Extent:
        file = self.store.at(key)
        return Extent(file.store, file.address, None, 0, self._chunk_bytes, whole=True)

    def extents(self, key: tuple[slice, ...], whole_shards: bool = False) -> Iterator[Extent]:
        """Yield what a box needs, in the order in which it is read."""
        grid = (
            range(s.start // k, -(-s.stop // k)) for s, k in zip(key, self._chunks, strict=True)
        )
        seen = set()
        for name, start, stop in filter(None, map(self._place, product(*grid))):
            if self.store.listed is None:
                yield self._unlisted(name)
            elif (whole := self.store.whole(name)) is None:
                continue
            elif stop is not None and not whole_shards:
                yield whole._replace(start=start, stop=min(stop, whole.stop))
            elif name not in seen:
                seen.add(name)
                yield whole

    def __call__(self, at: Position, _: Any) -> memoryview:
        """Return the stored bytes of a chunk, or raise `FileNotFoundError` if it is absent."""
        place, content = self._place(at), None
        if place is not None and self.store.listed is None:
            content = at_hand(self._unlisted(place[0]))
        if content is None and (place is None or (content := self.store.fetch(*place)) is None):
            raise FileNotFoundError
        if place and place[2] is not None and len(content) < place[2] - place[1]:
            raise ValueError("it is cut short")
        return content
