"""Tells a statistics store from data, without importing Zarr."""

import os
from collections.abc import Mapping
from typing import Any

from pcdist.storage.location import Location

KEY = "pcdist_statistics"
_HEAD = 4096  # The key is at the start of the root's metadata, which for data can be large.


def is_statistics(path: str | os.PathLike[str], storage_options: Mapping[str, Any] | None) -> bool:
    return holds_statistics(Location.of(path, storage_options))


def holds_statistics(location: Location) -> bool:
    if location.remote and "?" in location.address:
        return False
    metadata = location / "zarr.json"
    return f'"{KEY}"'.encode() in metadata.first_bytes(_HEAD)
