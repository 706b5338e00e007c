"""Genotypes that are read as counts of their other allele."""

import zlib
from dataclasses import replace
from typing import Any

import numpy as np

from pcdist.sources.base.alleles import Turn
from pcdist.sources.base.dataset import Dataset
from pcdist.sources.base.source import Source, Window, dense
from pcdist.support.arrays import Floats, Index, Mask


class Turned(Window):
    """Another source, in which each count x of the `marked` columns reads as `ploidy` - x."""

    def __init__(self, inner: Source, marked: Mask, ploidy: int) -> None:
        super().__init__(inner)
        self.marked, self.ploidy, self.sparse = marked, ploidy, False
        self.cell_bytes = max(inner.cell_bytes, 8) + 24

    def read(self, rows: slice, columns: Index) -> Any:
        values = np.array(dense(self.inner.read(rows, columns)), np.float64)
        own = self.marked[columns]
        values[:, own] = self.changed(values[:, own])
        return values

    def changed(self, counts: Floats) -> Floats:
        return self.ploidy - counts

    def fingerprint(self) -> str:
        return f"{super().fingerprint()} {type(self).__name__} {zlib.crc32(self.marked.tobytes())}"


class Folded(Turned):
    """Another source, whose `marked` columns read the same whichever allele they count."""

    def changed(self, counts: Floats) -> Floats:
        # A mean that fills a missing call differs in its last digits between the two alleles.
        return np.minimum(counts, self.ploidy - counts).round(6)


def turned(data: Dataset, turn: Turn, how: type[Turned] = Turned) -> Dataset:
    """Turn the variants of a data set, whether they are candidates, responses or covariates."""
    if not turn.names:
        return data
    side = np.zeros(data.side.shape[1], bool)  # Its last column may be the weights.
    side[: len(data.responses) + len(data.covariates)] = turn.among(
        data.responses + data.covariates
    )
    return replace(
        data,
        x=how(data.x, turn.among(data.names), turn.ploidy),
        side=how(data.side, side, turn.ploidy),
    )
