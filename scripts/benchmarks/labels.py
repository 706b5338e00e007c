"""Measures how long a Parquet file of labels takes to open, and the memory that it needs.

python -m scripts.benchmarks.labels [--quick]

The file has 5,000,000 rows (500,000 with --quick), and 40 columns of 5 to 200 labels.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from scripts.benchmarks.measuring import in_turns, row

OPEN = """
import sys, time
from pcdist.execution.executor import Executor
from pcdist.execution.options import RunOptions
from pcdist.sources.base.table import Request
from pcdist.sources.open.dataset import open_tables
from pcdist.sources.options import ReadOptions
with Executor(RunOptions(memory_limit="1GiB")) as executor:
    table = open_tables(sys.argv[1], None, Request(ReadOptions(), executor))[0]
    assert [len(table.remarks[j].labels) for j in range(40)] == list(range(5, 205, 5))
print(time.process_time())
"""


def write(path: Path, rows: int) -> None:
    """Write plain strings, so that the file's schema does not say that they are categories."""
    rng, height = np.random.default_rng(0), 500_000
    labels = pa.array([f"level {k}" for k in range(200)])
    schema = pa.schema([*((f"f{j}", pa.string()) for j in range(40)), ("y", pa.float64())])
    with pq.ParquetWriter(path, schema) as writer:
        for _ in range(rows // height):
            columns = [labels.take(rng.integers(5 * j + 5, size=height)) for j in range(40)]
            writer.write_table(pa.table([*columns, rng.normal(size=height)], schema=schema))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    rows = 500_000 if parser.parse_args().quick else 5_000_000
    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder) / "labels.parquet", rows)
        (run,) = in_turns((sys.executable, "-c", OPEN, Path(folder) / "labels.parquet"), runs=3)
    row("rows", "seconds", "processor seconds", "peak MiB")
    row(f"{rows:,}", run.seconds, f"{float(run.stdout):.1f}", f"{run.mebibytes:.0f}")
