"""Estimation and prediction with 1,000 columns, each method tuned on a validation set."""

import numpy as np
from common import RULES, along, arguments, lasso_knots, print_table, standardised, toeplitz_rows

import pcdist
from pcdist.models.regression import Regression
from pcdist.support.arrays import Floats

N, P, TRUE, RHO = 100, 1000, 20, 0.5
ALPHAS = (0.001, 0.005, 0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3)
SHARES = np.geomspace(1, 1e-3, 60)  # The penalties to try, as shares of the largest.
RELAXATIONS = np.linspace(0, 1, 11)
COVARIANCE = RHO ** np.abs(np.subtract.outer(np.arange(P), np.arange(P)))


def after_selection(X: Floats, y: Floats, rule: str) -> tuple[Floats, Floats]:
    """Fit the Lasso and the adaptive Lasso on the selected columns, at each alpha and penalty."""
    moments = pcdist.Moments.from_arrays(X, y)
    fits: tuple[list[Floats], list[Floats]] = [], []
    for selection in pcdist.path(moments, alphas=ALPHAS, criterion="ebic", rule=rule).selections:
        kept = np.array(selection.indices, int)
        regression, statistics = Regression.of(moments, kept), selection.bracket()[1][kept]
        for found, weights in zip(fits, (np.ones(len(kept)), statistics), strict=True):
            found.append(np.zeros((len(SHARES), P)))
            penalties = regression.largest_penalty(weights) * SHARES
            found[-1][:, kept] = regression.lasso(penalties, weights)
    return np.vstack(fits[0]), np.vstack(fits[1])


def restricted(gram: Floats, with_y: Floats, weights: Floats, penalties: Floats | None) -> Floats:
    """Fit the Lasso with penalties |b_j| / w_j, on the columns whose weight is not zero."""
    kept = np.flatnonzero(weights)
    fits = np.zeros((len(SHARES if penalties is None else penalties), P))
    if len(kept):
        w = weights[kept]
        knots, path = lasso_knots(gram[np.ix_(kept, kept)] * np.outer(w, w), with_y[kept] * w, 300)
        fits[:, kept] = w * along(
            knots, path, knots[0] * SHARES if penalties is None else penalties
        )
    return fits


def one_repeat(generator: np.random.Generator) -> dict[str, list[float]]:
    beta = np.zeros(P)
    beta[:TRUE] = generator.standard_normal(TRUE)
    rows = toeplitz_rows(generator, 2 * N, P, RHO)
    response = rows @ beta + generator.standard_normal(2 * N)
    X, y, spread = rows[:N], response[:N], rows[:N].std(axis=0)

    def tuned(fits: Floats) -> Floats:
        residuals = (response[N:] - y.mean()) - fits @ (rows[N:] - X.mean(axis=0)).T
        return fits[(residuals**2).sum(axis=1).argmin()]

    best = {}
    for rule in RULES:
        plain, adaptive = after_selection(X, y, rule)
        best[f"PC-simple ({rule}), Lasso"] = tuned(plain)
        best[f"PC-simple ({rule}), adaptive Lasso"] = tuned(adaptive)
    gram, with_y = standardised(X, y)
    knots, path = lasso_knots(gram, with_y, 150)
    penalties = np.geomspace(knots[0], knots[-1], len(SHARES))
    fits = along(knots, path, penalties)
    best["Lasso"] = tuned(fits / spread)
    first = np.abs(best["Lasso"] * spread)
    best["adaptive Lasso"] = tuned(restricted(gram, with_y, first, None) / spread)
    relaxed = [
        restricted(gram, with_y, 1.0 * (b != 0), penalty * RELAXATIONS)
        for b, penalty in zip(fits, penalties, strict=True)
    ]
    best["relaxed Lasso"] = tuned(np.vstack(relaxed) / spread)
    return {
        name: [
            (b - beta) @ (b - beta),
            (b - beta) @ COVARIANCE @ (b - beta),
            np.mean(b[:TRUE] != 0),
            np.mean(b[TRUE:] != 0),
        ]
        for name, b in best.items()
    }


def main() -> None:
    args = arguments(__doc__, 100).parse_args()
    generator = np.random.default_rng(args.seed)
    runs, rows = [one_repeat(generator) for _ in range(args.repeats)], []
    for name in runs[0]:
        values = np.array([run[name] for run in runs])
        summary = zip(values.mean(0), values.std(0) / np.sqrt(len(runs)), (2, 2, 3, 4), strict=True)
        rows.append([name, *(f"{m:.{d}f} ({e:.{d}f})" for m, e, d in summary)])
    print(f"Means over {args.repeats} repeats, with standard errors.\n")
    errors = ["error of coefficients", "error of prediction"]
    print_table(["method", *errors, "true-positive rate", "false-positive rate"], rows)


if __name__ == "__main__":
    main()
