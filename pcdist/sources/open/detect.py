"""Finds out what a path, a URL or a glob holds. A format's library is imported only to read it."""

from typing import Any

from pcdist.execution.executor import Executor
from pcdist.sources.base.table import MARKERS, Request, Table
from pcdist.sources.genotypes.lists import members_at
from pcdist.sources.open.files import magic_of, open_files
from pcdist.storage.location import Location


def zarr_node(location: Location, executor: Executor) -> Any:
    """The Zarr group or array at a location, or None."""
    # A URL must be named as a zip archive, since web folders mislead.
    if (
        (not location.remote or location.name.lower().endswith(".zip"))
        and location.is_file()
        and magic_of(location).startswith(b"PK\x03\x04")
    ):
        from pcdist.sources.zarr.members import open_zipped, zipped_root

        root = zipped_root(location)
        return None if root is None else open_zipped(location, root, executor)
    if is_zarr(location):
        from pcdist.sources.zarr.members import open_folder

        return open_folder(location)
    return None


def is_zarr(location: Location) -> bool:
    signed = location.remote and "?" in location.address  # Such a URL names one file.
    return not signed and any((location / marker).is_file() for marker in MARKERS)


def exists(location: Location) -> bool:
    return (
        location.is_file()
        or location.is_folder()
        or bool(location.matches() or members_at(location))
    )


def open_path(location: Location, request: Request) -> Table:
    """Open anything but a Zarr store."""
    # A list of samples that is given as the table of responses is only that.
    if not (request.separate and location.name.endswith((".fam", ".psam"))) and (
        members := members_at(location)
    ):
        from pcdist.sources.genotypes.open import open_plink

        return open_plink(members, location.label, request)
    return open_files(location, request)
