"""`select`: the main job, from any input to a `Selection`."""

from typing import Any, Unpack, overload

from pcdist.api.keywords import OneResponse, SeveralResponses
from pcdist.results.selection import Selection
from pcdist.saved.detect import is_statistics
from pcdist.selection.call import Call
from pcdist.selection.responses import select_each
from pcdist.storage.location import Location, is_path
from pcdist.sumstats.options import SummaryKeywords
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
    auto
        For a table: test its labels, gaps and curves too, choose the family, and refine.
        `factors`, `categorical`, `curves` and `missing="indicate"` ask for single parts of that.
    family : default "gaussian"
        "binomial", "multinomial", "poisson" (with `exposure`) or "cox" (with `event`).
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
    fdr, anytime, min_gain, holdout
        Keep columns up to a false discovery rate; use a cutoff that holds however often one
        looks; ask each column for a share of the variance; set rows aside for valid intervals.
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
    column, trust_panel
        With `ld`: the headings of an unknown layout, as {"allele": "A2"}; and whether to go on
        with a panel that contradicts the study.
    checkpoint
        A folder that keeps finished work, so that the same call resumes after a kill.
    **options
        What to read (`response`, `adjust`, `ignore`, `weights`, `within`, ...) and where to run
        (`client`, `workers`, `memory_limit`, ...). docs/reference.md lists them.

    Returns
    -------
    A `Selection`; for several responses, a dict from each one's name to its `Selection`.

    Examples
    --------
    >>> import numpy as np, pcdist
    >>> X = np.random.RandomState(0).standard_normal((500, 8))
    >>> y = X[:, 1] + X[:, 4] ** 2 + X[:, 7] / 2
    >>> pcdist.select(X[:, :7], y, refine=True).selected
    ['x1']
    >>> pcdist.select(X[:, :7], y, auto=True).selected
    ['x1', 'x4']
    """
    call = Call.of(data, y, **options)
    if call.reading.keys() & SummaryKeywords.__annotations__.keys():
        from pcdist.sumstats.selection import select_from_summaries

        return select_from_summaries(call)
    results = select_each(call)
    storage = call.reading.get("storage_options")
    if is_path(data) and is_statistics(data, storage):
        from pcdist.saved.drift import note_changed_effects

        note_changed_effects(Location.of(data, storage), results, call.reading.get("window"))
    return results if len(results) > 1 else next(iter(results.values()))
