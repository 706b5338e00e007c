"""Cells of text in bulk, as Arrow arrays.

PyArrow's own conversions from and to NumPy import pandas, which takes longer than a small run, so
these go through buffers.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pyarrow as pa

from pcdist.support.arrays import Floats, Index, Mask

try:  # `pyarrow.compute` has the same names, and spends a tenth of a small run on docstrings.
    from pyarrow import _compute as pc
except ImportError:
    from pyarrow import compute as pc

_PLAIN_NUMBER = r"^[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?$"
_SWAP_MARKS = bytes.maketrans(b".,", b",.")
_STARTS_NUMBER = np.isin(np.arange(256), list(b"0123456789+-.,"))
_ENDS_NUMBER = np.isin(np.arange(256), list(b"0123456789"))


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

    def __eq__(self, other: object) -> bool:
        same = isinstance(other, Cells) and self.data == other.data
        return same and np.array_equal(self.offsets, other.offsets)  # type: ignore[attr-defined]

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, place: int) -> str:
        return self.data[self.offsets[place] : self.offsets[place + 1]].decode()

    def arrow(self, valid: Mask | None = None) -> pa.LargeStringArray:
        bits = None if valid is None else pa.py_buffer(np.packbits(valid, bitorder="little"))
        buffers = [bits, pa.py_buffer(self.offsets), pa.py_buffer(self.data)]
        return pa.Array.from_buffers(pa.large_string(), len(self), buffers)

    def _call(self, function: str, options: Any = None) -> Any:
        return pc.call_function(function, [self.arrow()], options)

    def take(self, places: Index) -> "Cells":
        buffer = pa.py_buffer(np.ascontiguousarray(places, np.int64))
        chosen = pa.Array.from_buffers(pa.int64(), len(places), [None, buffer])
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

    def distinct(self) -> tuple[list[str], Index]:
        """The different strings, and the position of each cell among them."""
        encoded = self._call("dictionary_encode")
        positions = np.frombuffer(encoded.indices.buffers()[1], np.int32, len(self))
        return encoded.dictionary.to_pylist(), positions.astype(np.int64)

    def codes(self) -> Index:
        """Number the different strings, and give -1 to an empty one."""
        indices = self._call("dictionary_encode").indices
        codes = np.frombuffer(indices.buffers()[1] or b"", np.int32, len(self))
        return np.where(np.diff(self.offsets) > 0, codes, -1)

    def matching(self, pattern: str) -> Mask:
        found = self._call("match_substring_regex", pc.MatchSubstringOptions(pattern))
        bits = np.frombuffer(found.buffers()[1] or b"", np.uint8)
        return np.unpackbits(bits, count=len(self), bitorder="little").view(bool)

    def replaced(self, pattern: str, new: str) -> "Cells":
        options = pc.ReplaceSubstringOptions(pattern, new)
        return Cells.from_arrow(self._call("replace_substring_regex", options))

    def paired(self, other: "Cells") -> "Cells":
        """Join each cell to the other's cell in the same place, with a space between them."""
        space = Cells.from_strings([" "]).arrow()[0]
        parts = [self.arrow(), other.arrow(), space]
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

    def numbers(self, chosen: Mask) -> Floats | None:
        """Parse the chosen cells, with NaN elsewhere. Give None if one of them is not a number."""
        values = np.full(len(self), np.nan)
        digits = chosen & (np.diff(self.offsets) == 1)
        if 2 * np.count_nonzero(digits) > len(self):  # Genotypes and indicators need no parser.
            codes = np.frombuffer(self.data, np.uint8).take(self.offsets[:-1], mode="clip")
            np.copyto(values, codes - np.uint8(ord("0")), where=digits)
            rest = np.flatnonzero(chosen & ~digits)
            parsed = self.take(rest)._cast(None) if len(rest) else np.empty(0)
            if parsed is None:
                return None
            values[rest] = parsed
            return values
        parsed = self._cast(chosen)
        if parsed is None:
            return None
        np.copyto(values, parsed, where=chosen)
        return values

    def _cast(self, valid: Mask | None) -> Floats | None:
        try:
            parsed = pc.call_function("cast", [self.arrow(valid)], pc.CastOptions(pa.float64()))
        except pa.ArrowInvalid:
            return None
        return np.frombuffer(parsed.buffers()[1], np.float64, len(self))


_PLAIN = {pa.from_numpy_dtype(kind): kind for kind in map(np.dtype, "dfqihbQIHB")}


def copy_floats(column: pa.ChunkedArray, out: np.ndarray) -> None:
    """Copy a column of numbers to `out`, with NaN for null. `to_numpy` would import pandas."""
    if pa.types.is_decimal(column.type):  # Through text, as the direct cast does not round right.
        column = column.cast(pa.string())
    if column.type not in _PLAIN:
        column = column.cast(pa.float64(), safe=False)
    kind = _PLAIN[column.type]
    for chunk in filter(len, column.chunks):
        (valid, data), size, start = chunk.buffers(), len(chunk), chunk.offset
        part, out = out[:size], out[size:]
        part[:] = np.frombuffer(data, kind, size, kind.itemsize * start)
        if chunk.null_count:
            bits = np.frombuffer(valid, np.uint8)[start // 8 : (start + size) // 8 + 1]
            part[np.unpackbits(bits, bitorder="little")[start % 8 :][:size] == 0] = np.nan


def columns_by_rows(columns: Sequence[pa.ChunkedArray], height: int) -> np.ndarray:
    """Copy columns of numbers into the rows of one array."""
    out = np.empty((len(columns), height))
    for line, column in zip(out, columns, strict=True):
        copy_floats(column, line)
    return out
