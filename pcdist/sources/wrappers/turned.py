"""Genotypes that are read as counts of their other allele."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pcdist.sources.base.alleles import Turn
from pcdist.sources.base.dataset import Dataset
from pcdist.sources.base.source import Source
from pcdist.sources.wrappers.combine import Mapped
from pcdist.support.arrays import Floats, Mask

Change = Callable[[np.float64, Floats], Floats]  # It takes the ploidy and the counts.


def folded(ploidy: np.float64, counts: Floats) -> Floats:
    """Return counts that are the same whichever allele is counted."""
    # A mean that fills a missing call differs in its last digits between the two alleles.
    return np.minimum(counts, ploidy - counts).round(6)


def turned_columns(source: Source, marked: Mask, ploidy: int, how: Change = np.subtract) -> Source:
    """Return a source in which each count x of the `marked` columns reads as `how(ploidy, x)`."""
    return Mapped(source, marked, partial(how, np.float64(ploidy)))


def turned(data: Dataset, turn: Turn, how: Change = np.subtract) -> Dataset:
    """Turn the variants of a data set, whether they are candidates, responses or covariates."""
    if not turn.names:
        return data
    side = np.zeros(data.side.shape[1], bool)  # Its last column may be the weights.
    side[: len(data.responses) + len(data.covariates)] = turn.among(
        data.responses + data.covariates
    )
    return replace(
        data,
        x=turned_columns(data.x, turn.among(data.names), turn.ploidy, how),
        side=turned_columns(data.side, side, turn.ploidy, how),
    )
