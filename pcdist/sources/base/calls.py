"""`Calls`: genotypes at two bits each, in the code of PLINK's `.bed`."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pcdist.support.arrays import Floats, Index

# By byte, its four calls. The first is in the lowest bits, and a code is 2, missing, 1 or 0 copies.
_COPIES = np.array([2, np.nan, 1, 0])[np.arange(256)[:, None] >> np.arange(0, 8, 2) & 3]
_LOW_BITS = np.uint64(0x5555_5555_5555_5555)
_IN_CACHE = 2**17  # Bytes.


@dataclass(frozen=True, eq=False)
class Calls:
    """A block of samples by variants. Like a sparse array, it gives rows and has `toarray`."""

    bits: np.ndarray  # (variants, bytes), in whole words of eight bytes.
    samples: Index  # Which of the calls in `bits` are its rows, ascending.
    # What a missing call of each variant stands for. None: the mean of the calls in `bits`,
    # of which the first `held` are real.
    fill: Floats | None
    held: int

    @staticmethod
    def room(variants: int, samples: int) -> np.ndarray:
        """Allocate uninitialised `bits` for so many variants and samples."""
        return np.empty((variants, -(-samples // 32) * 8), np.uint8)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.samples), len(self.bits)

    def __getitem__(self, rows: slice | Index) -> Self:
        return replace(self, samples=self.samples[rows])

    def toarray(self) -> Floats:
        """Unpack the calls, as copies of the counted allele."""
        first, last = self.samples[[0, -1]] // 4 if len(self.samples) else (0, -1)
        values = _COPIES.take(self.bits[:, first : last + 1], axis=0).reshape(len(self.bits), -1)
        at = self.samples - 4 * first
        adjacent = len(at) and at[-1] - at[0] + 1 == len(at)
        values = values[:, at[0] : at[-1] + 1] if adjacent else values.take(at, axis=1)
        if (holes := np.isnan(values)).any():
            np.copyto(values, self.fills()[:, None], where=holes)
        return values.T

    def fills(self) -> Floats:
        return tally(self.bits, self.held)[0] if self.fill is None else self.fill

    def of(self, variants: Index) -> Self:
        return replace(
            self, bits=self.bits[variants], fill=None if self.fill is None else self.fill[variants]
        )


def mask_of(samples: Index, words: int) -> np.ndarray:
    """Make 64-bit words in which the low bit of each of these samples' calls is set."""
    chosen = np.zeros((32 * words, 2), np.uint8)
    chosen[samples, 0] = 1
    return np.packbits(chosen, bitorder="little").view("<u8")


def tally(bits: np.ndarray, held: int) -> tuple[Floats, Index]:
    """Give each variant's mean over its first `held` calls, or 0, and how many are missing."""
    words = bits.view("<u8")
    mask, step = mask_of(np.arange(held), words.shape[1]), max(_IN_CACHE // bits.shape[1], 1)
    counts = np.empty((3, len(words)), np.int64)
    for at in range(0, len(words), step):
        low, high = words[at : at + step] & mask, words[at : at + step] >> 1 & mask
        for count, marked in zip(counts, (low, high, low & high), strict=True):
            count[at : at + step] = np.bitwise_count(marked).sum(axis=1, dtype=np.uint32)
    missing, ones, zeros = counts[0] - counts[2], counts[1] - counts[2], counts[2]
    return (2 * (held - missing - zeros) - ones) / np.maximum(held - missing, 1), missing


def pack(copies: np.ndarray, bits: np.ndarray) -> None:
    """Fill `bits` from int8 of four times its width: 0, 1, 2, or for a missing call -1 or -9."""
    quads = copies.view("<u4") & 0x0303_0303
    quads *= 0x0104_1040  # It gathers the four pairs of bits in the top byte.
    quads >>= 24
    np.copyto(bits, quads, casting="unsafe")
    words = bits.view("<u8")
    words ^= ~(words >> 1 & _LOW_BITS)
