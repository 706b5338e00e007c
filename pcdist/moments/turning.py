"""The sums that the same rows would give if some variants counted their other allele."""

from dataclasses import replace

import numpy as np

from pcdist.moments.sums import Sums
from pcdist.support.arrays import Mask


def turned_sums(sums: Sums, marked: Mask, ploidy: int) -> Sums:
    """Replace x by `ploidy` - x in the `marked` columns, of the candidates and then the side."""
    if not sums.n or not marked.any():
        return sums
    sign = np.where(marked, -1.0, 1.0)
    tracked = sign[sums.tracked]
    return replace(
        sums,
        low=np.where(marked, ploidy - sums.high, sums.low),
        high=np.where(marked, ploidy - sums.low, sums.high),
        offset=np.where(marked, sums.high - sums.low - sums.offset, sums.offset),
        cross=sums.cross * sign[:, None] * sign[sums.p :],
        inner=sums.inner * tracked * (1 if sums.factored else tracked[:, None]),
    )
