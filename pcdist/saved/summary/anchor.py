"""`Anchor`: the fit at which rows get their weights and residuals, and the pass that sums those."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pcdist.passes.shards import Shard, Space
from pcdist.saved.summary.expand import layout_of
from pcdist.saved.summary.pairs import StoredPair
from pcdist.saved.summary.terms import BESIDE, TermColumn, TermSums
from pcdist.support.arrays import Floats
from pcdist.terms.design import Layout, RawCoefficients, interleaved, padded
from pcdist.terms.families.base import Family
from pcdist.terms.held import RowBlock, Totals, merged
from pcdist.terms.rows import RawProducts

_STRIDE = 2.0  # On the log scale. A whole step of Newton's method can overshoot for a rare level.
_BLOCK_ROWS = 2**14


@dataclass(frozen=True, eq=False)
class Anchor:
    """Some fits in turn. A row's linear predictors start at the first, and stride to the others.

    They need not be those of any one fit, since the working matrix records them as they are.
    """

    family: Family
    columns: dict[str, TermColumn]  # The fits are in the coordinates of these,
    fits: list[Floats]  # with a column for each linear predictor, on the scale of the data.
    pairs: list[StoredPair]

    def summed(self, sums: TermSums) -> TermSums:
        """Add to the working matrix the waiting rows, or those of an open batch, and drop them."""
        if not (sums.held or sums.waiting):
            return sums
        (layout, order), count = layout_of(sums.columns, self.pairs), self.family.predictors
        raw = np.zeros((layout.size, count * len(self.fits)))
        raw[order] = sums.change(self.columns).T @ np.hstack(self.fits)
        leaf, unit = partial(_working, layout, self.family, raw), self.family.deviance_unit
        if sums.held:
            size, key = 8 * (count * layout.size) ** 2, repr((sums.columns, self.family))
            totals = sums.held.sum("Weighing rows", leaf, key, raw, size=size)
            unit *= sums.held.holder.mean_weight
        else:
            totals = leaf(_blocks(sums.arrays["rows"]))
        at = np.append(count * np.array(order)[:, None] + np.arange(count), range(-BESIDE, 0))
        rest = {name: own for name, own in sums.arrays.items() if name != "rows"}
        arrays = merged(rest, {"working": unit * totals["working"][np.ix_(at, at)]})
        return replace(sums, arrays=arrays, held=None)


def _blocks(rows: Floats) -> Iterator[RowBlock]:
    for block in np.array_split(rows, -(-len(rows) // _BLOCK_ROWS)):
        (shard := Shard(Space(2**62, None))).add(block.T[:-1], weights=block.T[-1].copy())
        yield RowBlock(shard.blocks[0], np.arange(rows.shape[1] - 1))


def _working(layout: Layout, family: Family, fits: Floats, blocks: Iterator[RowBlock]) -> Totals:
    """Sum the working matrix of `TermSums` in raw coordinates."""
    count, pairs, corner = family.predictors, family.pairs, np.zeros((BESIDE, BESIDE))
    products, beside = (
        [RawProducts(layout) for _ in pairs],
        padded(np.zeros((layout.size, 2 * count))),
    )
    for rows in blocks:
        coded = layout.code(rows)
        eta, *targets = np.hsplit(coded.dot(RawCoefficients(fits, {})), fits.shape[1] // count)
        for target in targets:
            eta = eta + (target - eta).clip(-_STRIDE, _STRIDE)
        working = family.working(eta - family.centre, family.outcome(rows), rows.weights)
        for own, line in zip(products, working.weights, strict=True):
            own.add(coded, line)
        weighted = (interleaved(list(working.weights[..., None, None]), pairs) @ eta[..., None])[
            ..., 0
        ]
        coded.add_products(
            padded(np.dstack([weighted, working.residuals]).reshape(len(eta), -1)), beside
        )
        square, cross = np.vdot(eta, weighted), np.vdot(eta, working.residuals)
        corner += np.array(
            [[square, cross, 0], [cross, working.deviance, 0], [0, 0, working.pearson]]
        )
    edge = np.pad(beside[:, : 2 * count].reshape(-1, 2), ((0, 0), (0, 1)))
    information = interleaved([own.total() for own in products], pairs)
    return {"working": np.block([[information, edge], [edge.T, corner]])}
