"""Answers questions about a bucket from listings, so that opening data takes few requests.

Finding out what a URL holds asks dozens of questions, one after the other. A listing answers them
all, and gives each file's size and version too. The answers hold until `Visit.look_again`.
"""

from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, field

from pcdist.storage.bucket import Browsable, Bucket, Denied
from pcdist.storage.store import Entry
from pcdist.storage.visit import awaited, in_background

Level = tuple[dict[str, Entry], list[str]]  # The files and the folders directly in a folder.


@dataclass
class Listings:
    """What one run has seen of one bucket, by address."""

    trees: dict[str, dict[str, Entry]] = field(default_factory=dict)
    levels: dict[str, Level] = field(default_factory=dict)
    files: dict[str, Entry | None] = field(default_factory=dict)
    # The addresses that one listing did not describe: files, and folders that are too large.
    unsurveyable: set[str] = field(default_factory=set)

    def forget(self) -> None:
        self.trees, self.levels, self.files = {}, {}, {}


def _above(address: str) -> Iterator[tuple[str, str]]:
    """Yield each folder that holds an address, nearest first, and the path from there."""
    cut = len(address)
    while (cut := address.rfind("/", 0, cut)) > address.find("://") + 2:
        yield address[:cut], address[cut + 1 :]


class Listed(Browsable):
    """The names in a bucket as a run first saw them. `origin` is the URL that the user gave."""

    def __init__(self, bucket: Bucket, seen: Listings, origin: str) -> None:
        self._bucket, self._seen, self._origin = bucket, seen, origin

    def _survey(self) -> None:
        """Find out in one round whether the origin is a file, or else what lies below it."""
        bucket, seen, origin = self._bucket, self._seen, self._origin
        if origin in seen.unsurveyable or origin in seen.trees or self._recall(f"{origin}/-"):
            return
        head, page = in_background(bucket.stat, origin), in_background(bucket.first_page, origin)
        below: dict[str, Entry] = {}
        with suppress(Denied):  # Keys may allow one file to be read, and nothing to be listed.
            below, complete = awaited(page)
            if complete:
                seen.trees[origin] = below
            elif any("/" in name for name in below):
                self.level(origin)
        if below:
            seen.files[origin] = None
        else:
            try:
                seen.files[origin] = awaited(head)
            except Denied:
                awaited(page)  # A refused listing names its cause, and a refused HEAD cannot.
                raise
        if not below or origin not in seen.trees:
            seen.unsurveyable.add(origin)

    def _recall(self, address: str) -> list[Entry | None]:
        """Return what is known of a file as a list of one, or an empty list."""
        seen = self._seen
        if address in seen.files:
            return [seen.files[address]]
        for folder, rest in _above(address):
            if (tree := seen.trees.get(folder)) is not None:
                return [tree.get(rest)]
            if seen.files.get(folder):
                return [None]
            first, slash, _ = rest.partition("/")
            if (level := seen.levels.get(folder)) and not (slash and first in level[1]):
                return [level[0].get(rest)]
        return []

    def known(self, address: str) -> list[Entry | None]:
        """Return `stat` as a list of one if that needs no request of its own, or an empty list."""
        if not self._recall(address):
            self._survey()
        return self._recall(address)

    def _tree(self, address: str) -> dict[str, Entry] | None:
        """Return the files below a folder, if that needs no request of its own."""
        seen = self._seen
        if not self.known(f"{address}/-") or address in seen.levels or address in seen.trees:
            return seen.trees.get(address)
        above = ((seen.trees.get(folder), f"{rest}/") for folder, rest in _above(address))
        tree, start = next(((t, start) for t, start in above if t is not None), ({}, ""))
        return {name[len(start) :]: tree[name] for name in tree if name.startswith(start)}

    def stat(self, address: str) -> Entry | None:
        if known := self.known(address):
            return known[0]
        entry = self._seen.files[address] = self._bucket.stat(address)
        return entry

    def is_folder(self, address: str) -> bool:
        if (tree := self._tree(address)) is not None:
            return bool(tree)
        if address in self._seen.levels:
            return any(self.level(address))
        return self._bucket.is_folder(address)

    def files(self, address: str, ends: Collection[str] = ()) -> dict[str, Entry]:
        if (tree := self._tree(address)) is None:
            tree = self._seen.trees[address] = self._bucket.files(address)
        return tree

    def level(self, address: str) -> Level:
        seen = self._seen
        if address not in seen.levels:
            if address in seen.trees or any(folder in seen.trees for folder, _ in _above(address)):
                tree = self.files(address)
                folders = dict.fromkeys(name.partition("/")[0] for name in tree if "/" in name)
                return {name: tree[name] for name in tree if "/" not in name}, list(folders)
            seen.levels[address] = self._bucket.level(address)
        return seen.levels[address]

    def children(self, address: str) -> list[str]:
        self._survey()
        return super().children(address)
