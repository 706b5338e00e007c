"""The speed of `pcdist.path` against scikit-learn, and the error control of `pcdist.stability`."""

import argparse
import time
from collections.abc import Callable

import numpy as np
import pandas as pd
from sklearn.linear_model import lasso_path

import pcdist

N, P, TRUE = 200, 200, 8


def speed(args: argparse.Namespace) -> None:
    """Runs alternate, so that a busy machine slows all alike. The first round warms up."""
    frame = pd.read_csv(args.data)
    y = frame.pop("y").to_numpy()
    X = frame.to_numpy()
    standard, centred = np.asfortranarray((X - X.mean(axis=0)) / X.std(axis=0)), y - y.mean()
    jobs: dict[str, Callable[[], object]] = {
        "scikit-learn's lasso_path": lambda: lasso_path(standard, centred),
        "path, 10 alphas, ebic": lambda: pcdist.path(X, y, criterion="ebic", rule=args.rule),
        "path, 10 alphas, 10-fold cv": lambda: pcdist.path(X, y, rule=args.rule),
    }
    seconds: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(args.repeats + 1):
        for name, job in jobs.items():
            started = time.perf_counter()
            job()
            seconds[name].append(time.perf_counter() - started)
    for name, spent in seconds.items():
        print(f"{name:30} {np.median(spent[1:]):.3f} s (median of {args.repeats})")


def simulated(design: str, generator: np.random.Generator) -> tuple[np.ndarray, ...]:
    """X, y and the true columns, whose coefficients run from 0.2 to 0.8 with random signs."""
    X = generator.standard_normal((N, P))
    if design != "independent":
        rho = float(design.split()[1])
        for j in range(1, P):
            X[:, j] = rho * X[:, j - 1] + np.sqrt(1 - rho**2) * X[:, j]
    true = generator.choice(P, TRUE, replace=False)
    beta = np.linspace(0.2, 0.8, TRUE) * generator.choice([-1, 1], TRUE)
    return X, X[:, true] @ beta + generator.standard_normal(N), true


def errors(args: argparse.Namespace) -> None:
    generator = np.random.default_rng(args.seed)
    print(f"{args.repeats} data sets of {N} rows and {P} columns, {TRUE} true; rule {args.rule}.\n")
    print("| columns | bound | stability: false | power | select: false | power |")
    print("| --- " * 6 + "|")
    for design in ("independent", "Toeplitz 0.5", "Toeplitz 0.9"):
        runs = []
        for _ in range(args.repeats):
            X, y, true = simulated(design, generator)
            result = pcdist.stability(X, y, alpha=args.alpha, rule=args.rule)
            runs.append([result.bound or 0.0])
            for found in (result.indices, result.selection.indices):
                hits = np.isin(found, true).sum()
                runs[-1] += [len(found) - hits, hits / TRUE]
        summary = zip(np.mean(runs, axis=0), np.std(runs, axis=0) / len(runs) ** 0.5, strict=True)
        print(
            f"| {design} |", " | ".join(f"{m:.3f} ({e:.3f})" for m, e in summary), "|", flush=True
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    timing = commands.add_parser("speed", help="path against lasso_path")
    timing.add_argument("data", help="the riboflavin CSV file, with the response in a column y")
    timing.add_argument("--repeats", type=int, default=9)
    timing.set_defaults(run=speed)
    control = commands.add_parser("errors", help="false selections and power of stability")
    control.add_argument("--repeats", type=int, default=200)
    control.add_argument("--alpha", type=float, default=0.05)
    control.add_argument("--seed", type=int, default=0)
    control.set_defaults(run=errors)
    for command in (timing, control):
        command.add_argument("--rule", choices=("stable", "pcalg", "ranked"), default="stable")
    args = parser.parse_args()
    args.run(args)


if __name__ == "__main__":
    main()
