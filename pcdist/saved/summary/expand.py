"""The pass that reads a batch into the sums of terms, with the sparse kernels of `pcdist.terms`."""

import hashlib
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from pcdist.execution.budget import Budget
from pcdist.moments.block import Keep
from pcdist.moments.sums import Sums
from pcdist.passes.plan import lay_out
from pcdist.passes.reader import Reader
from pcdist.passes.response import ResponseRows
from pcdist.passes.rows import Piece, Rows
from pcdist.passes.runner import Pass
from pcdist.saved.summary.terms import TermColumn, TermSummary, TermSums, size_of
from pcdist.support.arrays import Floats, Index
from pcdist.terms.axes import Axis, Knots, Levels, Line
from pcdist.terms.design import Layout
from pcdist.terms.held import Holder
from pcdist.terms.rows import RawProducts

_COPIES = 6  # Of the products, that a merge or a selection holds at once.


def key_of(label: str) -> float:
    """Return the whole number that stands for a label in a batch.

    It depends on the label alone, so the ledger knows a row again whatever labels came with it.
    """
    digest = hashlib.sha256(label.encode(errors="surrogatepass")).digest()
    return float(int.from_bytes(digest[:6], "big"))


def require_room(columns: Mapping[str, TermColumn], responses: int, budget: Budget) -> None:
    """Refuse sums that the memory limit cannot hold, and name the columns that take most."""
    size = size_of(columns)
    widest = sorted(columns, key=lambda name: -columns[name].size)[:3]
    shown = ", ".join(f"{name} ({columns[name].size:,})" for name in widest)
    budget.require(
        f"A store of the products of {size:,} labels, lines and knots",
        8 * size**2 * (_COPIES + 3 * (responses - 1)),
        f"Or make the store with fewer: the largest columns are {shown}, and --factors "
        "--missing indicate does without the knots. `pcdist select` on the rows needs less.",
    )


def expanded(
    reader: Reader, knots: Mapping[str, Sequence[float]], earlier: TermSummary
) -> TermSummary:
    """Multiply out the rows of a reader that has made its first pass.

    Rows that could not be added to the `earlier` ones are refused before they are read again.
    """
    data, terms = reader.data, []
    for number, response in enumerate(data.responses):
        sums = reader.moments(number)[0].sums
        labels = {name: own for name, own in data.codings.items() if own and name != response}
        columns = {
            name: _described(sums, j, labels.get(name), knots.get(name, ()))
            for j, name in enumerate((*data.names, response, *data.covariates))
        }
        before = earlier.terms[number].columns if earlier.terms else columns
        both = {name: before[name].joined(own, name) for name, own in columns.items()}
        require_room(both, len(data.responses), reader.runner.executor.budget)
        if sums.n:
            columns, products = _multiplied(reader.rows(number), columns)
        else:
            products = np.zeros((size_of(columns),) * 2)
        terms.append(TermSums(sums.n, sums.unanswered, sums.incomplete, columns, products))
    return replace(earlier, terms=tuple(terms))


def _described(
    sums: Sums, j: int, labels: Sequence[str] | None, knots: Sequence[float]
) -> TermColumn:
    """Describe a column from the first pass, which counts neither labels nor outlying values."""
    missing = int(sums.missing[j])
    present = sums.n if sums.incomplete else sums.n - missing
    if labels is not None:
        return TermColumn(present, missing, dict.fromkeys(sorted(labels, key=key_of), 0))
    values = (sums.low[j], sums.high[j], sums.low[j] + sums.offset[j]) if present else (0, 0, 0)
    low, high, centre = map(float, values)
    return TermColumn(present, missing, None, low, high, centre, tuple(knots))


@dataclass(frozen=True, eq=False)
class _Totals:
    products: Floats  # In the design's raw coordinates.
    counts: (
        Index  # By raw coordinate: each label's rows, and at a line the values beyond its knots.
    )


def _multiplied(
    found: ResponseRows, columns: dict[str, TermColumn]
) -> tuple[dict[str, TermColumn], Floats]:
    """Return the columns with their counts filled in, and the products of their coordinates."""
    each = list(columns.values())
    lines = [Line(j, own.centre, own.unit) for j, own in enumerate(each) if own.labels is None]
    axes, size = [_axis(j, own) for j, own in enumerate(each)], 1 + len(lines)
    starts = np.cumsum([size, *(axis.size for axis in axes)]).tolist()
    coded = Layout(
        tuple(lines),
        {(axis,): at for axis, at in zip(axes, starts, strict=False)},
        (),
        starts[-1] + 1,
    )
    executor, size = found.runner.executor, 8 * coded.size**2
    rows, room = found.rows, executor.task_bytes
    layout = lay_out(
        rows.x,
        np.arange(rows.x.shape[1]),
        Keep.PRODUCTS,
        max(room - 3 * size, room // 4),
        most_tasks=2 ** min(max(executor.budget.held // size - 1, 0), 14),
    )
    leaf, finish = partial(_leaf, coded), partial(reduce, operator.add)
    work = Pass("Multiplying terms", leaf, _merge, finish, _Totals, (repr(each),))
    (totals,) = found.runner.run(work, rows, layout.grid, layout.task_bytes + 3 * size)
    raw, counted, lined = [0], {}, iter(range(1, starts[0]))  # Each stored coordinate's raw one.
    for (name, own), slots in zip(columns.items(), map(range, starts, starts[1:]), strict=True):
        if own.labels is not None:
            raw += [slots[-1], *slots[:-1]]
            counts = totals.counts[slots[:-1]].tolist()
            counted[name] = replace(own, labels=dict(zip(own.labels, counts, strict=True)))
        else:
            raw += [slots[-1], next(lined), *slots[: len(own.knots)]]
            counted[name] = replace(own, beyond=int(totals.counts[slots[0]]))
    return counted, totals.products[np.ix_(raw, raw)]


def _axis(number: int, column: TermColumn) -> Axis:
    """Give a column a slot for each label or knot, or else one for its values, and one for gaps."""
    if column.labels:
        slots = np.minimum(np.arange(len(column.labels) + 2), len(column.labels))
        return Levels(number, slots, np.array([*map(key_of, column.labels)]))
    if column.knots:
        return Knots(number, np.array(column.knots))
    return Levels(number, np.array([0, column.labels is None], np.int64))


def _leaf(layout: Layout, rows: Rows, piece: Piece) -> list[_Totals]:
    products, counts = RawProducts(layout), np.zeros(layout.size, np.int64)
    for block in Holder(1.0, None, None, 1.0).blocks(rows, piece):
        for (axis,), first in layout.pieces.items():
            if isinstance(axis, Knots):
                values = block.lines([axis.column])
                counts[first] += ((values < axis.marks[0]) | (values > axis.marks[-1])).sum()
            elif axis.marks is not None:
                counts[first : first + axis.size] += np.bincount(
                    block.positions(axis), minlength=axis.size
                )
        products.add(layout.code(block), block.weights)
    return [_Totals(products.total(), counts)]


def _merge(a: list[_Totals], b: list[_Totals]) -> list[_Totals]:
    return [_Totals(a[0].products + b[0].products, a[0].counts + b[0].counts)]
