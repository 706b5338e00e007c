"""`select`: the main job, from any input to a `Selection`."""

from typing import Any, Unpack, overload

from pcdist.api.keywords import OneResponse, SeveralResponses
from pcdist.results.selection import Selection
from pcdist.selection.call import Call
from pcdist.selection.responses import select_each
from pcdist.support.keywords import public


@overload
def select(data: Any, y: Any = None, **options: Unpack[OneResponse]) -> Selection: ...
@overload
def select(
    data: Any, y: Any = None, **options: Unpack[SeveralResponses]
) -> dict[str, Selection] | Any: ...  # A list of one name gives a `Selection`.
@public  # type: ignore[misc]
def select(data: Any, y: Any = None, **options: Unpack[OneResponse]) -> Any:
    """Find the columns that stay associated with the response whatever others are held fixed.

    Parameters
    ----------
    data
        A path or URL (Zarr, a table, a statistics store), an array or data frame, or `Moments`.
    y
        The response, where it is not part of `data`.
    alpha : default 0.05
        The level of each test. Smaller values select fewer columns, and finish sooner.
    rule : default "stable"
        "stable" (the paper's Algorithm 1), "pcalg" (R's `pcSelect`) or "ranked".
    max_order
        Condition on at most this many columns.
    refine
        Go on to a set with a certificate: each kept column is significant given the others, no
        other column is significant given them, and no single exchange fits better.
    refine_alpha : default 0.05 / p
        The level of those tests.
    robust
        Refine with tests that hold their level on rows of unequal scale and on rare events.
        `groups` and `blocks` imply it, and allow for rows that depend on each other.
    time_limit
        Seconds after which to return a superset of the answer, with `complete` false.
    search : default "auto"
        "auto" proves where it can; "enumerate" visits every set. The answer is the same.
    tolerance : default 1e-9
        For a population covariance, the partial correlation that counts as zero.
    ld, n
        With `data` a table of summary statistics: the reference panel (genotypes, or a matrix of
        correlations), and the study's sample size if the table lacks it.
    checkpoint
        A folder that keeps finished work, so that the same call resumes after a kill.
    **options
        What to read (`response`, `adjust`, `ignore`, `weights`, `within`, ...) and where to run
        (`client`, `workers`, `memory_limit`, ...). docs/reference.md lists them.

    Returns
    -------
    A `Selection`; for several responses, a dict from each one's name to its `Selection`.
    """
    call = Call.of(data, y, **options)
    if call.reading.keys() & {"ld", "n"}:
        from pcdist.sumstats.selection import select_from_summaries

        return select_from_summaries(call)
    results = select_each(call)
    return results if len(results) > 1 else next(iter(results.values()))
