"""What a finished search shows about the data, as facts and as warnings."""

from collections.abc import Iterator

import numpy as np

from pcdist.errors import counted, listing
from pcdist.moments.correlations import DETERMINED, Adjusted
from pcdist.moments.moments import Moments
from pcdist.passes.oddities import about_codes, find_codes
from pcdist.results.selection import Selection
from pcdist.search.context import Context
from pcdist.search.driver import Findings
from pcdist.search.kernels.partial import evaluate
from pcdist.support.arrays import Index

_LEAK_COLUMNS = 200


def mutual_removals(found: Findings) -> list[list[int]]:
    """Groups in which each column left because of another: cycles among the witnesses."""
    order = found.removed_at.tolist()
    edges = [(j, i) for j, members in found.witnesses.items() for i in members]
    edges = [(j, i) for j, i in edges if order[i] == order[j]]
    named = {i for _, i in edges}
    edges = [(j, i) for j, i in edges if j in named]
    if len(edges) < 2:  # The usual case, which is then spared an import.
        return []
    from scipy.sparse import coo_array, csgraph

    graph = coo_array((np.ones(len(edges)), np.array(edges).T), shape=(len(order), len(order)))
    _, labels = csgraph.connected_components(graph, connection="strong")
    groups: dict[int, list[int]] = {}
    for j in np.flatnonzero(np.bincount(labels)[labels] > 1).tolist():
        groups.setdefault(labels[j], []).append(j)
    return list(groups.values())


def determining(context: Context, found: Findings, freedom: float) -> Index:
    """Find a minimal set of active columns of which y is an exact function, if one shows.

    The columns that lasted longest are looked at, and few enough that the rows do not force a fit.
    """
    lasted = np.where(found.removed_at < 0, found.orders, found.removed_at)
    order = np.lexsort((-np.abs(context.correlations.with_y), -lasted))
    order = order[(lasted[order] > 0) & context.correlations.serves(order)]
    columns = np.sort(order[: int(min(_LEAK_COLUMNS, max(freedom // 2, 1)))])
    if not len(columns):
        return columns
    frame, ids = context.frame(int(columns[0]), columns)

    def determined(members: Index) -> bool:
        return bool(evaluate(frame, members, 1.0, np.empty_like(frame))[1] <= DETERMINED)

    members = np.arange(2, len(ids))
    if not determined(members):
        return columns[:0]
    for weakest in members[np.argsort(lasted[columns], kind="stable")]:
        if determined(members[members != weakest]):
            members = members[members != weakest]
    return ids[members]


class Oddities:
    """What is odd about the columns, once for all the responses that share their sums."""

    def __init__(self, moments: Moments, adjusted: Adjusted) -> None:
        sums, names, p = moments.sums, moments.names, len(moments.names)
        self.codes = [] if moments.population else find_codes(sums)
        self.constants = [names[j] for j in np.flatnonzero(adjusted.constant[:p]).tolist()]
        explained = np.flatnonzero(adjusted.determined[:p] & ~adjusted.constant[:p])
        self.explained = [names[j] for j in explained.tolist()]
        self.redundant = [moments.covariates[c] for c in adjusted.redundant]
        self.missing = int(sums.missing.sum())


def about_data(
    moments: Moments,
    odd: Oddities,
    result: Selection,
    indicated: bool = False,
) -> Iterator[str]:
    """Yield the notes on how the data was read. `indicated` gaps were tested, and need none."""
    sums, companions = moments.sums, moments.covariates[len(result.covariates) :]
    yield from (warning for warning in moments.warnings if warning not in result.warnings)
    yield from about_codes(odd.codes, moments)
    if sums.unanswered:
        lacking = " or ".join([moments.response, *companions]) + (
            "" if sums.weight is None else ", or no positive weight"
        )
        lacking += ", or an exposure of 0" * bool(companions and result.family != "cox")
        yield f"Dropped {counted(sums.unanswered, 'row')} with no value of {lacking}."
    if sums.incomplete:
        yield (
            f"Dropped {counted(sums.incomplete, 'row')} with missing values, most of them in "
            f"{worst_columns(moments)}. --auto or --missing mean would keep such rows."
        )
    elif odd.missing and not indicated:
        yield (
            f"Filled {counted(odd.missing, 'missing value')} with the column's mean, "
            f"most of them in {worst_columns(moments)}."
        )
    if result.constants:
        within = " in each level" * bool(moments.absorbed)
        yield f"Constant{within}, and so set aside: {listing(result.constants)}."
    if redundant := listing([name for name in odd.redundant if name not in companions]):
        yield f"Covariates that are constant or follow from the others were not used: {redundant}."
    if names := listing(odd.explained):
        yield f"Exact functions of the covariates, and so dropped at order 0: {names}."
    if result.aliases:
        copies = [f"{listing(late, 3)} (of {first})" for first, late in result.aliases.items()]
        yield f"Exact copies are treated as aliases of the first: {listing(copies, 4)}."


def worst_columns(moments: Moments) -> str:
    missing = moments.sums.missing
    worst = np.argsort(-missing, kind="stable")[:5]
    return ", ".join(f"{moments.name_of(j)} ({missing[j]:,})" for j in worst if missing[j])
