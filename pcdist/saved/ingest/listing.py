"""Finds the batches in a folder, a glob or a list, and the files that are new in a lake."""

import glob
import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from itertools import filterfalse
from typing import Any

from pcdist.errors import PcdistError
from pcdist.saved.detect import holds_statistics
from pcdist.saved.provenance.holdings import Arrival
from pcdist.sources.base.table import MARKERS
from pcdist.sources.genotypes.lists import members_at
from pcdist.sources.open.detect import is_zarr
from pcdist.sources.open.files import PARQUET_FILE, sort_files
from pcdist.sources.open.lakes import Lake, is_delta, require_outside_lakes
from pcdist.sources.open.objects import is_path_list
from pcdist.storage.location import Location, is_path, is_shown, natural_order
from pcdist.storage.store import Entry

_TOGETHER = 2**28  # Bytes. If one of these files goes, the others are read again.


def path_of(location: Location) -> str:
    """Return a path that opens a location again: the user's own, if that still leads there."""
    same = not location.remote and Location.of(location.label, None).address == location.address
    return location.label if same else location.address


def files_of(location: Location) -> list[Location] | None:
    """List the batches in a folder or a glob, or None for one source such as a file or a lake."""
    if is_zarr(location) or location.is_file() or members_at(location):
        return None
    if not location.is_folder():
        return _outside_lakes(_matches(location), location) or None
    if is_delta(location, listed := location.entries(ends=MARKERS)):
        return None
    names = _entries(location, listed)
    if any(
        "=" in name.rpartition("/")[0] or (name in listed and "." not in name) for name in names
    ):
        return None
    return _outside_lakes([location / name for name in names], location)


def is_lake(location: Location | None) -> bool:
    """Say whether a folder is a Delta table, has partitions, or has files as Hive names them."""
    return bool(
        location and not is_zarr(location) and location.is_folder() and files_of(location) is None
    )


def batches_in(
    data: Any, y: Any, storage: Mapping[str, Any] | None, open_alone: Callable[[Location], object]
) -> list[Location] | None:
    """List the files of a folder, glob or list. They are one source if `y` runs through all."""
    files = files_of(Location.of(data, storage)) if is_path(data) else None
    if is_path_list(data):
        listed = (Location.of(path, storage) for path in data)
        files = [file for location in listed for file in files_of(location) or [location]]
    if files and y is not None:
        try:
            open_alone(files[0])
        except PcdistError:
            return None
    return files or None


def arrivals(lake: Lake, unread: Iterable[str], appended: Collection[str]) -> Iterator[Arrival]:
    """Gather some files of a lake by their partition, so that small ones are read together."""
    groups: dict[Any, list[str]] = defaultdict(list)
    sizes: Counter[Any] = Counter()
    for name in unread:
        kind = tuple(lake.partitions[name].items()), name in appended
        groups[kind, sizes[kind] // _TOGETHER].append(name)
        sizes[kind] += lake.entries[name].size or 0
    for names in groups.values():
        yield arrival_of(lake, names, names[0] in appended)


def arrival_of(lake: Lake, names: list[str], appended: bool = False) -> Arrival:
    partition, folder = lake.partitions[names[0]], names[0].rpartition("/")[0]
    label = (lake.root / folder if partition else lake.root).label
    name = (
        folder
        if partition
        else lake.root.name
        if lake.version is None
        else f"version {lake.version}"
    )
    stamps = {name: lake.entries[name].stamp for name in names}
    return Arrival(lake.files(names, label), name, stamps, partition, appended)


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
        batches += [each for each in stores if is_zarr(each) and not holds_statistics(each)]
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
        if name not in stores or not holds_statistics(folder / name)
    ]
    return sorted(data, key=natural_order)
