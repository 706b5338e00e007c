"""Refining and summary statistics beside abess, LassoCV, SuSiE and COJO, on the same draws.

python -m scripts.benchmarks.peers [PART ...] [--data FOLDER]

The peers are in the dependency group `peers`.
"""

import json
import logging
import tempfile
import warnings
from collections import defaultdict

import abess
import numpy as np
import pandas as pd
from bed_reader import to_bed
from sklearn.linear_model import LassoCV, LinearRegression
from sklearn.model_selection import KFold
from threadpoolctl import threadpool_limits

import pcdist
from pcdist.execution.budget import cores
from scripts.benchmarks.measuring import PCDIST, in_turns, measured, row, run_parts, timed
from scripts.validation import designs


def by_abess(X, y):
    """With many rows it would try every size up to p, for minutes. It is told to stop at 60."""
    sizes = range(61) if len(X) > 10_000 else None
    return np.flatnonzero(abess.LinearRegression(support_size=sizes).fit(X, y).coef_)


METHODS = {
    "stable": lambda X, y: pcdist.select(X, y, time_limit=20).indices,
    "refined": lambda X, y: pcdist.select(X, y, refine=True).indices,
    "abess": by_abess,
    "LassoCV": lambda X, y: np.flatnonzero(LassoCV(cv=5).fit(X, y).coef_),
}


def gaussian(_):
    """True / false columns: 20 draws for refining, and the first three of them for the others."""
    row("correlation", *METHODS, "null draws that keep any")
    for design in designs.CORRELATIONS:
        counts, kept_any = defaultdict(list), 0
        for seed in range(20):
            X = designs.correlated(design, rng := np.random.default_rng(1000 + seed))
            true, signal = designs.with_signal(X, rng, 30)
            y = signal + rng.standard_normal(len(X))
            for name in METHODS if seed < 3 else ["refined"]:
                kept = set(METHODS[name](X, y))
                counts[name].append((len(kept & true), len(kept - true)))
            nulls = pcdist.select(X, rng.standard_normal((len(X), 10)), refine=True)
            kept_any += sum(bool(result.selected) for result in nulls.values())
        means = ("{:.3g} / {:.3g}".format(*np.mean(counts[name], axis=0)) for name in METHODS)
        row(design, *means, f"{kept_any} of 200")


def real(_):
    """Ten-fold cross-validated R² of a least-squares refit."""
    methods = {**METHODS, "ranked": lambda X, y: pcdist.select(X, y, rule="ranked").indices}
    del methods["LassoCV"]
    row("data", *methods)
    for name in ("tecator", "gasoline", "riboflavin", "prostate", "eyedata", "diabetes", "wheat"):
        (X, y), scores = designs.real(name), []
        for method in methods.values():
            errors = 0.0
            for train, test in KFold(10, shuffle=True, random_state=0).split(X):
                fitted = y[train].mean()
                if len(kept := method(X[train], y[train])):
                    model = LinearRegression().fit(X[train][:, kept], y[train])
                    fitted = model.predict(X[test][:, kept])
                errors += ((y[test] - fitted) ** 2).sum()
            scores.append(f"{1 - errors / (len(y) * y.var()):.2f}")
        row(name, *scores)


def _credible(fit):
    """SuSiE's sets, and the likeliest variant of each."""
    sets = fit["sets"]["cs"]
    sets = list(sets.values() if isinstance(sets, dict) else sets or [])
    return sets, [members[np.argmax(fit["pip"][members])] for members in sets]


def linkage(_):
    """10,000 people, 1 Mb and 8 true variants, in 20 draws."""
    import pysusie

    found = defaultdict(list)
    for seed in range(20):
        calls, _ = designs.genotypes(100 + seed, 10_000)
        true, y = designs.trait(calls, np.random.default_rng(seed))
        seconds, result = timed(lambda c=calls, y=y: pcdist.select(c, y, refine=True))
        ours = [[int(each["name"][1:]) for each in one] for one in result.stand_ins.values()]
        slow, fit = timed(lambda c=calls, y=y: pysusie.susie(c.astype(float), y))
        for name, sets, kept, spent in (
            ("refined", ours, result.indices, seconds),
            ("SuSiE", *_credible(fit), slow),
        ):
            held = sum(bool(set(members) & set(true)) for members in sets)
            tags = designs.tagging(calls, true, kept)
            found[name].append((*tags, held, sum(map(len, sets)), len(sets), spent))
    row("", "true tagged", "false", "sets with a true variant", "mean size", "time")
    for name, draws in found.items():
        tagged, false, held, size, sets, spent = np.mean(draws, axis=0)
        shares = f"{held / sets:.1%}", f"{size / sets:.1f}"
        row(name, f"{tagged:.2f}", f"{false:.2f}", *shares, f"{spent:.2g} s")


