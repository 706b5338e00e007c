"""A Dask scheduler and workers on loopback, each a plain child process.

`LocalCluster` starts its workers through multiprocessing: they import the user's script, take the
terminal's Ctrl-C, and must be closed in order. These hold nothing to save, so they are killed, and
they end by themselves when their standard input closes.
"""

import asyncio
import json
import os
import queue
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path

from pcdist.errors import PcdistError

_LOOPBACK = "127.0.0.1"
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")


class LocalProcesses:
    """Call `start`, then `check` now and then, and `close` whatever happened."""

    def __init__(self, folder: Path) -> None:
        import dask

        self.folder = folder
        self.address: str | None = None
        self.dashboard: str | None = None
        self._children: list[subprocess.Popen[bytes]] = []  # The scheduler comes first.
        # Pickled objects in the settings, such as a default client, mean nothing to a child.
        settings = json.loads(json.dumps(dask.config.config, default=lambda _: None))
        self._environment = {
            **os.environ,
            **_ONE_THREAD,
            # A child imports what this process does, from any folder.
            "PYTHONPATH": os.pathsep.join(str(Path(entry).resolve()) for entry in sys.path),
            "DASK_INTERNAL_INHERIT_CONFIG": dask.config.serialize(settings),
        }

    def start(self, workers: int) -> None:
        self._children.extend(map(self._spawn, range(workers + 1)))

    def check(self) -> None:
        """Pass the scheduler's address on, replace killed workers, and report a failure."""
        announcement = self.folder / "address.json"
        if self.address is None and announcement.exists():
            self.address, self.dashboard = json.loads(announcement.read_text())
            for worker in self._children[1:]:
                self._tell(worker)
        for number, child in enumerate(self._children):
            status = child.poll()
            if status is None:
                continue
            if number == 0 or status > 0:
                lines = self._log(number).read_text(errors="replace").strip().splitlines()
                cause = lines[-1].rstrip(".") if status > 0 and lines else "it was killed"
                raise PcdistError(
                    f"The local {'worker' if number else 'scheduler'} stopped: {cause}. "
                    "Check Dask's settings and the free memory, or leave out --workers."
                )
            _reap(child)
            self._children[number] = self._spawn(number)
            self._tell(self._children[number])

    def close(self) -> None:
        for child in self._children:
            child.kill()
        for child in self._children:
            _reap(child)

    def _log(self, number: int) -> Path:
        return self.folder / f"{number}.log"

    def _spawn(self, number: int) -> subprocess.Popen[bytes]:
        role = "worker" if number else "scheduler"
        try:
            with self._log(number).open("wb") as log:
                return subprocess.Popen(
                    [sys.executable, "-P", "-m", __name__, role, str(self.folder)],
                    bufsize=0,
                    stdin=subprocess.PIPE,
                    stdout=log,
                    stderr=log,
                    env=self._environment,
                    start_new_session=True,  # Ctrl-C is for this process alone.
                )
        except OSError as error:
            raise PcdistError(f"Cannot start a {role}: {error}. Give fewer --workers.") from error

    def _tell(self, worker: subprocess.Popen[bytes]) -> None:
        if self.address and worker.stdin:
            with suppress(OSError):  # It has died, and the next check replaces it.
                worker.stdin.write(f"{self.address}\n".encode())


def _reap(child: subprocess.Popen[bytes]) -> None:
    if child.stdin:
        child.stdin.close()
    with suppress(subprocess.TimeoutExpired):  # Stuck in a file system, it cannot die yet.
        child.wait(1)


async def _schedule(folder: Path) -> None:
    import distributed

    async with distributed.Scheduler(
        host=_LOOPBACK,
        port=0,
        dashboard=True,
        dashboard_address=f"{_LOOPBACK}:0",
        security=distributed.Security(),  # Only this makes it choose TLS where that is required.
    ) as scheduler:
        link = f"http://{_LOOPBACK}:{scheduler.http_server.port}/status"
        draft = folder / "address.partial"
        draft.write_text(json.dumps([scheduler.address, link if "bokeh" in sys.modules else None]))
        draft.replace(folder / "address.json")
        await scheduler.finished()


async def _work(address: str) -> None:
    import distributed

    async with distributed.Worker(
        address,
        host=_LOOPBACK,
        dashboard_address=f"{_LOOPBACK}:0",
        security=distributed.Security(),
        nthreads=1,
        memory_limit=0,  # The plans keep to the limit; a paused worker would hang the run.
    ) as worker:
        await worker.finished()


def _serve(role: str, folder: Path) -> None:
    lines: queue.Queue[str] = queue.Queue()

    def follow_parent() -> None:
        with open(0, "rb", buffering=0, closefd=False) as pipe:
            for line in pipe:
                lines.put(line.decode().strip())
        os._exit(0)

    threading.Thread(target=follow_parent, daemon=True).start()
    import dask
    import distributed  # noqa: F401  (a worker loads it while the scheduler starts)

    dask.config.set(
        {
            "temporary-directory": str(folder),
            # It would take the shared context from a worker that is idle for a moment.
            "distributed.scheduler.active-memory-manager.start": False,
            "distributed.worker.profile.enabled": False,
        }
    )
    try:
        asyncio.run(_schedule(folder) if role == "scheduler" else _work(lines.get()))
    except Exception as error:  # The parent reports the last line, and Dask's own says little.
        sys.exit(repr(error.__cause__ or error))


if __name__ == "__main__":
    _serve(sys.argv[1], Path(sys.argv[2]))
