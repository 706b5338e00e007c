"""Looks at the first data of a store with terms, which decides its columns and its knots."""

from collections.abc import Mapping
from typing import Any

from pcdist.execution.executor import Executor
from pcdist.saved.format.state import Columns, State
from pcdist.saved.ingest.adding import batches_in
from pcdist.saved.ingest.listing import path_of
from pcdist.saved.ingest.opening import describe
from pcdist.saved.ingest.recipes import with_knots
from pcdist.saved.provenance.origin import Opened, is_path, is_zarr
from pcdist.storage.location import Location


def first_terms(
    data: Any,
    y: Any,
    reading: Mapping[str, Any],
    executor: Executor,
    is_part: bool,
    like: State | None,
) -> tuple[Columns, Opened | None]:
    """Return the columns of a new store, and the data if it is one source.

    All the tables of a folder are looked at, so the knots are those of one read of them.
    """
    location = Location.of(data, reading.get("storage_options")) if is_path(data) else None
    files = batches_in(location, y, lambda file: describe(path_of(file), y, reading, executor))
    alone = files is not None and (len(files) == 1 or is_zarr(files[0]))
    columns, opened = describe(path_of(files[0]) if files and alone else data, y, reading, executor)
    return with_knots(columns, opened.data, executor, is_part, like), None if files else opened
