"""Genotypes that are read as counts of their other allele."""

from dataclasses import replace
from functools import partial

import numpy as np

from pcdist.sources.base.alleles import Turn
from pcdist.sources.base.dataset import Dataset
from pcdist.sources.base.source import Source
from pcdist.sources.wrappers.combine import Mapped
from pcdist.support.arrays import Floats, Mask


class Turned(Mapped):
    """Another source, in which each count x of the `marked` columns reads as `ploidy` - x."""

    def __init__(self, inner: Source, marked: Mask, ploidy: int) -> None:
        super().__init__(inner, marked, partial(self.changed, np.float64(ploidy)))

    @staticmethod
    def changed(ploidy: float, counts: Floats) -> Floats:
        return ploidy - counts


class Folded(Turned):
    """Another source, whose `marked` columns read the same whichever allele they count."""

    @staticmethod
    def changed(ploidy: float, counts: Floats) -> Floats:
        # A mean that fills a missing call differs in its last digits between the two alleles.
        return np.minimum(counts, ploidy - counts).round(6)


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
