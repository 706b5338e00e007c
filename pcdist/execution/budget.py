"""The memory limit, and how it is shared out. Every share is a property of `Budget`.

    limit
      INTERPRETER
      usable
        working     running tasks; what they leave is the `window` of each one's reading ahead
        held        results that outlive their task
          for_products    one matrix of cross-products, and its copy
          for_shards      decoded rows that the passes of a fit share; more go to scratch files
          for_rows        rows that are kept: parsed text, kept columns, `for_fetched`

How much a task of a given pass needs is worked out where the pass is laid out.
"""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from pcdist.errors import PcdistError

MIB = 2**20
INTERPRETER = 384 * MIB  # Python with NumPy, Numba, Zarr and Dask loaded, and allocator slack.
_WORKING_SHARE = 0.6
_PER_THREAD = 128 * MIB
_WINDOW = 8 * MIB, 96 * MIB  # The least and the most. Beyond that the network is the limit.
_MOST_FETCHED = 256 * MIB


def parse_size(size: str | int) -> int:
    """Return the bytes in `2GiB`, `500 MB` or `1e9`."""
    match = re.fullmatch(r"\s*(\d+\.?\d*(?:e\d+)?)\s*(?:([kmgt])(i?))?b?\s*", str(size).lower())
    if not match or float(match[1]) < 1:
        raise PcdistError(f"'{size}' is not a memory size. Write it like 2GiB or 500MB.")
    power = "kmgt".index(match[2]) + 1 if match[2] else 0
    return int(float(match[1]) * (1024 if match[3] else 1000) ** power)


def format_size(size: float) -> str:
    """Write a size such as `1.5GiB`, in a form that `parse_size` reads."""
    for unit in ("B", "KiB", "MiB", "GiB"):
        if size < 1000:
            return f"{size:.3g}{unit}"
        size /= 1024
    return f"{size:.3g}TiB"


def cores() -> int:
    """Count the cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def machine_memory() -> int:
    """Return the machine's memory, or less where a container or a batch job caps it."""
    if hasattr(os, "sysconf"):
        caps = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    else:
        import psutil

        caps = [psutil.virtual_memory().total]
    membership = Path("/proc/self/cgroup")
    for line in membership.read_text().splitlines() if membership.exists() else []:
        _, controller, group = line.split(":", 2)
        name = "memory.limit_in_bytes" if controller == "memory" else "memory.max"
        for folder in (Path(group), *Path(group).parents):
            cap = Path(f"/sys/fs/cgroup/{controller}{folder}/{name}")
            if os.access(cap, os.R_OK) and (text := cap.read_text().strip()).isdigit():
                caps.append(int(text))
    return min(caps)


@dataclass(frozen=True)
class Budget:
    """The memory of one process, split between running tasks and the results that it holds."""

    limit: int

    @property
    def usable(self) -> int:
        return max(self.limit - INTERPRETER, self.limit // 4)

    @property
    def working(self) -> int:
        """Bytes for all running tasks together."""
        return int(self.usable * _WORKING_SHARE)

    @property
    def held(self) -> int:
        """Bytes for results that outlive their task."""
        return self.usable - self.working

    @property
    def for_products(self) -> int:
        """Bytes for one matrix of cross-products, which is copied once as it is used."""
        return self.held // 2

    @property
    def for_rows(self) -> int:
        """Bytes for rows that are kept in memory to spare reading them again."""
        return self.held // 4

    @property
    def for_shards(self) -> int:
        """Bytes for one set of shards. A run holds up to three, of which one is small."""
        return self.held // 4

    @property
    def for_fetched(self) -> int:
        """Bytes of remote files that stay in memory for a later pass."""
        return min(self.for_rows, _MOST_FETCHED)

    def tasks_at_once(self, threads: int, task_bytes: int) -> int:
        """Return how many of the threads can each run a task of this size."""
        return max(1, min(threads, self.working // max(task_bytes, 1)))

    def window(self, readers: int, in_use: int = 0) -> int:
        """Return the bytes that each of some readers may fetch ahead, while tasks use `in_use`."""
        return min(max((self.working - in_use) // readers, _WINDOW[0]), _WINDOW[1])

    def require(self, what: str, needed: float, fix: str = "") -> None:
        """Refuse something that must be in memory whole, while no task runs, and cannot be."""
        if needed > self.usable:
            raise self.refuse(what, needed, self.usable, fix)

    def threads(self, available: int) -> int:
        """Return how many of the available threads this much memory keeps busy."""
        return max(1, min(available, self.working // _PER_THREAD))

    def refuse(self, what: str, needed: float, share: float, fix: str = "") -> PcdistError:
        """Make the error for work that needs `needed` bytes where this budget gives it `share`."""
        usable = self.usable * needed / max(share, 1)
        enough = 1.02 * min(usable + INTERPRETER, 4 * usable)
        return PcdistError(
            f"{what} does not fit the memory limit of {format_size(self.limit)}. "
            f"It needs --memory-limit {format_size(enough)} or more.{fix and ' '}{fix}"
        )
