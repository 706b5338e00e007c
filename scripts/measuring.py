"""What the benchmarks share: simulated stores, and the time and memory of a process."""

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


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)
