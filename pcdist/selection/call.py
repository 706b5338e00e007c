"""`Call`: what a user asked of `select`, `path`, `stability` or `fit`, checked and sorted."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, fields
from numbers import Real
from pathlib import Path
from typing import Any, Self

from pcdist.errors import PcdistError, TimeLimitError
from pcdist.execution.executor import Executor, OutOfTime, RunOptions
from pcdist.execution.start import start
from pcdist.moments.moments import Moments
from pcdist.moments.reader import Reader
from pcdist.moments.rows import Parts
from pcdist.moments.supply import Supply
from pcdist.search.options import SearchOptions
from pcdist.selection.opening import open_supply
from pcdist.sources.options import needs_rows, refuse_row_options
from pcdist.support.clock import CLOCK
from pcdist.support.files import digest


@dataclass(frozen=True, eq=False)
class Call:
    data: Any
    y: Any
    search: SearchOptions
    reading: Mapping[str, Any]  # The keywords that were given, for the supply to make sense of.
    running: RunOptions
    time_limit: float | None
    checkpoint: str | Path | None

    @classmethod
    def of(cls, data: Any, y: Any = None, **options: Any) -> Self:
        limit, checkpoint = options.pop("time_limit", None), options.pop("checkpoint", None)
        if limit is not None and not (issubclass(type(limit), Real) and limit >= 0):
            raise PcdistError(f"time_limit must be a number of seconds, not {limit!r}.")
        wanted = {f.name: options.pop(f.name) for f in fields(SearchOptions) if f.name in options}
        if any(options.get(key) is not None for key in ("groups", "blocks")):
            wanted["robust"] = True
        return cls(data, y, SearchOptions(**wanted), *RunOptions.split(options), limit, checkpoint)

    @contextmanager
    def open(self, parts: Parts | None = None) -> Iterator[tuple[Supply, Executor]]:
        """Start, and open the data. No row is read yet."""
        with self.started() as executor, ExitStack() as stack:
            supply = open_supply(self.data, self.y, self.reading, executor, parts)
            if self.search.robust and not isinstance(supply, Reader):
                raise needs_rows("--robust")
            if self.checkpoint is not None:
                stack.enter_context(executor.resuming(self.checkpoint, self._identity(supply)))
            yield supply, executor

    @contextmanager
    def started(self) -> Iterator[Executor]:
        """Start the clock and the workers."""
        deadline = None if self.time_limit is None else CLOCK.now() + self.time_limit
        try:
            with start(self.running, deadline) as executor:
                yield executor
        except OutOfTime:
            raise TimeLimitError(
                "The time limit passed before there was a result. Allow more time."
            ) from None

    def _identity(self, supply: Supply) -> dict[str, Any]:
        return {
            "data": digest(supply.identity(), supply.names, supply.responses),
            **{key: self.reading.get(key) for key in ("missing", "window")},
            **asdict(self.search),
        }


def read_moments(data: Any, y: Any, options: Mapping[str, Any]) -> Moments:
    """Moments with every column tracked, so that they serve whatever rows are added later."""
    refuse_row_options(options)
    with Call.of(data, y, **options).open() as (supply, _):
        if len(supply.responses) > 1:
            raise PcdistError("Moments hold one response. Make one for each.")
        supply.read(track_all=True) if isinstance(supply, Reader) else supply.read()
        return supply.moments()[0]
