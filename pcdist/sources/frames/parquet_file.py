"""One Parquet file: its footer, and where in it the columns of a row group lie."""

import functools
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from pcdist.storage import ahead
from pcdist.storage.ahead import Extent
from pcdist.storage.faults import reading
from pcdist.storage.location import Location, Pinned, pin_all

_FIX = "It is damaged, cut short, or not Parquet."
_TAIL = 2**16  # Most footers are shorter than this.
_TEXT_BYTES = 2**22  # Of one column of text, so many are decoded at once.


def _reader(stream: Any, **how: Any) -> Any:
    """Open the reader beneath `pq.ParquetFile`, which would index every column's name each time."""
    reader = pq.ParquetReader()
    reader.open(stream, pre_buffer=False, **how)
    return reader


@functools.lru_cache(maxsize=8)
def _parsed_footer(file: "ParquetFile") -> pq.FileMetaData:
    with file.stream() as stream:
        return _reader(stream if file.tail is None else pa.BufferReader(file.tail)).metadata


class ParquetFile:
    """A remote file keeps the bytes of its footer, so that no task has to fetch them again."""

    def __init__(self, pinned: Pinned) -> None:
        self.pinned, self.location = pinned, pinned.location
        self.tail: bytes | None = None
        self._tail_size = 0
        self._spans: list[tuple[int, int]] = []  # Of each row group.

    @property
    def footer(self) -> pq.FileMetaData:
        with reading(self.location.label, _FIX):
            return _parsed_footer(self)

    def stream(self) -> Any:
        return self.pinned.open() if self.location.remote else pa.OSFile(self.location.address)

    def arrow_schema(self) -> pa.Schema:
        with reading(self.location.label, _FIX), self.stream() as stream:
            return _reader(stream, metadata=self.footer).schema_arrow

    def tables(
        self, group: int, steps: Sequence[list[str]], text: bool = False
    ) -> Iterator[tuple[int, pa.Table]]:
        """Read columns of a row group: for each list of names, its first row and its table.

        With `text`, each list has one name. A long column then comes in several tables, and one
        that is stored by a dictionary stays so. A column that the file lacks is all null.
        """
        extents = [list(self.extents(group, names)) for names in steps]
        with (
            ahead.foreseeing(extents) as serving,
            reading(self.location.label, _FIX),
            self.stream() as stream,
        ):
            with serving():
                footer, places = self.footer, _places(self)
                about = footer.row_group(group)
                texts = [places[names[0]] for names in steps if text and names[0] in places]
                chunks = {j: about.column(j) for j in texts}
                coded = [j for j, chunk in chunks.items() if _by_dictionary(chunk)]
                reader = _reader(stream, metadata=footer, read_dictionary=coded)
            for names, ranges in zip(steps, extents, strict=True):
                wanted = [places[name] for name in names if name in places]
                size = chunks[wanted[0]].total_uncompressed_size if text and wanted else 0
                parts = size // _TEXT_BYTES + 1
                height = -(-about.num_rows // parts)
                with serving():
                    if self.tail is not None:
                        stream.load(ranges)
                    if parts == 1:
                        tables: Iterable[pa.Table] = [reader.read_row_group(group, wanted, False)]
                    else:
                        batches = reader.iter_batches(height, [group], wanted, False)
                        tables = map(pa.table, chain([next(batches)], batches))
                start = 0
                for table in tables:
                    for name in (name for name in names if name not in places):
                        gaps = pa.nulls(about.num_rows, pa.string() if text else pa.float64())
                        table = table.append_column(name, gaps)
                    yield start, table if table.column_names == names else table.select(names)
                    start += table.num_rows

    def may_run(self, name: str) -> bool:
        """Say whether the footer allows that a column has a different whole number in each row."""
        about = self.footer.row_group(0) if self.footer.num_row_groups else None
        stats = about and name in _places(self) and about.column(_places(self)[name]).statistics
        if not (about and stats and stats.has_min_max and isinstance(stats.min, int | float)):
            return True
        whole = stats.min % 1 == stats.max % 1 == 0
        return bool(whole and stats.max - stats.min + 1 >= about.num_rows)

    def last_bytes(self, count: int) -> Iterator[Extent]:
        size = self.pinned.entry.size or 0
        return self.pinned.extents([(max(size - count, 0), size)])

    def fetch_footer(self, guess: int) -> int:
        """Fetch a footer of about `guess` bytes, and return its true size. A local one gives 0."""
        with reading(self.location.label, _FIX):
            tail = b"".join(map(ahead.read, self.last_bytes(guess)))
            if not tail.endswith(b"PAR1"):  # If it is damaged, PyArrow will say how.
                return 0
            self._tail_size = size = int.from_bytes(tail[-8:-4], "little") + 8
            if size > len(tail):
                tail = b"".join(map(ahead.read, self.last_bytes(size)))
            self.tail = b"PAR1" + tail[-size:]
            groups = map(self.footer.row_group, range(self.footer.num_row_groups))
            self._spans = [
                (_span(group.column(0))[0], _span(group.column(group.num_columns - 1))[1])
                for group in groups
            ]
        return size

    def extents(self, group: int, names: Sequence[str]) -> Iterator[Extent]:
        """Yield the remote ranges of some columns of a row group, in the order of the file."""
        if not self._spans or not names:
            return
        start, stop = self._spans[group]
        if self.tail is None:  # Only the footer could narrow them, and it is not at hand.
            yield from self.last_bytes(max(self._tail_size, _TAIL))
            yield from self.pinned.extents([(start, stop)])
            return
        columns, places = self.footer.row_group(group), _places(self)
        wanted = {places[name] for name in names if name in places}
        # A look at a column costs a few microseconds, so it is the fewer that are looked at.
        if 2 * len(wanted) <= columns.num_columns:
            ranges = sorted(_span(columns.column(j)) for j in wanted)
        else:
            others = sorted(
                _span(columns.column(j)) for j in {*range(columns.num_columns)} - wanted
            )
            cuts = [start, *(edge for span in others for edge in span), stop]
            ranges = [(a, b) for a, b in zip(cuts[::2], cuts[1::2], strict=True) if a < b]
        yield from self.pinned.extents(ranges)


def _by_dictionary(column: Any) -> bool:
    """Say whether to read a chunk as a dictionary. PyArrow refuses that for DELTA encodings.

    A writer gives its dictionary up once that is large, and PyArrow would go on to hash the rest.
    """
    small = column.total_uncompressed_size < max(_TEXT_BYTES, 6 * column.num_values)
    return small and column.has_dictionary_page and "DELTA" not in "".join(column.encodings)


def _span(column: Any) -> tuple[int, int]:
    start, dictionary = column.data_page_offset, column.dictionary_page_offset
    start = min(start, dictionary) if dictionary else start
    return start, start + column.total_compressed_size


def schema_of(footer: pq.FileMetaData) -> pq.ParquetSchema:
    """Return `footer.schema` without the reference cycle that would keep the footer in memory."""
    return pq.ParquetSchema(footer)


_last_places: list[tuple[Any, dict[str, int]]] = []


def _places(file: ParquetFile) -> dict[str, int]:
    """Number the columns as the file stores them. The files of a table mostly agree on that."""
    schema = schema_of(file.footer)
    for known, places in _last_places[:]:
        if known.equals(schema):
            return places
    places = {schema.column(j).path: j for j in range(len(schema))}
    _last_places[:] = [(schema, places)]
    return places


def with_footers(locations: Sequence[Location], room: int) -> Iterator[ParquetFile]:
    """Yield each file, with its footer at hand. Remote footers are kept while they fit `room`."""
    files = [ParquetFile(pinned) for pinned in pin_all(locations)]
    # The first footer shows how much to fetch of the others.
    guess = _TAIL
    if (files[0].pinned.entry.size or 0) > _TAIL:
        guess = max(files[0].fetch_footer(_TAIL) * 5 // 4, _TAIL)
    with ahead.foreseeing(file.last_bytes(guess) for file in files if not file.tail) as serving:
        for file in files:
            with serving():
                room -= len(file.tail) if file.tail else file.fetch_footer(guess)
            yield file
            if room < 0:
                file.tail = None
