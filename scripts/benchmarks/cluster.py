"""One single-threaded worker against two, and what a task costs the scheduler and the client.

Each worker is pinned to a core of its own, as its read-ahead and decoding threads would otherwise
use the other. The ratios need a quiet Linux machine; the processor times hold on a busy one too.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import distributed
import psutil

import pcdist
from pcdist.simulation.design import LinearModel
from scripts.benchmarks.wishart import draw_moments

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
SETTINGS = {
    "DASK_DISTRIBUTED__SCHEDULER__ACTIVE_MEMORY_MANAGER__START": "False",
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    "DASK_LOGGING__DISTRIBUTED": "error",
}


@contextmanager
def pinned_cluster(cores: list[int]) -> Iterator[tuple[distributed.Client, psutil.Process]]:
    """A client, and its scheduler's process."""
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        file = f"{folder}/scheduler.json"
        environment = os.environ | SETTINGS | {"DASK_TEMPORARY_DIRECTORY": folder}

        def dask(prefix: list[str], *arguments: str) -> int:
            command = [sys.executable, "-m", "dask", *arguments, "--scheduler-file", file]
            process = subprocess.Popen([*prefix, *command, *LOOPBACK], env=environment)
            stack.callback(process.wait)
            stack.callback(process.kill)
            return process.pid

        scheduler = psutil.Process(dask([], "scheduler", "--port", "0"))
        for core in cores:
            flags = ["--no-nanny", "--nthreads", "1", "--memory-limit", "0"]
            dask(["taskset", "--cpu-list", str(core)], "worker", *flags)
        client = stack.enter_context(distributed.Client(scheduler_file=file, set_as_default=False))
        client.wait_for_workers(len(cores), timeout=120)
        yield client, scheduler


def measure(
    job: Callable[..., Any], name: str, client: distributed.Client, scheduler: psutil.Process
) -> tuple[float, list[str]]:
    """Print a row of the table. Returns the seconds and the selection."""

    def clocks() -> list[float]:
        workers = sum(client.run(time.process_time).values())
        return [time.perf_counter(), workers, sum(scheduler.cpu_times()[:2]), time.process_time()]

    with distributed.get_task_stream(client) as stream:
        before = clocks()
        result = job(client=client)
        wall, workers, scheduling, own = (b - a for a, b in zip(before, clocks(), strict=True))
    lengths = [
        step["stop"] - step["start"]
        for task in stream.data
        for step in task["startstops"]
        if step["action"] == "compute" and any(s in str(task["key"]) for s in ("read-", "batch-"))
    ]
    count = len(lengths)
    print(
        f"| {name} | {len(client.nthreads())} | {wall:.1f} | {count} | {len(stream.data)} "
        f"| {1000 * statistics.median(lengths):.0f} | {1000 * workers / count:.0f} "
        f"| {1000 * scheduling / count:.1f} | {1000 * own / count:.1f} |",
        flush=True,
    )
    return wall, result.selected


def empty_task(client: distributed.Client, scheduler: psutil.Process, count: int = 2000) -> float:
    """The scheduler's processor milliseconds for a task, without its idle work mixed in."""
    before = sum(scheduler.cpu_times()[:2])
    client.gather([client.submit(abs, number) for number in range(count)])
    return 1000 * (sum(scheduler.cpu_times()[:2]) - before) / count


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="jobs of seconds, not of a minute")
    parser.add_argument("--scratch", help="where to write the data, about 1 GB")
    options = parser.parse_args()
    cores = sorted(os.sched_getaffinity(0))[:2]
    if len(cores) < 2:
        parser.error("this needs two cores")
    rows, true = (200_000, 22) if options.quick else (2_000_000, 26)

    with tempfile.TemporaryDirectory(dir=options.scratch) as folder:
        store, small = Path(folder, "tall.zarr"), Path(folder, "small.zarr")
        pcdist.simulate(store, design="genotypes", n=rows, p=1000)
        pcdist.simulate(small, design="genotypes", n=20_000, p=1000, true=18)
        moments = draw_moments(LinearModel(n=10**6, p=true, true=true))
        jobs = {
            "reading": partial(pcdist.select, store),
            "search": partial(pcdist.select, moments, search="enumerate"),
        }
        print(
            "| job | workers | seconds | main tasks | all tasks | median main task, ms "
            "| workers' CPU, ms per main task | scheduler's | client's |\n" + "|---" * 9 + "|"
        )
        runs: dict[str, list[tuple[float, list[str]]]] = {name: [] for name in jobs}
        for count in (1, 2):
            with pinned_cluster(cores[:count]) as (client, scheduler):
                # Workers import and load their kernels before the clock starts.
                pcdist.select(small, search="enumerate", time_limit=8, client=client)
                for name, job in jobs.items():
                    runs[name].append(measure(job, name, client, scheduler))
                cost = empty_task(client, scheduler)

    print(f"\nAn empty task costs the scheduler {cost:.2f} ms.")
    for name, ((one, selected), (two, again)) in runs.items():
        if selected != again:
            sys.exit(f"The selections of the {name} job differ.")
        print(f"{name}: two workers are {one / two:.2f} times as fast as one.")


if __name__ == "__main__":
    main()
