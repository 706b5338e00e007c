"""Opens a Zarr store and its members, for reading only and from their current metadata."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.storage import LocalStore, ZipStore

from pcdist.errors import PcdistError, not_found
from pcdist.execution.budget import Budget
from pcdist.execution.executor import Executor
from pcdist.sources.base.table import MARKERS
from pcdist.sources.zarr.array import RESTORE, array_label, pickled, require_safe
from pcdist.sources.zarr.blosc import checking_blosc
from pcdist.sources.zarr.located import LocatedStore, folder_of, listed_store
from pcdist.sources.zarr.replacing import whole_store
from pcdist.storage.ahead import reading_ahead
from pcdist.storage.faults import StoreError, reading
from pcdist.storage.location import Location


@contextmanager
def _reading_metadata(label: str) -> Iterator[None]:
    fix = "Its Zarr metadata is damaged, or of a kind that zarr-python does not read."
    with reading(label, fix), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of stray files in a folder.
        try:
            yield
        except ValueError as error:
            if "'pickle'" in str(error):
                raise pickled(f"An array of {label}") from error
            raise


def open_folder(location: Location) -> zarr.Array | zarr.Group:
    """Open the group or the array in a folder, local or remote."""
    store = (
        LocatedStore(location) if location.remote else LocalStore(location.address, read_only=True)
    )
    try:
        return _open(store, "", location.label)
    except PcdistError as error:
        if isinstance(error, StoreError) or (draft := whole_store(location)) is None:
            raise
    return open_folder(draft)


def open_zipped(location: Location, root: str, executor: Executor) -> zarr.Array | zarr.Group:
    """Open the group or the array at `root` in a zip archive. A remote one is fetched first."""
    path = Path(location.address)
    if location.remote:
        path = executor.scratch() / "archive.zip"
        with (
            location.reading(),
            executor.progress.stage(f"Fetching {location.label}", location.size() or None),
            location.open() as remote,
            path.open("wb") as local,
        ):
            while content := remote.read(2**22):
                executor.check_time()
                executor.progress.advance(local.write(content))
    return _open(ZipStore(path, mode="r"), root, location.label)


def _open(store: Any, path: str, label: str) -> zarr.Array | zarr.Group:
    with _reading_metadata(label):
        try:
            return zarr.open_group(store, path=path, mode="r", use_consolidated=False)
        except (zarr.errors.GroupNotFoundError, zarr.errors.ContainsArrayError):
            return zarr.open_array(store, path=path, mode="r")


def zipped_root(location: Location) -> str | None:
    """Find the Zarr store in a zip archive: at the top, or in a folder that was zipped whole."""
    fix = "The archive is damaged or cut short."
    with reading(location.label, fix), location.open(ahead=False) as file:
        names = zipfile.ZipFile(file).namelist()
    roots = [root for root, _, name in (n.rpartition("/") for n in names) if name in MARKERS]
    return min(roots, key=len, default=None)


def current(node: Any) -> Any:
    """Open a caller's group again without its consolidated metadata, which goes stale."""
    if isinstance(node, zarr.Group) and node.metadata.consolidated_metadata is not None:
        return zarr.open_group(node.store_path, mode="r", use_consolidated=False)
    return node


def find(group: zarr.Group, path: str, label: str) -> Any:
    """Return the member at a path, or None."""
    if not path.strip("/") or {".", ".."} & set(path.split("/")):
        return None
    with _reading_metadata(f"{path} of {label}"):
        return group.get(path.strip("/"))


def members(group: zarr.Group, label: str) -> dict[str, Any]:
    """Return the arrays and groups in a group, by name in sorted order."""
    with _reading_metadata(label):
        return dict(sorted(group.members(), key=lambda member: member[0]))


def require_array(group: zarr.Group, path: str, label: str, flag: str = "") -> zarr.Array:
    node = find(group, path, label)
    if isinstance(node, zarr.Array):
        return node
    with _reading_metadata(label):
        arrays = sorted(name for name, m in group.members(None) if isinstance(m, zarr.Array))
    error = not_found("array", path, arrays or ["no arrays"], label)
    raise PcdistError(f"{error} Name the right one with {flag}.") if flag else error


def load(array: zarr.Array, budget: Budget) -> np.ndarray:
    """Read the whole of an array of names, IDs or labels."""
    require_safe(array)
    label = array_label(array)
    budget.require(f"The array {label}", array.size * max(array.dtype.itemsize, 8))
    extents = []
    if (url := folder_of(array)) is not None:
        store = listed_store(url)
        array = zarr.Array(zarr.AsyncArray(array.metadata, zarr.storage.StorePath(store)))
        chunks = (key for key in store.listed or () if key[0] not in ".z")  # Not the metadata.
        extents = [whole for key in chunks if (whole := store.whole(key))]
    with reading(label, RESTORE), reading_ahead(extents):
        return np.asarray(checking_blosc(array)[...])


def dimensions(array: zarr.Array) -> tuple[str, ...] | None:
    """Return the names of an array's dimensions, if it has them all."""
    names: Any = getattr(array.metadata, "dimension_names", None)
    names = names or array.attrs.get("_ARRAY_DIMENSIONS")
    complete = isinstance(names, list | tuple) and len(names) == array.ndim and all(names)
    return tuple(map(str, names)) if complete else None
