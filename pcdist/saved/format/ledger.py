"""The ledger: one line of JSON for each batch, in pages.

A change rewrites only the pages that it touches. Look-ups search the text and parse the lines that
match, so a long ledger costs little more than a short one.
"""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from pcdist.saved.format import arrays
from pcdist.saved.format.folder import Folder
from pcdist.storage.location import Location

PAGE = 256
_SAMPLES, _HOLDINGS = b'"samples":{', b'"holdings":['
_LATER_KEYS = {"samples": None, "position": 0, "holdings": None}  # Left out at these values.
_ARRAY = re.compile(rb'"path":"((?:moments|ledger)/\w+)"')
RARE = "r"  # Starts the key of a row that chance would not repeat.


@dataclass(frozen=True)
class Place:
    """Where a batch's rows were seen, and how that source looked."""

    address: str | None  # None for data in memory.
    start: int
    length: int  # The rows that the source had.
    origin: str  # The key of the source's first row.
    opening: str | None  # The key of the source's first run of rows.
    reading: dict[str, Any] = field(default_factory=dict)  # What the source was opened with.
    stamp: str | None = None  # Of its files, if it is not a Zarr store.
    modified: int | None = None  # For local Zarr: when its newest file was written.
    tail: str | None = None  # For Zarr: a digest of the rows that end where the batch does.


@dataclass(eq=False)
class Holding:
    """The rows of one batch that some files of a source hold, by their keys."""

    address: str | None  # None for data in memory.
    # The stamp of each file, by its path within the source. It is empty once they are gone.
    files: dict[str, str | None]
    version: int | None = None  # Of a Delta table.
    partition: dict[str, str | None] = field(default_factory=dict)
    reading: dict[str, Any] = field(default_factory=dict)
    keys: arrays.Record = field(default_factory=dict)  # `keys.row_keys`, in the order of the rows.

    @property
    def rows(self) -> int:
        return self.keys["shape"][0]

    def is_intact(self, stamps: Mapping[str, str | None]) -> bool:
        return all(stamp and stamps.get(name) == stamp for name, stamp in self.files.items())

    def may_share(self, partition: Mapping[str, str | None]) -> bool:
        """Say whether a row could be both in this holding and in a partition."""
        return all(partition.get(key, value) == value for key, value in self.partition.items())


@dataclass(frozen=True)
class Batch:
    """Rows that were counted together. Unless it has holdings, they are adjacent in one source."""

    number: int  # From 1, in the order of arrival.
    id: str  # Random. It stays the same through merges and copies.
    name: str
    added: str
    rows: int
    n: int  # The rows less those that were dropped, for the response that has most.
    first: str  # The keys of its first and last row.
    last: str
    head: str | None  # The keys of its first and last run of rows.
    foot: str | None
    ranges: str  # With `sketch`, its signature.
    sketch: list[float]
    places: list[Place]
    withdrawn: bool = False
    moments: list[dict[str, Any]] | None = None  # Its own, where the store keeps batches.
    samples: arrays.Record | None = None  # `keys.sample_keys`, where its rows have IDs.
    position: int = 0  # In a store that sets rows aside, the number that deals its first row.
    holdings: list[Holding] | None = None  # Where its rows are known one by one.

    def __str__(self) -> str:
        return f"batch {self.number} ({self.name})"

    def joined(self, more: "Batch") -> "Batch":
        """Return this batch with further rows, whose entry has the moments of both."""
        return replace(self, rows=self.rows + more.rows, n=self.n + more.n, moments=more.moments)

    def span(self, place: Place) -> tuple[int, int]:
        return place.start, place.start + self.rows

    @property
    def addresses(self) -> list[str | None]:
        """The sources and the files in which its rows were seen, the latest last."""
        held = (f"{h.address}/{n}".rstrip("/") for h in self.holdings or () for n in h.files)
        return [*(place.address for place in self.places), *held]

    @property
    def distinctive(self) -> bool:
        """Whether chance would not repeat its rows, as it does a few rows of codes."""
        return self.first.startswith(RARE) or self.head is not None or self.foot is not None


