"""The speed and memory of factors, curves and families, beside adelie, abess and plink2.

python -m scripts.benchmarks.terms [PART ...] [--data FOLDER]

ADELIE_PYTHON names the Python of an environment that has adelie. A peer is stopped after
PEER_SECONDS, by default 120.
"""

import json
import logging
import multiprocessing
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import zarr

import pcdist
from scripts.benchmarks.measuring import PCDIST, in_turns, measured, row, run_parts, store, timed
from scripts.validation import designs

PATIENCE = float(os.environ.get("PEER_SECONDS", 120))
LEVELS = np.linspace(3, 200, 40).astype(int)
PLINK = shutil.which("plink2")
GIB = "--memory-limit", "1GiB"


def adelie(folder, family, **arrays):
    if not (python := os.environ.get("ADELIE_PYTHON")):
        return "not run"
    np.savez(file := folder / "adelie.npz", **arrays)
    command = [python, Path(__file__).with_name("adelie_path.py"), family, file]
    try:
        done = subprocess.run(command, capture_output=True, timeout=PATIENCE, check=True)
    except subprocess.TimeoutExpired:
        return f"over {PATIENCE:.0f}"
    return f"{float(done.stdout.split()[-1]):.2f}"


def _abess(family, X, response):
    import abess

    kinds = {
        "binomial": abess.LogisticRegression,
        "multinomial": abess.MultinomialRegression,
        "poisson": abess.PoissonRegression,
        "cox": abess.CoxPHSurvivalAnalysis,
    }
    y = np.column_stack(list(response.values())) if family == "cox" else response["y"]
    model = kinds[family](support_size=range(21), thread=2)
    return timed(lambda: model.fit(X, y))[0]


