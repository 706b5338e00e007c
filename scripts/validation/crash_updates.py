"""Kill `pcdist update` at random moments, and fill its disk. The store must stay whole.

    python -m scripts.validation.crash_updates --kills 200
    python -m scripts.validation.crash_updates --kills 0 --small-disk /mnt/tiny  # an empty disk

After each fault the store must be wholly before or wholly after the update, and a rerun must give
the right count and correlations. Each update runs in a process forked after the imports, so that
the kills fall in the update itself and not in Python's start-up.
"""

import argparse
import os
import random
import resource
import shutil
import signal
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import numpy as np

import pcdist
from pcdist.cli.main import cli
from pcdist.execution.executor import Executor
from pcdist.selection.opening import open_supply

OLD, NEW = 300, 200  # Rows before the update, and in it.


class Rig:
    """A store, a batch for it, and the right correlations before and after."""

    def __init__(self, folder: Path, columns: int, disk: Path | None = None) -> None:
        rng = np.random.default_rng(0)
        values = rng.normal(size=(OLD + NEW, columns + 1))
        values[:, -1] += values[:, 0]
        for name, rows in (("old", values[:OLD]), ("new", values[OLD:])):
            np.save(folder / f"{name}.npy", rows)
        self.start, self.batch = folder / "start", folder / "new.npy"
        self.store = (disk or folder) / "store"
        pcdist.stats(folder / "old.npy", self.start, response=f"x{columns}", keep_batches=True)
        self.right = {n: np.corrcoef(values[:n].T) for n in (OLD, OLD + NEW)}

    def reset(self) -> None:
        shutil.rmtree(self.store, ignore_errors=True)
        shutil.copytree(self.start, self.store)

    def fork(self, prepare: Callable[[], object] = lambda: None) -> int:
        """Start the command, and return its process ID."""
        if pid := os.fork():
            return pid
        status = 1
        try:
            for stream in (1, 2):
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
            prepare()
            cli(["update", str(self.store), str(self.batch)])
        except SystemExit as ending:
            status = int(ending.code or 0)
        finally:
            os._exit(status)

    def check(self) -> int:
        """The store's n, once its checksums, its ledger and its moments are found to agree."""
        facts = pcdist.info(self.store)
        with Executor() as executor:
            moments = open_supply(self.store, None, {}, executor).moments()[0]
        assert facts["n"] == facts["rows"] == moments.n and moments.n in self.right, facts
        found = moments.correlation(np.arange(facts["p"]))
        assert np.abs(found - self.right[moments.n]).max() < 1e-12
        return moments.n

    def arrays(self) -> int:
        return sum(1 for _ in self.store.glob("*/*/"))

    def outcome(self, clean: dict[int, int]) -> str:
        """What the fault left. Then the update runs again, and must finish the job."""
        n = self.check()
        litter = self.arrays() != clean[n]
        assert pcdist.update(self.store, self.batch).added == OLD + NEW - n
        assert self.check() == OLD + NEW and self.arrays() == clean[OLD + NEW]
        return f"{'before' if n == OLD else 'after'}{', with files left over' * litter}"

    def rehearse(self) -> tuple[float, dict[int, int]]:
        """How long an update takes, and how many arrays the store has before and after it."""
        times = []
        for _ in range(3):
            self.reset()
            before, started = self.arrays(), time.perf_counter()
            assert wait(self.fork()) == 0
            times.append(time.perf_counter() - started)
        return sorted(times)[1], {OLD: before, OLD + NEW: self.arrays()}


def wait(pid: int) -> int:
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])


def kill(rig: Rig, count: int) -> Counter[str]:
    """Updates that end before their signal are not counted."""
    (seconds, clean), rng, outcomes = rig.rehearse(), random.Random(0), Counter[str]()
    while outcomes.total() < count:
        rig.reset()
        pid = rig.fork()
        time.sleep(rng.uniform(0, 1.2 * seconds))
        os.kill(pid, signal.SIGKILL)
        status = wait(pid)
        assert status in (0, -signal.SIGKILL), status
        outcome = rig.outcome(clean)
        outcomes[outcome] += status != 0
    return +outcomes


def kill_at_each_flush(rig: Rig) -> Counter[str]:
    """Die at the first `fsync`, then at the second, and so on: these end every step of a write."""
    (_, clean), outcomes = rig.rehearse(), Counter[str]()

    def die_at_next() -> None:
        calls, flush = iter(range(outcomes.total(), -1, -1)), os.fsync
        os.fsync = lambda fd: flush(fd) if next(calls) else os.kill(os.getpid(), signal.SIGKILL)

    while True:
        rig.reset()
        if wait(rig.fork(die_at_next)) == 0:
            return outcomes
        outcomes[rig.outcome(clean)] += 1


def limit_files(rig: Rig) -> Counter[str]:
    """Let no file exceed a size, so that a write fails as it does on a full disk."""
    (_, clean), outcomes = rig.rehearse(), Counter[str]()
    largest = max(path.stat().st_size for path in rig.store.rglob("*") if path.is_file())
    for size in (0, 500, largest // 2, largest - 1):
        rig.reset()
        limit = size, resource.RLIM_INFINITY
        assert wait(rig.fork(lambda at=limit: resource.setrlimit(resource.RLIMIT_FSIZE, at))) == 2
        outcomes[rig.outcome(clean)] += 1
    return outcomes


def fill_disk(rig: Rig) -> Counter[str]:
    """Leave one more page free each time, until the update fits."""
    (_, clean), outcomes = rig.rehearse(), Counter[str]()
    filler = rig.store.with_name("filler")
    while True:
        rig.reset()
        free = shutil.disk_usage(rig.store).free
        filler.write_bytes(bytes(free - 4096 * outcomes.total()))
        status = wait(rig.fork())
        filler.unlink()
        if status == 0:
            shutil.rmtree(rig.store)
            return outcomes
        assert status == 2, status
        outcomes[rig.outcome(clean)] += 1


def trials(folder: Path, kills: int, columns: int, disk: Path | None) -> dict[str, Counter[str]]:
    rig = Rig(folder, columns)
    found = {
        "SIGKILL at a random moment": kill(rig, kills),
        "SIGKILL at each flush": kill_at_each_flush(rig),
        "A limit on the size of files": limit_files(rig),
    }
    if disk is not None:
        (folder / "small").mkdir()
        found["A full disk"] = fill_disk(Rig(folder / "small", 100, disk))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--columns", type=int, default=600)
    parser.add_argument("--small-disk", type=Path, help="An empty file system of about 1 MiB.")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        found = trials(Path(folder), options.kills, options.columns, options.small_disk)
    for fault, outcomes in found.items():
        said = "; ".join(f"{count} {outcome}" for outcome, count in sorted(outcomes.items()))
        print(f"{fault}, {outcomes.total()} times: {said or 'none'}.")


if __name__ == "__main__":
    main()
