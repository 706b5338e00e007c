"""Order 0 on the moments, the search on its survivors, and the explanation of both."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pcdist.errors import Interrupted, PcdistError, counted, listing
from pcdist.execution.executor import Executor, OutOfTime
from pcdist.moments.correlations import Adjusted, Correlations
from pcdist.moments.moments import Moments
from pcdist.results.selection import Selection
from pcdist.search.driver import Findings, Search
from pcdist.search.fisher import Fisher, cutoff_at
from pcdist.search.options import SearchOptions
from pcdist.selection import diagnose
from pcdist.support.arrays import Index


class Screen:
    """Order 0. It needs no cross-products, and so decides which ones to read."""

    def __init__(self, moments: Moments, options: SearchOptions) -> None:
        self.moments, self.options = moments, options
        _check_rows(moments, 0)
        self.adjusted = adjusted = Adjusted(moments.sums)
        _check_rows(moments, adjusted.rank)
        p, name = len(moments.names), moments.response
        if adjusted.constant[p]:
            raise PcdistError(
                f"The response '{name}' is constant, so nothing can be associated with it. "
                "Check its values, or name another with --response."
            )
        if adjusted.determined[p]:
            raise PcdistError(
                f"The response '{name}' is an exact function of the covariates "
                f"({listing(moments.covariates)}). Take what determines it out of --adjust."
            )
        self.test = Fisher(options.tolerance, None)
        if moments.n is not None:
            self.test = Fisher(cutoff_at(options.alpha), moments.n - 3 - adjusted.rank)
        self.statistic = self.test.marginal(adjusted.with_y)
        self.survivors: Index = np.flatnonzero(self.statistic > self.test.cutoff)


def _check_rows(moments: Moments, covariates: int) -> None:
    sums = moments.sums
    if sums.incomplete > sums.n:
        raise PcdistError(
            f"{sums.incomplete:,} of {counted(sums.incomplete + sums.n, 'row')} have missing "
            f"values, most of them in {diagnose.worst_columns(moments)}. Fill them with "
            "--missing mean, or leave those columns out with --ignore."
        )
    if not moments.population and sums.n < 4 + covariates:
        dropped = sums.unanswered + sums.incomplete
        raise PcdistError(
            f"A test needs at least four rows{', and one for each covariate' * bool(covariates)}; "
            f"the data has {sums.n}"
            + (f" after dropping {dropped:,} with missing values." if dropped else ".")
        )


def select_screened(
    screen: Screen, executor: Executor, correlate: Callable[[Index], Correlations] | None = None
) -> Selection:
    """`correlate` gives the survivors' correlations. Without it, the moments must track them."""
    moments, options, survivors = screen.moments, screen.options, screen.survivors
    names = [moments.names[j] for j in survivors.tolist()]
    found, leak = Findings.start(screen.statistic[survivors]), survivors[:0]
    started = time.perf_counter()
    try:
        if len(survivors):
            correlations = (correlate or screen.adjusted.correlations)(survivors)
            started = time.perf_counter()
            search = Search(correlations, found, names, screen.test, options, executor)
            del correlations  # The search drops it once a smaller form serves.
            search.run()
            if options.statistics:
                leak = diagnose.determining(search.context, found, screen.test.freedom or math.inf)
    except OutOfTime:
        found.stopped = "time_limit"
    except KeyboardInterrupt:
        found.stopped, found.interrupted = "interrupt", True

    groups = diagnose.mutual_removals(found) if options.rule == "stable" else []
    groups.sort(key=lambda group: -screen.statistic[survivors[group]].max().round(9))
    constant = np.flatnonzero(screen.adjusted.constant[: len(moments.names)])
    result = Selection(
        moments.names,
        moments.response,
        moments.n,
        options,
        _over_all_columns(found, screen),
        covariates=moments.covariates,
        population=moments.population,
        rows_dropped=moments.sums.unanswered + moments.sums.incomplete,
        constants=[moments.names[j] for j in constant.tolist()],
        removed_each_other=[[names[j] for j in group] for group in groups],
        determine_response=[names[j] for j in leak.tolist()],
        variants=moments.variants,
        inconsistent=list(moments.inconsistent),
        seconds={"search": time.perf_counter() - started},
    )
    result.warnings.extend(diagnose.about_data(moments, screen.adjusted, result.constants))
    result.warnings.extend(diagnose.about_search(result))
    if found.interrupted:
        raise Interrupted(result)
    return result


def _over_all_columns(found: Findings, screen: Screen) -> Findings:
    """Renumber from the survivors to all candidates."""
    survivors, place = screen.survivors, screen.survivors.tolist()
    whole = Findings.start(screen.statistic)
    whole.removed_at[:] = 0
    for name in ("statistic", "lower", "removed_at"):
        getattr(whole, name)[survivors] = getattr(found, name)
    return replace(
        found,
        statistic=whole.statistic,
        lower=whole.lower,
        removed_at=whole.removed_at,
        proved=survivors[found.proved],
        witnesses={place[j]: tuple(place[i] for i in s) for j, s in found.witnesses.items()},
        aliases={place[late]: place[first] for late, first in found.aliases.items()},
        tests=found.tests + len(screen.statistic),
    )


def unread(names: Sequence[str], response: str, options: SearchOptions) -> Selection:
    """The result when the time limit passes in the first read: no column is ruled out."""
    found = replace(Findings.start(np.full(len(names), np.nan)), orders=0, stopped="time_limit")
    warning = (
        "The time limit passed while the data was being read, so every column is undecided. "
        "Allow more time, or resume with --checkpoint."
    )
    return Selection(names, response, None, options, found, warnings=[warning])