def abess(family, X, response):
    """abess is told that at most 20 columns matter. Its default range takes far longer."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return f"{pool.apply_async(_abess, (family, X, response)).get(PATIENCE):.2f}"
        except multiprocessing.TimeoutError:
            return f"over {PATIENCE:.0f}"


def batch(number, n=100_000):
    """Sixty numbers and forty factors. Five lines, three curves and four factors act on y."""
    rng = np.random.default_rng([7, number])
    X, codes = rng.standard_normal((60, n)), rng.integers(LEVELS[:, None], size=(40, n))
    y = 0.3 * X[:5].sum(axis=0) + np.cos(X[5:8]).sum(axis=0) + rng.standard_normal(n)
    for j in (3, 14, 25, 39):
        y += np.random.default_rng(j).normal(0, 0.3, LEVELS[j])[codes[j]]
    return X, codes, y


def parquet(folder, batches):
    path = folder / f"table-{batches}.parquet"
    if path.exists():
        return path
    writer = None
    for X, codes, y in map(batch, range(batches)):
        columns = {f"x{j}": x for j, x in enumerate(X)} | {"y": y}
        for j, own in enumerate(codes):
            labels = [f"level {k}" for k in range(LEVELS[j])]
            columns[f"f{j}"] = pa.DictionaryArray.from_arrays(own.astype(np.int16), labels)
        writer = writer or pq.ParquetWriter(path, pa.table(columns).schema)
        writer.write_table(pa.table(columns))
    writer.close()
    return path


def table(folder):
    row("rows", "--auto, s", "MiB", "kept of 12", "adelie, s")
    for batches in (5, 50):
        command = *PCDIST, "select", parquet(folder, batches), "--auto", "--json", *GIB
        (run,), levels = in_turns(command, runs=3), np.r_[np.zeros(60, int), LEVELS]
        rows = np.empty((batches * 100_000, 101), order="F")
        for number, part in enumerate(np.split(rows, batches)):
            part[:] = np.vstack(batch(number)).T
        X, y = rows[:, :-1], rows[:, -1]
        peer, kept = adelie(folder, "gaussian", X=X, y=y, levels=levels), json.loads(run.stdout)
        row(f"{len(y):,}", run.seconds, f"{run.mebibytes:.0f}", len(kept["kept"]), peer)


def families(folder):
    row("design", "family", "pcdist, s", "true / false", "abess, s", "adelie, s")
    for n, p, size in ((100_000, 200, 0.15), (5000, 50_000, 0.4)):
        rng = np.random.default_rng(11)
        X, _, true = designs.skewed(rng, n, p)
        for family in ("binomial", "multinomial", "poisson", "cox"):
            eta = designs.linear_part(X, true, rng, size)
            response, keywords = designs.respond(family, eta, rng)
            if family == "binomial":  # Enough events for the smaller design.
                response["y"] = (rng.logistic(size=n) < 2 * (eta - eta.mean()) - 2) * 1.0
            given = {"y": pd.DataFrame(response), "response": "y", **keywords}
            seconds, result = timed(lambda X=X, given=given: pcdist.select(X, **given), 3)
            found = len(set(result.indices) & set(true.tolist()))
            peers = abess(family, X, response), adelie(folder, family, X=X, **response)
            score = f"{found} / {len(result.indices) - found}"
            row(f"{n:,} x {p:,}", family, seconds, score, *peers)


def large(folder):
    row("8 GB", "--refine, s", "--family binomial, s", "ratio", "MiB", "kept of 10")
    for n, p in ((4_000_000, 500), (4000, 500_000)):
        path, events = store(folder, n, p), folder / f"events-{n}.npy"
        y = zarr.open_array(path / "y", mode="r")[:]
        np.save(events, y > np.quantile(y, 0.7))
        command = *PCDIST, "select", path, "--alpha", 0.001, "--json", *GIB
        family = *command, "--y", events, "--family", "binomial"
        plain, run = in_turns((*command, "--refine"), family, runs=3, warm=False)
        times = plain.seconds, run.seconds, f"{run.seconds / plain.seconds:.1f}"
        row(f"{n:,} x {p:,}", *times, f"{run.mebibytes:.0f}", len(json.loads(run.stdout)["kept"]))


def genotypes(folder, n=50_000, p=100_000, scanned=5000):
    """plink2 scans a twentieth of the variants, and its time is multiplied."""
    stem, rng = folder / "calls", np.random.default_rng(0)
    if not stem.with_suffix(".bed").exists():
        measured(PLINK, "--dummy", n, p, "acgt", "--seed", 1, "--make-bed", "--out", stem)
    people = pd.read_csv(stem.with_suffix(".fam"), sep=r"\s+", header=None, usecols=[0, 1])
    people.columns, fixed = ["FID", "IID"], rng.standard_normal((n, 10))
    packed = np.memmap(stem.with_suffix(".bed"), np.uint8, "r", 3, (p, n // 4))[:: p // 10]
    calls = np.array([2, 0, 1, 0])[(packed[:, :, None] >> np.arange(0, 8, 2)) & 3].reshape(10, n)
    eta = 0.2 * (calls - calls.mean(axis=1, keepdims=True)).sum(axis=0) + 0.2 * fixed.sum(axis=1)
    people.assign(y=1 + (rng.logistic(size=n) < eta - 2)).to_csv(
        folder / "y.tsv", sep="\t", index=False
    )
    covariates = people.join(pd.DataFrame(fixed).add_prefix("c"))
    covariates.to_csv(folder / "fixed.tsv", sep="\t", index=False)
    tables = "--y", folder / "y.tsv", "--covariates", folder / "fixed.tsv"
    command = *PCDIST, "select", f"{stem}.bed", *tables, "--family", "binomial", "--json", *GIB
    (run,) = in_turns(command, runs=3)
    scan = measured(
        *(PLINK, "--bfile", stem, "--pheno", folder / "y.tsv", "--covar", folder / "fixed.tsv"),
        *("--thin-count", scanned, "--glm", "hide-covar", "no-firth", "--out", folder / "scan"),
    )
    row("pcdist, s", "MiB", "kept of 10", "plink2 --glm, s")
    kept = len(json.loads(run.stdout)["kept"])
    row(run.seconds, f"{run.mebibytes:.0f}", kept, f"{scan.seconds * p / scanned:.0f}")


if __name__ == "__main__":
    logging.disable(logging.INFO)
    run_parts(__doc__, [table, families, large, genotypes])
