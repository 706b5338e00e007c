"""The passes that read a batch into the sums of terms, with the kernels of `pcdist.terms`."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from pcdist.errors import PcdistError, listing
from pcdist.execution.budget import Budget
from pcdist.passes.reader import Reader
from pcdist.saved.summary.pairs import StoredPair, cells_of
from pcdist.saved.summary.recipe import TermRecipe
from pcdist.saved.summary.terms import TermColumn, TermSummary, TermSums, key_of, size_of
from pcdist.support.arrays import Floats
from pcdist.terms.axes import Axis, Knots, Levels, Line
from pcdist.terms.design import Layout
from pcdist.terms.families import BY_NAME
from pcdist.terms.families.response import Response
from pcdist.terms.held import HeldRows, RowBlock, Totals, each_block, tally
from pcdist.terms.rows import RawProducts
from pcdist.terms.shapes import Part
from pcdist.terms.term import MOST_DENSE_LEVELS

_COPIES = 6  # Of the products, that a merge or a selection holds at once.


def require_room(
    columns: Mapping[str, TermColumn], recipe: TermRecipe, count: int, budget: Budget
) -> None:
    """Refuse `count` sums that the memory limit cannot hold, and name the largest columns."""
    size = size_of(columns) + sum(map(cells_of, recipe.pairs))
    widest = sorted(columns, key=lambda name: -columns[name].size)[:3]
    shown = ", ".join(f"{name} ({columns[name].size:,})" for name in widest)
    predictors = max([bool(recipe.families), *(len(own) - 1 for own in recipe.classes.values())])
    budget.require(
        f"A store of the products of {size:,} labels, lines and knots",
        8 * size**2 * (1 + predictors**2) * (_COPIES + 3 * (count - 1)),
        f"Or make the store with fewer: the largest columns are {shown}, and --factors "
        "--missing indicate does without the knots and pairs. `pcdist select` on the rows needs "
        "less.",
    )


def expanded(reader: Reader, recipe: TermRecipe, earlier: TermSummary) -> TermSummary:
    """Multiply out the rows of a reader that has made its first pass.

    Rows that could not be added to the `earlier` ones are refused before they are multiplied.
    """
    terms, count = [], len(reader.responses)
    for number, response in enumerate(reader.responses):
        sums, columns = reader.moments(number)[0].sums, _described(reader, number, recipe)
        if held := HeldRows(reader.rows(number)) if sums.n else None:
            held.fetch(range(sums.p))
            columns = _counted(held, columns, recipe.classes)
            _require_family(Response(sums, response, (), held), columns[response], recipe)
        before = earlier.terms[number].columns if earlier.terms else columns
        both = {name: before[name].joined(own, name) for name, own in columns.items()}
        require_room(both, recipe, count, reader.runner.executor.budget)
        layout, order = layout_of(columns, recipe.pairs)
        products = np.zeros((len(order),) * 2)
        if held:
            leaf, key = partial(_products, layout), repr((columns, recipe.pairs))
            raw = held.sum("Multiplying terms", leaf, key, size=8 * layout.size**2)["products"]
            products = raw[np.ix_(order, order)] * held.holder.mean_weight
        about = sums.n, sums.unanswered, sums.incomplete, columns, {"products": products}
        terms.append(TermSums(*about, held if response in recipe.families else None))
    return replace(earlier, terms=tuple(terms))


def _described(reader: Reader, number: int, recipe: TermRecipe) -> dict[str, TermColumn]:
    """Describe the columns of one response from the first pass, which counts no label or value."""
    data, sums, columns = reader.data, reader.moments(number)[0].sums, {}
    for j, name in enumerate((*data.names, data.responses[number], *data.covariates)):
        missing, knots = int(sums.missing[j]), recipe.knots.get(name, ())
        own = TermColumn(sums.n if sums.incomplete else sums.n - missing, missing)
        if j != sums.p and data.codings.get(name):
            own = replace(own, labels=dict.fromkeys(data.codings[name], 0))
        elif own.present:
            low, high, offset = (float(each[j]) for each in (sums.low, sums.high, sums.offset))
            coded = recipe.auto and recipe.ends and j != sums.p and name not in data.companions
            own = replace(
                own,
                low=low,
                high=high,
                centre=low + offset,
                knots=knots,
                ends=recipe.ends and bool(knots),
                date=name in data.dates,
                whole=coded and name not in data.dates and low % 1 == high % 1 == 0,
            )
        columns[name] = own
    return columns


def _counted(
    held: HeldRows, columns: dict[str, TermColumn], classes: Mapping[str, object]
) -> dict[str, TermColumn]:
    """Count each label's rows and the values beyond the knots, and list the whole numbers."""
    wanted = [name for name, own in columns.items() if own.labels or own.whole or name in classes]
    leaf = partial(each_block, partial(_count, columns, wanted))
    totals, counted = held.sum("Counting levels", leaf, repr(columns), wanted), {}
    for name, own in columns.items():
        rows = dict(totals.get(f"tally {name}", np.empty((0, 2))).tolist())
        whole = own.whole and not any(value % 1 for value in rows)
        few = (whole or name in classes) and len(rows) < MOST_DENSE_LEVELS
        counted[name] = replace(
            own,
            labels=own.labels and {k: int(rows.get(key_of(k), 0)) for k in own.labels},
            beyond=int(totals.get(f"beyond {name}", 0)),
            whole=whole,
            values=[*rows] * few,
        )
    return counted


