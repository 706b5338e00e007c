"""Random draws of a design's rows, a chunk at a time."""

from collections.abc import Callable

import numpy as np

from pcdist.simulation.design import LinearModel
from pcdist.sources.base.source import edges, spans
from pcdist.support.arrays import Floats


def draw_rows(
    design: LinearModel, rows: slice, width: int, put: Callable[[slice, slice, np.ndarray], object]
) -> Floats:
    """Draw these rows of X, pass them to `put` `width` columns at a time, and return their y."""
    rng, height = np.random.default_rng([design.seed, 1, rows.start]), rows.stop - rows.start
    true, beta = design.truth()
    y = design.noise() * rng.standard_normal(height)
    # The common factor; or for a Toeplitz design, the column before the chunk.
    carried = rng.standard_normal((height, 1), np.float32)
    rho = design.rho
    for columns in spans(edges(design.p, width)):
        shape = height, columns.stop - columns.start
        if design.design == "genotypes":  # Two alleles, each with frequency 1/4.
            bits = rng.integers(0, 16, shape, np.int8)
            x = (bits < 4).astype(np.int8) + (bits & 3 == 0)
        else:
            x = rng.standard_normal(shape, np.float32)
        if design.design == "equicorrelated":
            x = x * np.float32((1 - rho) ** 0.5) + np.float32(rho**0.5) * carried
        elif design.design == "toeplitz":
            by_column = np.ascontiguousarray(x.T) * np.float32((1 - rho**2) ** 0.5)
            for before, column in zip([carried[:, 0], *by_column], by_column, strict=False):
                column += np.float32(rho) * before
            x = by_column.T
            carried = x[:, -1:]
        inside = (columns.start <= true) & (true < columns.stop)
        y += x[:, true[inside] - columns.start] @ beta[inside]
        put(rows, columns, x)
    return y
