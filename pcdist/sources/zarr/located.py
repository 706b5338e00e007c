"""Zarr stores behind a `Location`: a store for zarr-python, and the byte ranges of chunks."""

import asyncio
import contextvars
import functools
import io
import os
from collections.abc import AsyncIterator, Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any

import zarr
from zarr.abc.store import OffsetByteRequest, RangeByteRequest, Store
from zarr.buffer import default_buffer_prototype
from zarr.storage import FsspecStore

from pcdist.storage import ahead
from pcdist.storage.ahead import Extent
from pcdist.storage.clients import CLOUDS
from pcdist.storage.faults import Changed
from pcdist.storage.location import Location
from pcdist.storage.pickling import CachesLocally
from pcdist.storage.store import Entry
from pcdist.storage.visit import T, thread_pool


async def _aside(call: Callable[..., T], *args: Any) -> T:
    """Make a blocking call without holding up zarr-python's event loop."""
    waiting = thread_pool(32, "pcdist-zarr", os.getpid()).submit(
        contextvars.copy_context().run, call, *args
    )
    return await asyncio.wrap_future(waiting)


class LocatedStore(CachesLocally, Store):
    """With `listed`, the store has exactly those files, and asks nothing else about them."""

    supports_writes = supports_deletes = supports_listing = True

    def __init__(
        self, location: Location, listed: Mapping[str, Entry] | None = None, read_only: bool = True
    ) -> None:
        super().__init__(read_only=read_only)
        self.location, self.listed = location, listed

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LocatedStore) and other.location == self.location

    @functools.cached_property
    def store(self) -> Any:
        return self.location.store

    def __str__(self) -> str:
        return self.location.label.rstrip("/")

    def with_read_only(self, read_only: bool = False) -> "LocatedStore":
        return LocatedStore(self.location, self.listed, read_only)

    def at(self, key: str) -> Location:
        return self.location / key.strip("/") if key.strip("/") else self.location

    def _known(self, key: str) -> list[Entry | None]:
        return self.at(key).known() if self.listed is None else [self.listed.get(key)]

    def whole(self, key: str) -> Extent | None:
        """Return the extent of a file that a listing has shown."""
        entry = next(iter(self._known(key)), None)
        if entry is None or entry.size is None or not self.store.ranged:
            return None
        return Extent(self.store, f"{self.location.address}/{key}", entry.version, 0, entry.size)

    def fetch(self, key: str, start: int = 0, stop: int | None = None) -> memoryview | None:
        """Return a file or a slice of it, or None if the store says that there is no such file."""
        if self._known(key) == [None]:
            return None
        if (whole := self.whole(key)) is not None:
            first, last, _ = slice(start, stop).indices(whole.stop)
            try:
                return ahead.read(whole._replace(start=first, stop=max(first, last)))
            except Changed:
                # A whole chunk is sound in any version, and a pass compares the stamps at its end.
                # Parts of two versions of a shard would not fit together.
                if start or stop is not None:
                    raise
                with suppress(FileNotFoundError):
                    return self.store.get(whole.address)
                raise
        file = self.at(key)
        with suppress(FileNotFoundError):
            if start < 0 and file.store.ranged and (size := file.size()):
                start, stop = max(size + start, 0), size
            if stop is None:
                return file.store.get(file.address)[start:]
            return file.store.get(file.address, start, stop)
        return None

    async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Any:
        span: tuple[int, ...] = ()
        if isinstance(byte_range, RangeByteRequest):
            span = byte_range.start, byte_range.end
        elif isinstance(byte_range, OffsetByteRequest):
            span = (byte_range.offset,)
        elif byte_range is not None:
            span = (-byte_range.suffix,)
        content: Any = await _aside(self.fetch, key, *span)
        prototype = prototype or default_buffer_prototype()
        return None if content is None else prototype.buffer.from_bytes(content)

    async def get_partial_values(self, prototype: Any, key_ranges: Iterable[Any]) -> list[Any]:
        return await asyncio.gather(*(self.get(key, prototype, span) for key, span in key_ranges))

    async def exists(self, key: str) -> bool:
        return await _aside(self.at(key).is_file)

    async def set(self, key: str, value: Any) -> None:
        self._check_writable()
        file = self.at(key)
        await _aside(file.store.put, file.address, io.BytesIO(value.to_bytes()))

    async def delete(self, key: str) -> None:
        self._check_writable()
        await _aside(self.location.store.delete, [self.at(key).address])

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for name in await _aside(self.at(prefix).entries):
            yield f"{prefix.strip('/')}/{name}".lstrip("/")

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in await _aside(self.at(prefix).children):
            yield name

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")


def folder_of(array: zarr.Array) -> Location | None:
    """Return the URL of an array, if pcdist can fetch its chunks itself."""
    store = array.store
    if isinstance(store, LocatedStore):
        return store.at(array.path)
    if not isinstance(store, FsspecStore):
        return None
    url = store.fs.unstrip_protocol(f"{store.path}/{array.path}".rstrip("/"))
    options = {key: v for key, v in store.fs.storage_options.items() if key != "asynchronous"}
    return (
        Location.of(url, options) if url.partition(":")[0] in (*CLOUDS, "http", "https") else None
    )


def listed_store(folder: Location) -> LocatedStore:
    """Return a store of an array's files as they are now, if a listing can vouch for them."""
    entries = folder.entries()
    vouched = (
        folder.store.ranged
        and entries
        and all(each.version and each.size is not None for each in entries.values())
    )
    return LocatedStore(folder, entries if vouched else None)