def _count(columns: dict[str, TermColumn], wanted: list[str], rows: RowBlock) -> Totals:
    totals = {}
    for (name, own), line in zip(columns.items(), rows.lines(range(len(columns))), strict=True):
        if own.knots:
            totals[f"beyond {name}"] = ((line < own.knots[0]) | (line > own.knots[-1])).sum()
        if name in wanted:
            there, most = line[~np.isnan(line)], None if own.labels else MOST_DENSE_LEVELS
            totals[f"tally {name}"] = tally(there, np.ones((len(there), 1)))[:most]
    return totals


def _require_family(response: Response, column: TermColumn, recipe: TermRecipe) -> None:
    """Refuse values that the response's family cannot have, and classes that the store lacks."""
    name, classes = response.name, recipe.classes.get(response.name)
    if classes and not (column.values and {*column.values} <= {*classes}):
        raise PcdistError(
            f"The response '{name}' has other values in this batch than the store's classes "
            f"({listing(response.named(np.array(classes)))}). Correct them, or make the store "
            "again with another --family, or from rows that have every class."
        )
    if name in recipe.families and not classes:
        BY_NAME[recipe.families[name]].of(response)


def layout_of(
    columns: Mapping[str, TermColumn], pairs: list[StoredPair]
) -> tuple[Layout, list[int]]:
    """Lay out the stored coordinates for the kernels, and list the raw coordinate of each."""
    each = list(enumerate(columns.values()))
    lines = {j: Line(j, own.centre, own.unit) for j, own in each if own.labels is None}
    pieces, order, size = dict[tuple[Axis, ...], int](), [0], 1 + len(lines)
    for j, own in each:
        for reading, marks in own.marks.items():
            axis = _axis(j, marks, reading, own.labels is not None)
            if not reading:
                order += [size + axis.size - 1, *([1 + [*lines].index(j)] if j in lines else ())]
            order += range(size, size + len(marks))
            pieces[axis,], size = size, size + axis.size
    for pair in pairs:
        order += range(size, size + cells_of(pair))
        pieces[Part.from_dict(pair, [*columns]).axes], size = size, size + cells_of(pair)
    return Layout(tuple(lines.values()), pieces, (), size + 1), order


def _axis(number: int, marks: Floats, reading: str, labelled: bool) -> Axis:
    """Give a column a slot for each mark, one for other labels if it has any, and one for gaps."""
    if labelled:
        return Levels(number, np.r_[marks.argsort(), len(marks), len(marks) + 1], np.sort(marks))
    return Knots(number, marks, reading) if len(marks) > 1 else Levels(number, np.array([0, 1]))


def _products(layout: Layout, blocks: Iterator[RowBlock]) -> Totals:
    products = RawProducts(layout)
    for rows in blocks:
        products.add(layout.code(rows), rows.weights)
    return {"products": products.total()}
