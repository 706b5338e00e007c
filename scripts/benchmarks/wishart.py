"""Moments of a simulated design, drawn without rows, for timing and testing the search."""

import numpy as np

from pcdist.moments.moments import Moments
from pcdist.simulation.design import LinearModel


def draw_moments(design: LinearModel) -> Moments:
    """Draw the moments of n > p Gaussian rows from the Wishart distribution (Bartlett's method)."""
    rng, p = np.random.default_rng([design.seed, 2]), design.p
    true, beta = design.truth()
    root = np.zeros((p + 1, p + 1))
    root[:p, :p] = np.linalg.cholesky(design.covariance(np.arange(p)))
    root[p] = beta @ root[true]
    root[p, p] = design.noise()
    bartlett = np.tril(rng.standard_normal((p + 1, p + 1)), -1)
    np.fill_diagonal(bartlett, np.sqrt(rng.chisquare(design.n - 1 - np.arange(p + 1))))
    factor = root @ bartlett
    return Moments.from_covariance(factor @ factor.T / (design.n - 1), design.n)
