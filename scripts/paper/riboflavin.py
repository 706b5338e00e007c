"""The paper's Table 1: PC-simple on the riboflavin data, beside selections of the same size."""

import argparse

import numpy as np
import pandas as pd
from common import RIDGE, RULES, lasso_knots, print_table, standardised, supports

import pcdist

ALPHAS = (0.001, 0.01, 0.05, 0.15)
PAPER = {0.001: (3, 0, 0, 2), 0.01: (4, 2, 1, 3), 0.05: (5, 2, 1, 3), 0.15: (6, 3, 2, 3)}


def first_of_size(sets: np.ndarray, size: int) -> set[int]:
    """Return the first set of this size along a path."""
    return set(np.flatnonzero(sets[sets.sum(axis=1) == size][0]).tolist()) if size else set()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", help="the CSV file, with the response in a column y")
    parser.add_argument("--ridge", type=float, default=RIDGE, help="the elastic net's L2 penalty")
    args = parser.parse_args()
    frame = pd.read_csv(args.data)
    y = frame.pop("y").to_numpy()
    gram, with_y = standardised(frame.to_numpy(), y)
    paths = [supports(lasso_knots(gram, with_y, 30, ridge)[1]) for ridge in (0.0, args.ridge)]
    rows: list[list[object]] = [["the paper", alpha, *PAPER[alpha], ""] for alpha in ALPHAS]
    for rule in reversed(RULES):
        for one in pcdist.path(frame, y, alphas=ALPHAS, criterion="ebic", rule=rule).selections:
            ours = set(one.indices)
            lasso, net = (first_of_size(sets, len(ours)) for sets in paths)
            shared = map(len, (ours, ours & lasso, ours & net, lasso & net))
            rows.append([f"`{rule}`", one.alpha, *shared, ", ".join(one.selected)])
    overlaps = ["shared with Lasso", "with elastic net", "Lasso with elastic net"]
    print_table(["", "alpha", "size", *overlaps, "selected"], rows)


if __name__ == "__main__":
    main()