def summaries(_):
    """A study of 10,000 people and a panel of 500 others, on 1 Mb, in 20 draws of each design."""
    logging.disable(logging.WARNING)
    row("true variants, z", "method", "true tagged", "false")
    for count, sizes in ((8, (0.07, 0.15)), (3, (0.06, 0.1)), (3, (0.2, 0.3))):
        found = defaultdict(list)
        for seed in range(20):
            everyone, positions = designs.genotypes(200 + seed, 10_500)
            varies = everyone[10_000:].std(axis=0) > 0
            calls, panel = everyone[:10_000, varies], everyone[10_000:, varies]
            true, y = designs.trait(calls, np.random.default_rng(seed), count, sizes)
            for name, kept in _from_summaries(calls, y, panel, positions[varies]).items():
                found[name].append(designs.tagging(calls, true, kept))
        for name, draws in found.items():
            label = f"{count}, {100 * sizes[0]:.0f} to {100 * sizes[1]:.0f}"
            row(label, name, *(f"{mean:.2f}" for mean in np.mean(draws, axis=0)))


def _from_summaries(calls, y, panel, positions):
    import pysusie
    from cojopy.cojopy import COJO
    from scipy.stats import norm

    (n, p), spread = calls.shape, calls.std(axis=0)
    r = (y - y.mean()) @ calls.astype(float) / (n * spread * y.std())
    beta, se = r * y.std() / spread, np.sqrt((1 - r**2) / (n - 2)) * y.std() / spread
    names, z, R = [f"v{j}" for j in range(p)], beta / se, np.corrcoef(panel.T)
    table = pd.DataFrame({"SNP": names, "A1": "A", "A2": "G", "freq": calls.mean(axis=0) / 2})
    table = table.assign(b=beta, se=se, p=2 * norm.sf(np.abs(z)), N=n)
    with tempfile.TemporaryDirectory() as folder:
        listed = {"sid": names, "bp_position": positions, "chromosome": ["1"] * p}
        alleles = {"allele_1": ["A"] * p, "allele_2": ["G"] * p}
        to_bed(f"{folder}/p.bed", np.ascontiguousarray(panel), properties=listed | alleles)
        ours = pcdist.select(table, ld=f"{folder}/p.bed", refine=True).selected
    cojo = COJO()
    cojo.load_sumstats(sumstats=table.copy(), ld_matrix=R)
    theirs = cojo.conditional_selection().get("SNP", [])
    return {
        "pcdist": [int(name[1:]) for name in ours],
        "COJO": [int(name[1:]) for name in theirs],
        "SuSiE": _credible(pysusie.susie_rss(z=z, R=R, n=n, check_prior=False))[1],
    }


def speed(_):
    row("correlation", "refine=True", "abess", "ratio", "X'X alone")
    for design in designs.CORRELATIONS:
        X = designs.correlated(design, rng := np.random.default_rng(0))
        y = designs.with_signal(X, rng, 30)[1] + rng.standard_normal(len(X))
        ours, _ = timed(lambda X=X, y=y: METHODS["refined"](X, y), 7)
        theirs, _ = timed(lambda X=X, y=y: METHODS["abess"](X, y), 3)
        row(design, ours, theirs, f"{theirs / ours:.0f}", _gram(X))


def _gram(X):
    with threadpool_limits(cores()):
        return timed(lambda: X.T @ X, 3)[0]


def many_true(_, n=20_000, p=5000, count=1000):
    X = (rng := np.random.default_rng(0)).standard_normal((n, p))
    true, signal = designs.with_signal(X, rng, count)
    y = signal + rng.standard_normal(n)
    (ours, kept), product = timed(lambda: set(METHODS["refined"](X, y)), 3), _gram(X)
    row("rows x columns", "true / false", "refine=True", "X'X alone", "ratio")
    found = f"{len(kept & true):,} / {len(kept - true)}"
    row(f"{n:,} x {p:,}", found, ours, product, f"{ours / product:.1f}")


def wide(folder):
    if not (path := folder / "wide-20.zarr").exists():
        measured(*PCDIST, "simulate", path, "--n", 2000, "--p", 1_000_000, "--true", 20)
    plain = *PCDIST, "select", path, "--alpha", 0.001, "--memory-limit", "1GiB", "--json"
    for name, run in zip(
        ("plain", "--refine"), in_turns(plain, (*plain, "--refine"), runs=3), strict=True
    ):
        kept = len(json.loads(run.stdout)["selected"])
        row(f"2,000 x 1,000,000, {name}", run.seconds, f"{run.mebibytes:.0f} MiB", kept)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_parts(__doc__, [gaussian, real, linkage, summaries, speed, many_true, wide])
