"""Where a batch comes from: its address, and a stamp of its files."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from pcdist.saved.format.state import Columns
from pcdist.sources.base.dataset import Dataset
from pcdist.sources.base.table import Table
from pcdist.sources.genotypes.lists import ending_of
from pcdist.storage.faults import without_secrets
from pcdist.storage.location import Location, is_path
from pcdist.support.arrays import Index


@dataclass(frozen=True, eq=False)
class Opened:
    data: Dataset  # Its side is in the store's order, and its candidates in its own.
    order: Index | None  # Where each of the store's candidates is; None if in place.
    location: Location | None
    address: str | None  # None where it cannot be opened again.
    reading: dict[str, Any]  # What opens it again, besides the store's own keywords.
    stamp: str | None
    table: Table
    columns: Columns  # The store's, with any that these rows add.
    keyed: bool = False  # Whether these rows are known not to be in any holding.
    ahead: int = 0  # Further rows that only some of its arrays have so far.

    def own(self, columns: Index) -> Index:
        """Return the positions in `data` of some of the store's candidates."""
        return columns if self.order is None else self.order[columns]


def address_of(location: Location) -> str:
    """Return an address that is the same however the path is written, and has no password."""
    if location.remote:
        return without_secrets(location.address)
    return os.path.realpath(location.address)


def stamp_of(
    location: Location | None, beside: Iterable[Any], storage: Mapping[str, Any] | None
) -> str | None:
    """Return text that changes when a table or one `beside` it does, or None for other data."""
    given = [each for each in beside if each is not None]
    if location is None or ending_of(location) or not all(map(is_path, given)):
        return None
    files = [location, *(Location.of(each, storage) for each in given)]
    if all(file.is_file() and not file.is_pipe() for file in files):
        return " ".join(file.stamp() for file in files)
    return None
