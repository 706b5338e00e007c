"""What to take from the data, and how to read it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class ReadOptions:
    """Each field is a keyword of `pcdist.select` and a flag of the commands that read data."""

    response: tuple[str, ...] = ()  # Empty: the column or array `y`.
    x: str | None = None  # The array of a Zarr store that holds the candidate columns.
    adjust: tuple[str, ...] = ()
    ignore: tuple[str, ...] = ()
    missing: str = "drop"  # Applied by the moments stage: drop, mean or error.
    storage_options: Mapping[str, Any] | None = None
