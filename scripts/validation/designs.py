"""The simulated rows on which refining and the robust tests are judged."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

DATA = Path(__file__).resolve().parents[3] / "shared" / "data"
CORRELATIONS = ("none", "Toeplitz 0.9", "five factors", "eyedata", "wheat")
FAMILIES = ("binomial", "multinomial", "poisson", "overdispersed", "cox")
FAULTS = ("Gaussian", "scaled", "grouped", "rare", "serial", "wild")
FITTING = {
    "Gaussian": {"robust": True},
    "scaled": {"robust": True},
    "grouped": {"blocks": 10},
    "rare": {"robust": True},
    "serial": {"blocks": 100},
    "wild": {"transform": "rank", "refine": True},
}


def real(name):
    frame = pd.read_csv(DATA / f"{name}.csv.gz")
    return frame.iloc[:, 1:].to_numpy(float), frame.iloc[:, 0].to_numpy(float)


def correlated(design, rng, n=20_000, p=500):
    if design == "none":
        return rng.standard_normal((n, p))
    if design == "Toeplitz 0.9":
        return series(rng.standard_normal((p, n)), 0.9).T.copy()
    if design == "five factors":
        return rng.standard_normal((n, 5)) @ rng.standard_normal((5, p)) + rng.standard_normal(
            (n, p)
        )
    R = np.corrcoef(real(design)[0].T)
    return rng.standard_normal((n, len(R))) @ np.linalg.cholesky(0.95 * R + 0.05 * np.eye(len(R))).T


def with_signal(X, rng, count, sizes=(0.5, 1.5)):
    """The true columns, and their part of y."""
    true = rng.choice(X.shape[1], count, replace=False)
    return set(true.tolist()), X[:, true] @ (
        rng.uniform(*sizes, count) * rng.choice([-1, 1], count)
    )


def series(noise, coefficient):
    """AR(1) down the rows, with unit variance from the first on."""
    noise[1:] *= np.sqrt(1 - coefficient**2)
    return lfilter([1], [1, -coefficient], noise, axis=0)


def faulty(fault, rng, n=5000, p=2000, true=0, size=0.3):
    """X, y and the true columns. The noise of y has the same fault as the columns."""
    both = rng.standard_normal((n, p + 1), dtype=np.float32)
    if fault == "scaled":
        both *= rng.lognormal(0, 0.6, (n, 1)).astype(np.float32)
    elif fault == "grouped":
        both = (
            both + np.repeat(rng.standard_normal((n // 10, p + 1), dtype=np.float32), 10, 0)
        ) / 2**0.5
    elif fault == "serial":
        both = series(both, 0.9)
    elif fault == "rare":
        both = np.column_stack([both[:, :p] > 2.652, both[:, p] > 2.326]).astype(np.float32)
    X = np.ascontiguousarray(both[:, :p])
    columns, signal = with_signal(X, rng, true, (size, size))
    y = signal + both[:, p]
    if fault == "wild":
        row = rng.integers(n)
        X[row], y[row] = 100 * X[row], 100.0
    return X, y, columns


def genotypes(seed, people, length=1e6):
    """Calls in linkage from a coalescent, with a minor allele above 2%, and their positions."""
    import msprime

    ancestry = msprime.sim_ancestry(
        people, sequence_length=length, recombination_rate=1e-8, population_size=1e4,
        random_seed=seed + 1,
    )  # fmt: skip
    trees = msprime.sim_mutations(ancestry, rate=1.3e-8, model="binary", random_seed=seed + 1)
    calls, positions = [], []
    for variant in trees.variants():
        if 0.02 < variant.genotypes.mean() < 0.98:
            calls.append((variant.genotypes[::2] + variant.genotypes[1::2]).astype(np.int8))
            positions.append(int(variant.site.position) + 1)
    return np.array(calls).T, np.array(positions)


def trait(calls, rng, count=8, sizes=(0.07, 0.15)):
    """The true variants, and a trait. Effects are in deviations of the variant and of the noise."""
    true = rng.choice(calls.shape[1], count, replace=False)
    effects = rng.uniform(*sizes, count) * rng.choice([-1, 1], count) / calls[:, true].std(axis=0)
    return true, calls[:, true] @ effects + rng.standard_normal(len(calls))


def tagging(calls, true, kept):
    """How many true variants a kept one tags at r² > 0.8, and how many kept ones tag none."""
    r = np.corrcoef(calls[:, [*true, *kept]].T)[: len(true), len(true) :]
    return int((r**2 > 0.8).any(axis=1).sum()), int((r**2 <= 0.8).all(axis=0).sum())


def skewed(rng, n=100_000, p=200):
    """Lognormal columns whose neighbours correlate at about 0.8, their logarithms, and ten true."""
    logs = series(rng.standard_normal((p, n)), 0.85).T
    true = np.arange(p // 20, p, p // 10) + rng.integers(-2, 3, 10)
    return np.exp(0.7 * logs), logs, true


def respond(family, eta, rng):
    """A response of one of `FAMILIES` for a linear predictor, and its keywords for `select`."""
    n, eta = len(eta), eta - eta.mean()
    if family == "binomial":  # About 1.3% events.
        return {"y": (rng.logistic(size=n) < eta - 4.6) * 1.0}, {"family": family}
    if family == "multinomial":
        scores = np.outer(eta, [0, 1, -0.5, 0.3]) - [0, 1, 0.5, 2] + rng.gumbel(size=(n, 4))
        return {"y": scores.argmax(axis=1) * 1.0}, {"family": family}
    if family == "cox":  # Times in whole days, of which about half are censored.
        time, end = np.ceil(rng.exponential(1000 * np.exp(-eta))), np.ceil(rng.uniform(0, 1600, n))
        return {"y": np.minimum(time, end), "event": (time <= end) * 1.0}, {"event": "event"}
    frailty = rng.gamma(0.5, 2, n) if family == "overdispersed" else 1
    return {"y": rng.poisson(np.exp(eta) * frailty) * 1.0}, {"family": "poisson"}


def linear_part(X, true, rng, size=0.2):
    effects = rng.uniform(0.75, 1.25, len(true)) * rng.choice([-size, size], len(true))
    return X[:, true] / X[:, true].std(axis=0) @ effects