def uncovered(spans: Iterable[tuple[int, int]], start: int, stop: int) -> list[tuple[int, int]]:
    """Return the ranges between `start` and `stop` that none of `spans` covers."""
    ranges = []
    for first, end in [*sorted(spans), (stop, stop)]:
        if start < min(first, stop):
            ranges.append((start, min(first, stop)))
        start = max(start, end)
    return ranges


def _text(value: Any) -> bytes:
    return json.dumps(value, separators=(",", ":"), allow_nan=False).encode()


def _parse(line: bytes) -> Batch:
    entry = json.loads(line)
    if "holdings" in entry:
        entry["holdings"] = [Holding(**holding) for holding in entry["holdings"]]
    return Batch(**{**entry, "places": [Place(**place) for place in entry["places"]]})


class Ledger:
    def __init__(self, batches: Iterable[Batch] = ()) -> None:
        self._pages: list[bytes] = []
        self._records: list[arrays.Record | None] = []  # None for a page that is not saved.
        for batch in batches:
            self.put(batch)

    @classmethod
    def read(cls, root: Location, records: list[arrays.Record]) -> "Ledger":
        ledger = cls()
        ledger._pages = [arrays.read_array(root, record).tobytes() for record in records]
        ledger._records = list(records)
        return ledger

    def write(self, folder: Folder) -> list[arrays.Record]:
        records = [
            record or folder.add("ledger", np.frombuffer(page, np.uint8))
            for page, record in zip(self._pages, self._records, strict=True)
        ]
        self._records = list(records)
        return records

    @property
    def changed(self) -> bool:
        return None in self._records

    def __len__(self) -> int:
        return PAGE * (len(self._pages) - 1) + self._pages[-1].count(b"\n") if self._pages else 0

    def __iter__(self) -> Iterator[Batch]:
        return (_parse(line) for page in self._pages for line in page.splitlines())

    def count_live(self) -> int:
        return len(self) - sum(page.count(b'"withdrawn":true') for page in self._pages)

    def get(self, number: int) -> Batch:
        page, at = divmod(number - 1, PAGE)
        return _parse(self._pages[page].splitlines()[at])

    def put(self, batch: Batch) -> None:
        """Append a batch, or replace the one of its number."""
        page, at = divmod(batch.number - 1, PAGE)
        if page == len(self._pages):
            self._pages.append(b"")
            self._records.append(None)
        lines = self._pages[page].splitlines(keepends=True)
        entry = {k: v for k, v in asdict(batch).items() if v != _LATER_KEYS.get(k, ...)}
        line = _text(entry) + b"\n"
        if lines[at : at + 1] != [line]:
            lines[at : at + 1] = [line]
            self._pages[page], self._records[page] = b"".join(lines), None

    def having(self, key: str, value: str) -> list[Batch]:
        """Find the batches with this text under this key, in themselves or in a place."""
        return self._containing(_text(key) + b":" + _text(value))

    def with_samples(self) -> list[Batch]:
        return [batch for batch in self._containing(_SAMPLES) if not batch.withdrawn]

    def with_holdings(self) -> list[Batch]:
        return self._containing(_HOLDINGS)

    @property
    def format(self) -> int:
        """The lowest format that has the keys of these batches."""
        marks = {_HOLDINGS: 6, _SAMPLES: 2}
        return max([1, *(n for mark, n in marks.items() for page in self._pages if mark in page)])

    def _containing(self, wanted: bytes) -> list[Batch]:
        pages = (page for page in self._pages if wanted in page)
        return [_parse(line) for page in pages for line in page.splitlines() if wanted in line]

    def arrays(self) -> set[str]:
        """Return the paths of the arrays that the batches name."""
        return {path.decode() for page in self._pages for path in _ARRAY.findall(page)}
