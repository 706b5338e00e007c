"""Measures how often the 95% intervals of the table of effects cover the truth.

    python scripts/validation/effects.py treatment --draws 1000
    python scripts/validation/effects.py held-out --draws 1000
    python scripts/validation/effects.py bands --draws 300

`treatment` has 1,000 rows and 2,000 possible confounders. Five of those move the treatment much and
the response little, so that a selection for the response alone misses them. The naive interval is
that of statsmodels, on the treatment and the selected columns.
"""

import argparse
from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
import statsmodels.api as sm

import pcdist

Draw = Iterator[tuple[str, float]]  # Each case, and the share of its intervals that cover.
TREATMENT = 0.5
QUIET = {"client": False, "progress": False}


def treatment(rng: np.random.Generator, n: int = 1000, p: int = 2000) -> Draw:
    x = rng.standard_normal((n, p))
    for j in range(1, p):
        x[:, j] = 0.5 * x[:, j - 1] + 0.75**0.5 * x[:, j]
    weak, strong = x[:, 0:100:20].sum(axis=1), x[:, 110:200:30].sum(axis=1)
    dose = 0.5 * weak + 0.3 * x[:, 110] + rng.standard_normal(n)
    for kind, given in (("dose", dose), ("yes or no", 1.0 * (dose > 0))):
        for model, family in (("linear", "gaussian"), ("logistic", "binomial")):
            if family == "gaussian":
                y = TREATMENT * given + 0.06 * weak + 0.5 * strong + rng.standard_normal(n)
            else:
                y = 1.0 * (TREATMENT * given + 0.12 * weak + 0.6 * strong > rng.logistic(size=n))
            data = np.column_stack([x, given])
            result = pcdist.select(data, y, adjust=f"x{p}", family=family, refine=True, **QUIET)
            row = result.to_dict()["effects"][0]
            assert row["basis"] == "prespecified"
            yield f"{model}, {kind}", row["low"] <= TREATMENT <= row["high"]
            design = sm.add_constant(data[:, [p, *result.indices]])
            naive = (sm.OLS if family == "gaussian" else sm.Logit)(y, design)
            low, high = (naive.fit() if family == "gaussian" else naive.fit(disp=0)).conf_int()[1]
            yield f"{model}, {kind}, naive", low <= TREATMENT <= high


def held_out(rng: np.random.Generator, n: int = 1000) -> Draw:
    """Check the line and the levels of columns that are weak enough to be kept only by luck."""
    frame = pd.DataFrame(rng.standard_normal((n, 10))).add_prefix("x")
    frame["site"] = rng.choice(list("abcd"), n)
    truth = {("x0", None): 0.12, ("site", "b"): 0.15, ("site", "c"): 0.3, ("site", "d"): 0.0}
    eta = 0.12 * frame.x0 + frame.site.map({"a": 0, "b": 0.15, "c": 0.3, "d": 0})
    noise, spread = rng.standard_normal(n), np.exp(0.5 * frame.x0 - 0.25)
    group = rng.integers(150, size=n)
    cases = {
        "equal variance": (1, eta + noise, {}),
        "unequal variance": (1, eta + spread * noise, {}),
        "unequal variance, plain": (1, eta + spread * noise, {"reference": None}),
        "unequal variance, --robust": (1, eta + spread * noise, {"robust": True}),
        "unequal variance, --auto": (1, eta + spread * noise, {"auto": True}),
        "groups": (1, eta + 0.7 * (noise + rng.standard_normal(150)[group]), {"groups": group}),
        "binomial": (2, 1 * (2 * eta > rng.logistic(size=n)), {"family": "binomial"}),
        "poisson": (1, rng.poisson(np.exp(eta) * rng.gamma(3, 1 / 3, n)), {"family": "poisson"}),
        "gamma": (1, np.exp(eta) * rng.exponential(size=n), {"family": "gamma"}),
        "cox": (1, rng.exponential(size=n) / np.exp(eta), {"event": "event"}),
    }
    for case, (scale, y, options) in cases.items():
        data = frame.assign(y=y, **({"event": 1} if case == "cox" else {}))
        result = pcdist.select(data, holdout=0.3, **{"reference": "site=a", **options}, **QUIET)
        for row in result.to_dict()["effects"]:
            if (true := truth.get((row["name"], row["level"]))) is not None:
                kind = "levels" if row["level"] else "line"
                yield f"{case}, {kind}", row["low"] <= scale * true <= row["high"]


def bands(rng: np.random.Generator, n: int = 2000) -> Draw:
    """Check a curve against its value at the column's mean, at each of its knots."""
    frame = pd.DataFrame(rng.uniform(-2, 2, (n, 4))).add_prefix("x")

    def curve(x: np.ndarray) -> np.ndarray:
        return np.sin(1.5 * x) + 0.25 * x**2

    eta, noise = curve(frame.x0) + 0.3 * frame.x1, rng.standard_normal(n)
    cases = {
        "equal variance": eta + noise,
        "unequal variance": eta + np.exp(0.6 * frame.x0) * noise,
        "binomial": 1 * (eta > rng.logistic(size=n)),
    }
    for case, y in cases.items():
        for basis, holdout in (("selected", None), ("held out", 0.3)):
            result = pcdist.select(frame.assign(y=y), auto=True, holdout=holdout, **QUIET)
            shape = result.predictor.shapes[0]
            if (band := shape.band) is not None:
                true = curve(band.at) - curve(shape.centre)
                covers = (band.low[:, 0] <= true) & (true <= band.high[:, 0])
                yield f"{case}, {basis}", covers.mean()


STUDIES: dict[str, Callable[[np.random.Generator], Draw]] = {
    "treatment": treatment,
    "held-out": held_out,
    "bands": bands,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    given, shares = parser.parse_args(), defaultdict(list)
    for draw in range(given.draws):
        for case, share in STUDIES[given.study](np.random.default_rng([given.seed, draw])):
            shares[case].append(share)
    print("| Case | Intervals or bands | Coverage | Standard error |\n|---|---|---|---|")
    for case, own in sorted(shares.items()):
        error = np.std(own) / len(own) ** 0.5
        print(f"| {case} | {len(own):,} | {np.mean(own):.1%} | {error:.1%} |")


if __name__ == "__main__":
    main()
