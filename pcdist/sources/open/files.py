"""Opens the files of a table. A format's library is imported only to read it."""

import re
import zipfile
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

from pcdist.errors import NoRows, PcdistError, listing
from pcdist.execution.executor import Executor
from pcdist.sources.base.table import Request, Table
from pcdist.sources.open.lakes import (
    Files,
    Lake,
    delta_lake,
    is_delta,
    partition_of,
    require_logged,
    require_outside_lakes,
)
from pcdist.storage.faults import reading
from pcdist.storage.location import Location, is_shown, natural_order
from pcdist.storage.store import Entry

_TEXT_FILE = re.compile(r".*\.(csv|tsv)(\.(gz|bz2|xz|zst))?", re.IGNORECASE)
_STATISTICAL_FILE = re.compile(r".*\.(dta|z?sav|por|sas7bdat|xpt)", re.IGNORECASE)
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "META-INF/manifest.xml"}
PARQUET_FILE = re.compile(r".*\.(parquet|parq|pq)", re.IGNORECASE)
_NUMBERED_FILE = re.compile(r"(.*/)?[^./]*\d[^./]*")  # As Athena and Hive name theirs.


def magic_of(location: Location) -> bytes:
    """Read the first bytes of a file. A pipe is left alone, as it could not give them again."""
    if location.is_pipe():
        return b""
    with location.reading(), location.open(ahead=False) as file:
        return file.read(8)


def open_files(location: Location, request: Request) -> Table:
    """Open a file, or the files of a folder or a glob."""
    if not location.is_file() and location.is_folder():
        lake = lake_at(location, request.executor)
        return open_together(lake.files(lake.entries, location.label), request)
    return open_together(Files(_named_by(location), location.label), request)


def lake_at(folder: Location, executor: Executor) -> Lake:
    """List the files of the table in a folder: by its log, if it has one."""
    if is_delta(folder, entries := folder.entries()):
        return delta_lake(folder, executor)
    names = _tables_in(folder, entries)
    if not _TEXT_FILE.fullmatch(names[0]):
        require_outside_lakes([folder / name for name in names], folder.label)
    return Lake(folder, {n: entries[n] for n in names}, {n: partition_of(n) for n in names})


def listed_files(locations: Sequence[Location]) -> Files:
    """Gather the files that a list names, each by its path or by a glob."""
    files = [file for location in locations for file in _named_by(location)]
    if twice := [name for name, count in Counter(f.address for f in files).items() if count > 1]:
        raise PcdistError(f"The list names {listing(twice, 2)} twice. Name each file once.")
    return Files(files, listing(files, 2))


def _named_by(location: Location) -> list[Location]:
    if files := [location] if location.is_file() else location.matches():
        return files
    if location.is_folder():
        raise PcdistError(f"{location} is a folder. Give it alone, or list its files.")
    globbed = " As a pattern it matches no file, and Zarr stores are read one at a time."
    raise PcdistError(f"{location} does not exist.{globbed * ('*' in location.label)}")


def open_together(given: Files, request: Request) -> Table:
    """Open files as one table, in the format of the first."""
    if not (files := given.locations):
        raise NoRows(f"{given.label} has no rows.")
    label, magic, partitions = given.label, magic_of(files[0]), given.partitions
    if magic.startswith(b"PAR1"):
        from pcdist.sources.frames.parquet import open_parquet

        if partitions is None:
            require_outside_lakes([file for file in files if file.label != label], label)
            partitions = [partition_of(file.label.removeprefix(label)) for file in files]
        table = open_parquet(files, label, request, partitions, given.logged is not None)
        return require_logged(table, given.logged)
    if magic.startswith(b"\x93NUMPY"):
        from pcdist.sources.arrays.npy import open_npy

        return open_npy(files, label, request)
    if magic.startswith(b"\x89HDF") and len(files) == 1:
        from pcdist.sources.frames.h5ad import open_h5ad

        return open_h5ad(files[0], request)
    if _STATISTICAL_FILE.fullmatch(files[0].name):
        from pcdist.sources.frames.statistical import open_statistical

        return open_statistical(files, label, request)
    if _is_workbook(files[0], magic):
        from pcdist.sources.text.workbook import open_workbooks

        return open_workbooks(files, label, request)
    if request.options.sheet is not None:
        raise PcdistError(f"--sheet names a sheet of a workbook, and {label} is none.")
    from pcdist.sources.text.open import open_text

    return open_text(files, label, request)


def _is_workbook(file: Location, magic: bytes) -> bool:
    if not magic.startswith(b"PK\x03\x04"):
        return magic.startswith(b"\xd0\xcf\x11\xe0")
    with reading(file.label, "The file is damaged or cut short."), file.open(ahead=False) as stream:
        return bool(_WORKBOOK_PARTS & set(zipfile.ZipFile(stream).namelist()))


def sort_files(folder: Location, entries: Mapping[str, Entry]) -> tuple[list[str], list[str]]:
    """Return the names of a folder's Parquet files and of its text tables, in natural order.

    Parquet can have any ending or none, so one file of each other ending is looked into. Empty
    files without a table's ending mark folders, or stand for buckets that have no rows.
    """
    names = sorted(filter(is_shown, entries), key=natural_order)
    parquet, text = ([*filter(kind.fullmatch, names)] for kind in (PARQUET_FILE, _TEXT_FILE))
    named, by_ending = {*parquet, *text}, defaultdict(list)
    for name in (name for name in names if name not in named and entries[name].size != 0):
        by_ending["" if _NUMBERED_FILE.fullmatch(name) else name.rpartition(".")[2]].append(name)
    for ending, alike in by_ending.items():
        # Beside Parquet files, numbered ones are data. If they cannot be read, that is an error.
        if (parquet and not ending) or magic_of(folder / alike[0]).startswith(b"PAR1"):
            parquet += alike
    return sorted(parquet, key=natural_order), text


def _tables_in(folder: Location, entries: Mapping[str, Entry]) -> list[str]:
    """Return the names of the files that make up the table in a folder."""
    parquet, text = sort_files(folder, entries)
    if parquet and text:
        raise PcdistError(
            f"{folder.label} holds both Parquet and text tables. "
            f"Choose with a glob, such as '{(folder / '*.parquet').label}'."
        )
    if not parquet and not text:
        top = sorted({name.partition("/")[0] for name in filter(is_shown, entries)})
        raise PcdistError(
            f"{folder.label} is a folder, but neither a Zarr store nor one of Parquet, CSV or TSV "
            f"files. It holds: {listing(top) or 'nothing'}."
        )
    return parquet or text
