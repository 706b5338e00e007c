"""Finds the supply of moments for whatever the user gave."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pcdist.errors import PcdistError
from pcdist.execution.executor import Executor
from pcdist.moments.moments import Moments
from pcdist.passes.reader import Reader
from pcdist.passes.rows import Parts
from pcdist.passes.supply import Held, Supply
from pcdist.saved.detect import is_statistics
from pcdist.sources.base.dataset import Dataset
from pcdist.sources.base.groups import Groups
from pcdist.sources.open.dataset import open_dataset
from pcdist.sources.options import ReadOptions, refuse_row_options
from pcdist.sources.roles.counts import expanded, in_runs
from pcdist.sources.roles.structure import ROLES, grouped, with_values
from pcdist.storage.location import is_path


def open_supply(
    data: Any, y: Any, reading: Mapping[str, Any], executor: Executor, parts: Parts | None = None
) -> Supply:
    """Open data, moments or a statistics store. Only rows can be dealt into `parts`."""
    if isinstance(data, Moments):
        refuse_row_options(reading)
        return Held(data, y, reading)
    if is_path(data) and is_statistics(data, reading.get("storage_options")):
        from pcdist.saved.supply import open_statistics

        refuse_row_options(reading, store=True)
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
    # Blocks are runs of the rows that counts stand for, but keep the trials of a row together.
    dataset = dataset if options.trials else expanded(dataset)
    if options.blocks:
        dataset = grouped(dataset, "groups", Groups.blocks(dataset.x.shape[0], int(options.blocks)))
    dataset = expanded(dataset) if options.trials else dataset
    parts = parts and replace(parts, at_random=in_runs(dataset))
    missing = reading.get("missing") or ("mean" if options.auto else "error" if given else "drop")
    # The first pass takes gaps as means. The passes of terms read them as they are.
    return Reader(dataset, executor, "mean" if missing == "indicate" else missing, parts)
