"""What the benchmarks share: simulated stores, and the time and memory of a process."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

PCDIST = [sys.executable, "-m", "pcdist"]
DATA = Path(__file__).parents[2] / "shared" / "data"

# Starts the command from a small process: on Linux a child's peak begins at its parent's size.
_LAUNCH = """
import os, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(os.spawnv(os.P_NOWAIT, sys.argv[2], sys.argv[2:]), 0)
print(time.perf_counter() - start, usage.ru_maxrss, file=open(sys.argv[1], "w"), flush=True)
sys.exit(os.waitstatus_to_exitcode(status))
"""


@dataclass
class Run:
    seconds: float
    mebibytes: float  # Peak resident size.
    stdout: str
    stderr: str


def measured(*command, **environment):
    with tempfile.NamedTemporaryFile("r") as record:
        done = subprocess.run(
            [sys.executable, "-S", "-c", _LAUNCH, record.name, *map(str, command)],
            capture_output=True,
            text=True,
            env={**os.environ, **environment},
        )
        if done.returncode:
            raise SystemExit(f"{command} failed:\n{done.stderr}")
        seconds, peak = map(float, record.read().split())
    return Run(
        seconds, peak / (2**20 if sys.platform == "darwin" else 2**10), done.stdout, done.stderr
    )


def timed(call, repeats=1, clock=time.perf_counter):
    """The least time of some calls, and the last one's result."""
    times = []
    for _ in range(repeats):
        start = clock()
        result = call()
        times.append(clock() - start)
    return min(times), result


def store(folder, n, p, design="independent"):
    """A simulated store with ten true columns, made once in `folder`."""
    path = Path(folder) / f"{design}-{n}x{p}.zarr"
    if not path.exists():
        measured(*PCDIST, "simulate", path, "--n", n, "--p", p, "--design", design, "--true", 10)
    return path


def run_parts(description, parts):
    """Run the parts that the command line names, or all. Each is given the folder for its data."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(by_name))
    parser.add_argument("--data", type=Path, metavar="FOLDER")
    given = parser.parse_args()
    if unknown := set(given.parts) - set(by_name):
        parser.error(f"no such part: {', '.join(unknown)}")
    print(f"{os.cpu_count()} cores; load {os.getloadavg()[0]:.1f}")
    with tempfile.TemporaryDirectory() as temporary:
        for name in given.parts or by_name:
            print(f"\n## {name}", flush=True)
            by_name[name]((given.data or Path(temporary)).resolve())


def in_turns(*commands, runs=5):
    """For each command, its run of median time. They take turns, as the machine's speed drifts."""
    rounds = [[measured(*command) for command in commands] for _ in range(runs + 1)][1:]
    return [
        sorted(own, key=lambda run: run.seconds)[runs // 2] for own in zip(*rounds, strict=True)
    ]


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)
