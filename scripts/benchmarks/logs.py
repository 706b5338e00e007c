"""The speed and memory of --auto on long tables, beside LightGBM, EBM and pyfixest, and on workers.

python -m scripts.benchmarks.logs [PART ...] [--data FOLDER]

PEER_PYTHON names the Python of an environment with pyarrow, lightgbm, interpret-core and pyfixest.
"""

import json
import os
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from scripts.benchmarks.measuring import DATA, PCDIST, in_turns, measured, row, run_parts

PEER = os.environ.get("PEER_PYTHON", sys.executable), Path(__file__).with_name("table_peers.py")
OPTIONS = "--auto", "--json", "--memory-limit", "1GiB"


def log(folder, rows):
    if not (path := folder / f"log-{rows}").exists():
        measured(sys.executable, DATA.parent / "tools" / "make_log.py", path, 20, rows // 20)
    return path


def selecting(path, response):
    other = "spend" if response == "fraud" else "fraud"
    return *PCDIST, "select", path, "--response", response, "--ignore", other, *OPTIONS


def answer(run):
    result = json.loads(run.stdout)
    pairs = (" x ".join(pair["columns"]) for pair in result["pairs"])
    return " ".join(result["selected"]), ", ".join(pairs)


def lightgbm(folder):
    row("rows", "response", "pcdist", "MiB", "LightGBM", "MiB", "ratio", "kept", "pairs")
    for rows, runs in ((2_000_000, 3), (20_000_000, 1)):
        for response in ("spend", "fraud"):
            commands = (
                selecting(path := log(folder, rows), response),
                (*PEER, "lightgbm", path, response),
            )
            ours, theirs = in_turns(*commands, runs=runs, warm=runs > 1)
            cells = (
                cell for run in (ours, theirs) for cell in (run.seconds, f"{run.mebibytes:.0f}")
            )
            row(
                f"{rows:,}", response, *cells, f"{ours.seconds / theirs.seconds:.2f}", *answer(ours)
            )


def ebm(folder, rows=2_000_000):
    row("rows", "pcdist", "EBM", "ratio")
    commands = selecting(path := log(folder, rows), "spend"), (*PEER, "ebm", path, "spend")
    ours, theirs = (run.seconds for run in in_turns(*commands, runs=1, warm=False))
    row(f"{rows:,}", ours, theirs, f"{ours / theirs:.3f}")


def with_codes(folder, customers, batches=20, n=500_000):
    """Five of twenty numbers act on y, and so do the customer and the shop."""
    if (path := folder / f"codes-{customers}.parquet").exists():
        return path
    rng, sizes, tables = (
        np.random.default_rng(0),
        {"customer": customers, "shop": customers // 100},
        [],
    )
    effects = {name: rng.normal(0, 0.5, size) for name, size in sizes.items()}
    for _ in range(batches):
        X = rng.standard_normal((20, n), np.float32)
        codes = {name: rng.integers(size, size=n) for name, size in sizes.items()}
        y = 0.2 * X[:5].sum(axis=0) + sum(effects[name][own] for name, own in codes.items())
        numbers = {f"x{j}": x for j, x in enumerate(X)} | {"y": y + rng.standard_normal(n)}
        tables.append(pa.table(numbers | codes))
    pq.write_table(pa.concat_tables(tables), path, row_group_size=n)
    return path


def pyfixest(folder):
    row("levels", "--factors", "MiB", "kept", "--auto", "MiB", "kept", "pyfixest", "MiB")
    for customers in (100_000, 1_000_000):
        path = with_codes(folder, customers)
        command = *PCDIST, "select", path, "--categorical", "customer,shop", *OPTIONS[1:]
        commands = (*command, "--factors"), (*command, "--auto"), (*PEER, "pyfixest", path, "y")
        *ours, theirs = in_turns(*commands, runs=1, warm=False)
        cells = [c for r in ours for c in (r.seconds, f"{r.mebibytes:.0f}", answer(r)[0])]
        row(f"{customers:,}", *cells, theirs.seconds, f"{theirs.mebibytes:.0f}")


if __name__ == "__main__":
    run_parts(__doc__, [lightgbm, ebm, pyfixest])
