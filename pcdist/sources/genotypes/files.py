"""The files of calls, `.bed` and `.pgen`. Each holds one variant after another."""

import os
import struct
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from pcdist.errors import PcdistError, counted
from pcdist.sources.arrays.raw import RawMatrix
from pcdist.sources.base.calls import pack
from pcdist.sources.base.limits import import_extra
from pcdist.sources.base.source import edges, spans
from pcdist.sources.genotypes.lists import FileSet
from pcdist.storage.ahead import Extent, reading_ahead
from pcdist.storage.faults import reading
from pcdist.support.arrays import Floats, Index

_MAGIC = b"\x6c\x1b"
_AGAIN = "Copy the set again, or write it again with plink2."
_PGEN_BLOCK = 2**16  # Variants in one part of a .pgen's index.
_last = threading.local()  # The .pgen that a thread has open. Opening one reads its whole index.


def _bytes_of(first: int, count: int) -> Index:
    """List the bytes of a variant that hold `count` calls from sample `first` on."""
    return np.arange(first // 4, -(-(first + count) // 4))


class BedFile:
    """Its bytes are `Calls` as they stand."""

    dosages = False

    def __init__(self, files: FileSet, samples: int, variants: int) -> None:
        self.location, self.stride = files.calls, -(-samples // 4)
        self._matrix = RawMatrix(3, np.dtype(np.uint8), self.stride, worth_a_seek=2**12)
        with self.location.reading():
            self._file = self.location.pinned()
        size, expected = self._file.entry.size or 0, 3 + self.stride * variants
        if size != expected:
            shape = (
                f"{counted(variants, 'variant')} of {files.variants.label} and "
                f"{counted(samples, 'sample')} of {files.samples.label}"
            )
            cause = "It" if size < expected else "One of the lists"
            raise PcdistError(
                f"{self.location.label} has {size:,} bytes, and the {shape} need "
                f"{expected:,}. {cause} is cut short, or the three files are not of one set. "
                f"{_AGAIN}"
            )

    def read_bits(self, variants: Index, first: int, count: int, bits: np.ndarray) -> None:
        """Fill `bits` with `count` calls of each variant, from sample `first`, a multiple of 4."""
        width = -(-count // 4)
        if width == self.stride > 256 and hasattr(os, "preadv") and not self.location.remote:
            self._read_whole(variants, bits[:, :width])
            return
        coming = reading_ahead(self.extents(variants, first, count))
        with self.location.reading(), coming, self._file.open() as file:
            self._matrix.read(file, variants, _bytes_of(first, count), bits[:, :width])

    def extents(self, variants: Index, first: int, count: int) -> Iterator[Extent]:
        """Yield the remote ranges that `read_bits` takes."""
        return self._file.extents(self._matrix.ranges(variants, _bytes_of(first, count)))

    def _read_whole(self, variants: Index, lines: np.ndarray) -> None:
        """Read whole variants straight into place, with no copy."""
        apart = (np.diff(variants) > 1) | (np.diff(np.arange(len(variants)) // 512) > 0)
        with self.location.reading(), self.location.open() as file:
            for run in spans([0, *np.flatnonzero(apart) + 1, len(variants)]):
                start = 3 + int(variants[run.start]) * self.stride
                if os.preadv(file.fileno(), list(lines[run]), start) != lines[run].size:
                    raise OSError("the file ends early")


class PgenFile:
    """It counts the alleles other than REF."""

    def __init__(self, files: FileSet, samples: int, alleles: Index, head: bytes) -> None:
        self.location, self.samples = files.calls, samples
        if self.location.remote:
            raise PcdistError(f"{self.location.label} is a URL. Copy a .pgen to a local folder.")
        import_extra("pgenlib", "genetics", f"Reading {self.location.label}")
        if len(head) < 12:
            raise PcdistError(f"{self.location.label} is cut short. {_AGAIN}")
        mode, *held, layout = struct.unpack("<2xBIIB", head)
        for noun, count, listed, other in zip(
            ("variant", "sample"),
            held,
            (len(alleles), samples),
            (files.variants, files.samples),
            strict=True,
        ):
            if count != listed:
                raise PcdistError(
                    f"{self.location.label} holds {counted(count, noun)}, and {other.label} lists "
                    f"{listed:,}. The list is cut short, or the files are not of one set. {_AGAIN}"
                )
        self.starts = None  # Of each variant's alleles, where some have more than two.
        if (alleles > 2).any():
            self.starts = np.concatenate([[0], np.cumsum(alleles)]).astype(np.uintp)
        with reading(self.location.label, f"It is cut short or damaged. {_AGAIN}"):
            self.dosages = mode != 2 and (mode != 16 or self._lists_dosages(len(alleles), layout))
        self.read_dosages(np.array([len(alleles) - 1]))  # A file that is cut short fails here.

    def _lists_dosages(self, variants: int, layout: int) -> bool:
        """Say whether the index gives any variant a record of a type with dosages."""
        if layout & 15 not in range(4, 8):  # Types of four bits have no room for dosages.
            return layout & 15 > 7
        beside = (layout & 3) + 1 + (layout >> 4 & 3)  # Bytes of a length and a count of alleles.
        with self.location.open() as file:
            file.seek(12 + 8 * -(-variants // _PGEN_BLOCK))
            for count in np.diff(edges(variants, _PGEN_BLOCK)).tolist():
                if (np.frombuffer(file.read(count), np.uint8) & 0x60).any():
                    return True
                file.seek(count * beside + -(-count // 8) * (layout >> 6 == 3), os.SEEK_CUR)
        return False

    @contextmanager
    def _reader(self) -> Iterator[Any]:
        import pgenlib

        key = self.location.address, self.location.stamp()
        with reading(self.location.label, f"It is cut short or damaged. {_AGAIN}"):
            reader = _last.__dict__.pop("reader", None)
            if reader is None or _last.key != key:
                reader = pgenlib.PgenReader(os.fsencode(key[0]), allele_idx_offsets=self.starts)
            yield reader
            _last.key, _last.reader = key, reader

    def read_bits(self, variants: Index, first: int, count: int, bits: np.ndarray) -> None:
        step = max(2**18 // self.samples, 1)
        copies = np.zeros((step, max(self.samples, first + 4 * bits.shape[1]) + 3 & ~3), np.int8)
        with self._reader() as reader:
            for run in spans(edges(len(variants), step)):
                part = copies[: run.stop - run.start]
                reader.read_list(variants[run].astype(np.uint32), part, allele_idx=0)
                pack(part[:, first : first + 4 * bits.shape[1]], bits[run])
        # That counted REF. Swap the codes of 2 copies and of none, whose two bits are alike.
        words = bits.view("<u8")
        words ^= (~(words ^ words >> 1) & np.uint64(0x5555_5555_5555_5555)) * np.uint64(3)

    def read_dosages(self, variants: Index) -> Floats:
        """Read dosages as variants by samples, with NaN for what is missing."""
        values = np.empty((len(variants), self.samples))
        with self._reader() as reader:
            reader.read_dosages_list(variants.astype(np.uint32), values, allele_idx=0)
        np.subtract(2, values, out=values)
        values[values > 2] = np.nan
        return values


def open_calls(files: FileSet, samples: int, alleles: Index) -> BedFile | PgenFile:
    """Open a file of calls. `alleles` has the number of alleles of each variant."""
    location = files.calls
    with location.reading(), location.open(ahead=False) as file:
        head = file.read(12)
    if head[:2] != _MAGIC or len(head) < 3:
        raise PcdistError(f"{location.label} does not begin as PLINK's files of calls do. {_AGAIN}")
    if head[2] == 0:
        raise PcdistError(
            f"{location.label} is in the old order, one sample after another. "
            "Write it again with plink2 --make-bed."
        )
    if head[2] == 1:
        return BedFile(files, samples, len(alleles))
    return PgenFile(files, samples, alleles, head)
