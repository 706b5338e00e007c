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
from pcdist.terms.held import RowBlock, Totals, in_sample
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
    parts = []
    for rows in blocks:
        eta, outcome, weights = linear = point.linear(rows)[1]
        working, at = (
            point.likelihood.working(*linear),
            in_sample(numbers := rows.numbers("row"), share),
        )
        own = (
            numbers,
            weights,
            eta,
            working.weights.T,
            working.residuals,
            outcome.T,
            rows.lines(columns).T,
        )
        parts.append([each[at] for each in own])
    names = "numbers", "weights", "eta", "information", "residuals", "outcome", "values"
    return {
        f"rows {name}": np.concatenate(own)
        for name, own in zip(names, zip(*parts, strict=True), strict=True)
    }
