"""Checks the length of Blosc chunks. numcodecs reads past the end of one that was cut short."""

from dataclasses import dataclass, replace
from typing import Any

import numcodecs
import zarr
from numcodecs.compat import ensure_contiguous_ndarray
from zarr.abc.codec import BytesBytesCodec
from zarr.codecs import ShardingCodec

_HEADER = 16  # Its last four bytes are the length of the whole chunk.


def _require_whole(chunk: Any) -> None:
    stored = ensure_contiguous_ndarray(chunk).view("u1")
    if len(stored) < max(_HEADER, int.from_bytes(stored[12:_HEADER].tobytes(), "little")):
        raise ValueError("it is cut short")


class WholeBlosc(numcodecs.Blosc):
    """For format 2, and for `DirectChunks`. It only decodes, which needs no settings."""

    def decode(self, buf: Any, out: Any = None) -> Any:
        _require_whole(buf)
        return super().decode(buf, out)


@dataclass(frozen=True)
class _LengthCheck(BytesBytesCodec):
    """For format 3: a step that passes Blosc's bytes on unchanged."""

    is_fixed_size = True

    def compute_encoded_size(self, input_byte_length: int, chunk_spec: Any) -> int:
        return input_byte_length

    async def _decode_single(self, chunk_data: Any, chunk_spec: Any) -> Any:
        _require_whole(chunk_data.as_numpy_array())
        return chunk_data


def _checked(codecs: Any) -> list[Any]:
    checked: list[Any] = []
    for codec in codecs:
        if isinstance(codec, ShardingCodec):
            checked.append(replace(codec, codecs=tuple(_checked(codec.codecs))))
        elif isinstance(codec, numcodecs.Blosc):
            checked.append(WholeBlosc())
        else:
            checked += (
                [codec, _LengthCheck()] if type(codec).__name__.startswith("Blosc") else [codec]
            )
    return checked


def checking_blosc(array: zarr.Array) -> zarr.Array:
    """Return an array that checks the length of its Blosc chunks, if it has any."""
    metadata: Any = array.metadata
    steps = [getattr(metadata, key, None) for key in ("codecs", "filters", "compressor")]
    if "blosc" not in repr(steps).lower():
        return array
    if metadata.zarr_format == 3:
        metadata = replace(metadata, codecs=_checked(metadata.codecs))
    else:
        *filters, compressor = _checked([*(metadata.filters or ()), metadata.compressor])
        metadata = replace(metadata, filters=filters or None, compressor=compressor)
    return zarr.Array(zarr.AsyncArray(metadata, array.store_path))
