"""`Residuals`: a bounded sample of rows at a fit, for pictures and for checks of the model."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from pcdist.support.arrays import Floats, Index
from pcdist.terms.catalogue import sample_share
from pcdist.terms.design import Design
from pcdist.terms.families.base import Working
from pcdist.terms.held import RowBlock, Totals, each_block, in_sample
from pcdist.terms.rows import Point, RowProducts
from pcdist.terms.term import Estimate


@dataclass(frozen=True, eq=False)
class Residuals:
    numbers: Index  # The rows' numbers in the data, ascending.
    weights: Floats
    eta: Floats
    working: Working
    outcome: Floats
    values: dict[int, Floats]  # By column.

    @classmethod
    def of(cls, products: RowProducts, at: Estimate, columns: Sequence[int]) -> Self:
        point = products.point(Design(at.variances, products.family.predictors), at)
        products.held.fetch([*columns, *point.layout.columns], keep=True)
        leaf = partial(_sampled, columns, sample_share(products.held, len(columns)))
        rows = {name[5:]: own.T for name, own in products.sum("Sampling rows", leaf, point).items()}
        working = Working(rows["information"], rows["residuals"].T, 0.0)
        values = dict(zip(columns, rows["values"], strict=True))
        return cls(
            rows["numbers"], rows["weights"], rows["eta"].T, working, rows["outcome"], values
        )

    @property
    def pearson(self) -> Floats:
        """The first linear predictor's residuals, each in units of its own expected deviation."""
        return self.working.residuals[:, 0] / np.sqrt(np.maximum(self.working.weights[0], 1e-300))


def _sampled(
    columns: Sequence[int], share: float, point: Point, blocks: Iterator[RowBlock]
) -> Totals:
    def sampled(rows: RowBlock) -> Totals:
        eta, outcome, weights = linear = point.linear(rows)[1]
        working, numbers = point.likelihood.working(*linear), rows.numbers("row")
        whole = {
            "numbers": numbers,
            "weights": weights,
            "eta": eta,
            "information": working.weights.T,
            "residuals": working.residuals,
            "outcome": outcome.T,
            "values": rows.lines(columns).T,
        }
        at = in_sample(numbers, share)
        return {f"rows {name}": own[at] for name, own in whole.items()}

    return each_block(sampled, blocks)
