"""Signs, in a sample of the rows, that a run needs a flag for labels, gaps, curves or a family."""

import re
from collections.abc import Iterator

import numpy as np

from pcdist.errors import listing
from pcdist.passes.look import SampledRows
from pcdist.refining.cutoffs import fixed_cutoff
from pcdist.results.selection import Selection
from pcdist.sources.base import limits
from pcdist.support.arrays import Floats
from pcdist.support.notices import Notice, grave

HINT = "hint"  # The kind of these notices.
_FEWEST_ROWS, _MOST_COLUMNS = 200, 30
_SMALL = 20  # Whole numbers with no more distinct values than this may be counts or classes.
_LEVEL = 1e-4  # Of each look, over all its columns.
_MATTERS = 0.01  # A curve must explain so much of what the lines leave.
_TIME = re.compile(
    r"time|durat|surv|follow|tenure|stop|exit|days|weeks|months|years|^(os|[pdr]fs|t)$", re.I
)
_ENTRY = re.compile(r"start|entry|enter|enrol|begin|^t(ime)?_?0$", re.I)
_EVENT = re.compile(r"status|event|cens|dead|death|died|delta|fail|relapse|recur|arrest", re.I)


def about_response(result: Selection, look: SampledRows) -> Iterator[str]:
    """Name the flag for a response that may be no measurement. The data cannot settle that."""
    y, name = look.side[:, 0], result.response
    values, counts = np.unique(y, return_counts=True)
    if len(values) == 2 and counts.min() < 0.1 * len(y) and not result.options.robust:
        yield Notice(
            f"{name} has two values, one of them rare, and is regressed as a number, which can "
            "keep false columns. --family binomial, or --auto, treats it as an event.",
            HINT,
        )
    whole = len(y) >= 2 * len(values) and values[0] >= 0 and (values == values.round()).all()
    if whole and 2 < len(values) <= min(_SMALL, len(y) / 5) and values[0] <= 1:
        yield grave(
            f"{name} holds small whole numbers, and is regressed as a measurement. If they are "
            f"counts, give --family poisson; if they are classes, --categorical {name}.",
            HINT,
        )
    elif whole and len(values) > _SMALL and values[0] <= 1 and y.mean() > 1.2 * np.median(y):
        yield Notice(
            f"{name} holds whole numbers with a long tail, and is regressed as a measurement. If "
            "they are counts, give --family poisson; if they are costs, --family tweedie.",
            HINT,
        )
    for own, column in _named(result, look, _EVENT) if _TIME.search(name) else ():
        if values[0] >= 0 and 2 <= len(np.unique(column[~np.isnan(column)])) <= 3:
            yield grave(
                f"The response {name} may be a time to an event, with {own} marking whether that "
                f"came. If so, this answer is wrong: give --event {own}.",
                HINT,
            )
            return


def about_entry(result: Selection, look: SampledRows) -> Iterator[str]:
    """Name a candidate that may be the time at which each row came under observation."""
    for own, column in _named(result, look, _ENTRY):
        if np.mean(column > look.side[:, 0]) < 0.01 and np.nanmax(column) > look.side[:, 0].min():
            yield grave(
                f"{own} never comes after {result.response}. If it is the time at which each row "
                f"came under observation, this answer is wrong: give --entry {own}.",
                HINT,
            )


def _named(
    result: Selection, look: SampledRows, pattern: re.Pattern
) -> Iterator[tuple[str, Floats]]:
    """Give the first candidates of a table whose names fit a pattern, with their sampled values."""
    named = [j for j, own in enumerate(result.names[: limits.TALL]) if pattern.search(own)][:8]
    columns = look.columns(np.array(named, np.int64)).T
    return zip((result.names[j] for j in named), columns, strict=True)


def about_covariates(result: Selection, look: SampledRows) -> Iterator[str]:
    """Name numbered covariates whose values each have an effect of their own on the response."""
    side = look.side[~np.isnan(look.side).any(axis=1)]
    for name, column in zip(result.covariates, side.T[1:], strict=False):
        values, codes = np.unique(column, return_inverse=True)
        if 2 < len(values) <= min(_SMALL, len(side) / 10) and (values == values.round()).all():
            basis = _orthonormal(side[:, 1:])
            if _adds(np.eye(len(values))[codes], basis, _residual(side[:, 0], basis), 1):
                yield grave(
                    f"The covariate {name} is held fixed as one slope, but its {len(values)} "
                    f"values differ in {result.response} beyond that. If they are labels, give "
                    f"--categorical {name}.",
                    HINT,
                )


