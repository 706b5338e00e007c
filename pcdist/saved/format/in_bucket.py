"""A store in a bucket, where there is no lock and no rename.

Any number of writers add arrays at once, under random names. Each then tries to replace the root's
`zarr.json`, on condition that it is still the revision that the writer began with. One succeeds,
and the others start again from its state.
"""

import json
import re
import secrets
from collections.abc import Collection
from contextlib import suppress

import numpy as np

from pcdist.errors import PcdistError
from pcdist.saved.format import arrays
from pcdist.storage.bucket import PROBE, Bucket
from pcdist.storage.faults import Conflict, StoreError
from pcdist.storage.location import Location
from pcdist.storage.visit import all_at_once

_COMMITS = "pcdist_commits"  # An attribute of the root: a random name for each of the last commits.
_REMEMBERED = 64
_OWN_FILE = re.compile(
    rf"({'|'.join(arrays.GROUPS)})/(zarr\.json|[0-9a-f]{{16}}/[^/]+)|{re.escape(PROBE)}\w+"
)


class BucketFolder:
    """One try at changing a store. It serves as a `Folder`."""

    def __init__(self, location: Location) -> None:
        bucket = location.store
        if not isinstance(bucket, Bucket):
            raise PcdistError(
                f"{location.label} is a URL at which pcdist cannot make conditional writes, so of "
                "two writers one could lose its rows. Keep the store on a disk, or in an s3://, "
                "gs:// or az:// bucket with the storage options that docs/buckets.md lists."
            )
        if not bucket.honours_conditions(location.address):
            raise PcdistError(
                f"The server of {location.label} ignores conditional writes, so of two writers one "
                "could lose its rows. Upgrade it, or keep the store on a disk and upload a copy."
            )
        self.location, self.path, self._bucket = location, location.address, bucket
        self._root = location / "zarr.json"
        self._revision = bucket.revision(self._root.address)
        self._uncommitted: list[str] = []  # Addresses.

    def is_vacant(self) -> bool:
        """Say whether nothing is here but what a killed or rival first writer may have left."""
        own = all(map(_OWN_FILE.fullmatch, self.location.entries()))
        return own and not self.location.is_file()

    def is_overtaken(self) -> bool:
        now, then = self._bucket.revision(self._root.address), self._revision
        return (now and now["e_tag"]) != (then and then["e_tag"])

    def add(self, group: str, values: np.ndarray) -> arrays.Record:
        """Write an array. It is no part of the store until a commit names it."""
        record, files = arrays.encode(f"{group}/{secrets.token_hex(8)}", values)
        self._uncommitted += [f"{self.path}/{name}" for name in files]
        self._write(files)
        return record

    def make_groups(self) -> None:
        self._write({f"{group}/zarr.json": arrays.group_metadata({}) for group in arrays.GROUPS})

    def _write(self, files: dict[str, bytes | memoryview]) -> None:
        all_at_once(lambda name: (self.location / name).write_bytes(files[name]), list(files))

    def commit(self, metadata: bytes, named: Collection[str]) -> None:
        """Make `metadata` the root's and delete the arrays not `named`, or raise `Conflict`.

        Only arrays that were listed before the swap are deleted. Whoever wrote them began from an
        earlier revision, and so can no longer commit them. A later writer's arrays are safe.
        """
        listed, token = self.location.entries(), secrets.token_hex(8)
        root = json.loads(metadata)
        # The name also makes each revision differ from every earlier one.
        root["attributes"][_COMMITS] = [*self._commits()[1 - _REMEMBERED :], token]
        self._uncommitted = []  # From here on, only a later commit can tell what is waste.
        try:
            self._bucket.swap(self._root.address, json.dumps(root).encode(), self._revision)
        except Conflict:
            if token not in self._commits():  # Else it succeeded, and only the answer was lost.
                raise
        except StoreError as error:
            raise StoreError(
                f"{error} `pcdist info` shows whether the store was changed. The same command can "
                "be run again in either case."
            ) from error.__cause__
        waste = [
            f"{self.path}/{name}"
            for name in filter(_OWN_FILE.fullmatch, listed)
            if name.count("/") == 2 and name.rpartition("/")[0] not in named
        ]
        with suppress(StoreError):  # The next commit tries again.
            self._bucket.delete(waste)

    def _commits(self) -> list[str]:
        try:
            content = self._root.read_bytes()
        except FileNotFoundError:
            return []
        try:
            return list(json.loads(content)["attributes"][_COMMITS])
        except (ValueError, KeyError, TypeError):  # It was written on a disk, or it is damaged.
            return []

    def sweep(self, named: Collection[str]) -> None:
        """Do nothing. Before a commit, an array that no state names may be a rival's."""

    def abandon(self) -> None:
        with suppress(StoreError):
            self._bucket.delete(self._uncommitted)
