"""Reads the chunks of a Zarr array with the usual codecs, with no copy in between."""

import math
import os
from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import Any, Self

import numcodecs
import numpy as np
import zarr

from pcdist.sources.base.source import edges, overlaps
from pcdist.sources.zarr.blosc import WholeBlosc

NO_CHUNK = 2**64 - 1  # The offset that a shard's index gives a chunk that it lacks.
_CODECS = {"zstd", "gzip", "zlib", "lz4", "blosc", "crc32c"}  # Decoding needs no settings.


def _is_big_endian(codec: dict[str, Any]) -> bool:
    return codec.get("configuration", {}).get("endian") == "big"


class ShardIndex:
    """Where the shards of an array have their table of chunks, and how to read it."""

    def __init__(self, array: Any) -> None:
        settings = array.metadata.codecs[0].to_dict()["configuration"]
        first, *checks = settings["index_codecs"]
        self.shape = tuple(a // b for a, b in zip(array.shards, array.chunks, strict=True))
        self.size = 16 * math.prod(self.shape) + 4 * len(checks)
        self.at_start = settings.get("index_location") == "start"
        self._type = ">u8" if _is_big_endian(first) else "<u8"
        self._checks = [numcodecs.get_codec({"id": check["name"]}) for check in checks]

    def parse(self, content: Any) -> np.ndarray:
        """Return the offset and the length of each chunk, along a last axis."""
        if len(content) != self.size:
            raise ValueError("it is cut short")
        for check in self._checks:
            content = check.decode(content)
        return np.frombuffer(content, self._type).reshape(*self.shape, 2)


# Gives the stored bytes of the chunk at a position, or raises `FileNotFoundError`. The dictionary
# lasts for one read, and is the function's own to fill.
Stored = Callable[[tuple[int, ...], dict[object, np.ndarray]], Any]


class LocalChunks:
    """Finds the chunks of an array in a local folder."""

    def __init__(self, array: zarr.Array, folder: str | Path) -> None:
        self._name, self._folder = array.metadata.encode_chunk_key, Path(folder)
        self._index = ShardIndex(array) if array.shards else None

    def __call__(self, at: tuple[int, ...], indexes: dict[object, np.ndarray]) -> bytes:
        if self._index is None:
            return (self._folder / self._name(at)).read_bytes()
        shard, inner = zip(*map(divmod, at, self._index.shape), strict=True)
        with (self._folder / self._name(shard)).open("rb") as file:
            status = os.fstat(file.fileno())
            version = shard, status.st_ino, status.st_mtime_ns  # A writer may replace it.
            if version not in indexes:
                file.seek(0 if self._index.at_start else max(status.st_size - self._index.size, 0))
                indexes[version] = self._index.parse(file.read(self._index.size))
            start, length = indexes[version][inner].tolist()
            if start == NO_CHUNK:
                raise FileNotFoundError
            if start + length > status.st_size:
                raise ValueError("it is cut short")
            file.seek(start)
            return file.read(length)


class DirectChunks:
    """Decodes in the calling thread, so a chunk is still in its cache when it is summed."""

    def __init__(self, array: zarr.Array, stored: Stored, codecs: list[str], order: Any) -> None:
        self._array, self._stored, self._order = array, stored, order
        self._chunks, self._dtype = array.chunks, array.dtype
        self._edges = list(map(edges, array.shape, array.chunks))
        self._codecs = [
            WholeBlosc() if name == "blosc" else numcodecs.get_codec({"id": name})
            for name in reversed(codecs)
        ]

    @classmethod
    def of(cls, array: zarr.Array, stored: Stored) -> Self | None:
        """Return None for any array that needs more: filters, rare codecs, another byte order."""
        metadata: dict[str, Any] = array.metadata.to_dict()
        if metadata["zarr_format"] == 2:
            plain = not metadata["filters"]
            names = [metadata["compressor"]["id"]] if metadata["compressor"] else []
        else:
            first, *others = metadata["codecs"]
            if first["name"] == "sharding_indexed" and not others:
                first, *others = first["configuration"]["codecs"]
            plain = first["name"] == "bytes" and not _is_big_endian(first)
            plain &= not metadata.get("storage_transformers")
            names = [codec["name"] for codec in others]
        if plain and array.dtype.isnative and np.little_endian and set(names) <= _CODECS:
            return cls(array, stored, names, metadata.get("order", "C"))
        return None

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        out = np.empty([wanted.stop - wanted.start for wanted in key], self._dtype, self._order)
        indexes: dict[object, np.ndarray] = {}
        for parts in product(*map(overlaps, self._edges, key)):
            at, within, into = zip(*parts, strict=True)
            values = self._chunk(at, indexes)[within]
            if values.shape == out.shape:
                return values
            out[into] = values
        return out

    def _chunk(self, at: tuple[int, ...], indexes: dict[object, np.ndarray]) -> np.ndarray:
        try:
            content = self._stored(at, indexes)
        except FileNotFoundError:
            return np.full(self._chunks, self._array.fill_value or 0, self._dtype)
        for codec in self._codecs:
            content = codec.decode(content)
        return np.frombuffer(content, self._dtype).reshape(self._chunks, order=self._order)
