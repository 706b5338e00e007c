"""Measures pcdist beside its floors and its peers. Both sides of a ratio run here, on one data set.

python -m scripts.benchmarks.reading [PART ...] [--data FOLDER]

The stores take 25 GB in FOLDER, where they are kept for the next run; the part `scale` takes a
further 1.1 times the machine's memory while it runs. With no FOLDER, all is removed at the end.
"""

import json
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import tensorstore
import zarr
from threadpoolctl import threadpool_limits

import pcdist
from pcdist.execution.budget import cores
from pcdist.execution.executor import Executor
from pcdist.passes.reader import Reader
from pcdist.sources.base.source import spans
from pcdist.sources.open.dataset import open_dataset
from pcdist.sources.options import ReadOptions
from pcdist.sources.zarr.array import ZarrSource
from scripts.benchmarks.measuring import (
    DATA,
    PCDIST,
    in_turns,
    measured,
    row,
    run_parts,
    store,
    timed,
)

DASK_COV = """
import sys, time, dask.array as da, numpy as np
X, y = (da.from_zarr(sys.argv[1], component=name) for name in "Xy")
start = time.perf_counter()
cov = da.cov(X, rowvar=False).compute()
print(time.perf_counter() - start, float(cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1])))
"""
OUR_COV = """
import sys, time, dask.array, numpy as np, pcdist
pcdist.Moments.from_arrays(np.eye(9, dtype="f4"), np.arange(9.0))
start = time.perf_counter()
moments = pcdist.Moments.from_arrays(sys.argv[1])
print(time.perf_counter() - start, float(moments.correlation(np.arange(2))[0, 1]))
"""
POLARS_COV = """
import sys, numpy as np, polars
frame = (polars.read_csv if sys.argv[1].endswith("csv") else polars.read_parquet)(sys.argv[1])
cov = np.cov(frame.to_numpy().T)
print(*(frame.columns[j] for j in np.sort(np.argsort(-np.abs(cov[-1, :-1]))[:5])))
"""
PCALG = """
given <- commandArgs(TRUE)
data <- as.matrix(read.csv(given[1], check.names = FALSE))
suppressMessages(library(pcalg))
seconds <- system.time(fit <- pcSelect(data[, 1], data[, -1], as.numeric(given[2])))[["elapsed"]]
cat(seconds, names(which(fit$G)), sep = "\\n")
"""


def chunks_of(path):
    source = ZarrSource(zarr.open_array(path / "X", mode="r"))
    return [(r, c) for r in spans(source.row_edges) for c in spans(source.column_edges)]


def on_all_cores(work, items):
    """Core seconds. All cores are busy, as in a pass: those that share units slow each other."""
    with threadpool_limits(1), ThreadPoolExecutor(cores()) as pool:
        return timed(lambda: list(pool.map(work, items)), 1, time.process_time)[0]


def decoding(path):
    """Core seconds for TensorStore to decode every chunk once, and nothing else."""
    array = tensorstore.open({"driver": "zarr3", "kvstore": f"file://{path}/X/"}).result()
    return on_all_cores(lambda key: np.asarray(array[key]).shape, chunks_of(path))


def syrk(n, p, height):
    """Core seconds for the float64 cross-products of n rows, in blocks of this height."""
    block, count = np.random.default_rng(0).random((height, p)), max(round(n / height), 1)
    return on_all_cores(lambda _: (block.T @ block).shape, range(count)) * n / (count * height)


def first_pass(data, y=None, **reading):
    with Executor() as executor:
        options = ReadOptions.from_keywords(**reading)
        Reader(open_dataset(data, y, options, executor), executor).read()


def beside_floor(path, products):
    """The floor and the pass take turns, as the machine's speed drifts. Gives the median round."""
    first_pass(path)
    rounds = []
    for _ in range(5):
        decode, ours, multiply = decoding(path), timed(lambda: first_pass(path), 1)[0], products()
        floor = (decode + multiply) / cores()
        rounds.append((ours / floor, decode, multiply, floor, ours))
    ratio, *seconds = sorted(rounds)[2]
    spread = f"{min(rounds)[0]:.2f} to {max(rounds)[0]:.2f}"
    return *(f"{value:.2f} s" for value in seconds), f"{ratio:.2f}", spread


def tall(folder):
    row("tall pass", "decode", "syrk", "floor", "pcdist", "ratio", "range")
    for n, p in ((2_500_000, 100), (420_000, 500), (125_000, 2000)):
        best = min((1024, 4096, 16384), key=partial(syrk, n, p))
        row(f"{n:,} x {p:,}", *beside_floor(store(folder, n, p), partial(syrk, n, p, best)))


