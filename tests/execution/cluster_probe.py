"""Loaded into the processes under test. It logs their work, and springs the traps that tests set.

Both are files in the folder that PROBE names: see `cluster_kit.Probe`.
"""

import functools
import os
import signal
import time
from pathlib import Path


def _event(kind, detail=""):
    folder = Path(os.environ["PROBE"])
    log, trap = folder / f"{kind}.log", folder / f"{kind}.trap"
    try:
        action, after = trap.read_text().split()
        if len(log.read_text().splitlines() if log.exists() else ()) >= int(after):
            (folder / "sprung").touch()
            if action == "hold":
                while trap.exists():
                    time.sleep(0.02)
            else:
                if action != "kill-all":
                    trap.unlink()  # Only one process gets past this.
                os.kill(os.getpid(), signal.SIGKILL)
    except FileNotFoundError:
        pass
    with log.open("a") as file:
        file.write(f"{os.getpid()} {detail}\n")


def _logged(kind, function, describe):
    @functools.wraps(function)
    def call(*args):
        _event(kind, describe(*args))
        return function(*args)

    return call


def _arrive(self, state):
    _event(type(self).__name__.lower().removeprefix("order"))
    self.__dict__.update(state)


def dask_setup(worker=None):
    from pcdist.passes import summing as accumulate, tiles
    from pcdist.search import context, jobs, scatter

    def piece(*args):
        return f"{args[-1].rows} {args[-1].columns[[0, -1]]}"

    def job(_, pool, job):
        kind = "column" if job.undecided is None else "subtree"
        return f"{kind} {pool.order} {job.column} {job.forced} {job.undecided}"

    accumulate.sum_piece = _logged("read", accumulate.sum_piece, piece)
    tiles.write_tile = _logged("tile", tiles.write_tile, piece)
    jobs.run_job = scatter.run_job = _logged("search", jobs.run_job, job)
    context.Context.__setstate__ = context.OrderPool.__setstate__ = _arrive
