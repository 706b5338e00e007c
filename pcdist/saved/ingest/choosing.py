"""Completes the recipe of a new store from its first rows: its families and its knots."""

from dataclasses import replace
from typing import Any

import numpy as np

from pcdist.errors import PcdistError
from pcdist.execution.executor import Executor
from pcdist.passes.reader import Reader
from pcdist.saved.format.state import Columns, State
from pcdist.saved.summary.measure import first_pass
from pcdist.saved.summary.recipe import TermRecipe
from pcdist.sources.base.dataset import Dataset
from pcdist.sources.base.source import Window
from pcdist.sources.wrappers.combine import Stacked
from pcdist.terms.candidates.bases import knots_of
from pcdist.terms.catalogue import sample
from pcdist.terms.families import BY_NAME, Multinomial
from pcdist.terms.families.response import Response
from pcdist.terms.held import HeldRows

FEWEST_VALUES = 60  # With fewer, `knots_of` places no knots.
_RUNS, _RUN_ROWS = 32, 2048  # Each part reads so many runs of rows, so that all choose alike.


def completed(
    columns: Columns,
    data: Dataset,
    executor: Executor,
    family: str | None = None,
) -> Columns:
    """Place the knots, and give each response the `family` or the one that --auto chooses."""
    recipe = columns.terms
    if not (recipe and (recipe.curves or recipe.auto or family)):
        return columns
    reader = first_pass(data, executor, columns.missing)
    sums, names = reader.moments()[0].sums, [*data.names, "", *data.covariates[: data.fixed]]
    wanted = [j for j in range(len(names)) if j != sums.p]
    samples: Any = np.empty((len(wanted), 0))
    if sums.n:
        (held := HeldRows(reader.rows(0))).fetch(range(sums.p))
        samples = sample(held, wanted)[2]
    knots, straight = dict[str, list[float]](), []
    for j, values in zip(wanted, samples, strict=True):
        name, values, ends = names[j], values[~np.isnan(values)], (sums.low[j], sums.high[j])
        if recipe.curves and not data.codings.get(name) and name not in data.dates:
            own = knots_of(values, *ends)
            knots |= {} if own is None or len(own) < 3 else {name: own.tolist()}
            straight += [name] * (j < sums.p and len(values) < FEWEST_VALUES)
    recipe = replace(recipe, knots=knots, straight=straight, ends=recipe.curves)
    return replace(columns, terms=_with_families(recipe, reader, family))


def _with_families(recipe: TermRecipe, reader: Reader, family: str | None) -> TermRecipe:
    """Give each response its family and its classes. An event need not have happened yet."""
    families, classes = dict[str, str](), {}
    for number, name in enumerate(reader.responses):
        sums, labels = reader.moments(number)[0].sums, reader.codings.get(name, ())
        values = [*map(float, range(len(labels)))]
        two = recipe.auto and sums.n and sums.has_two_values(sums.p)
        own = family or (
            "multinomial" if len(labels) > 2 or two or (recipe.auto and labels) else "gaussian"
        )
        response = Response(sums, name, labels, HeldRows(reader.rows(number)) if sums.n else None)
        if not issubclass(BY_NAME[own], Multinomial):
            response.require_numbers(own)
            families |= {name: own} if own != "gaussian" else {}
            continue
        if sums.n and sums.high[sums.p] > sums.low[sums.p]:
            made: Any = BY_NAME[own].of(response)  # This refuses too many classes.
            values = values or made.values.tolist()
        classes[name] = values or [0.0, 1.0]
        families[name] = "binomial" if len(classes[name]) == 2 else "multinomial"
    return replace(recipe, families=families, classes=classes)


def like(columns: Columns, other: State) -> Columns:
    """Take what another store's first batch has fixed, so that the two can be merged."""
    ours, theirs = columns.terms, other.columns.terms
    if not (ours and theirs and ours.curves == theirs.curves):
        raise PcdistError(f"{other.label} was made with other flags, so its knots do not serve.")
    fixed = ("knots", "straight", "ends", "families", "classes")
    return replace(columns, terms=replace(ours, **{key: getattr(theirs, key) for key in fixed}))


def runs_of(data: Dataset) -> Dataset:
    """Take runs of rows from all over the data, so that every part chooses the same knots."""
    n = data.x.shape[0]
    if n <= 4 * _RUNS * _RUN_ROWS:
        return data
    starts = np.linspace(0, n - _RUN_ROWS, _RUNS).astype(np.int64).tolist()
    x, side = (
        Stacked([Window(source, slice(start, start + _RUN_ROWS)) for start in starts])
        for source in (data.x, data.side)
    )

    def locate(row: int) -> str:
        return data.locate(starts[row // _RUN_ROWS] + row % _RUN_ROWS)

    return replace(data, x=x, side=side, locate=locate, elsewhere={}, absent_rows=())
