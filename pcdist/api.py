"""`select`: the main job, from any input to a `Selection`."""

import time
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import asdict
from functools import partial, reduce
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from pcdist.errors import Interrupted, PcdistError, TimeLimitError
from pcdist.execution.clock import CLOCK
from pcdist.execution.executor import Executor, OutOfTime
from pcdist.execution.start import start
from pcdist.moments.moments import Moments
from pcdist.moments.reader import Reader
from pcdist.search.options import SearchOptions
from pcdist.selection.result import Selection
from pcdist.selection.run import Screen, select_screened, unread
from pcdist.supply import Supply, open_supply, split_options


def select(
    data: Any,
    y: Any = None,
    *,
    alpha: float = 0.05,
    rule: str = "stable",
    max_order: int | None = None,
    time_limit: float | None = None,
    search: str = "auto",
    tolerance: float = 1e-9,
    checkpoint: str | Path | None = None,
    **options: Any,
) -> Any:
    """Find the columns that stay associated with the response whatever others are held fixed.

    Parameters
    ----------
    data
        A path or URL (Zarr, a table, a statistics store), an array or data frame, or `Moments`.
    y
        The response, where it is not part of `data`.
    alpha
        The level of each test. Smaller values select fewer columns, and finish sooner.
    rule
        "stable" (the paper's Algorithm 1), "pcalg" (R's `pcSelect`) or "ranked".
    max_order
        Condition on at most this many columns.
    time_limit
        Seconds after which to return a superset of the answer, with `complete` false.
    search
        "auto" proves where it can; "enumerate" visits every set. The answer is the same.
    tolerance
        For a population covariance, the partial correlation that counts as zero.
    checkpoint
        A folder that keeps finished work, so that the same call resumes after a kill.
    **options
        What to read (`response`, `adjust`, `ignore`, `missing`, ...) and where to run (`client`,
        `workers`, `memory_limit`, ...). docs/reference.md lists them.

    Returns
    -------
    A `Selection`; for several responses, a dict from each one's name to its `Selection`.
    """
    started = time.monotonic()
    wanted = SearchOptions(alpha, rule, max_order, search, tolerance)
    if time_limit is not None and not (isinstance(time_limit, Real) and time_limit >= 0):
        raise PcdistError(f"time_limit must be a number of seconds, not {time_limit!r}.")
    reading, running = split_options(options)
    deadline = None if time_limit is None else CLOCK.now() + time_limit
    try:
        with start(running, deadline) as executor, ExitStack() as stack:
            supply = open_supply(data, y, reading, executor)
            if checkpoint is not None:
                from pcdist.execution.checkpoint import Checkpoint, digest

                identity = {
                    "data": digest(supply.fingerprint(), supply.names, supply.responses),
                    **{key: reading.get(key) for key in ("missing", "window")},
                    **asdict(wanted),
                }
                executor.checkpoint = stack.enter_context(Checkpoint(Path(checkpoint), identity))
                executor.require_visible(checkpoint, "Put --checkpoint on shared storage.")
            results = _select_each(supply, wanted, executor, started)
    except OutOfTime:
        raise TimeLimitError(
            "The time limit passed before the data was open. Allow more time."
        ) from None
    return _one_or_all(results)


def _select_each(
    supply: Supply, options: SearchOptions, executor: Executor, started: float
) -> dict[str, Selection]:
    responses = range(len(supply.responses))
    try:
        supply.read()
        if len(responses) > 1:  # One second pass serves all responses, where that fits.
            each = (Screen(supply.moments(r)[0], options).survivors for r in responses)
            wanted = reduce(np.union1d, each)
            if supply.can_track(len(wanted)):
                supply.track(wanted)
    except OutOfTime:
        return {name: unread(supply.names, name, options) for name in supply.responses}
    results: dict[str, Selection] = {}
    for r, name in enumerate(supply.responses):
        if executor.checkpoint:
            executor.checkpoint.journal.scope = r
        screen = Screen(supply.moments(r)[0], options)
        try:
            result = select_screened(screen, executor, partial(supply.correlations, r))
        except Interrupted as interrupt:
            if len(responses) > 1:
                interrupt.result = {**results, name: interrupt.result}
            raise
        result.seconds["total"] = time.monotonic() - started
        results[name] = result
    return results


def _one_or_all(results: dict[str, Selection]) -> Selection | dict[str, Selection]:
    return results if len(results) > 1 else next(iter(results.values()))


def read_moments(data: Any, y: Any, options: Mapping[str, Any]) -> Moments:
    """Moments with every column tracked, so that they serve whatever rows are added later."""
    reading, running = split_options(options)
    with start(running) as executor:
        supply = open_supply(data, y, reading, executor)
        if len(supply.responses) > 1:
            raise PcdistError("Moments hold one response. Make one for each.")
        supply.read(track_all=True) if isinstance(supply, Reader) else supply.read()
        return supply.moments()[0]
