"""Tells a statistics store from data, without importing Zarr."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any


def is_statistics(path: str | os.PathLike[str], storage_options: Mapping[str, Any] | None) -> bool:
    metadata = Path(path) / "zarr.json"
    return os.path.isfile(metadata) and b'"pcdist_statistics"' in metadata.read_bytes()  # noqa: PTH113