def wide(folder):
    row("wide first pass", "decode", "syrk", "floor", "pcdist", "ratio", "range")
    for label, design in (("float32", "independent"), ("int8", "genotypes")):
        row(label, *beside_floor(store(folder, 2000, 1_000_000, design), float))


def tables(folder):
    """Whole commands. Both sides name the five columns that correlate most with y."""
    import polars

    rng = np.random.default_rng(0)
    X = rng.standard_normal((600_000, 100))
    y = X[:, :5].sum(axis=1) + rng.standard_normal(len(X))
    frame = polars.DataFrame(
        np.column_stack([X, y]).round(5), [*(f"x{j}" for j in range(100)), "y"]
    )
    frame.write_csv(folder / "tall.csv", float_precision=5)
    frame.write_parquet(folder / "tall.parquet")
    frame.select(polars.all() / 3).write_csv(folder / "17 digits.csv")
    row("table", "pcdist", "Polars and np.cov", "ratio")
    for name in ("tall.csv", "17 digits.csv", "tall.parquet"):
        ours = *PCDIST, "select", folder / name, "--alpha", 1e-6, "--json"
        runs = in_turns(ours, (sys.executable, "-c", POLARS_COV, folder / name), runs=7)
        if json.loads(runs[0].stdout)["selected"] != runs[1].stdout.split():
            raise SystemExit(f"The answers differ on {name}.")
        cells = (f"{run.seconds}, {run.mebibytes:,.0f} MiB" for run in runs)
        row(name, *cells, f"{runs[0].seconds / runs[1].seconds:.2f}")


def responses(folder):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((1000, 20_000))
    Y = 0.4 * (X[:, :1000] + X[:, 1000:2000]) + rng.standard_normal((1000, 1000))
    with threadpool_limits(cores()):
        product, _ = timed(lambda: X.T @ Y, 3)
    row("1,000 x 20,000", "one response", "1,000", "ratio", "their first pass", "X'Y alone")
    for label, given in (
        ("no covariates", {}),
        ("20 covariates", {"adjust": [f"x{j}" for j in range(19_980, 20_000)]}),
    ):
        select = partial(pcdist.select, X, alpha=1e-4, **given)
        one, _ = timed(partial(select, Y[:, 0]), 10)
        many, results = timed(partial(select, Y), 5)
        for k in range(1000):
            if results[f"y{k}"].active_sets != select(Y[:, k]).active_sets:
                raise SystemExit(f"Response {k} has another answer by itself.")
        read, _ = timed(partial(first_pass, X, Y, **given), 3)
        row(label, one, many, f"{many / one:.0f}", read, product)


def covariance(folder):
    path = store(folder, 2_100_000, 500)
    row("2,100,000 x 500", "time", "peak memory")
    runs = [measured(sys.executable, "-c", script, path) for script in (OUR_COV, DASK_COV)]
    (ours, r), (theirs, same_r) = (map(float, run.stdout.split()) for run in runs)
    if abs(r - same_r) > 1e-6:
        raise SystemExit(f"The correlations differ: {r} and {same_r}")
    row("pcdist", f"{ours:.1f} s", f"{runs[0].mebibytes:,.0f} MiB")
    row("dask.array.cov", f"{theirs:.1f} s", f"{runs[1].mebibytes:,.0f} MiB")
    row("ratio", f"{theirs / ours:.2f}", f"{runs[1].mebibytes / runs[0].mebibytes:.1f}")


def pcalg(folder):
    rscript = shutil.which("Rscript")
    has_r = rscript and subprocess.run([rscript, "-e", "library(pcalg)"]).returncode == 0
    if not DATA.exists():
        print(f"Skipped: {DATA} is absent.")
        return
    row("data", "alpha", "pcalg", "pcdist", "ratio")
    for name, alpha in (("riboflavin", 0.05), ("wheat", 0.15), ("mice", 0.001)):
        path = DATA / f"{name}.csv.gz"
        frame = pd.read_csv(path).astype(float).copy()
        X, y = frame.drop(columns="y"), frame["y"]
        ours, result = timed(lambda a=alpha, d=(X, y): pcdist.select(*d, alpha=a, rule="pcalg"), 7)
        if not has_r:
            row(name, alpha, "not installed", ours, "")
            continue
        run = measured(rscript, "-e", PCALG.strip().replace("\n", "; "), path, alpha)
        seconds, *selected = run.stdout.splitlines()
        if selected != result.selected:
            raise SystemExit(f"pcalg selects {selected}, and pcdist {result.selected}")
        theirs = f"{float(seconds):.1f} s, {run.mebibytes:,.0f} MiB"
        row(name, alpha, theirs, ours, f"{float(seconds) / ours:,.0f}")


