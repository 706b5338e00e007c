"""Time and peak resident size of `pcdist select` on large inputs, under a memory limit.

    python -m scripts.benchmarks.formats [csv] [parquet] [csr] [csc] [density] [--scale 0.1]

Each input is written to a temporary folder by the format's own library, and removed afterwards.
The first three columns drive the response, and a run fails unless it selects them within the limit.
`density` times the first pass over sparse matrices of one shape, to show what non-zeros cost.
"""

import argparse
import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

LIMIT = 2**30
TRUTH = {"x0", "x1", "x2"}


def dense_batches(rows, columns=500, height=10_000):
    import numpy as np
    import pyarrow as pa

    rng = np.random.default_rng(0)
    for start in range(0, rows, height):
        x = rng.normal(size=(columns, min(height, rows - start))).round(6)
        y = x[:3].sum(axis=0) + rng.normal(size=x.shape[1])
        ids = [f"s{start + i}" for i in range(len(y))]
        yield pa.record_batch({"id": ids, "y": y, **{f"x{j}": x[j] for j in range(columns)}})


def write_csv(path, scale):
    import pyarrow.csv

    batches = dense_batches(int(440_000 * scale))
    first = next(batches)
    with pyarrow.csv.CSVWriter(path, first.schema) as writer:
        writer.write(first)
        for batch in batches:
            writer.write(batch)


def write_parquet(path, scale):
    """With PyArrow's default row groups, which makes one of the whole table."""
    import pyarrow as pa
    import pyarrow.parquet

    pyarrow.parquet.write_table(pa.Table.from_batches(dense_batches(int(440_000 * scale))), path)


def counts(rows, columns, density):
    """Sparse counts in which the first three columns drive the response."""
    import numpy as np
    from scipy import sparse

    rng = np.random.default_rng(0)

    def band(height):
        def values(size):
            return 1 + rng.poisson(1, size)

        shape = height, columns
        return sparse.random_array(shape, density=density, dtype="f4", rng=rng, data_sampler=values)

    x = sparse.vstack([band(min(2000, rows - at)).tocsr() for at in range(0, rows, 2000)], "csr")
    return x, x[:, :3].sum(axis=1) + rng.normal(size=rows)


def write_anndata(path, scale, form):
    import anndata
    import pandas as pd

    x, y = counts(int(200_000 * scale), 20_000, 0.05)
    obs = pd.DataFrame({"y": y}, index=[f"cell{i}" for i in range(len(y))])
    var = pd.DataFrame(index=[f"x{j}" for j in range(x.shape[1])])
    anndata.AnnData(x.asformat(form), obs, var).write_zarr(path)


WRITERS = {
    "csv": (write_csv, ()),
    "parquet": (write_parquet, ()),
    "csr": (write_anndata, ("csr",)),
    "csc": (write_anndata, ("csc",)),
}


def measure(case, scale):
    with tempfile.TemporaryDirectory() as folder:
        path, (write, more) = Path(folder, "data"), WRITERS[case]
        # In a process of its own, as a child's peak starts from its parent's size.
        writer = multiprocessing.get_context("spawn").Process(
            target=write, args=(path, scale, *more)
        )
        writer.start()
        writer.join()
        size = sum(file.stat().st_size for file in Path(folder).rglob("*") if file.is_file())
        flags = ["--alpha", "0.001", "--memory-limit", str(LIMIT), "--scratch", folder, "--json"]
        started = time.monotonic()
        run = subprocess.Popen(
            [sys.executable, "-m", "pcdist", "select", path, *flags], stdout=subprocess.PIPE
        )
        output = run.stdout.read()
        _, status, usage = os.wait4(run.pid, 0)
        seconds = time.monotonic() - started
    if status:
        sys.exit(f"{case}: pcdist failed")
    result, peak = json.loads(output), usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(
        f"{case}: {result['n']:,} x {result['p']:,}, {size / 1e9:.2f} GB stored, {seconds:.1f} s "
        f"({usage.ru_utime + usage.ru_stime:.1f} s of CPU), peak {peak / 2**20:.0f} MiB",
        flush=True,
    )
    if peak > LIMIT or not set(result["selected"]) >= TRUTH:
        sys.exit(f"{case}: over the limit, or a true column was missed")


def density(scale):
    import pcdist

    pcdist.select(*counts(1000, 100, 0.1))  # Loads the compiled kernels.
    for share in (0.001, 0.01, 0.1):
        x, y = counts(int(50_000 * scale), 20_000, share)
        started = time.process_time()
        pcdist.select(x, y, alpha=1e-8, max_order=0)
        print(f"density {share}: {x.nnz:,} non-zeros, {time.process_time() - started:.2f} s of CPU")


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join([*WRITERS, "density"]))
    parser.add_argument("--scale", type=float, default=1.0, help="share of the full row count")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - {*WRITERS, "density"}:
        parser.error(f"no such case: {', '.join(unknown)}")
    for case in WRITERS:
        if case in (arguments.cases or WRITERS):
            measure(case, arguments.scale)
    if not arguments.cases or "density" in arguments.cases:
        density(arguments.scale)


if __name__ == "__main__":
    main()
