"""The work of `select`: one read, and a selection for each response."""

import time
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from pcdist.errors import Interrupted, PcdistError, listing
from pcdist.execution.executor import Executor, OutOfTime
from pcdist.passes.supply import Supply
from pcdist.results.selection import Selection
from pcdist.search.options import SearchOptions
from pcdist.selection.call import Call
from pcdist.selection.choice import Choice
from pcdist.selection.problems import SMALL, Problem, SideBySide
from pcdist.selection.run import Selector, unread
from pcdist.selection.screen import Screen, track_for_all

Screens = Iterable[tuple[int, Screen]]


def select_each(call: Call) -> dict[str, Selection]:
    """Read the data, and select for each of its responses."""
    started, options = time.monotonic(), call.search
    with call.open() as (supply, executor):
        try:
            read(supply, call)
            screens = _track(supply, options)
        except OutOfTime:
            return {name: unread(supply.names, name, options) for name in supply.responses}
        results: dict[str, Selection] = {}
        numbers = {name: number for number, name in enumerate(supply.responses)}
        posed, held = _posed(supply, screens, executor, call), 8 * len(supply.names)
        # Only a reader's responses share their sums.
        held *= 1 if supply.has_rows else 12
        try:
            for selector, problem, wait in SideBySide(executor).ahead(posed, held):
                name = selector.moments.response
                if executor.checkpoint:
                    executor.checkpoint.journal.scope = name
                answer = selector.answer(problem, wait)
                results[name] = selector.confirmed(answer, supply, numbers[name])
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


def read(supply: Supply, call: Call) -> None:
    """Make the first pass. Only the search, which a family skips, needs its cross-products."""
    data = supply.data
    choices = (
        [Choice.before_reading(data, name, call.reading) for name in data.responses] if data else []
    )
    if any(not choice.plain for choice in choices):
        supply.prepare_for_terms(rank_responses=all(c.family == "gaussian" for c in choices))
    supply.read(False if choices and all(c.family != "gaussian" for c in choices) else None)


def choose(supply: Supply, screen: Screen, call: Call) -> Choice:
    """Decide on the terms and the family of a response that is read."""
    moments = screen.moments
    two_valued = bool(call.reading.get("auto")) and moments.sums.has_two_values(screen.adjusted.y)
    return replace(Choice.of(supply, moments.response, two_valued, call.reading), given=call.given)


def _screens(supply: Supply) -> Iterator[tuple[int, Screen]]:
    """Yield each response's number and screen. Those that use the same rows come together."""
    screen, faults = None, dict[str, PcdistError]()
    for r in supply.in_order():
        try:
            screen = Screen(supply.shared(r)[0], screen)
        except PcdistError as error:
            faults[supply.responses[r]] = error
        else:
            yield r, screen
    if faults:
        (_, first), *others = faults.items()
        more = f" These responses cannot be used either: {listing([name for name, _ in others])}."
        raise PcdistError(f"{first}{more * bool(others)}")


def _track(supply: Supply, options: SearchOptions) -> Screens:
    """Run order 0, get the cross-products of its survivors, and return the responses' screens.

    A reader of one response is left to its `Candidates`, which reads what the search asks for.
    """
    if len(supply.responses) == 1 and supply.has_rows:
        return _screens(supply)
    passed, screens = np.zeros(len(supply.names), bool), []
    for r, screen in _screens(supply):
        passed[screen.survivors(options)] = True
        if supply.has_rows:  # Other supplies copy their sums for each response.
            screens.append((r, screen))
    if len(supply.responses) > 1:
        track_for_all(supply, np.flatnonzero(passed), options, screen.moments.sums.n)
    elif supply.can_track(passed.sum()):  # It may hold or fetch them without the rows.
        supply.track(np.flatnonzero(passed))
    for r, screen in screens:
        (screen.moments,) = supply.shared(r)  # These have the cross-products.
    return screens or _screens(supply)


def _posed(
    supply: Supply, screens: Screens, executor: Executor, call: Call
) -> Iterator[tuple[Selector, Problem]]:
    """Yield each response's selector and problem, with its correlations if they are few."""
    for r, screen in screens:
        selector = Selector.of(
            supply, screen, executor, choose(supply, screen, call), call.reading, r
        )
        problem, candidates = selector.pose(call.search), selector.candidates
        if 0 < len(problem.survivors) <= SMALL and candidates.tracks(problem.survivors):
            problem.correlations = candidates.correlations(problem.survivors)
        yield selector, problem
