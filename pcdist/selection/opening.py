"""Finds the supply of moments for whatever the user gave."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from pcdist.errors import PcdistError
from pcdist.execution.executor import Executor
from pcdist.moments.moments import Moments
from pcdist.moments.reader import Reader
from pcdist.moments.rows import Parts
from pcdist.moments.supply import Held, Supply
from pcdist.saved.detect import is_statistics
from pcdist.sources.base import Dataset
from pcdist.sources.groups import Groups
from pcdist.sources.open import open_dataset
from pcdist.sources.options import ReadOptions, refuse_row_options
from pcdist.sources.structure import ROLES, grouped, with_values


def open_supply(
    data: Any, y: Any, reading: Mapping[str, Any], executor: Executor, parts: Parts | None = None
) -> Supply:
    """`moments` gives one `Moments` for each of `parts` only where `data` has rows to deal."""
    if isinstance(data, Moments):
        refuse_row_options(reading)
        return Held(data, y, reading)
    if isinstance(data, str | os.PathLike) and is_statistics(data, reading.get("storage_options")):
        from pcdist.saved.supply import open_statistics

        refuse_row_options(reading)
        return open_statistics(data, y, reading, executor)
    if "window" in reading:
        raise PcdistError("--window applies to a statistics store. Make one with `pcdist stats`.")
    arrays = {role: reading[role] for role in ROLES if not np.isscalar(reading.get(role, ""))}
    options = ReadOptions.from_keywords(**{k: v for k, v in reading.items() if k not in arrays})
    if options.blocks and "groups" in reading:
        raise PcdistError("Rows are grouped in one way. Give --groups or --blocks, and not both.")
    given = isinstance(data, Dataset)
    dataset = data if given else open_dataset(data, y, options, executor)
    for role, values in arrays.items():
        dataset = with_values(dataset, role, values)
    if options.blocks:
        dataset = grouped(dataset, "groups", Groups.blocks(dataset.x.shape[0], int(options.blocks)))
    return Reader(dataset, executor, "error" if given else options.missing, parts)
