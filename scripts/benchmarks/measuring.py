"""What the benchmarks share: simulated stores, and the time and memory of a process."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass, replace
from pathlib import Path

PCDIST = [sys.executable, "-m", "pcdist"]
DATA = Path(__file__).parents[3] / "shared" / "data"

# Starts the command from a small process: on Linux a child's peak begins at its parent's size.
_LAUNCH = """
import os, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(os.spawnv(os.P_NOWAIT, sys.argv[2], sys.argv[2:]), 0)
print(time.perf_counter() - start, usage.ru_maxrss, file=open(sys.argv[1], "w"), flush=True)
sys.exit(os.waitstatus_to_exitcode(status))
"""


class Seconds(float):
    """The median of some times. As text, it is followed by their range."""

    def __new__(cls, times):
        median = super().__new__(cls, statistics.median(times))
        median.times = list(times)
        return median

    def __reduce__(self):
        return Seconds, (self.times,)

    def __str__(self):
        digits = 0 if self >= 20 else 1 if self >= 2 else 2 if self >= 0.2 else 3
        median, low, high = (f"{t:.{digits}f}" for t in (self, min(self.times), max(self.times)))
        return f"{median} s ({low}-{high})" if len(self.times) > 1 else f"{median} s"


@dataclass
class Run:
    seconds: Seconds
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
    mebibytes = peak / (2**20 if sys.platform == "darwin" else 2**10)
    return Run(Seconds([seconds]), mebibytes, done.stdout, done.stderr)


def timed(call, repeats=1, clock=time.perf_counter):
    """The time of some calls, and the last one's result."""
    times = []
    for _ in range(repeats):
        start = clock()
        result = call()
        times.append(clock() - start)
    return Seconds(times), result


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


def together(runs):
    """Runs of one command as one, with all their times and the highest peak."""
    seconds = Seconds([float(run.seconds) for run in runs])
    return replace(runs[-1], seconds=seconds, mebibytes=max(run.mebibytes for run in runs))


def in_turns(*commands, runs=5, warm=True):
    """Measure commands in turns, as the machine's speed drifts. A first round fills the caches."""
    rounds = [[measured(*command) for command in commands] for _ in range(runs + warm)][warm:]
    return [together(own) for own in zip(*rounds, strict=True)]


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)
