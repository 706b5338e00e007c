"""Finds the selected columns whose effect has changed, from the moments of the kept batches.

The residuals of one fit to all the rows are regressed on the columns' lines and labels, before and
after each batch in turn, with an intercept for every batch. The two fits are then compared.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from pcdist.moments.sums import NONE
from pcdist.saved.format.state import StoreState, read
from pcdist.saved.summary.sums import Summary
from pcdist.saved.summary.terms import FIRST, TermSums
from pcdist.storage.location import Location
from pcdist.support.arrays import Floats, Index
from pcdist.support.notices import grave

CHANGED = "changed effect"  # A kind of notice.
_LEVEL = 1e-4  # Of one look, over all columns and batches.
_LEAST_CHANGE = 0.25  # Of the column's effect. Among millions of rows, every effect has changed.
_MOST_LABELS = 64  # A column with more is held fixed, and not tested.
_BATCHES, _BYTES = (30, 400), 2**28  # The last batches are compared: as many as take these bytes.
_RIDGE = 1e-9  # It gives a huge variance to what one side cannot estimate, such as an absent label.


def _products(state: StoreState, summary: Summary, response: int, names: Sequence[str]) -> Floats:
    """Return the centred products of the coordinates of `names`, then those of the response."""
    if summary.terms:
        columns = state.total.terms[response].columns
        sums = summary.terms[response].rewritten(columns)
        at = [sums.starts[name] + k for name in names for k in range(columns[name].size)]
        products, y = sums.products, sums.starts[state.columns.responses[response]] + FIRST
        if "working" in sums.arrays:
            products, y = _with_working_response(sums), len(products)
        at.append(y)
        means = products[0, at] / (products[0, 0] or 1)
        return products[np.ix_(at, at)] - np.outer(means, products[0, at])
    sums, covariates = summary.sums(response), len(state.columns.covariates)
    own = np.array([state.columns.names.index(name) for name in names[: len(names) - covariates]])
    side = np.roll(np.arange(1 + covariates), -1)
    both, cross = np.append(own, sums.p + side), sums.cross[:, side]
    products = np.hstack([np.vstack([sums.products(own), cross[own].T]), cross[both]])
    scale = state.total.tracking(NONE).sums(response).scale / sums.scale * (sums.high > sums.low)
    return products * np.outer(scale[both], scale[both])


def _with_working_response(sums: TermSums) -> Floats:
    """Return a family's weighted products of the coordinates, and last of z = e + r / w.

    The sum of r² / w is Pearson's statistic. For events its mean, the rows' weight, stands in.
    """
    working = sums.arrays["working"].copy()
    working[-2, -2] = working[-1, -1] or sums.products[0, 0]
    working[-3] += working[-2]
    working[:, -3] += working[:, -2]
    return working[:-2, :-2]


def _coordinates(
    state: StoreState, response: int, names: Sequence[str]
) -> Iterator[tuple[Index, Index]]:
    """Yield for each column all its coordinates, and those that are compared."""
    columns = state.total.terms[response].columns if state.total.terms else {}
    start = 0
    for own in map(columns.get, names):
        every = start + np.arange(own.size if own else 1)
        compared = len(every) * (len(every) <= _MOST_LABELS) if own and own.labels else FIRST + 1
        yield every, every[:compared]
        start += len(every)


def note_changed_effects(
    location: Location, results: Mapping[str, Any], window: int | None
) -> None:
    """Add to the selections from a store, by their responses, the warnings of changed effects."""

    def warnings(state: StoreState) -> list[list[str]]:
        return [[*changed_effects(state, k, own.selected, window)] for k, own in results.items()]

    for result, own in zip(results.values(), read(location, warnings), strict=True):
        result.warnings.extend(own)


def changed_effects(
    state: StoreState, response: str, selected: Sequence[str], window: int | None = None
) -> Iterator[str]:
    """Yield a warning for each selected column whose effect has changed since some batch."""
    from scipy.special import chdtrc

    selected = [name for name in selected if name in state.columns.names]
    names, number = [*selected, *state.columns.covariates], state.columns.responses.index(response)
    live = state.live()[-(window or 0) :] if state.keep_batches and selected else []
    # Rows that wait have no weights yet, and classes have several effects for each column.
    waits = any(sums.waiting for sums in state.total.terms)
    classes = len(state.columns.recipe.classes.get(response, ()))
    if len(batches := [batch for batch in live if batch.n]) < 2 or waits or classes > 2:
        return
    size = sum(np.prod(a["shape"]) for v in batches[-1].moments or () for a in v["arrays"].values())
    batches = batches[-int(np.clip(_BYTES // (8 * size), *_BATCHES)) :]
    every, compared = zip(*_coordinates(state, number, names), strict=True)
    try:
        whole = _products(state, state.total, number, names)
        unit = 1 / np.sqrt(np.where(whole.diagonal() > 0, whole.diagonal(), np.inf))
        whole *= np.outer(unit, unit)
        effects = np.linalg.solve(whole[:-1, :-1] + _RIDGE * np.eye(len(unit) - 1), whole[:-1, -1])
        # This takes the coordinates to those that are compared, and the residual.
        change = np.vstack([np.eye(len(unit))[np.concatenate(compared)], [*-effects, 1]]) * unit
        each = [
            change @ _products(state, state.moments_of(b), number, names) @ change.T
            for b in batches
        ]
    except LookupError:  # The store is wide, and lacks some of the products.
        return
    before = np.cumsum(each, axis=0)
    rows = np.cumsum([max(batch.n - 1, 0) for batch in batches])
    splits = [
        k for k in range(len(rows)) if min(rows[k], rows[-1] - rows[k]) > 2 * len(change) + 30
    ]
    blocks = np.split(np.arange(len(change) - 1), np.cumsum([*map(len, compared)]))
    statistics = np.zeros((len(selected), len(rows)))
    for k in splits:
        sides = _fit(before[k], rows[k]), _fit(before[-1] - before[k], rows[-1] - rows[k])
        gap, variance = sides[1][0] - sides[0][0], sides[0][1] + sides[1][1]
        for j, at in enumerate(blocks[: len(selected)]):
            statistics[j, k] = gap[at] @ np.linalg.solve(variance[np.ix_(at, at)], gap[at])
    for j, k in enumerate(statistics.argmax(axis=1)):
        own, share = effects[every[j]], rows[k] / max(rows[-1], 1)
        # What the statistic would be if the whole effect had come or gone.
        full = own @ whole[np.ix_(every[j], every[j])] @ own * share * (1 - share) * rows[-1]
        full /= max(1 - effects @ whole[:-1, -1], _RIDGE)
        p_value = chdtrc(max(len(blocks[j]), 1), statistics[j, k]) * len(splits) * len(selected)
        if splits and p_value < _LEVEL and statistics[j, k] > _LEAST_CHANGE**2 * full:
            yield grave(
                f"The effect of {selected[j]} on {response} has changed since {batches[k + 1]}. "
                f"--window {len(live) - live.index(batches[k + 1])} selects from the batches "
                "since then.",
                CHANGED,
            )


def _fit(products: Floats, rows: int) -> tuple[Floats, Floats]:
    """Regress the last coordinate on the others. Return the coefficients and their covariance."""
    inverse = np.linalg.inv(products[:-1, :-1] + _RIDGE * np.eye(len(products) - 1))
    effects = inverse @ products[:-1, -1]
    left = max(products[-1, -1] - effects @ products[:-1, -1], _RIDGE)
    return effects, inverse * left / (rows - len(effects))
