"""Measure the peak memory of rows that arrive, under a limit of 512 MiB.

    python -m scripts.benchmarks.arrivals [PART...] [--data FOLDER]

The rows are a simulated log: an ID, a time, 20 numbers, 3 columns of labels and a response.
"""

import json
import shutil
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from scripts.benchmarks.measuring import PCDIST, measured, row, run_parts

LIMIT = "512MiB"
ROWS = 100_000  # Of one record batch.
_CALL = """
import pcdist, sys
from scripts.benchmarks.arrivals import *
folder, options = sys.argv[1], dict(memory_limit=LIMIT, scratch=sys.argv[1])
print({}.n)
"""


def batch(number, n=ROWS):
    rng = np.random.default_rng(number)
    x = rng.standard_normal((20, n), np.float32)
    codes = {f"l{size}": rng.integers(size, size=n) for size in (3, 20, 100)}
    names = pa.array([f"v{i}" for i in range(100)])
    return pa.record_batch(
        {
            "event_id": number * n + np.arange(n),
            "ts": np.datetime64("2026-03-01", "s") + number * n + np.arange(n),
            **{f"x{j}": line for j, line in enumerate(x)},
            **{name: names.take(own) for name, own in codes.items()},
            "y": x[0] + x[1] ** 2 + (codes["l3"] == 1) + rng.standard_normal(n),
        }
    )


def stream_of(rows):
    return pa.RecordBatchReader.from_batches(batch(0).schema, map(batch, range(rows // ROWS)))


def _measure(name, call, folder, imports=""):
    run = measured(sys.executable, "-c", imports + _CALL.format(call), folder)
    row(name, f"{int(run.stdout.split()[-1]):,}", run.seconds, f"{run.mebibytes:.0f} MiB")


def _files(folder, count, n):
    if not folder.exists():
        folder.mkdir(parents=True)
        for number in range(count):
            pq.write_table(pa.table(batch(number, n)), folder / f"{number}.parquet")
    return folder


def watch(folder):
    """500 batches, with a selection after each."""
    source = _files(folder / "batches", 500, 20_000)
    for flags in ([], ["--auto"]):
        shutil.rmtree(store := folder / "watched.stats", ignore_errors=True)
        command = ["watch", source, "--stats", store, "--once", "--json", "--memory-limit", LIMIT]
        run = measured(*PCDIST, *command, *flags)
        n = json.loads(run.stdout.splitlines()[-1])["n"]
        row(" ".join(["watch", *flags]), f"{n:,}", run.seconds, f"{run.mebibytes:.0f} MiB")


def stream(folder):
    """An Arrow stream of 40,000,000 rows, which are made as they are read."""
    for name, call in {
        "select": "pcdist.select(stream_of(40_000_000), **options)",
        "select, auto": "pcdist.select(stream_of(40_000_000), auto=True, **options)",
        "stats": "pcdist.stats(stream_of(40_000_000), f'{folder}/s', overwrite=True, **options)",
    }.items():
        _measure(name, call, folder)


def libraries(folder):
    """10,000,000 rows of Parquet, through the objects of other libraries."""
    files = str(_files(folder / "files", 100, ROWS))
    for name, imports, data in (
        ("paths", "import glob", f"sorted(glob.glob('{files}/*'))"),
        ("PyArrow dataset", "import pyarrow.dataset as ds", f"ds.dataset('{files}')"),
        ("Polars lazy frame", "import polars", f"polars.scan_parquet('{files}')"),
        ("DuckDB relation", "import duckdb", f"duckdb.read_parquet('{files}/*')"),
        ("Dask frame", "import dask.dataframe as dd", f"dd.read_parquet('{files}')"),
    ):
        _measure(name, f"pcdist.select({data}, **options)", folder, imports)


if __name__ == "__main__":
    run_parts(__doc__, [watch, stream, libraries])