def about_columns(result: Selection, look: SampledRows) -> Iterator[str]:
    """Name kept columns whose relation bends, and columns whose gaps go with the response."""
    data, y, gaps = look.runner.data, look.side[:, 0], look.gaps
    wide = result.p > min(limits.TALL, data.x.shape[0]) or data.variants or data.x.deferred
    if wide or len(y) < _FEWEST_ROWS or data.within or data.transform:
        return
    kept = result.kept if len(result.kept) <= _MOST_COLUMNS else result.kept[:0]
    holed = np.argsort(-gaps[: result.p], kind="stable")[
        : min(8, np.count_nonzero(gaps[: result.p]))
    ]
    columns = np.union1d(kept, holed)
    values, centred = look.columns(columns), _residual(y, _orthonormal(look.side[:, :0]))
    lopsided = [
        result.names[j]
        for j, holes in zip(columns.tolist(), np.isnan(values).T, strict=True)
        if 10 <= holes.sum() <= len(y) - 10
        and _adds(holes[:, None] * 1.0, _orthonormal(values[:, :0]), centred, len(holed), 0)
    ]
    if lopsided:
        yield grave(
            f"Rows with a gap in {listing(lopsided, 5)} differ from the others in "
            f"{result.response}, so dropping or filling them biases the answer. --auto keeps and "
            "tests the gaps.",
            HINT,
        )
    lines = np.hstack([values[:, np.searchsorted(columns, kept)], look.side[:, 1:]])
    complete = ~np.isnan(lines).any(axis=1)
    if not len(kept) or complete.sum() < _FEWEST_ROWS + 5 * lines.shape[1]:
        return
    basis = _orthonormal(lines[complete])
    residuals = _residual(y[complete], basis)
    pairs = zip(kept.tolist(), lines[complete].T, strict=False)
    if bent := [result.names[j] for j, x in pairs if _adds(_bends(x), basis, residuals, len(kept))]:
        yield grave(
            f"{result.response} is curved in {listing(bent, 5)}, and a line through a curve can "
            "keep false columns. --auto, or --curves, fits the curves.",
            HINT,
        )


def _bends(x: Floats) -> Floats:
    """Return the first powers of a column's ranks, which are bounded whatever its tails."""
    ordered = np.sort(x)
    place = (np.searchsorted(ordered, x) + np.searchsorted(ordered, x, "right")) / len(x) - 1
    return np.column_stack([place, place**2, place**3])


def _orthonormal(columns: Floats) -> Floats:
    columns = columns - columns[:1]
    largest = np.abs(columns).max(axis=0, initial=0)
    whole = np.column_stack([np.ones(len(columns)), columns / np.where(largest > 0, largest, 1)])
    basis, sizes, _ = np.linalg.svd(whole, full_matrices=False)
    return basis[:, sizes > 1e-9 * sizes[0]]


def _residual(y: Floats, basis: Floats) -> Floats:
    y = (y - y[0]) / max(float(np.ptp(y)), 1e-300)
    return y - basis @ (basis.T @ y)


def _adds(
    columns: Floats, basis: Floats, residuals: Floats, looks: int, least: float = _MATTERS
) -> bool:
    """Say whether columns explain a share of the residuals, and pass the sandwich test too."""
    columns = columns - basis @ (basis.T @ columns)
    sizes, directions = np.linalg.eigh(columns.T @ columns)
    free = sizes > 1e-8
    columns = columns @ (directions[:, free] / np.sqrt(sizes[free]))
    total, scores = residuals @ columns, columns * residuals[:, None]
    if not (squares := residuals @ residuals) > 1e-20 or not total @ total > least * squares:
        return False
    sandwich = total @ np.linalg.lstsq(scores.T @ scores, total, rcond=None)[0]
    statistic = min(sandwich, len(residuals) * (total @ total) / squares)
    return bool(statistic > 15 and statistic > fixed_cutoff(_LEVEL / looks, int(free.sum())))
