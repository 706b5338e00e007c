"""Completes the recipe of a new store from its first rows: its families and its knots."""

import itertools
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from pcdist.errors import PcdistError, listing
from pcdist.execution.executor import Executor
from pcdist.passes.reader import Reader
from pcdist.saved.format.state import Columns, StoreState
from pcdist.saved.summary.measure import first_pass
from pcdist.saved.summary.pairs import StoredPair, cells_of, stored_pair
from pcdist.saved.summary.recipe import TermRecipe
from pcdist.saved.summary.terms import CYCLES
from pcdist.sources.base.dataset import Dataset
from pcdist.sources.base.source import Window
from pcdist.sources.wrappers.combine import Stacked
from pcdist.support.arrays import Floats
from pcdist.terms.axes import Axis, Knots, Levels
from pcdist.terms.candidates.bases import knots_of
from pcdist.terms.candidates.labels import IN_A_PAIR
from pcdist.terms.catalogue import sample
from pcdist.terms.families import BY_NAME, Multinomial
from pcdist.terms.families.response import Response
from pcdist.terms.held import HeldRows

FEWEST_VALUES = 60  # With fewer, `knots_of` places no knots.
_PAIR_PIECES = 7
_MOST_CELLS = 1200  # Of the pairs that are kept. A store grows with the square of its coordinates.
_RUNS, _RUN_ROWS = 32, 2048  # Each part reads so many runs of rows, so that all choose alike.


def completed(
    columns: Columns,
    data: Dataset,
    executor: Executor,
    family: str | None = None,
) -> Columns:
    """Place the knots, and give each response the `family` or the one that --auto chooses."""
    recipe = columns.terms
    if not (recipe and (recipe.curves or recipe.auto or recipe.pairs_with or family)):
        return columns
    reader = first_pass(data, executor, columns.missing)
    sums, names = reader.moments()[0].sums, [*data.names, "", *data.covariates[: data.fixed]]
    wanted = [j for j in range(len(names)) if j != sums.p]
    samples: Any = np.empty((len(wanted), 0))
    if sums.n:
        (held := HeldRows(reader.rows(0))).fetch(range(sums.p))
        samples = sample(held, wanted)[2]
    knots, straight, axes = dict[str, list[float]](), [], []
    for j, values in zip(wanted, samples, strict=True):
        name, values, ends = names[j], values[~np.isnan(values)], (sums.low[j], sums.high[j])
        if recipe.pairs_with and len(values):
            axes += _coarse(j, values, bool(data.codings.get(name)), name in data.dates)
        if recipe.curves and not data.codings.get(name) and name not in data.dates:
            own = knots_of(values, *ends)
            knots |= {} if own is None or len(own) < 3 else {name: own.tolist()}
            straight += [name] * (j < sums.p and len(values) < FEWEST_VALUES)
    recipe = replace(recipe, knots=knots, straight=straight, ends=recipe.curves)
    recipe = replace(recipe, pairs=_named_pairs(recipe.pairs_with, axes, names))
    return replace(columns, terms=_with_families(recipe, reader, family))


def _coarse(number: int, values: Floats, labelled: bool, date: bool) -> list[Axis]:
    """Give a column the axes of its named pairs, from a sample of its values or labels' keys."""
    if date:
        weekday = Levels(number, np.arange(9).clip(max=7), None, "weekday")
        return [weekday, *(Knots(number, CYCLES[part], part) for part in ("hour", "season"))]
    if labelled:
        keys, counts = np.unique(values, return_counts=True)
        slots = np.argsort(-counts, kind="stable").argsort().clip(max=IN_A_PAIR)
        return [Levels(number, np.append(slots, [min(len(keys), IN_A_PAIR)] * 2), keys)]
    knots = knots_of(values, values.min(), values.max(), _PAIR_PIECES)
    return [] if knots is None else [Knots(number, knots)]


def _named_pairs(named: list[str], axes: list[Axis], names: list[str]) -> list[StoredPair]:
    """List the pairs of the `named` columns with each of the others."""
    if absent := {*named} - {names[axis.column] for axis in axes}:
        raise PcdistError(
            f"--pairs-with needs a candidate or covariate that varies in {FEWEST_VALUES} or more "
            f"of the store's first rows, and {listing(sorted(absent))} is none. Check the name, or "
            "start with more rows."
        )
    return [
        stored_pair((a, b), names, {})
        for a, b in itertools.combinations(axes, 2)
        if a.column != b.column and {names[a.column], names[b.column]} & {*named}
    ]


def with_pairs(columns: Columns, kept: Iterable[StoredPair]) -> Columns:
    """Take the first of some pairs, as far as there is room, unless the store's pairs are named."""
    pairs = list[StoredPair]()
    for pair in kept:
        pairs += [pair] * (pair not in pairs and sum(map(cells_of, [*pairs, pair])) <= _MOST_CELLS)
    recipe = replace(columns.recipe, pairs=columns.recipe.pairs or pairs)
    return replace(columns, terms=columns.terms and recipe)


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


def like(columns: Columns, other: StoreState) -> Columns:
    """Take what another store's first batch has fixed, so that the two can be merged."""
    ours, theirs = columns.terms, other.columns.terms
    if not (ours and theirs and ours.curves == theirs.curves):
        raise PcdistError(f"{other.label} was made with other flags, so its knots do not serve.")
    fixed = ("knots", "straight", "ends", "families", "classes", "paired", "pairs", "pairs_with")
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
