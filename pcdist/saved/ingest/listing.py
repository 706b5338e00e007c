"""Finds the batches in a folder or a glob."""

import glob
import os
import re
from collections.abc import Mapping
from itertools import filterfalse

from pcdist.saved.detect import is_statistics
from pcdist.saved.provenance.origin import is_zarr
from pcdist.sources.base.table import MARKERS
from pcdist.sources.genotypes.lists import members_at
from pcdist.sources.open.files import PARQUET_FILE, sort_files
from pcdist.sources.open.lakes import is_delta, require_outside_lakes
from pcdist.storage.location import Location, is_shown, natural_order
from pcdist.storage.store import Entry


def path_of(location: Location) -> str:
    """Return a path that opens a location again: the user's own, if that still leads there."""
    same = not location.remote and Location.of(location.label, None).address == location.address
    return location.label if same else location.address


def files_of(location: Location) -> list[Location] | None:
    """List the batches in a folder or a glob, or None for one source such as a Parquet table."""
    if is_zarr(location) or location.is_file() or members_at(location):
        return None
    if not location.is_folder():
        return _outside_lakes(_matches(location), location) or None
    if is_delta(location, listed := location.entries(ends=MARKERS)):
        return None
    names = _entries(location, listed)
    if any("=" in name.rpartition("/")[0] for name in names):
        return None
    return _outside_lakes([location / name for name in names], location)


def _outside_lakes(files: list[Location], given: Location) -> list[Location]:
    parquet = [file for file in files if PARQUET_FILE.fullmatch(file.name)]
    require_outside_lakes(parquet, given.label)
    return files


def _matches(pattern: Location) -> list[Location]:
    """Return the files that a glob names, and the local Zarr stores."""
    batches = pattern.matches()
    if not pattern.remote and glob.has_magic(pattern.label):
        paths = glob.glob(os.path.expanduser(pattern.label), recursive=True)  # noqa: PTH111, PTH207
        stores = (Location.of(path, None) for path in paths)
        batches += [
            each for each in stores if is_zarr(each) and not is_statistics(each.address, None)
        ]
    return sorted(batches, key=lambda each: natural_order(each.label))


def _entries(folder: Location, names: Mapping[str, Entry]) -> list[str]:
    """Return the tables and the Zarr stores in a folder, in natural order and at any depth."""
    stores = {name.rpartition("/")[0] for name in names if name.rpartition("/")[2] in MARKERS}

    def inside(name: str) -> bool:
        return any(name[: cut.start()] in stores for cut in re.finditer("/", name))

    parquet, text = sort_files(folder, {name: names[name] for name in names if not inside(name)})
    data = [
        name
        for name in filter(is_shown, [*parquet, *text, *filterfalse(inside, stores)])
        if name not in stores or not is_statistics((folder / name).address, folder.storage_options)
    ]
    return sorted(data, key=natural_order)
