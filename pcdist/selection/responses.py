"""The work of `select`: one read, and a selection for each response."""

import time
from collections.abc import Iterator
from functools import partial

import numpy as np

from pcdist.errors import Interrupted, PcdistError, listing
from pcdist.execution.executor import Executor, OutOfTime
from pcdist.moments.inflation import Sampler
from pcdist.moments.reader import Reader
from pcdist.moments.supply import Supply
from pcdist.results.selection import Selection
from pcdist.search.options import SearchOptions
from pcdist.selection.call import Call
from pcdist.selection.problems import SMALL, Problem, SideBySide
from pcdist.selection.run import Selector, unread
from pcdist.selection.screen import Screen, track_for_all


def select_each(call: Call) -> dict[str, Selection]:
    started, options = time.monotonic(), call.search
    with call.open() as (supply, executor):
        try:
            supply.read()
            _track(supply, options)
        except OutOfTime:
            return {name: unread(supply.names, name, options) for name in supply.responses}
        results: dict[str, Selection] = {}
        posed, held = _posed(supply, executor, options), 8 * len(supply.names)
        # Only a reader's responses share their sums.
        held *= 1 if isinstance(supply, Reader) else 12
        try:
            for selector, problem, wait in SideBySide(executor).ahead(posed, held):
                name = selector.moments.response
                if executor.checkpoint:
                    executor.checkpoint.journal.scope = name
                results[name] = selector.answer(problem, wait)
                results[name].seconds["total"] = time.monotonic() - started
        except Interrupted as interrupt:
            if len(supply.responses) > 1:
                interrupt.result = {**results, name: interrupt.result}
            raise
        except KeyboardInterrupt:  # Between two searches.
            if len(supply.responses) > 1 and results:
                raise Interrupted(results) from None
            raise
        return {name: results[name] for name in supply.responses}


def _screens(supply: Supply) -> Iterator[tuple[int, Screen]]:
    """Responses that use the same rows come together, as they share much."""
    screen, responses, faults = None, range(len(supply.responses)), dict[str, PcdistError]()
    for r in sorted(responses, key=supply.view_of) if isinstance(supply, Reader) else responses:
        moments = supply.shared(r) if isinstance(supply, Reader) else supply.moments(r)
        try:
            screen = Screen(moments[0], screen)
        except PcdistError as error:
            faults[supply.responses[r]] = error
        else:
            yield r, screen
    if faults:
        (_, first), *others = faults.items()
        more = f" These responses cannot be used either: {listing([name for name, _ in others])}."
        raise PcdistError(f"{first}{more * bool(others)}")


def _track(supply: Supply, options: SearchOptions) -> None:
    """A reader of one response is left to its `Candidates`."""
    if len(supply.responses) == 1 and isinstance(supply, Reader):
        return
    passed = np.zeros(len(supply.names), bool)
    for _, screen in _screens(supply):
        passed[screen.survivors(options)] = True
    if len(supply.responses) > 1:
        track_for_all(supply, np.flatnonzero(passed), options, screen.moments.sums.n)
    elif supply.can_track(passed.sum()):  # It may hold or fetch them without the rows.
        supply.track(np.flatnonzero(passed))


def _posed(
    supply: Supply, executor: Executor, options: SearchOptions
) -> Iterator[tuple[Selector, Problem]]:
    sampler = Sampler(supply) if isinstance(supply, Reader) else None
    for r, screen in _screens(supply):
        sample = partial(sampler.inflation, r) if sampler else None
        selector = Selector(screen, executor, partial(supply.reader, r), sample)
        problem, candidates = selector.pose(options), selector.candidates
        if 0 < len(problem.survivors) <= SMALL and candidates.tracks(problem.survivors):
            problem.correlations = candidates.correlations(problem.survivors)
        yield selector, problem
