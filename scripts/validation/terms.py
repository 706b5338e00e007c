"""How often factors, gaps, curves and families keep true and false columns.

python -m scripts.validation.terms [PART ...]
"""

import logging
import os

import numpy as np
import pandas as pd

import pcdist
from scripts.benchmarks.measuring import row, run_parts
from scripts.validation import designs

SHARE = float(os.environ.get("SHARE", 1))  # Of the draws, for a quicker look.


def draws(count, *key):
    return [np.random.default_rng([*key, seed]) for seed in range(max(round(SHARE * count), 1))]


def score(result, true):
    found = len(set(result.indices) & set(true.tolist()))
    return found, len(result.indices) - found


def summary(scores):
    (found, false), count = np.mean(scores, axis=0), len(scores)
    return count, f"{found:.2f}", f"{false:.2f}"


def select(X, response, **keywords):
    return pcdist.select(pd.DataFrame(X).add_prefix("x").assign(**response), **keywords)


def curved(_, n=100_000, count=20):
    row("y depends on ten columns by", "rows", "draws", "true", "false")
    shapes = {
        "logarithms": lambda x, logs: logs,
        "waves, steps and saturation": lambda x, logs: np.column_stack(
            [np.sin(2 * logs[:, :4]), np.tanh(3 * logs[:, 4:7]), 3 * x[:, 7:] / (1 + x[:, 7:])]
        ),
    }
    for name, shape in shapes.items():
        scores = []
        for rng in draws(count, 1):
            X, logs, true = designs.skewed(rng, n)
            y = shape(X[:, true], logs[:, true]) @ rng.choice([-1.0, 1.0], 10)
            scores.append(score(pcdist.select(X, y + rng.standard_normal(n), auto=True), true))
        row(name, f"{n:,}", *summary(scores))


def curved_million(_):
    curved(_, 1_000_000, 2)


def mixed_table(rng, n):
    """Twenty skewed numbers, half of them with gaps, and ten factors whose levels follow Zipf."""
    frame = pd.DataFrame(designs.skewed(rng, n, 20)[0]).add_prefix("x")
    for j, share in enumerate(np.geomspace(0.003, 0.6, 10)):
        frame.loc[rng.random(n) < share, f"x{2 * j}"] = np.nan
    for j, levels in enumerate([3, 3, 4, 6, 10, 15, 30, 50, 100, 200]):
        chances = 1 / np.arange(1, levels + 1) ** 1.3
        codes = rng.choice(levels, n, p=chances / chances.sum())
        frame[f"f{j}"] = pd.Categorical.from_codes(codes, [f"level {k}" for k in range(levels)])
    return frame


def nothing(_):
    row(
        "response, unrelated to a table of 3,000 rows", "draws", "something is kept", "robust=False"
    )
    responses = {
        "normal": lambda rng, n: rng.standard_normal(n),
        "exponential": lambda rng, n: rng.exponential(size=n),
        "lognormal": lambda rng, n: rng.lognormal(size=n),
        "t, 3 df": lambda rng, n: rng.standard_t(3, size=n),
        "90% zeros, else lognormal": lambda rng, n: (rng.random(n) < 0.1) * rng.lognormal(size=n),
        "5% events": lambda rng, n: (rng.random(n) < 0.05) * 1.0,
    }
    for name, draw in responses.items():
        cases = ((mixed_table(rng, 3000), draw(rng, 3000)) for rng in draws(300, 2))
        kept = [
            [
                bool(pcdist.select(X, y, auto=True, **own).selected)
                for own in ({}, {"robust": False})
            ]
            for X, y in cases
        ]
        row(name, len(kept), *(f"{share:.1%}" for share in np.mean(kept, axis=0)))


def linear(_):
    row("all linear, z near the cutoff", "draws", "true, --refine", "true, --auto", "lost")
    totals = []
    for rng in draws(100, 3):
        X, true = rng.standard_normal((2000, 50)), np.arange(0, 50, 5)
        y = X[:, true].sum(axis=1) * 3.5 / np.sqrt(2000) + rng.standard_normal(2000)
        totals.append(
            [score(pcdist.select(X, y, **{f: True}), true)[0] for f in ("refine", "auto")]
        )
    plain, auto = np.mean(totals, axis=0)
    row("2,000 x 50", len(totals), f"{plain:.2f}", f"{auto:.2f}", f"{1 - auto / plain:.1%}")


def families(_):
    row("family, 100,000 x 200", "draws", "true of ten", "false")
    scores = {family: [] for family in designs.FAMILIES}
    for rng in draws(20, 4):
        X, _, true = designs.skewed(rng)
        for family, found in scores.items():
            eta = designs.linear_part(X, true, rng, 0.3 if family == "binomial" else 0.12)
            response, keywords = designs.respond(family, eta, rng)
            found.append(score(select(X, response, **keywords), true))
    for family, found in scores.items():
        row(family, *summary(found))


def families_nothing(_):
    row("no true column", "draws", "something is kept")
    kept = {}
    for rng in draws(200, 5):
        X = designs.skewed(rng, 5000, 40)[0]
        for family in designs.FAMILIES:
            response, keywords = designs.respond(family, np.zeros(len(X)), rng)
            kept.setdefault(f"{family}, 5,000 x 40", []).append(select(X, response, **keywords))
        calls = (rng.random((100, 50_000), np.float32) < 0.004).T.astype(np.int8)
        rare = pcdist.select(calls, (rng.random(50_000) < 0.002) * 1.0, family="binomial")
        kept.setdefault("1 case in 500, frequency 0.2%, 50,000 x 100", []).append(rare)
    for name, results in kept.items():
        row(name, len(results), f"{np.mean([bool(each.selected) for each in results]):.1%}")


if __name__ == "__main__":
    logging.disable(logging.INFO)
    run_parts(__doc__, [curved, curved_million, nothing, linear, families, families_nothing])
