"""Finds the supply of moments for whatever the user gave."""

import os
from collections.abc import Mapping
from typing import Any

from pcdist.errors import PcdistError
from pcdist.execution.executor import Executor
from pcdist.moments.moments import Moments
from pcdist.moments.reader import Reader
from pcdist.moments.rows import Parts
from pcdist.moments.supply import Held, Supply
from pcdist.saved.detect import is_statistics
from pcdist.sources.base import Dataset
from pcdist.sources.open import open_dataset
from pcdist.sources.options import ReadOptions


def open_supply(
    data: Any, y: Any, reading: Mapping[str, Any], executor: Executor, parts: Parts | None = None
) -> Supply:
    """`moments` gives one `Moments` for each of `parts` only where `data` has rows to deal."""
    if isinstance(data, Moments):
        return Held(data, y, reading)
    if isinstance(data, Dataset):
        return Reader(data, executor, "error", parts)
    if isinstance(data, str | os.PathLike) and is_statistics(data, reading.get("storage_options")):
        from pcdist.saved.supply import open_statistics

        return open_statistics(data, y, reading, executor)
    if "window" in reading:
        raise PcdistError("--window applies to a statistics store. Make one with `pcdist stats`.")
    options = ReadOptions.from_keywords(**reading)
    return Reader(open_dataset(data, y, options, executor), executor, options.missing, parts)
