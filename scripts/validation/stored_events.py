"""Compare stores of events, classes and amounts with one selection on all their rows.

    python -m scripts.validation.stored_events --draws 20 --events 3000 --batches 20
    python -m scripts.validation.stored_events --null --designs correlated,skewed
    python -m scripts.validation.stored_events --log payments/ --response fraud --ignore spend
    python -m scripts.validation.stored_events --table telco.csv --response Churn

A draw *agrees* if the two select the same columns, apart from those whose z on the rows is within
10% of the cutoff. Its *gap* is the largest difference of an effect, in standard errors, from the
fit on the rows, where both selections are the same. *Said* is the store's own estimate of that.
The constants of that estimate were set on the designs and on a simulated log, and on no real table.
"""

import argparse
import re
import tempfile
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

import pcdist

LEVELS = {"factors": True, "missing": "indicate"}


def numbers(rng, n, p, rho=0.5):
    x = rng.normal(size=(n, p))
    for j in range(1, p):
        x[:, j] = rho * x[:, j - 1] + np.sqrt(1 - rho**2) * x[:, j]
    return pd.DataFrame(x).add_prefix("x")


def labels(rng, n, count, power=1.0):
    shares = np.arange(1, count + 1.0) ** -power
    codes = rng.choice(count, n, p=shares / shares.sum())
    return codes, np.array([f"v{k}" for k in range(count)])[codes]


def with_events(rng, frame, eta, rate):
    """Draw events at a mean rate."""
    shifts = np.linspace(-12, 4, 161)
    shift = np.interp(rate, [expit(eta[:20_000] + own).mean() for own in shifts], shifts)
    return frame.assign(y=1 * (rng.random(len(frame)) < expit(eta + shift)))


def correlated(rng, events, signal):
    """60 correlated columns, of which 8 act, some barely. 3% of the rows are events."""
    frame = numbers(rng, round(events / 0.03), 60)
    eta = frame.iloc[:, :56:7] @ [0.6, -0.5, 0.4, 0.3, -0.2, 0.15, 0.1, 0.07]
    return with_events(rng, frame, signal * eta.to_numpy(), 0.03), {"family": "binomial"}


def skewed(rng, events, signal):
    """Lognormal columns, rare flags, gaps, and labels with rare levels. 5% are events."""
    frame = numbers(rng, n := round(events / 0.05), 20)
    frame.iloc[:, :5], frame.iloc[:, 5:10] = (
        np.exp(frame.iloc[:, :5]),
        1.0 * (frame.iloc[:, 5:10] > 2),
    )
    (codes, frame["town"]), frame["plan"] = labels(rng, n, 12), labels(rng, n, 20)[1]
    gaps = rng.random(n) < 0.1
    eta = 0.15 * frame.x0 + 1.2 * frame.x6 + 0.5 * frame.x12 + 0.5 * np.sin(codes) + 0.5 * gaps
    frame["x15"] = frame.x15.mask(gaps)
    return with_events(rng, frame, signal * eta.to_numpy(), 0.05), {"family": "binomial", **LEVELS}


def claims(rng, events, signal):
    """Counts over unequal exposures."""
    frame = numbers(rng, n := round(events / 0.1), 25)
    (codes, frame["area"]), frame["years"] = labels(rng, n, 8), rng.uniform(0.05, 1.95, n)
    rate = np.exp(signal * (0.5 * frame.x0 - 0.3 * frame.x5 + 0.1 * frame.x9 + 0.3 * (codes % 3)))
    frame["y"] = rng.poisson(0.1 * frame.years * rate / rate.mean())
    return frame, {"exposure": "years", **LEVELS}


def classes(rng, events, signal):
    """Three classes, of which the rarest has about a tenth of the rows."""
    frame = numbers(rng, n := 10 * events, 20, 0.7)
    codes, frame["site"] = labels(rng, n, 5)
    eta = np.c_[np.zeros(n), 0.8 * frame.x0 + 0.3 * (codes == 1), 0.4 * frame.x0 - 0.5 * frame.x8]
    chances = softmax(signal * eta + np.log([0.6, 0.3, 0.1]), axis=1).cumsum(axis=1)
    frame["y"] = np.array(["a", "b", "c"])[(rng.random((n, 1)) > chances[:, :2]).sum(axis=1)]
    return frame, {"family": "multinomial", **LEVELS}


def common(rng, events, signal):
    """Strong effects of columns with heavy tails, on an event that 40% of the rows have."""
    frame = numbers(rng, n := round(events / 0.4), 30, 0.8) / np.sqrt(rng.chisquare(5, (n, 1)) / 5)
    eta = 1.5 * frame.x2 - frame.x10 + 0.7 * frame.x17 + 0.2 * frame.x25
    return with_events(rng, frame, signal * eta.to_numpy(), 0.4), {"family": "binomial"}


