"""Draw the pictures of docs/method.md and docs/choosing.md from one simulated data set."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from common import toeplitz_rows

import pcdist

N, P = 1000, 5000
TRUE = {120: 0.9, 480: -0.7, 1333: 0.6, 2071: -0.5, 2900: 0.4, 3412: 0.35, 4096: -0.3, 4750: 0.3}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)
    generator = np.random.default_rng(0)
    X = toeplitz_rows(generator, N, P, 0.5)
    y = X[:, list(TRUE)] @ list(TRUE.values()) + generator.standard_normal(N)
    frame = pd.DataFrame(X, columns=[f"gene{j}" for j in range(P)])
    results = {
        "selection": pcdist.select(frame, y, alpha=0.005),
        "path": pcdist.path(frame, y),
        "stability": pcdist.stability(frame, y),
    }
    for name, result in results.items():
        print(result, end="\n\n")
        result.plot().savefig(folder / f"{name}.png", dpi=100)


if __name__ == "__main__":
    main()
