"""How often dates, codes, proxies and pairs are kept without an effect, and found with one.

python -m scripts.validation.levels [PART ...]

SHARE in the environment scales the number of draws.
"""

import logging

import numpy as np
import pandas as pd

import pcdist
from scripts.benchmarks.measuring import row, run_parts
from scripts.validation.terms import draws

NOISES = "normal", "unequal variance", "2% events"


def respond(noise, eta, rng, spread):
    """Add noise to a linear predictor. `spread` is the log of its deviation, if that is unequal."""
    n = len(eta)
    if noise == "2% events":
        return (rng.logistic(size=n) < eta - eta.mean() - 4.3) * 1
    if noise == "heavy tails":
        return eta + rng.standard_t(3, n) * np.exp(spread)
    return eta + rng.standard_normal(n) * np.exp(spread * (noise == "unequal variance"))


def share_of(outcomes):
    return f"{sum(outcomes)} of {len(outcomes)}"


def zipf(rng, levels, n):
    chances = 1 / np.arange(1, levels + 1) ** 0.9
    return rng.choice(levels, n, p=chances / chances.sum())


def idle_codes(_):
    """The code is one of two candidates, so its level is 0.025. The variance differs by level."""
    row("levels", "rows", *NOISES)
    for levels, n, count in (
        (10, 2000, 200),
        (300, 5000, 200),
        (5000, 30_000, 100),
        (100_000, 300_000, 40),
    ):
        kept = {noise: [] for noise in NOISES}
        for rng in draws(count, 1, levels):
            x, code = rng.standard_normal(n), zipf(rng, levels, n)
            labels = pd.Categorical(code).rename_categories(lambda k: f"c{k}")
            for noise, outcomes in kept.items():
                y = respond(noise, 0.7 * x, rng, rng.normal(0, 0.5, levels)[code])
                frame = pd.DataFrame({"x": x, "code": labels, "y": y})
                outcomes.append("code" in pcdist.select(frame, auto=True, pairs=False).selected)
        row(f"{levels:,}", f"{n:,}", *map(share_of, kept.values()))


def idle_dates(_):
    """The variance follows the season and the weekday."""
    row("a timestamp over", "rows", *NOISES)
    for days, n, count in ((30, 2000, 200), (1200, 10_000, 100)):
        kept = {noise: [] for noise in NOISES}
        for rng in draws(count, 2, days):
            x, day = rng.standard_normal(n), rng.uniform(0, days, n)
            when = pd.Timestamp("2021-01-01") + pd.to_timedelta(np.round(day * 86400), "s")
            spread = 0.5 * np.sin(day * 2 * np.pi / 365) + 0.6 * (day % 7 < 2)
            for noise, outcomes in kept.items():
                frame = pd.DataFrame(
                    {"x": x, "when": when, "y": respond(noise, 0.7 * x, rng, spread)}
                )
                outcomes.append("when" in pcdist.select(frame, auto=True, pairs=False).selected)
        row(f"{days:,} days", f"{n:,}", *map(share_of, kept.values()))


def with_proxy(design, rng, n):
    """Return a table in which `proxy` follows what acts on y, and the keywords that it needs."""
    a, b, noise, other = rng.standard_normal((4, n))
    effect = {
        "a square": a**2,
        "an exponential": np.exp(a),
        "a curved covariate": a**2,
        "a column with 10% gaps": a,
        "a pair": a + b + 0.5 * a * b,
    }[design]
    frame = pd.DataFrame({"a": a, "b": b, "proxy": effect + other, "y": effect + noise})
    if "gaps" in design:
        frame.loc[rng.random(n) < 0.1, "a"] = np.nan
    return frame, {"adjust": "a"} if "covariate" in design else {}


def proxies(_):
    sizes = {500: 100, 5000: 100, 100_000: 25, 1_000_000: 12}
    row("kept unmarked: the proxy of", *(f"{n:,} rows" for n in sizes))
    for design in (
        "a square",
        "an exponential",
        "a curved covariate",
        "a column with 10% gaps",
        "a pair",
    ):
        cells = []
        for n, count in sizes.items():
            tables = (with_proxy(design, rng, n) for rng in draws(count, 3, n))
            answers = (pcdist.select(frame, auto=True, **own).to_dict() for frame, own in tables)
            unmarked = [
                any(k["name"] == "proxy" and not k["fills_gaps_of"] for k in answer["kept"])
                for answer in answers
            ]
            cells.append(share_of(unmarked))
        row(design, *cells)


def additive(rng, n, gaps=False):
    """Draw eight correlated columns, and the sum of the curved effects of six of them."""
    z = 0.7 * rng.standard_normal((8, n)) + 0.7 * rng.standard_normal(n)
    eta = 0.3 * z[0] ** 2 + np.sin(1.5 * z[1]) + np.tanh(2 * z[2]) / 2 + 0.5 * np.abs(z[3])
    eta += 0.4 * z[4] + 0.2 * np.exp(z[5] / 1.5)
    frame = pd.DataFrame(z.T).add_prefix("x").assign(x4=np.exp(z[4]))
    return frame.mask(gaps & (rng.random((n, 8)) < 0.08)), eta, z


def false_pairs(_):
    """No floor is set on a pair's gain, so that only its test holds it back."""
    noises = *NOISES, "heavy tails", "gaps"
    row("runs with a false pair", *noises)
    for n, count in ((1000, 60), (10_000, 50), (100_000, 16), (1_000_000, 4)):
        kept = {noise: [] for noise in noises}
        for rng in draws(count, 4, n):
            for noise, outcomes in kept.items():
                frame, eta, z = additive(rng, n, noise == "gaps")
                y = respond(noise, eta, rng, 0.4 * z[0] - 0.3 * z[6])
                outcomes.append(bool(pcdist.select(frame, y, auto=True, min_gain=1e-12).pairs))
        row(f"{n:,} rows", *map(share_of, kept.values()))


def true_pairs(_):
    row("two true pairs", "draws", "found", "false")
    for n, count in ((5000, 30), (100_000, 10)):
        tallies, true = [], {("x0", "x1"), ("x2", "x6")}
        for rng in draws(count, 5, n):
            frame, eta, z = additive(rng, n)
            eta += 0.25 * z[0] * z[1] + 0.4 * np.tanh(z[2]) * (z[6] > 0)
            result = pcdist.select(frame, eta + rng.standard_normal(n), auto=True, min_gain=1e-12)
            kept = {tuple(pair["columns"]) for pair in result.pairs}
            tallies.append([len(kept & true), len(kept - true)])
        row(f"{n:,} rows", len(tallies), *np.mean(tallies, axis=0).round(2))


def pure_pairs(_):
    row("five pairs with z = 8 and no single effects, 100,000 x 1,000", "found", "false")
    for rng in draws(3, 6):
        X, true = (
            rng.standard_normal((100_000, 1000), np.float32),
            rng.permutation(1000)[:10].reshape(5, 2),
        )
        y = X[:, true].prod(axis=2).sum(axis=1) * 8 / len(X) ** 0.5 + rng.standard_normal(len(X))
        kept = {tuple(pair["columns"]) for pair in pcdist.select(X, y, pairs=True).pairs}
        wanted = {(f"x{a}", f"x{b}") for a, b in np.sort(true)}
        row("", len(kept & wanted), len(kept - wanted))


if __name__ == "__main__":
    logging.disable(logging.INFO)
    run_parts(__doc__, [idle_codes, idle_dates, proxies, false_pairs, true_pairs, pure_pairs])
