"""The sums of one block of rows, centred on the block's own means.

Dense values are summed in one sweep, after subtracting a *shift*: the mean of their first rows. A
column whose mean proves far from its shift, or whose squares would overflow, is summed again.
"""

import threading
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from pcdist.moments import kernels
from pcdist.moments.sums import NONE, Sums, scale_of
from pcdist.sources.base.calls import Calls
from pcdist.sources.base.source import edges, spans
from pcdist.support.arrays import Floats

_NATIVE = (np.dtype(np.float64), np.dtype(np.float32), np.dtype(np.int8))
_FIRST_ROWS = 8
# A mean is far from its shift if their squared distance is over this many variances. Up to that,
# the variance loses at most six bits to cancellation.
_FAR = 64.0
_WIDE_SIDE = 64  # A side of this many columns is wide enough to sweep row by row.
_TILE = 2**17  # This many cells stay in cache between their sweep and their product with the side.
_MOST_ROOM = 2**21  # The most cells that a thread keeps for its next block.
_thread = threading.local()


class Keep(Enum):
    """How to keep the co-moments among the columns of X: not, as a factor F of F'F, or in full."""

    NOTHING = auto()
    FACTOR = auto()
    PRODUCTS = auto()


@dataclass(frozen=True, eq=False)
class Swept:
    """The result of a sweep, with fields as in `Sums`.

    Each column is multiplied by `scale_of` its range before its co-moments are taken.
    """

    low: Floats
    high: Floats
    offset: Floats
    squares: Floats
    inner: Floats | None = None  # The centred values times the weights' roots, or their products.


class NotFinite(Exception):
    """A block has a value that is missing, infinite or too large to sum."""


def _room(shape: tuple[int, ...]) -> Floats:
    """Return an array whose memory this thread reuses. Fresh pages cost as much as a sweep."""
    size = shape[0] * shape[1]
    if size > _MOST_ROOM:
        return np.empty(shape)
    if len(getattr(_thread, "room", ())) < size:
        _thread.room = np.empty(size)
    return _thread.room[:size].reshape(shape)


def _swept(values: np.ndarray, shift: Floats, root: Floats, side: Floats, keep: Keep) -> Any:
    """Sweep the values, and return their ranges, their sums, and their differences from `shift`.

    If the side has one column, the sums include the products with it. The differences are then
    None, unless `keep` needs them.
    """
    by_row = values.flags.c_contiguous or abs(values.strides[1]) < abs(values.strides[0])
    lines = values if by_row else values.T
    if (
        lines.strides[1] != lines.itemsize
        or lines.strides[0] % lines.itemsize
        or lines.strides[0] < 0
    ):
        lines = np.ascontiguousarray(lines)
    stride = lines.strides[0] // lines.itemsize
    length = (len(lines) - 1) * stride + lines.shape[1]
    # Always read-only, as Numba compiles once for each setting of that flag.
    flat = as_strided(lines, (length,), (lines.itemsize,), writeable=False)
    ends, sums = np.tile(values[0], (2, 1)), np.zeros((3, len(shift)))
    padded = np.zeros((2, len(root) + 3))
    padded[0, :-3], padded[1, :-3] = root, side[:, 0] if side.shape[1] == 1 else 0
    out = None
    if keep is not Keep.NOTHING or side.shape[1] != 1:
        out = np.empty(lines.shape) if keep is Keep.FACTOR else _room(lines.shape)
    sweep = kernels.sweep_by_row if by_row else kernels.sweep_by_column
    sweep(flat, stride, shift, padded[0], ends, sums, padded[1], out)
    return ends.astype(np.float64), sums, out if by_row or out is None else out.T


@np.errstate(invalid="ignore", over="ignore")
def _dense(values: np.ndarray, side: Floats, root: Floats, keep: Keep, cross: Floats) -> Swept:
    """Sum a dense block, and write its co-moments with `side` to `cross`.

    `root` has the square roots of the rows' weights. `side` is centred, and already multiplied by
    `root`.
    """
    if values.dtype not in _NATIVE or not values.flags.aligned:  # Each type is compiled anew.
        values = values.astype(np.float32 if values.itemsize <= 2 else np.float64)
    first = values[0].astype(np.float64)
    shift = (values[:_FIRST_ROWS] - first).mean(axis=0)
    shift = first + (shift.round() if values.dtype.kind == "i" else shift)  # Integers sum exactly.
    (low, high), sums, out = _swept(values, shift, root, side, keep)
    mass = root @ root
    gap, scale = sums[0] / mass, scale_of(low, high)
    if not np.isfinite(gap).all():
        raise NotFinite
    offset = (shift - low) + gap
    again = np.flatnonzero((scale != 1) | (sums[0] * gap > _FAR / (1 + _FAR) * sums[1]))
    if len(again):
        centred = ((values[:, again] - low[again]) - offset[again]) * scale[again] * root[:, None]
        sums[:2, again] = root @ centred, np.einsum("ij,ij->j", centred, centred)
        gap[again] = sums[0, again] / mass
        offset[again] += gap[again] / scale[again]
        if side.shape[1] == 1:
            sums[2, again] = side[:, 0] @ centred
        if out is not None:
            out[:, again] = centred
    squares = np.maximum(sums[1] - sums[0] * gap, 0)
    if side.shape[1] == 1:
        cross[:, 0] = sums[2]
    else:
        np.matmul(side.T, out, out=cross.T)
    if side.shape[1] == 1 or keep is not Keep.NOTHING:  # The side's own sum is rounding alone.
        cross -= np.outer(gap, root @ side)
    if keep is Keep.PRODUCTS:
        out = out.T @ out  # BLAS's `syrk`: NumPy sees the symmetry.
        kernels.take_outer(out, gap * np.sqrt(mass))
        squares = out.diagonal()
    elif keep is Keep.FACTOR:
        out -= gap if (root == 1).all() else np.outer(root, gap)
    return Swept(low, high, offset, squares, None if keep is Keep.NOTHING else out)


