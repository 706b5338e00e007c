"""The speed and memory of --auto on long tables, beside LightGBM, EBM and pyfixest, and on workers.

python -m scripts.benchmarks.logs [PART ...] [--data FOLDER]

PEER_PYTHON names the Python of an environment with pyarrow, lightgbm, interpret-core and pyfixest.
"""

import json
import logging
import os
import sys
import threading
import time
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq

import pcdist
from scripts.benchmarks.cluster import pinned_cluster
from scripts.benchmarks.measuring import DATA, PCDIST, in_turns, measured, row, run_parts, timed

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


RUNS = {
    "plain": {"response": "spend", "ignore": "fraud"},
    "--auto": {"response": "spend", "ignore": "fraud", "auto": True},
    "--auto, fraud": {"response": "fraud", "ignore": "spend", "auto": True},
}


def _bytes_read():
    """Count the bytes of the Parquet column chunks that this process decodes from now on."""
    from pcdist.sources.frames.parquet_file import ParquetFile

    if not hasattr(ParquetFile, "counted"):
        ParquetFile.counted, tables = 0, ParquetFile.tables

        def counting(file, group, steps, *more, **options):
            about, names = file.footer.row_group(group), {name for own in steps for name in own}
            for chunk in map(about.column, range(about.num_columns)):
                ParquetFile.counted += chunk.total_compressed_size * (chunk.path_in_schema in names)
            return tables(file, group, steps, *more, **options)

        ParquetFile.tables = counting
    return ParquetFile.counted


def client_time(folder):
    """The client's processor time with two workers, and the share of the files that is read."""
    row("run", "rows", "client, s", "workers, s", "read")
    with pinned_cluster(sorted(os.sched_getaffinity(0))[:2]) as (client, _):

        def clocks():
            read = sum(client.run(_bytes_read).values()) + _bytes_read()
            return np.array(
                [time.process_time(), sum(client.run(time.process_time).values()), read]
            )

        pcdist.select(log(folder, 1_000_000), client=client, **RUNS["--auto"])  # It loads all code.
        for name, keywords in RUNS.items():
            for rows in (2_000_000, 20_000_000):
                path, before = log(folder, rows), clocks()
                pcdist.select(path, client=client, **keywords)
                own, workers, read = clocks() - before
                size = sum(file.stat().st_size for file in path.rglob("*.parquet"))
                row(name, f"{rows:,}", f"{own:.1f}", f"{workers:.0f}", f"{read / size:.2f}")


@contextmanager
def capped(workers, share, period=0.04):
    """Let some processes run in turns, each for this share of the time."""

    def cycle():
        while not done.is_set():
            for first in range(round(1 / share)):
                running = workers[first :: round(1 / share)]
                for worker in running:
                    worker.resume()
                time.sleep(period * share)
                for worker in running:
                    worker.suspend()

    done = threading.Event()
    (thread := threading.Thread(target=cycle)).start()
    try:
        yield
    finally:
        done.set()
        thread.join()
        for worker in workers:
            worker.resume()


def workers(folder, share=1 / 8, rows=10_000_000):
    """Each worker gets an eighth of one core, and the client and the scheduler have the other."""
    row("run", "one worker", "eight workers", "ratio")
    seconds, core = {name: [] for name in RUNS}, max(os.sched_getaffinity(0))
    for count in (1, 8):
        with pinned_cluster([core] * count) as (client, _):
            pcdist.select(log(folder, 1_000_000), client=client, **RUNS["--auto, fraud"])
            with capped([psutil.Process(pid) for pid in client.run(os.getpid).values()], share):
                for name, keywords in RUNS.items():
                    run = partial(pcdist.select, log(folder, rows), client=client, **keywords)
                    seconds[name].append(timed(run)[0])
    for name, (one, eight) in seconds.items():
        row(name, one, eight, f"{one / eight:.1f}")


if __name__ == "__main__":
    logging.disable(logging.INFO)
    run_parts(__doc__, [lightgbm, ebm, pyfixest, client_time, workers])
