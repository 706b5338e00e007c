"""Looks at the first data of a store, which decides its columns and its knots."""

from collections.abc import Mapping
from typing import Any

from pcdist.errors import PcdistError
from pcdist.execution.executor import Executor
from pcdist.saved.format.state import Columns
from pcdist.saved.ingest.listing import batches_in, path_of
from pcdist.saved.ingest.opening import describe
from pcdist.saved.provenance.origin import Opened
from pcdist.sources.open.detect import is_zarr
from pcdist.sources.options import term_flags
from pcdist.storage.location import Location


def first_look(
    data: Any, y: Any, reading: Mapping[str, Any], executor: Executor, keyed: bool
) -> tuple[Columns, Opened, bool]:
    """Return the columns of a new store, the rows that show them, and whether those are its batch.

    Rows that are to be `keyed` are opened again. All the tables of a folder are looked at if the
    first may lack some labels or any value of a column, and so that knots are those of one read.
    """

    def look_at(file: Location) -> tuple[Columns, Opened]:
        return describe(path_of(file), y, reading, executor, False)

    files = batches_in(data, y, reading.get("storage_options"), look_at)
    alone = files and (len(files) == 1 or is_zarr(files[0]))
    if files and (alone or not term_flags(reading)):
        try:
            columns, opened = look_at(files[0])
            if alone or not columns.codings:
                return columns, opened, False
        except PcdistError:
            if alone:
                raise
    is_batch = not (files or keyed)
    return *describe(data, y, reading, executor, is_batch), is_batch
