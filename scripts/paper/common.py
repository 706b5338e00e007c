"""What the paper's experiments share: the design, the competitors, and the printing."""

import argparse
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from sklearn.linear_model import lars_path_gram

from pcdist.support.arrays import Floats

RULES = ("stable", "pcalg")
RIDGE = 1.0  # The elastic net's fixed quadratic penalty, on columns of unit variance.
COLOURS = {
    "stable": "#0072b2",
    "pcalg": "#009e73",
    "Lasso": "#d55e00",
    "elastic net": "#cc79a7",
}


def arguments(description: str | None, repeats: int | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--repeats", type=int, default=repeats, help="simulated data sets")
    parser.add_argument("--seed", type=int, default=0)
    return parser


def toeplitz_rows(generator: np.random.Generator, n: int, p: int, rho: float) -> Floats:
    """Draw Gaussian rows with correlation rho^|i-j|, as an autoregression along the columns."""
    columns = generator.standard_normal((p, n))
    for j in range(1, p):
        columns[j] = rho * columns[j - 1] + np.sqrt(1 - rho**2) * columns[j]
    return np.ascontiguousarray(columns.T)


def standardised(X: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Return the columns' correlations, and their covariances with y at unit variance."""
    Z = (X - X.mean(axis=0)) / X.std(axis=0)
    return Z.T @ Z / len(y), Z.T @ (y - y.mean()) / len(y)


def lasso_knots(
    gram: Floats, with_y: Floats, steps: int, ridge: float = 0.0
) -> tuple[Floats, Floats]:
    """Return the penalties at which the Lasso's path bends, and the coefficients at each."""
    if ridge:
        gram = gram + ridge * np.eye(len(gram))
    knots, _, path = lars_path_gram(with_y, gram, n_samples=1, method="lasso", max_iter=steps)
    path[np.abs(path) < 1e-12] = 0  # A column that leaves does so only up to rounding.
    return knots, path.T


def along(knots: Floats, path: Floats, penalties: Floats) -> Floats:
    """Interpolate the coefficients at other penalties. The path is linear between its knots."""
    place = np.interp(-penalties, -knots, np.arange(len(knots)))
    below = np.floor(place).astype(int)
    share = (place - below)[:, None]
    return (1 - share) * path[below] + share * path[np.minimum(below + 1, len(knots) - 1)]


def supports(path: Floats) -> np.ndarray:
    """Mark the columns that are in use between each knot and the next."""
    return (path[:-1] != 0) | (path[1:] != 0)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(str, row)), "|", flush=True)


def picture_path(text: str) -> Path:
    path = Path(text)
    path.parent.mkdir(parents=True, exist_ok=True)
    return path
