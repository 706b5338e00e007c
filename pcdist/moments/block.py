"""The sums of one block of rows, centred on the block's own means."""

from enum import Enum, auto
from typing import Any

import numpy as np

from pcdist.moments import kernels
from pcdist.moments.sums import NONE, Sums, scale_of
from pcdist.support.arrays import Floats

_NATIVE = (np.dtype(np.float64), np.dtype(np.float32), np.dtype(np.int8))


class Keep(Enum):
    """What is kept of the relations among the columns of X."""

    NOTHING = auto()
    FACTOR = auto()
    PRODUCTS = auto()


class Block:
    """Dense values with each column's range and mean. It has at least one row."""

    def __init__(self, values: np.ndarray) -> None:
        if values.dtype not in _NATIVE:  # Each further type would be compiled again.
            values = values.astype(np.float32 if values.itemsize <= 2 else np.float64)
        self.shape = values.shape
        self._by_row = values.flags.c_contiguous or abs(values.strides[1]) < abs(values.strides[0])
        self._values = np.ascontiguousarray(values if self._by_row else values.T).view()
        self._values.flags.writeable = False  # Numba compiles once for each setting of this flag.
        low, high = np.empty((2, self.shape[1]), values.dtype)
        total = np.zeros(self.shape[1])
        describe = kernels.describe_by_row if self._by_row else kernels.describe_by_column
        describe(self._values, low, high, total)
        self.low, self.high = low.astype(np.float64), high.astype(np.float64)
        with np.errstate(invalid="ignore", over="ignore"):
            self.offset = (values[0] - self.low) + total / self.shape[0]
            self.scale = scale_of(self.low, self.high)

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.offset).all())

    def centred(self, centre: tuple[Floats, Floats, Floats] | None = None) -> Floats:
        """The values less their means, in float64; or by another low, offset and scale."""
        out = np.empty(self._values.shape)
        sweep = kernels.centre_by_row if self._by_row else kernels.centre_by_column
        sweep(self._values, *(centre or (self.low, self.offset, self.scale)), out)
        return out if self._by_row else out.T

    def marginal(self, side: Floats) -> tuple[Floats, Floats]:
        """Each column's co-moment with itself, and with the centred `side`."""
        if side.shape[1] > 1:
            centred = self.centred()
            return np.einsum("ij,ij->j", centred, centred), centred.T @ side
        out = np.zeros((2, self.shape[1]))
        sweep = kernels.marginal_by_row if self._by_row else kernels.marginal_by_column
        sweep(self._values, self.low, self.offset, self.scale, side.ravel(), out)
        return out[0], out[1][:, None]


class SparseBlock:
    """The same for a SciPy sparse array, at a cost in proportion to its stored values."""

    def __init__(self, values: Any) -> None:
        self.shape, height = values.shape, values.shape[0]
        self._values = values.tocsc().astype(np.float64)
        self._values.sum_duplicates()
        data, starts = self._values.data, self._values.indptr
        self._stored = np.diff(starts)
        self._zeros = height - self._stored
        self.low = self._reduce(np.minimum, data)
        self.high = self._reduce(np.maximum, data)
        with np.errstate(invalid="ignore", over="ignore"):
            self.low = np.where(self._zeros > 0, np.minimum(self.low, 0), self.low)
            self.high = np.where(self._zeros > 0, np.maximum(self.high, 0), self.high)
            self._above = data - np.repeat(self.low, self._stored)
            self.offset = (self._reduce(np.add, self._above) - self._zeros * self.low) / height
            self.scale = scale_of(self.low, self.high)
        self.finite = bool(np.isfinite(self.offset).all())

    def _reduce(self, operation: np.ufunc, data: Floats) -> Floats:
        out = np.zeros(self.shape[1])
        filled = self._stored > 0
        out[filled] = operation.reduceat(data, self._values.indptr[:-1][filled])
        return out

    def marginal(self, side: Floats) -> tuple[Floats, Floats]:
        centred = self._above - np.repeat(self.offset, self._stored)
        centred *= np.repeat(self.scale, self._stored)
        zero = np.where(self._zeros > 0, (-self.low - self.offset) * self.scale, 0.0)
        squares = self._reduce(np.add, centred * centred) + self._zeros * zero * zero
        # The side sums to zero, so shifting a column until its zeros vanish changes nothing.
        shifted = self._values.copy()
        shifted.data = centred - np.repeat(zero, self._stored)
        return squares, shifted.T @ side


def _weighted(block: Block, weights: Floats) -> Floats:
    """The values less their weighted means, times the weights' roots. It moves `block.offset`."""
    centred = block.centred()
    shift = weights @ centred / weights.sum()
    centred -= shift
    centred *= np.sqrt(weights)[:, None]
    block.offset = block.offset + shift / block.scale
    return centred


def summarise(
    x: Block | SparseBlock, side: Block, keep: Keep, weights: Floats | None = None
) -> Sums:
    """The sums of a block of finite values. `F.T @ F` is BLAS's `syrk`: NumPy sees the symmetry."""
    (height, p), centred_side = (
        x.shape,
        side.centred() if weights is None else _weighted(side, weights),
    )
    if keep is Keep.NOTHING and weights is None:
        squares, cross = x.marginal(centred_side)
        tracked, inner = NONE, np.empty((0, 0))
    else:
        assert isinstance(x, Block)
        tracked, inner = np.arange(p), x.centred() if weights is None else _weighted(x, weights)
        cross = inner.T @ centred_side
        if keep is not Keep.PRODUCTS:
            squares = np.einsum("ij,ij->j", inner, inner)
        else:
            inner = inner.T @ inner
            squares = inner.diagonal()
        if keep is Keep.NOTHING:
            tracked, inner = NONE, np.empty((0, 0))
    among_side = centred_side.T @ centred_side
    return Sums(
        n=height,
        low=np.concatenate([x.low, side.low]),
        high=np.concatenate([x.high, side.high]),
        offset=np.concatenate([x.offset, side.offset]),
        squares=np.concatenate([squares, among_side.diagonal()]),
        cross=np.concatenate([cross, among_side]),
        tracked=tracked,
        inner=inner,
        factored=keep is Keep.FACTOR,
        missing=np.zeros(p + side.shape[1], np.int64),
        weight=None if weights is None else float(weights.sum()),
    )