def startup(folder):
    with tempfile.TemporaryDirectory() as scratch:
        table = Path(scratch) / "small.csv"
        X = np.random.default_rng(0).standard_normal((200, 20))
        pd.DataFrame(X).add_prefix("x").assign(y=X[:, :5].sum(axis=1) + X[::-1, 0]).to_csv(table)
        fresh = {"NUMBA_CACHE_DIR": scratch, "PYTHONDONTWRITEBYTECODE": ""}
        first = measured(*PCDIST, "select", table, **fresh)
        bare = sys.executable, "-c", "import numpy, numba"
        later, floor = (run.seconds for run in in_turns((*PCDIST, "select", table), bare, runs=11))
        helped = in_turns((*PCDIST, "--help"))[0].seconds
        fresh["NUMBA_CACHE_DIR"] = f"{scratch}/example"
        examples = [measured(*PCDIST, "example", **fresh).seconds for _ in range(2)]
        fresh["NUMBA_CACHE_DIR"] = f"{scratch}/bounds"
        whole = *PCDIST, "select", DATA / "wheat.csv.gz", "--alpha", 0.15
        bounded = [measured(*whole, **fresh).seconds for _ in range(2)] if DATA.exists() else None
    if "Compiling" not in first.stderr:
        raise SystemExit("The first run did not announce its compiling.")
    row("pcdist --help", helped)
    row("select on a small CSV", later, f"{later / floor:.2f} times `import numpy, numba`")
    row("compiling in its first run", f"{first.seconds - later:.1f} s")
    row("compiling in the first `pcdist example`", f"{examples[0] - examples[1]:.1f} s")
    if bounded:
        row("compiling every kernel of the search, for wheat", f"{bounded[0] - bounded[1]:.1f} s")


def memory(folder):
    """Each pair has ten times the data. The wide pair's alphas let as many columns pass order 0."""
    row("store", "alpha", "size", "pass order 0", "time", "peak memory")
    for n, p, alpha in (
        (420_000, 500, 0.001), (4_200_000, 500, 0.001),
        (2000, 100_000, 0.01), (2000, 1_000_000, 0.001),
    ):  # fmt: skip
        path = store(folder, n, p)
        command = *PCDIST, "select", path, "--alpha", alpha, "--memory-limit", "1GiB", "--json"
        (run,) = in_turns(command, runs=3)
        result = json.loads(run.stdout)
        if not set(zarr.open_group(path, mode="r").attrs["truth"]["selected"]) <= {
            *result["selected"]
        }:
            raise SystemExit(f"A true column of {path} was not selected.")
        size, passed = f"{4 * n * p / 1e9:.1f} GB", f"{result['sizes'][0]:,}"
        row(f"{n:,} x {p:,}", alpha, size, passed, run.seconds, f"{run.mebibytes:.0f} MiB")


def scale(folder):
    """The whole product on a store that is larger than memory even when compressed."""
    p, limit = 500, ("--memory-limit", "1GiB")
    n = int(1.1 * psutil.virtual_memory().total / (4 * p)) // 100_000 * 100_000
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        data, stats, out = (Path(scratch) / name for name in ("data.zarr", "data.stats", "out"))

        def step(label, *arguments):
            run = measured(*PCDIST, *arguments)
            row(label, f"{run.seconds:.1f} s", f"{run.mebibytes:.0f} MiB")
            return run.stdout

        design = "--design", "toeplitz", "--true", 40
        step("simulate", "simulate", data, "--n", n, "--p", p, *design)
        on_disk = sum(file.stat().st_size for file in data.rglob("*"))
        print(f"{n:,} x {p}: {4 * n * p / 1e9:.1f} GB, {on_disk / 1e9:.1f} GB on disk")
        step("stats", "stats", data, "-o", stats, *limit)
        step("select", "select", stats, "--alpha", 1e-5, *limit)
        group = zarr.open_group(data, mode="r+")
        for name in "Xy":
            group[name].append(group[name][: n // 100][::-1])
        step("update with 1% more rows", "update", stats, data, *limit)
        report = "--json", "--out", out, *limit
        result = json.loads(
            step("select with the report", "select", stats, "--alpha", 1e-5, *report)
        )
        if (result["selected"], result["n"]) != (group.attrs["truth"]["selected"], n + n // 100):
            raise SystemExit(f"Not the true columns of all rows: {result['selected']}")


def others(folder):
    for name in ("search", "updates", "formats", "models", "cluster"):
        subprocess.run([sys.executable, "-m", f"scripts.benchmarks.{name}"], check=True)


if __name__ == "__main__":
    parts = [tall, wide, tables, responses, covariance, pcalg, startup, memory, scale, others]
    run_parts(__doc__, parts)