def curved(rng, events, signal):
    """A table for --auto: a U, a threshold, a proxy, labels, and a column that drifts."""
    frame = numbers(rng, n := round(events / 0.08), 8, 0.3)
    frame["x7"] += np.linspace(0, 2, n)
    frame["proxy"], (codes, frame["shop"]) = frame.x0 + rng.normal(size=n), labels(rng, n, 40, 0.5)
    eta = 0.5 * frame.x0 + 0.3 * frame.x2**2 + 0.6 * (frame.x4 > 0.5) + 0.4 * np.cos(codes)
    flags = {"auto": True, "pairs": False}
    return with_events(rng, frame, signal * (eta + 0.2 * frame.x7).to_numpy(), 0.08), flags


def costs(rng, events, signal):
    """A gamma response. Each row counts as an event."""
    frame = numbers(rng, events, 20)
    mean = np.exp(signal * (0.5 * frame.x0 - 0.3 * frame.x6 + 0.06 * frame.x12))
    return frame.assign(y=rng.gamma(2, 500 * mean)), {"family": "gamma"}


DESIGNS = {f.__name__: f for f in (correlated, skewed, claims, classes, common, curved, costs)}


def compare(stored, whole):
    """Return whether two selections agree, the gap of their effects, and what the store said."""
    z, cutoff = dict(zip(whole.names, whole.bracket()[1], strict=True)), whole.refined["cutoff"]
    differing = {*stored.selected} ^ {*whole.selected}
    ours = {
        (e["name"], e["level"], e.get("class")): e
        for e in stored.to_dict()["effects"]
        if e["effect"] is not None
    }
    gaps = [
        abs(ours[key]["effect"] - e["effect"]) * 3.92 / (e["high"] - e["low"])
        for e in whole.to_dict()["effects"]
        if e["high"] is not None and (key := (e["name"], e["level"], e.get("class"))) in ours
    ]
    said = re.search(r"about ([\d.]+) standard errors", " ".join(stored.warnings))[1]
    agrees = all(abs(z[name] / cutoff - 1) < 0.1 for name in differing)
    return agrees, np.nan if differing else max(gaps, default=0.0), float(said)


def draw(frame, flags, batches):
    whole = pcdist.select(frame, **flags)
    with tempfile.TemporaryDirectory() as folder:
        first, *later = np.array_split(np.arange(len(frame)), batches)
        store = Path(folder, "store")
        pcdist.stats(frame.iloc[first], store, **flags | {"family": whole.family})
        for rows in later:
            pcdist.update(store, frame.iloc[rows])
        stored = pcdist.select(store, approximate=True)
    return *compare(stored, whole), bool(stored.selected), bool(whole.selected)


def show(name, events, batches, runs):
    agree, gap, said, ours, theirs = np.array(runs, float).T
    print(
        f"{name:<11}{events:>7}{batches:>8}{agree.sum():>4.0f}/{len(runs):<3}"
        f"{np.nanmedian(gap):>12.2f}{np.nanmax(gap):>6.2f}{np.median(said):>14.2f}"
        f"{said.max():>6.2f}{ours.sum():>12.0f}{theirs.sum():>5.0f}",
        flush=True,
    )


def on_a_log(path, flags):
    """Make a store of a lake, which has a batch for each partition."""
    with tempfile.TemporaryDirectory() as folder:
        print(pcdist.stats(path, store := Path(folder, "store"), **flags))
        stored = pcdist.select(store, approximate=True)
    whole = pcdist.select(path, **flags)
    for name, result in (("store", stored), ("rows", whole)):
        print(name, result.events, result.selected)
    print("agrees {}, gap {:.2f}, said {:.2f}".format(*compare(stored, whole)))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--designs", default=",".join(DESIGNS))
    parser.add_argument("--events", default="1000,3000,10000")
    parser.add_argument("--batches", default="5,20,200")
    parser.add_argument("--draws", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--null", action="store_true", help="No column acts.")
    parser.add_argument("--log", help="A lake to compare on, in place of the designs.")
    parser.add_argument("--table", help="Or a CSV file, whose rows each draw shuffles.")
    for flag in ("--response", "--ignore", "--exposure"):
        parser.add_argument(flag)
    given = parser.parse_args()
    flags = {key: getattr(given, key) for key in ("response", "ignore", "exposure")}
    flags |= {"auto": True, "pairs": False}
    if given.log:
        on_a_log(given.log, flags)
        return
    print(
        "design      events batches  agree  gap: median   max  said: median   max  any: store rows"
    )
    for batches in map(int, given.batches.split(",")):
        if given.table:
            frame = pd.read_csv(given.table)
            shuffled = (
                frame.sample(frac=1, random_state=k, ignore_index=True) for k in range(given.draws)
            )
            runs = [draw(rows, flags, batches) for rows in shuffled]
            show(Path(given.table).name.partition(".")[0], "", batches, runs)
            continue
        for design, events in product(given.designs.split(","), map(int, given.events.split(","))):
            each = (
                np.random.default_rng([given.seed, events, batches, k]) for k in range(given.draws)
            )
            runs = [draw(*DESIGNS[design](rng, events, 1 - given.null), batches) for rng in each]
            show(design, events, batches, runs)


if __name__ == "__main__":
    main()
