"""Four columns on which the Lasso does not find the true three, however many rows it gets.

The Lasso counts as right if any penalty gives exactly the true columns. PC-simple gets one try,
at alpha = 1 / n. Sample covariances are drawn from the Wishart distribution, so no rows are made.
"""

import numpy as np
from common import RULES, arguments, lasso_knots, print_table, supports
from scipy.stats import wishart

import pcdist
from pcdist.support.arrays import Floats

SIZES = (100, 1000, 10_000, 100_000, 10**6, 10**8)
COVARIANCE = np.array(
    [[1, -0.4, -0.4, 0.2], [-0.4, 1, -0.4, 0.2], [-0.4, -0.4, 1, 0.2], [0.2, 0.2, 0.2, 1]]
)
TRUE = [0, 1, 2]


def joint(beta: Floats) -> Floats:
    """Return the covariance matrix of the columns and y."""
    with_y = COVARIANCE @ beta
    return np.block([[COVARIANCE, with_y[:, None]], [with_y, beta @ with_y + 1]])


def sampled(beta: Floats, n: int, generator: np.random.Generator) -> list[bool]:
    """Whether each rule, and then the Lasso, is exactly right on the covariance of n rows."""
    sample = wishart.rvs(n - 1, joint(beta), random_state=generator) / (n - 1)
    moments = pcdist.Moments.from_covariance(sample, n)
    right = [pcdist.select(moments, alpha=1 / n, rule=rule).indices == TRUE for rule in RULES]
    spread = np.sqrt(sample.diagonal()[:4])
    gram, with_y = sample[:4, :4] / np.outer(spread, spread), sample[4, :4] / spread
    sets = supports(lasso_knots(gram, with_y, 50)[1])
    return [*right, bool((sets == (beta != 0)).all(axis=1).any())]


def in_population(beta: Floats) -> list[bool]:
    moments = pcdist.Moments.from_covariance(joint(beta))
    return [pcdist.select(moments, rule=rule).indices == TRUE for rule in RULES]


def main() -> None:
    args = arguments(__doc__, 500).parse_args()
    generator = np.random.default_rng(args.seed)
    betas = np.column_stack([generator.standard_normal((args.repeats, 3)), np.zeros(args.repeats)])
    rows = []
    for n in SIZES:
        right = np.mean([sampled(beta, n, generator) for beta in betas], axis=0)
        rows.append([f"{n:,}", *(f"{share:.3f}" for share in right)])
    exact = np.mean([in_population(beta) for beta in betas], axis=0)
    rows.append(["population", *(f"{share:.3f}" for share in exact), ""])
    print(f"Share of {args.repeats} repeats that select exactly the three true columns.\n")
    print_table(["n", *(f"PC-simple, {rule}" for rule in RULES), "Lasso"], rows)


if __name__ == "__main__":
    main()
