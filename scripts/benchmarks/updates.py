"""Measure the statistics store.

    python -m scripts.benchmarks.updates one-row          # 10,000 batches of one row
    python -m scripts.benchmarks.updates tall --gb 8      # a first pass, then 100 appends of 1%

Times are of calls in a running process, so Python's start-up is left out. The data is written to
a temporary folder (`--scratch`), and deleted afterwards.
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import zarr

import pcdist
from pcdist.execution.executor import Executor
from pcdist.selection.opening import open_supply


def timed(call: Callable[..., object], *args: object) -> np.ndarray:
    """Seconds on the clock, and seconds of processor time over all threads."""
    started = np.array([time.perf_counter(), time.process_time()])
    call(*args)
    return np.array([time.perf_counter(), time.process_time()]) - started


def shown(seconds: np.ndarray) -> str:
    return f"{seconds[0]:.3f} s ({seconds[1]:.3f} s of processor time)"


def correlations(data: object, y: object = None) -> np.ndarray:
    with Executor() as executor:
        supply = open_supply(data, y, {}, executor)
        supply.read()
        return supply.moments()[0].correlation(np.arange(len(supply.names)))


def compare(store: Path, data: object, y: object = None) -> None:
    gap = np.abs(correlations(store) - correlations(data, y)).max()
    same = pcdist.select(store).selected == pcdist.select(data, y).selected
    print(f"Correlations differ from one pass by {gap:.1e} at most. Same selection: {same}.")
    if gap > 1e-12 or not same:
        raise SystemExit(1)


def one_row(folder: Path, count: int) -> None:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(count, 20)) + 0.5 * rng.normal(size=(count, 1))
    y = x[:, :4] @ [1, -1, 0.5, 0.1] + rng.normal(size=count)
    x[:, 1] += 1e8
    x[:, 2] *= 1e150
    store = folder / "stats"
    pcdist.stats(x[:1], store, y[:1])
    times = [timed(pcdist.update, store, x[i : i + 1], y[i : i + 1]) for i in range(1, count)]
    for name, some in (("first", times[:256]), ("last", times[-256:])):
        print(f"Median of the {name} 256 updates: {shown(np.median(some, axis=0))}")
    compare(store, x, y)


def tall(folder: Path, gigabytes: float, p: int, updates: int) -> None:
    n = int(gigabytes * 1e9 / 4 / p)  # Simulated values are float32.
    data, store = folder / "data.zarr", folder / "stats"
    pcdist.simulate(folder / "warm.zarr", n=50_000, p=p, true=10)
    pcdist.stats(folder / "warm.zarr", folder / "warm")  # Imports and compiled kernels.
    pcdist.simulate(data, n=n, p=p, true=10)
    group = zarr.open_group(data, mode="r+", use_consolidated=False)
    print(f"{n:,} x {p:,} {group['X'].dtype} in chunks of {group['X'].chunks}", flush=True)
    first = timed(pcdist.stats, data, store)
    print(f"First pass: {shown(first)}", flush=True)
    rng, times, step = np.random.default_rng(1), [], n // 100
    for i in range(updates):
        rows = slice(i % 100 * step, (i % 100 + 1) * step)
        group["X"].append(group["X"][rows][::-1])
        group["y"].append(group["y"][rows][::-1] + rng.normal(size=step))
        times.append(timed(pcdist.update, store, data))
    assert pcdist.info(store)["n"] == n + updates * step
    for name, seconds in (
        ("Update 1", times[0]),
        ("Update 2", times[1]),
        (f"Update {updates}", times[-1]),
        ("Median of the first 10", np.median(times[:10], axis=0)),
        ("Median of the last 10", np.median(times[-10:], axis=0)),
    ):
        share = 100 * seconds / first
        print(f"{name}: {shown(seconds)}, {share[0]:.1f}% ({share[1]:.1f}%) of the first pass")
    compare(store, data)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("job", choices=["one-row", "tall"])
    parser.add_argument("--batches", type=int, default=10_000, help="For one-row.")
    parser.add_argument("--gb", type=float, default=8, help="For tall: the size of X at first.")
    parser.add_argument("--columns", type=int, default=500, help="For tall.")
    parser.add_argument("--updates", type=int, default=100, help="For tall.")
    parser.add_argument("--scratch", type=Path)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.scratch) as folder:
        if options.job == "one-row":
            one_row(Path(folder), options.batches)
        else:
            tall(Path(folder), options.gb, options.columns, options.updates)


if __name__ == "__main__":
    main()