def _in_tiles(values: np.ndarray, side: Floats, root: Floats, cross: Floats) -> Swept:
    """Apply `_dense` to a few columns at a time, so that they stay in cache."""
    width = max(_TILE // len(values), side.shape[1] // 2, 128)
    tiles = [
        _dense(values[:, some], side, root, Keep.NOTHING, cross[some])
        for some in spans(edges(values.shape[1], width))
    ]
    return Swept(
        *(
            np.concatenate([getattr(tile, name) for tile in tiles])
            for name in list(vars(tiles[0]))[:4]
        )
    )


@np.errstate(invalid="ignore", over="ignore")
def _sparse(matrix: Any, side: Floats, root: Floats, cross: Floats) -> Swept:
    """Do for a SciPy sparse array what `_dense` does, in time proportional to its stored values."""
    values = matrix.tocsc().astype(np.float64)
    values.sum_duplicates()
    data, starts, stored = values.data, values.indptr[:-1], np.diff(values.indptr)

    def reduced(operation: np.ufunc, entries: Floats) -> Floats:
        out = np.zeros(len(stored))
        out[stored > 0] = operation.reduceat(entries, starts[stored > 0])
        return out

    has_zeros, weights, mass = stored < len(root), (root * root)[values.indices], root @ root
    in_zeros = np.where(has_zeros, np.maximum(mass - reduced(np.add, weights), 0), 0)
    low, high = reduced(np.minimum, data), reduced(np.maximum, data)
    low, high = np.where(has_zeros, (np.minimum(low, 0), np.maximum(high, 0)), (low, high))
    above = data - np.repeat(low, stored)
    offset, scale = (reduced(np.add, weights * above) - in_zeros * low) / mass, scale_of(low, high)
    if not np.isfinite(offset).all():
        raise NotFinite
    centred = (above - np.repeat(offset, stored)) * np.repeat(scale, stored)
    zero = np.where(has_zeros, (-low - offset) * scale, 0.0)
    squares = reduced(np.add, weights * centred * centred) + in_zeros * zero * zero
    # The side sums to zero, so shifting a column until its zeros vanish changes nothing.
    values.data = centred - np.repeat(zero, stored)
    cross[:] = values.T @ (side * root[:, None])
    return Swept(low, high, offset, squares)


def summarise(x: Any, side: Floats, keep: Keep, weights: Floats | None, among: bool = True) -> Sums:
    """Return the sums of a block of one row or more, or raise `NotFinite`.

    Without `among`, the co-moments among different columns of the side are left at 0. Another strip
    of the same rows then computes them.
    """
    (height, p), root = x.shape, np.ones(len(side)) if weights is None else np.sqrt(weights)
    count = side.shape[1]
    side = np.asfortranarray(side) if count < _WIDE_SIDE else side
    of_side = _dense(side, np.empty((height, 0)), root, Keep.FACTOR, np.empty((count, 0)))
    cross = np.empty((p + count, count), order="F")
    centred = of_side.inner
    assert centred is not None
    if isinstance(x, Calls):
        from pcdist.moments.packed import sum_calls

        *fields, cross[:p] = sum_calls(x, centred, None if weights is None else root)
        of_x = Swept(*fields)
    elif not isinstance(x, np.ndarray):
        of_x = _sparse(x, centred, root, cross[:p])
    elif keep is Keep.NOTHING and count > 1:
        of_x = _in_tiles(x, centred, root, cross[:p])
    else:
        of_x = _dense(x, centred, root, keep, cross[:p])
    if among:
        cross[p:] = (centred.T @ centred).T
    else:
        cross[p:] = 0
        np.fill_diagonal(cross[p:], of_side.squares)
    return Sums(
        n=height,
        low=np.concatenate([of_x.low, of_side.low]),
        high=np.concatenate([of_x.high, of_side.high]),
        offset=np.concatenate([of_x.offset, of_side.offset]),
        squares=np.concatenate([of_x.squares, cross[p:].diagonal()]),
        cross=cross,
        tracked=NONE if of_x.inner is None else np.arange(p),
        inner=np.empty((0, 0)) if of_x.inner is None else of_x.inner,
        factored=keep is Keep.FACTOR,
        missing=np.zeros(p + count, np.int64),
        weight=None if weights is None else float(weights.sum()),
    )
