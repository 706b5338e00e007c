"""Real Dask processes on loopback, and what the cluster tests ask of them."""

import concurrent.futures
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import distributed
import numpy as np
import psutil
import pytest
import zarr

HERE = Path(__file__).parent
ROOT = HERE.parent.parent
PCDIST = [sys.executable, "-m", "pcdist"]
PROBED = [
    *(sys.executable, "-c"),
    "import cluster_probe, pcdist.cli.main as m; cluster_probe.dask_setup(); m.main()",
]
LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]


def until(condition, seconds=90):
    end = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < end, "the condition did not come true in time"
        time.sleep(0.02)
    return found


def in_background(function, *args, **keywords):
    pool = concurrent.futures.ThreadPoolExecutor(1)
    future = pool.submit(function, *args, **keywords)
    pool.shutdown(wait=False)
    return future


def answer(result):
    """The JSON of a selection, or that printed by the command, less timings and node counts."""
    record = json.loads(result if isinstance(result, str) else json.dumps(result.to_dict()))
    return {key: value for key, value in record.items() if key not in ("seconds", "nodes")}


def factor_data(n=100_000, p=60, true=20, seed=0):
    """Two common factors. By default columns leave at many orders, and the rules disagree."""
    rng = np.random.default_rng(seed)
    x = 0.7 * rng.normal(size=(n, 2)) @ rng.normal(size=(2, p)) + rng.normal(size=(n, p))
    return x, x[:, :true] @ rng.uniform(0.5, 1.5, true) + rng.normal(size=n)


def write_store(path, x, y, rows=5000, **settings):
    group = zarr.create_group(path, overwrite=True)
    group.create_array("X", data=x.astype(np.float32), chunks=(rows, x.shape[1]), **settings)
    group.create_array("y", data=y, chunks=(rows,))
    return path


def listening(process):
    """The addresses on which a process and its descendants listen."""
    family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
    sockets = [each for member in family for each in member.net_connections()]
    return [each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN]


def alive(processes):
    def runs(process):
        try:
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return [process for process in processes if runs(process)]


class Probe:
    """The tests' side of `cluster_probe`. Kinds are read, tile, search, context and pool."""

    def __init__(self, folder):
        self.folder = folder
        folder.mkdir()
        self.environment = {
            **os.environ,
            "PROBE": str(folder),
            "AWS_EC2_METADATA_DISABLED": "true",
            "no_proxy": "127.0.0.1",
            "PYTHONPATH": os.pathsep.join([str(HERE), str(ROOT)]),
            "DASK_DISTRIBUTED__WORKER__PRELOAD": "['cluster_probe']",
        }

    def clear(self):
        for path in self.folder.iterdir():
            path.unlink()

    def events(self, kind):
        """The process and the detail of each piece of work that was started."""
        log = self.folder / f"{kind}.log"
        lines = log.read_text().splitlines() if log.exists() else []
        return [(int(line.split()[0]), line.partition(" ")[2]) for line in lines]

    def pids(self, kind):
        return {pid for pid, _ in self.events(kind)}

    def trap(self, kind, action, after=0):
        """After so many events: `kill` the next process, `kill-all` of them, or `hold` them."""
        draft = self.folder / "draft"
        draft.write_text(f"{action} {after}")
        draft.replace(self.folder / f"{kind}.trap")

    def release(self, kind):
        (self.folder / f"{kind}.trap").unlink()

    def sprung(self):
        return (self.folder / "sprung").exists()


class Cluster:
    """`dask scheduler` and `dask worker`, in a working folder that is not the client's."""

    def __init__(self, folder, security=None, **environment):
        self.folder, self.file = folder, folder / "scheduler.json"
        self.probe = Probe(folder / "probe")
        self._environment = {
            **self.probe.environment,
            "DASK_TEMPORARY_DIRECTORY": str(folder),
            "DASK_DISTRIBUTED__SCHEDULER__ACTIVE_MEMORY_MANAGER__START": "False",
            **environment,
        }
        self._security, self._started, self.workers, self.client = security, [], [], None

    def __enter__(self):
        self.scheduler = self._dask("scheduler", "--port", "0")
        try:
            until(lambda: self.file.exists() and self.file.read_text().endswith("}"))
            self.address = json.loads(self.file.read_text())["address"]
            self.client = distributed.Client(
                self.address, set_as_default=False, security=self._security, timeout=5
            )
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exception):
        if self.client:
            self.client.close()
        for process in self._started:
            process.kill()
            process.wait()

    def _dask(self, *arguments, prefix=(), **environment):
        command = [sys.executable, "-m", "dask", *arguments, "--scheduler-file", self.file]
        with (self.folder / f"{len(self._started)}.log").open("w") as log:
            process = subprocess.Popen(
                [*prefix, *command, *LOOPBACK],
                env=self._environment | environment,
                cwd=self.folder,
                stdout=log,
                stderr=log,
            )
        self._started.append(process)
        return process

    def add_worker(self, **settings):
        flags = ["--no-nanny", "--nthreads", "1", "--memory-limit", "0"]
        self.workers.append(self._dask("worker", *flags, **settings))
        return self.workers[-1]

    def resize(self, count):
        self.workers = [worker for worker in self.workers if worker.poll() is None]
        while len(self.workers) > count:
            self.workers[-1].kill()
            self.workers.pop().wait()
        while len(self.workers) < count:
            self.add_worker()
        until(lambda: len(self.client.nthreads()) == count)
        return self

    def settle(self):
        """Wait for the tasks that were withdrawn while they ran."""
        self.resize(sum(worker.poll() is None for worker in self.workers))
        until(
            lambda: (
                not any(
                    self.client.run(lambda dask_worker: len(dask_worker.state.executing)).values()
                )
            )
        )

    def tasks(self):
        return self.client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))


def hiding(folder):
    """The start of a command that runs with an empty folder of its own in place of this one."""
    return ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs none "$0" && exec "$@"', folder]


def needs(*programs):
    """Skip unless this is root on a machine with these programs."""
    absent = [program for program in programs if not shutil.which(program)]
    return pytest.mark.skipif(os.geteuid() != 0 or bool(absent), reason=f"needs root, {programs}")
