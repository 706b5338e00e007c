"""The store's Zarr arrays: written once, flushed to disk, and read back against their checksums.

The chunks are raw bytes, so they are written here and not through zarr-python, which can neither
flush a file nor tell a lost chunk from one of zeros.
"""

import hashlib
import json
import math
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np

from pcdist.storage.ahead import Extent, at_hand, reading_ahead
from pcdist.storage.location import Location

Record = dict[str, Any]  # An array's path, shape, type, rows in a chunk and checksums.

GROUPS = ("columns", "ledger", "moments")
_TYPES = {"float64": "<f8", "int64": "<i8", "uint8": "u1"}
_CHUNK_BYTES = 32 * 2**20


class Damaged(Exception):
    """A file is absent, or is not what was written. The text says which."""


def write_file(path: Path, content: bytes | memoryview) -> None:
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def flush_folder(path: Path) -> None:
    """Make the names in a folder durable, where the system has a way to."""
    if os.name == "posix":
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def group_metadata(attributes: dict[str, Any]) -> bytes:
    return json.dumps({"zarr_format": 3, "node_type": "group", "attributes": attributes}).encode()


def _key(chunk: int, dimensions: int) -> str:
    return f"c.{chunk}" + ".0" * (dimensions - 1)


def encode(path: str, values: np.ndarray) -> tuple[Record, dict[str, bytes | memoryview]]:
    """Cut an array into chunks of whole rows. Return its record, and its files by their paths."""
    kind = values.dtype.name
    values = np.ascontiguousarray(values, _TYPES[kind])
    rows = max(-(-len(values) // max(-(-values.nbytes // _CHUNK_BYTES), 1)), 1)
    metadata = {
        "zarr_format": 3,
        "node_type": "array",
        "shape": values.shape,
        "data_type": kind,
        "chunk_grid": {
            "name": "regular",
            "configuration": {"chunk_shape": [rows, *(max(k, 1) for k in values.shape[1:])]},
        },
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "fill_value": 0,
        "codecs": [{"name": "bytes", "configuration": {"endian": "little"}}],
    }
    files: dict[str, bytes | memoryview] = {f"{path}/zarr.json": json.dumps(metadata).encode()}
    checksums = []
    for number, start in enumerate(range(0, len(values) if values.size else 0, rows)):
        chunk = values[start : start + rows]
        if len(chunk) < rows:  # Zarr's last chunk has the size of the others.
            chunk = np.concatenate([chunk, np.zeros_like(values[: rows - len(chunk)])])
        files[f"{path}/{_key(number, values.ndim)}"] = chunk.data
        checksums.append(hashlib.sha256(chunk.data).hexdigest())
    record = {"path": path, "shape": values.shape, "type": kind, "rows": rows, "sha256": checksums}
    return record, files


def fetching(root: Location, part: Any) -> AbstractContextManager[None]:
    """Fetch at once the remote arrays that a part of a manifest names, for the block to read."""
    return reading_ahead(_extents(root, part) if root.remote else ())


def _extents(root: Location, part: Any) -> Iterator[Extent]:
    if isinstance(part, dict) and "path" in part and isinstance(part.get("sha256"), list):
        for number in range(len(part["sha256"]) if _is_array_path(part["path"]) else 0):
            yield _chunk(root, part, number)
    elif isinstance(part, dict | list):
        for inner in part.values() if isinstance(part, dict) else part:
            yield from _extents(root, inner)


def _chunk(root: Location, record: Record, number: int) -> Extent:
    address = f"{root.address}/{record['path']}/{_key(number, len(record['shape']))}"
    size = record["rows"] * math.prod(record["shape"][1:]) * np.dtype(record["type"]).itemsize
    return Extent(root.store, address, None, 0, size, whole=True)


def _is_array_path(path: str) -> bool:
    return path.replace("/", "").isalnum()


def read_file(root: Location, path: str, foreseen: Extent | None = None) -> bytes:
    with (root / path).reading():
        try:
            content = foreseen and at_hand(foreseen)
            return content.tobytes() if content else (root / path).read_bytes()
        except FileNotFoundError:
            pass
    raise Damaged(f"{path} is missing")


def read_array(root: Location, record: Record) -> np.ndarray:
    shape, content = record["shape"], bytearray()
    if not _is_array_path(record["path"]):
        raise Damaged(f"{record['path']} is not the path of an array")
    for number, checksum in enumerate(record["sha256"]):
        path = f"{record['path']}/{_key(number, len(shape))}"
        chunk = read_file(root, path, _chunk(root, record, number) if root.remote else None)
        if hashlib.sha256(chunk).hexdigest() != checksum:
            raise Damaged(f"{path} fails its checksum")
        content += chunk
    values = np.frombuffer(content, _TYPES[record["type"]])[: math.prod(shape)]
    return values.reshape(shape).astype(record["type"], copy=False)
