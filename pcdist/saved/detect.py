"""Tells a statistics store from data, without importing Zarr."""

import os
from collections.abc import Mapping
from typing import Any

from pcdist.sources.location import Location

KEY = "pcdist_statistics"
_HEAD = 4096  # The key is at the start of the root's metadata, which for data can be large.


def is_statistics(path: str | os.PathLike[str], storage_options: Mapping[str, Any] | None) -> bool:
    location = Location.of(path, storage_options)
    if location.remote and "?" in location.address:
        return False
    metadata = location / "zarr.json"
    if not metadata.is_file():
        return False
    with metadata.reading(), metadata.open() as file:
        return f'"{KEY}"'.encode() in file.read(_HEAD)
