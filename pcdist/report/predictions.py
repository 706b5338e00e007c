"""Writes predictions in the format that a file's name says. Each chunk is written as it is made."""

import csv
import importlib
import re
import sys
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from functools import partial
from typing import IO, Any

import numpy as np

from pcdist.errors import PcdistError
from pcdist.report.files import as_text, csv_cells
from pcdist.storage.location import Location
from pcdist.support.arrays import Floats
from pcdist.support.escape import for_spreadsheet, for_terminal

Chunks = Iterable[tuple[slice, Floats]]

_CODECS = {"gz": "gzip", "bz2": "bz2", "xz": "lzma"}
_PARQUET = re.compile(r".*\.(parquet|parq|pq)")
_TABS = re.compile(r".*\.(tsv|tab)(\.(gz|bz2|xz))?")
_OTHER_FORMAT = re.compile(
    r".*\.(parquet|parq|pq|xls[xmb]?|ods|(nd)?jsonl?|feather|arrow|ipc|orc|avro|np[yz]|zarr|h5(ad)?"
    r"|hdf5?|nc|dta|z?sav|sas7bdat|xpt|rds|rdata|pkl|pickle|db|sqlite|duckdb|html?|xml|zip|zstd?|lz4)"
    r"(\.(gz|bz2|xz))?"
)


def writer_for(output: Location | None) -> Callable[[Chunks, list[str] | None, list[str]], None]:
    """Return a function that takes the chunks, the rows' IDs if there are any, and the headings.

    A name that says no format gets CSV, as standard output does.
    """
    if output is None:
        return partial(_write_text, sys.stdout, ",")
    if _PARQUET.fullmatch(output.name.lower()):
        return partial(_write_parquet, output)
    if _OTHER_FORMAT.fullmatch(output.name.lower()):
        raise PcdistError(
            f"{output} names a format that pcdist does not write. End the name with .parquet, or "
            "with .csv or .tsv, to which .gz, .bz2 or .xz can be added."
        )
    return partial(_write_text_file, output)


def _write_text_file(output: Location, *table: Any) -> None:
    name = output.name.lower()
    with ExitStack() as stack:
        file: Any = stack.enter_context(output.writing())
        if codec := _CODECS.get(name.rpartition(".")[2]):
            file = stack.enter_context(importlib.import_module(codec).open(file, "wb"))
        text = stack.enter_context(as_text(file))
        _write_text(text, "\t" if _TABS.fullmatch(name) else ",", *table)


def _write_text(
    text: IO[str], delimiter: str, chunks: Chunks, ids: list[str] | None, headings: list[str]
) -> None:
    escape = for_terminal if text.isatty() else _without_return
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
    for rows, values in chunks:
        if rows.start == 0:
            writer.writerow(map(escape, map(for_spreadsheet, headings)))
        labels = range(rows.start, rows.stop) if ids is None else map(escape, csv_cells(ids[rows]))
        writer.writerows(zip(labels, *map(csv_cells, np.atleast_2d(values.T)), strict=True))


def _without_return(text: str) -> str:
    """Escape a carriage return, which the CSV writer quotes only where that ends its lines."""
    return text.replace("\r", "\\r")


def _write_parquet(
    output: Location, chunks: Chunks, ids: list[str] | None, headings: list[str]
) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    types = [pa.int64() if ids is None else pa.string(), *[pa.float64()] * (len(headings) - 1)]
    schema = pa.schema(zip(map(for_terminal, headings), types, strict=True))
    with output.writing() as file, pq.ParquetWriter(file, schema) as writer:
        for rows, values in chunks:
            labels = np.arange(rows.start, rows.stop) if ids is None else ids[rows]
            columns = [pa.array(line, mask=np.isnan(line)) for line in np.atleast_2d(values.T)]
            writer.write_table(pa.table([labels, *columns], schema=schema))
