"""Reads local Zarr chunks whose codecs are one compressor at most, with no copy in between."""

from itertools import product
from pathlib import Path
from typing import Any, Self

import numcodecs
import numpy as np
import zarr

# Not Blosc: numcodecs reads past the end of a chunk that was cut short, and TensorStore checks.
_COMPRESSORS = ("zstd", "gzip")


class DirectChunks:
    """Decodes in the calling thread, so a chunk is still in its cache when it is summed."""

    def __init__(self, array: zarr.Array, folder: str, compressor: str | None) -> None:
        self._array, self._folder = array, Path(folder)
        self._codec = compressor and numcodecs.get_codec({"id": compressor})
        self._chunks, self._dtype = array.chunks, array.dtype

    @classmethod
    def of(cls, array: zarr.Array, folder: str) -> Self | None:
        """None for any array that needs more: shards, filters, checksums, another byte order."""
        metadata: dict[str, Any] = array.metadata.to_dict()
        if metadata["zarr_format"] == 2:
            plain = not metadata["filters"] and metadata["order"] == "C"
            names = [metadata["compressor"]["id"]] if metadata["compressor"] else []
        else:
            first, *others = metadata["codecs"]
            endian = first.get("configuration", {}).get("endian", "little")
            plain = first["name"] == "bytes" and endian == "little"
            plain &= not metadata.get("storage_transformers")
            names = [codec["name"] for codec in others]
        plain &= array.dtype.isnative and np.little_endian
        if not plain or len(names) > 1 or not set(names) <= set(_COMPRESSORS):
            return None
        return cls(array, folder, names[0] if names else None)

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        axes = [
            [
                (i, max(wanted.start, i * size), min(wanted.stop, (i + 1) * size), size)
                for i in range(wanted.start // size, -(-wanted.stop // size))
            ]
            for wanted, size in zip(key, self._chunks, strict=True)
        ]
        out = np.empty([wanted.stop - wanted.start for wanted in key], self._dtype)
        for parts in product(*axes):
            within = tuple(
                slice(start - i * size, stop - i * size) for i, start, stop, size in parts
            )
            values = self._chunk(tuple(part[0] for part in parts))[within]
            if values.shape == out.shape:
                return values
            starts = (part[1] - wanted.start for part, wanted in zip(parts, key, strict=True))
            out[tuple(slice(at, at + n) for at, n in zip(starts, values.shape, strict=True))] = (
                values
            )
        return out

    def _chunk(self, at: tuple[int, ...]) -> np.ndarray:
        try:
            stored = (self._folder / self._array.metadata.encode_chunk_key(at)).read_bytes()
        except FileNotFoundError:
            fill = self._array.fill_value
            return np.full(self._chunks, 0 if fill is None else fill, self._dtype)
        decoded = self._codec.decode(stored) if self._codec else stored
        return np.frombuffer(decoded, self._dtype).reshape(self._chunks)
