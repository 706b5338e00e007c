"""The passes that screen pairs of columns, by the residuals of a fit that has no such pair.

A score here is roughly a chi-square less what chance would give. It only ranks pairs for a test.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from pcdist.support.arrays import Floats, Index
from pcdist.terms import kernels
from pcdist.terms.axes import Axis, Line
from pcdist.terms.design import Coded, Layout
from pcdist.terms.families.base import Working
from pcdist.terms.held import RowBlock, Totals
from pcdist.terms.rows import Point, RowProducts
from pcdist.terms.survey import line_sums
from pcdist.terms.term import Margin

_CLIP = 4.0  # In deviations. It keeps heavy tails from filling the list of the best pairs.


def by_tables(
    products: RowProducts, point: Point, margins: Sequence[Margin], pairs: Index
) -> Floats:
    """Score pairs of margins by the residuals' sums in a table of the two (Lou and others, 2013).

    The sums are turned into each margin's smoothest functions. A pair's score is the best, over how
    many of those are taken, of k (r - 1 - log r) for k squared z with the mean r.
    """
    axes, size = [margin.axis for margin in margins], max(margin.axis.size for margin in margins)
    products.held.fetch([axis.column for axis in axes], keep=True)
    leaf, count = partial(_tables, axes, pairs, size), point.likelihood.predictors
    totals = products.sum("Screening pairs", leaf, point, 16 * count * len(pairs) * size**2)
    bases = np.zeros((len(margins), size, size))
    for basis, margin, rows in zip(bases, margins, totals["bins"], strict=True):
        root = np.sqrt(rows[: margin.axis.size, None] + 1e-3)
        basis[: len(root), : margin.smooth.shape[1]] = np.linalg.qr(root * margin.smooth)[0] / root
    down, over = bases[pairs[:, 0]].mT, bases[pairs[:, 1]]
    sums, squares = np.moveaxis(totals["tables"], -1, 0)
    variances = down**2 @ squares @ over**2
    real = variances > 1e-9 * variances.max(axis=(2, 3), keepdims=True)
    each = (down @ sums @ over) ** 2 / np.where(real, variances, np.inf), real
    statistics, freedom = (own.sum(axis=0).cumsum(axis=1).cumsum(axis=2) for own in each)
    ratios = np.maximum(statistics / np.maximum(freedom, 1), 1)
    return (freedom * (ratios - 1 - np.log(ratios))).max(axis=(1, 2))


def _tables(
    axes: Sequence[Axis], pairs: Index, size: int, point: Point, blocks: Iterator[RowBlock]
) -> Totals:
    tables = np.zeros((point.likelihood.predictors, len(pairs), size, size, 2))
    counts = np.zeros((len(axes), size))
    for rows in blocks:
        bins = np.array(
            [(rows.positions(axis) + np.float32(0.5)).astype(np.uint8) for axis in axes]
        )
        counts += [np.bincount(own, minlength=size) for own in bins]
        for residuals, into in zip(point.working(rows)[1].residuals.T, tables, strict=True):
            kernels.pair_tables(
                bins, pairs.copy(), np.column_stack([residuals, residuals**2]), into
            )
    return {"tables": tables, "bins": counts}


def by_products(
    products: RowProducts, point: Point, down: Sequence[Line], over: Sequence[Line]
) -> Floats:
    """Score each of the lines `down` with each of the lines `over`, by X' diag(r) X."""
    products.held.fetch([line.column for line in (*down, *over)], keep=True)
    left, right = (Layout(tuple(lines), {}, (), 0) for lines in (down, over))
    totals = products.sum(
        "Screening pairs", partial(_products, left, right), point, 8 * len(down) * len(over)
    )
    return np.square(totals["products"]).sum(axis=0) / totals["squares"]


def _products(down: Layout, over: Layout, point: Point, blocks: Iterator[RowBlock]) -> Totals:
    out, squares = np.zeros((point.likelihood.predictors, len(down.lines), len(over.lines))), 0.0
    for rows in blocks:
        right = over.code(rows).lines[1:].clip(-_CLIP, _CLIP)
        left = right if down.lines == over.lines else down.code(rows).lines[1:].clip(-_CLIP, _CLIP)
        for residuals, into in zip(point.working(rows)[1].residuals.T, out, strict=True):
            into += (left * residuals) @ right.T
            squares += residuals @ residuals / len(out)
    return {"products": out, "squares": np.array(squares)}


def with_wide(products: RowProducts, point: Point, lines: Sequence[Line], columns: Index) -> Floats:
    """Do as `by_products` does for some lines of the fit, with the `columns` of wide data."""
    places = [1 + point.layout.lines.index(line) for line in lines]
    width, scores = len(lines) * point.likelihood.predictors, []
    for _, sums in line_sums(products, point, partial(_multipliers, places), columns, width + 1):
        cross, squares = sums.cross[:, :, : len(lines)], sums.squares
        scores.append((cross**2 / np.maximum(squares[..., None], 1e-300)).sum(axis=0).T)
    return np.hstack(scores)


def _multipliers(
    places: list[int], coded: Coded, working: Working
) -> Iterator[tuple[Floats, Floats]]:
    """Weigh by r², so that a column's sum of squares is the variance of its products."""
    for residuals in working.residuals.T:
        weights = np.maximum(residuals**2, 1e-30)
        yield weights, coded.lines[places].T * (residuals / weights)[:, None]
