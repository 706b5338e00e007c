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
from pcdist.terms.basis import FEWEST_ROWS, Basis
from pcdist.terms.design import Design
from pcdist.terms.families import Gaussian, Working
from pcdist.terms.reading import tiles, unpacked
from pcdist.terms.weighted import Weigher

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
    design = _design(each, found.sums.n)
    keys = {j: np.array([*map(key_of, own.labels)]) for j, own in enumerate(each) if own.labels}
    executor, size = found.runner.executor, 8 * design.raw_size**2
    rows, room = replace(found.rows, x=unpacked(found.rows.x)), executor.task_bytes
    layout = lay_out(
        rows.x,
        np.arange(rows.x.shape[1]),
        Keep.PRODUCTS,
        max(room - 3 * size, room // 4),
        most_tasks=2 ** min(max(executor.budget.held // size - 1, 0), 14),
    )
    leaf, finish = partial(_leaf, design, keys), partial(reduce, operator.add)
    work = Pass("Multiplying terms", leaf, _merge, finish, _Totals, (repr(each),))
    (totals,) = found.runner.run(work, rows, layout.grid, layout.task_bytes + 3 * size)

    raw, counted = [0], {}  # The raw coordinate of each stored one, or -1 if it is always 0.
    for j, (name, own) in enumerate(columns.items()):
        slots = list(range(design.raw_size)[design.slots_of(j)]) if j in design.pieced else [-1]
        if own.labels is not None:
            raw += [slots[-1], *slots[:-1]]
            counts = totals.counts[slots[:-1]].tolist()
            counted[name] = replace(own, labels=dict(zip(own.labels, counts, strict=True)))
        else:
            raw += [slots[-2 if own.knots else -1], design.line_of(j), *slots[: len(own.knots)]]
            counted[name] = replace(own, beyond=int(totals.counts[design.line_of(j)]))
    products, absent = totals.products[np.ix_(raw, raw)], np.array(raw) < 0
    products[absent] = products[:, absent] = 0
    return counted, products


def _design(columns: list[TermColumn], n: int) -> Design:
    """Lay out every column, with a slot for each label and an indicator for even a single gap."""
    about = np.array([(own.centre, own.unit, own.low, own.high) for own in columns])
    centre, unit, low, high = about.T
    gaps = FEWEST_ROWS * np.array([own.present < n for own in columns])
    knots = {j: np.array(own.knots) for j, own in enumerate(columns) if own.knots}
    slots = {j: np.arange(own.size) for j, own in enumerate(columns) if own.labels}
    basis = Basis(len(columns), centre, unit, low, high, gaps, True, knots, slots)
    return Design(basis, np.arange(len(columns)))


def _leaf(design: Design, keys: Mapping[int, Floats], rows: Rows, piece: Piece) -> list[_Totals]:
    weigher, counts = Weigher(design, design, Gaussian(0, 1)), np.zeros(design.raw_size, np.int64)
    for tile in tiles(rows, piece):
        values = np.asfortranarray(np.hstack([tile.x, tile.side], dtype=np.float64))
        for j, own in keys.items():
            values[:, j] = codes = np.searchsorted(own, values[:, j])  # A gap sorts last.
            counts[design.slots_of(j)] += np.bincount(codes, minlength=len(own) + 1)
        for j, knots in design.knots.items():
            beyond = (values[:, j] < knots[0]) | (values[:, j] > knots[-1])
            counts[design.line_of(j)] += beyond.sum()
        coded = design.code(values)
        weigher.add(coded, coded, Working(tile.weights[None], np.zeros((len(values), 1)), 0.0))
    return [_Totals(weigher.total().cross[0], counts)]


def _merge(a: list[_Totals], b: list[_Totals]) -> list[_Totals]:
    return [_Totals(a[0].products + b[0].products, a[0].counts + b[0].counts)]
