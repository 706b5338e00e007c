"""Where work runs, and within what limits."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self, TypedDict

from pcdist.support.options import option


class RunKeywords(TypedDict, total=False):
    """The fields of `RunOptions`, as the public functions take them."""

    workers: int | None
    scheduler: str | None
    scheduler_file: str | Path | None
    client: Any
    worker_timeout: float
    memory_limit: str | int | None
    scratch: str | Path | None
    progress: bool


@dataclass(frozen=True)
class RunOptions:
    """Where work runs, and within what limits."""

    workers: int | None = option(
        "Start N worker processes on this machine.  [default: threads]", "N", int
    )
    scheduler: str | None = option("Join the Dask cluster at this address.", "ADDRESS")
    scheduler_file: str | Path | None = option("Join the Dask cluster in this file.", "FILE")
    client: Any = None  # False: use threads even if a client is active.
    worker_timeout: float = option(
        "Give up after this long with no worker.  [default: 60]", "SECONDS", float, default=60.0
    )
    memory_limit: str | int | None = option(
        "Memory for each process, such as 2GiB.  [default: half the machine's]", "SIZE"
    )
    scratch: str | Path | None = option("Folder or URL for temporary files.", "DIR")
    progress: bool = True
    # A copy of the reading option, for a scratch folder or a checkpoint that is a URL.
    storage_options: Mapping[str, Any] | None = field(default=None, repr=False)

    @classmethod
    def split(cls, options: Mapping[str, Any]) -> tuple[dict[str, Any], Self]:
        """Take these options out of a call's keywords, and return the others that are not None."""
        given = {key: value for key, value in options.items() if value is not None}
        running = {key: given.pop(key) for key in RunKeywords.__annotations__ if key in given}
        return given, cls(**running, storage_options=given.get("storage_options"))
