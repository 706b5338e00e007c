"""Cells of text in bulk, as Arrow arrays.

PyArrow's own conversions from and to NumPy import pandas, which takes longer than a small run, so
these go through buffers.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pyarrow as pa

from pcdist.support.arrays import Floats, Index, Mask, mix

try:  # `pyarrow.compute` has the same names, and spends a tenth of a small run on docstrings.
    from pyarrow import _compute as pc
except ImportError:
    from pyarrow import compute as pc

_PLAIN_NUMBER = r"^[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?$"
_SWAP_MARKS = bytes.maketrans(b".,", b",.")
_STARTS_NUMBER = np.isin(np.arange(256), list(b"0123456789+-.,"))
_ENDS_NUMBER = np.isin(np.arange(256), list(b"0123456789"))
_FIRST_BYTES = np.array([256**count - 1 for count in range(9)], np.uint64)
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
DAY = 86_400  # Seconds.


@dataclass(frozen=True, eq=False)
class Cells:
    """Strings in UTF-8: cell i is `data[offsets[i]:offsets[i + 1]]`."""

    data: bytes
    offsets: Index

    @classmethod
    def from_strings(cls, strings: Sequence[str]) -> Self:
        joined = "".join(strings)
        sized = strings if joined.isascii() else [s.encode(errors="replace") for s in strings]
        offsets = np.zeros(len(strings) + 1, np.int64)
        np.cumsum(np.fromiter(map(len, sized), np.int64, len(sized)), out=offsets[1:])
        return cls(joined.encode(errors="replace"), offsets)

    @classmethod
    def from_arrow(cls, array: pa.LargeStringArray) -> Self:
        """Take the strings of an Arrow array that has no nulls."""
        _, offsets, data = array.buffers()
        cuts = np.frombuffer(offsets, np.int64, len(array) + 1, 8 * array.offset)
        return cls(data[cuts[0] : cuts[-1]].to_pybytes() if data else b"", cuts - cuts[0])

    @classmethod
    def of(cls, texts: "Sequence[str] | Cells") -> "Cells":
        return texts if isinstance(texts, Cells) else cls.from_strings(texts)

    @classmethod
    def joined(cls, parts: Sequence["Cells"]) -> Self:
        starts = np.cumsum([0, *(len(part.data) for part in parts)])
        offsets = [part.offsets[1:] + start for part, start in zip(parts, starts, strict=False)]
        return cls(b"".join(part.data for part in parts), np.concatenate([starts[:1], *offsets]))

    @classmethod
    def of_column(cls, array: Any) -> "Cells":
        """Write an Arrow column of any type as text, in which null is empty and 2.0 is 2."""
        if isinstance(array, pa.ChunkedArray):
            return cls.joined([cls.of_column(chunk) for chunk in array.chunks])
        if pa.types.is_dictionary(array.type):
            array = array.dictionary_decode()
        if pa.types.is_floating(array.type):
            (values,) = columns_by_rows([pa.chunked_array([array])], len(array))
            if (np.nan_to_num(values) % 1).any() or (np.abs(values) > 2**62).any():
                return cls.from_strings([*map(repr, values.tolist())]).replaced(r"\.0$|nan", "")
            array = arrow_of(np.nan_to_num(values).astype(np.int64), values == values)
        text = array.cast(pa.large_string())
        cells = cls.from_arrow(text.fill_null(BLANK.arrow()[0]) if text.null_count else text)
        # A time is written alike whatever its unit.
        return (
            cells.replaced(r"( 00:00:00(\.0+)?$)|\.0+($|[-+Z])", r"\3")
            if pa.types.is_temporal(array.type)
            else cells
        )

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Cells)
            and self.data == other.data
            and np.array_equal(self.offsets, other.offsets)
        )

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, place: int) -> str:
        return self.data[self.offsets[place] : self.offsets[place + 1]].decode()

    def arrow(self, valid: Mask | None = None) -> pa.LargeStringArray:
        buffers = [_bits(valid), pa.py_buffer(self.offsets), pa.py_buffer(self.data)]
        return pa.Array.from_buffers(pa.large_string(), len(self), buffers)

    def _call(self, function: str, options: Any = None) -> Any:
        return pc.call_function(function, [self.arrow()], options)

    def take(self, places: Index) -> "Cells":
        chosen = arrow_of(np.asarray(places, np.int64))
        return Cells.from_arrow(pc.call_function("take", [self.arrow(), chosen]))

    def strings(self) -> list[str]:
        return self.arrow().to_pylist()

    def trimmed(self) -> "Cells":
        if self.data.isascii() and not any(space in self.data for space in b" \t\r\n"):
            return self
        return Cells.from_arrow(self._call("utf8_trim_whitespace"))

    def with_marks_swapped(self) -> "Cells":
        """Swap points and commas."""
        return Cells(self.data.translate(_SWAP_MARKS), self.offsets)

    def encoded(self) -> tuple["Cells", Index]:
        """Return the different strings, and the position of each cell among them."""
        encoded = self._call("dictionary_encode")
        return Cells.from_arrow(encoded.dictionary), indices_of(encoded.indices)

    def distinct(self) -> tuple[list[str], Index]:
        texts, positions = self.encoded()
        return texts.strings(), positions

    def codes(self) -> Index:
        """Number the different strings, and give -1 to an empty one."""
        return np.where(np.diff(self.offsets) > 0, self.encoded()[1], -1)

    def places_in(self, others: "Cells") -> Index:
        """Find the first place of each cell among other strings, or give it -1."""
        return indices_of(self._call("index_in", pc.SetLookupOptions(others.arrow())))

    def order(self) -> Index:
        """Return the positions that sort the strings."""
        return indices_of(self._call("array_sort_indices"))

    def hashes(self, seeds: Index) -> np.ndarray:
        """Hash each cell and its seed to 64 bits, eight bytes at a time.

        Arrow cannot keep a hash table from one call to the next, and sorted hashes serve as one.
        Among a million strings, two share a hash with a chance of 3 in 100,000,000.
        """
        left, starts = np.diff(self.offsets), self.offsets[:-1]
        eights = np.ndarray(len(self.data) + 1, "<u8", self.data + bytes(8), strides=(1,))
        hashes = mix((seeds << 32 | left).astype(np.uint64))
        live = np.arange(len(self))
        while len(live):
            hashes[live] = mix(hashes[live] ^ (eights[starts] & _FIRST_BYTES[np.minimum(left, 8)]))
            longer = left > 8
            live, starts, left = live[longer], starts[longer] + 8, left[longer] - 8
        return hashes

    def groups(self, pattern: str) -> list["Cells"]:
        """Return what each named group of a pattern matches. It is empty where nothing does."""
        parts = self._call("extract_regex", pc.ExtractRegexOptions(pattern))
        return [Cells.from_arrow(parts.field(k)) for k in range(parts.type.num_fields)]

    def matching(self, pattern: str) -> Mask:
        matches = self._call("match_substring_regex", pc.MatchSubstringOptions(pattern))
        bits = np.frombuffer(matches.buffers()[1] or b"", np.uint8)
        return np.unpackbits(bits, count=len(self), bitorder="little").view(bool)

    def replaced(self, pattern: str, new: str) -> "Cells":
        options = pc.ReplaceSubstringOptions(pattern, new)
        return Cells.from_arrow(self._call("replace_substring_regex", options))

    def paired(self, other: "Cells", between: str = " ") -> "Cells":
        """Join each cell to the other's cell in the same place."""
        parts = [self.arrow(), other.arrow(), Cells.from_strings([between]).arrow()[0]]
        return Cells.from_arrow(pc.call_function("binary_join_element_wise", parts))

    def like_numbers(self, filled: Mask) -> Mask:
        """Mark the cells that start and end as numbers do. This quick test lets dates through."""
        codes = np.frombuffer(self.data or b" ", np.uint8)
        first = codes.take(self.offsets[:-1], mode="clip")
        last = codes.take(self.offsets[1:] - 1, mode="clip")
        return filled & _STARTS_NUMBER.take(first) & _ENDS_NUMBER.take(last)

    def are_numbers(self) -> Mask:
        """Mark the cells that `numbers` accepts. This test is exact, and slow."""
        return self.matching(_PLAIN_NUMBER)

    def numbers(self, chosen: Mask) -> Floats:
        """Parse the chosen cells, with NaN elsewhere. Any other text raises `ArrowInvalid`."""
        values = np.full(len(self), np.nan)
        digits = chosen & (np.diff(self.offsets) == 1)
        if 2 * np.count_nonzero(digits) > len(self):  # Genotypes and indicators need no parser.
            codes = np.frombuffer(self.data, np.uint8).take(self.offsets[:-1], mode="clip")
            np.copyto(values, codes - np.uint8(ord("0")), where=digits)
            if not (chosen := chosen & ~digits).any():
                return values
        parsed = pc.call_function("cast", [self.arrow(chosen)], pc.CastOptions(pa.float64()))
        np.copyto(values, np.frombuffer(parsed.buffers()[1], np.float64, len(self)), where=chosen)
        return values


