"""`Call`: what a user asked of `select`, `path`, `stability` or `fit`, checked and sorted."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, fields
from numbers import Real
from pathlib import Path
from typing import Any, Self

from pcdist.errors import PcdistError, TimeLimitError
from pcdist.execution.executor import Executor, OutOfTime
from pcdist.execution.options import RunOptions
from pcdist.execution.start import start
from pcdist.moments.moments import Moments
from pcdist.passes.rows import Parts
from pcdist.passes.supply import Supply
from pcdist.search.options import SearchOptions, refuse_anytime_window
from pcdist.selection import holdout
from pcdist.selection.opening import open_supply
from pcdist.sources.options import OF_TERMS, needs_rows, refuse_row_options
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
    given: frozenset[str] = frozenset()  # The options of `search` that the user set.

    @classmethod
    def of(cls, data: Any, y: Any = None, **options: Any) -> Self:
        limit, checkpoint = options.pop("time_limit", None), options.pop("checkpoint", None)
        if limit is not None and not (issubclass(type(limit), Real) and limit >= 0):
            raise PcdistError(f"time_limit must be a number of seconds, not {limit!r}.")
        wanted = {f.name: options.pop(f.name) for f in fields(SearchOptions) if f.name in options}
        if any(options.get(key) is not None for key in ("groups", "blocks")):
            wanted["robust"] = True
        search = SearchOptions(**wanted)
        refuse_anytime_window(search, options.get("window"))
        return cls(
            data, y, search, *RunOptions.split(options), limit, checkpoint, frozenset(wanted)
        )

    @contextmanager
    def open(self, parts: Parts | None = None) -> Iterator[tuple[Supply, Executor]]:
        """Start, and open the data. No row is read yet, and none set aside will show."""
        dealt = holdout.dealing(parts, self.search.holdout)
        with self.started() as executor, ExitStack() as stack:
            supply = open_supply(self.data, self.y, self.reading, executor, dealt)
            supply = holdout.set_apart(supply, self.search.holdout)
            if self.search.robust and not supply.has_rows:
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
            **{key: self.reading.get(key) for key in ("missing", "window", *OF_TERMS)},
            **asdict(self.search),
        }


def read_moments(data: Any, y: Any, options: Mapping[str, Any]) -> Moments:
    """Moments with every column tracked, so that they serve whatever rows are added later."""
    refuse_row_options(options)
    with Call.of(data, y, **options).open() as (supply, _):
        if len(supply.responses) > 1:
            raise PcdistError("Moments hold one response. Make one for each.")
        covariates = supply.data.covariates if supply.data else ()
        for name in (name for name in covariates if len(supply.codings.get(name, ())) > 2):
            raise PcdistError(
                f"The covariate {name} has too many labels for an indicator of each, and Moments "
                "hold one number for each column. Select from the data itself."
            )
        supply.read(track_all=True)
        stored = supply.products(0)
        if stored and (stored.catalogue.described or not stored.family.quadratic):
            raise PcdistError(
                "This store holds factors, gaps, curves or a family, and here each column must "
                "be one number. Use `pcdist select`, or a store made without those flags."
            )
        return supply.moments()[0]
