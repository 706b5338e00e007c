"""Finds the batches in a folder or a glob."""

import glob
import os
import re

from pcdist.saved.detect import is_statistics
from pcdist.saved.provenance.origin import is_zarr
from pcdist.sources.genotypes.lists import members_at
from pcdist.sources.location import Location, is_shown, natural_order
from pcdist.sources.table import MARKERS

_TABLE = re.compile(r".*\.((csv|tsv)(\.(gz|bz2|xz|zst))?|parquet|parq|pq)", re.IGNORECASE)


def path_of(location: Location) -> str:
    """What opens a location again, written as the user wrote it where that still leads there."""
    same = not location.remote and Location.of(location.label, None).address == location.address
    return location.label if same else location.address


def files_of(location: Location) -> list[Location] | None:
    """The batches in a folder or a glob. None for one source, such as partitioned Parquet."""
    if is_zarr(location) or location.is_file() or members_at(location):
        return None
    if not location.is_folder():
        return _matches(location) or None
    names = _entries(location)
    if any("=" in name.rpartition("/")[0] for name in names):
        return None
    return [location / name for name in names]


def _matches(pattern: Location) -> list[Location]:
    """The files that a glob names, and the local Zarr stores."""
    found = pattern.matches()
    if not pattern.remote and glob.has_magic(pattern.label):
        paths = glob.glob(os.path.expanduser(pattern.label), recursive=True)  # noqa: PTH111, PTH207
        stores = (Location.of(path, None) for path in paths)
        found += [
            each for each in stores if is_zarr(each) and not is_statistics(each.address, None)
        ]
    return sorted(found, key=lambda each: natural_order(each.label))


def _entries(folder: Location) -> list[str]:
    """The tables and the Zarr stores in a folder, in natural order and at any depth."""
    names = folder.files(ends=MARKERS)
    stores = {name.rpartition("/")[0] for name in names if name.rpartition("/")[2] in MARKERS}

    def inside(name: str) -> bool:
        return any(name[: cut.start()] in stores for cut in re.finditer("/", name))

    found = [name for name in (*filter(_TABLE.fullmatch, names), *stores) if not inside(name)]
    data = [
        name
        for name in filter(is_shown, found)
        if name not in stores or not is_statistics((folder / name).address, folder.storage_options)
    ]
    return sorted(data, key=natural_order)