BLANK = Cells.from_strings([""])
_PLAIN = {pa.from_numpy_dtype(kind): kind for kind in map(np.dtype, "dfqihbQIHB")}


def _bits(valid: Mask | None) -> pa.Buffer | None:
    return None if valid is None else pa.py_buffer(np.packbits(valid, bitorder="little"))


def arrow_of(numbers: np.ndarray, valid: Mask | None = None) -> pa.Array:
    buffers = [_bits(valid), pa.py_buffer(np.ascontiguousarray(numbers))]
    return pa.Array.from_buffers(pa.from_numpy_dtype(numbers.dtype), len(numbers), buffers)


def _copy_numbers(array: pa.Array, out: np.ndarray, null: float) -> None:
    (valid, data), size, start = array.buffers(), len(array), array.offset
    kind = _PLAIN[array.type]
    out[:] = np.frombuffer(data or b"", kind, size, kind.itemsize * start)
    if array.null_count:
        bits = np.frombuffer(valid, np.uint8)[start // 8 : (start + size) // 8 + 1]
        out[np.unpackbits(bits, bitorder="little")[start % 8 :][:size] == 0] = null


def indices_of(array: pa.Array, null: int = -1) -> Index:
    """Copy an Arrow array of whole numbers, with a stand-in for null."""
    _copy_numbers(array, out := np.empty(len(array), np.int64), null)
    return out


def copy_floats(column: pa.ChunkedArray, out: np.ndarray) -> None:
    """Copy a column of numbers to `out`, with NaN for null. `to_numpy` would import pandas.

    A duration becomes days. A date or a time becomes seconds, in UTC if it has a time zone.
    """
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if pa.types.is_temporal(kind := column.type):
        copy_floats(column.cast(pa.int32() if kind.bit_width == 32 else pa.int64()), out)
        out *= DAY if pa.types.is_date32(kind) else 1
        out /= _PER_SECOND[getattr(kind, "unit", "ms" if pa.types.is_date64(kind) else "s")]
        out /= DAY if pa.types.is_duration(kind) else 1
        return
    if pa.types.is_decimal(kind):  # Through text, as the direct cast does not round right.
        column = column.cast(pa.string())
    if column.type not in _PLAIN:
        column = column.cast(pa.float64(), safe=False)
    for chunk in filter(len, column.chunks):
        _copy_numbers(chunk, out[: len(chunk)], np.nan)
        out = out[len(chunk) :]


def columns_by_rows(columns: Sequence[pa.ChunkedArray], height: int) -> np.ndarray:
    """Copy columns of numbers into the rows of one array."""
    out = np.empty((len(columns), height))
    for line, column in zip(out, columns, strict=True):
        copy_floats(column, line)
    return out
