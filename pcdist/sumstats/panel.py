"""`Panel`: where the correlations among variants come from. It is genotypes, or their matrix."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pcdist.errors import PcdistError, counted
from pcdist.execution.executor import Executor
from pcdist.moments.reader import Reader
from pcdist.sources.base import Dataset, Window
from pcdist.sources.cells import Cells
from pcdist.sources.combine import dense
from pcdist.sources.location import Location
from pcdist.sources.memory import ArraySource
from pcdist.sources.open import open_tables
from pcdist.sources.options import ReadOptions
from pcdist.sources.table import Kind, Request, Table
from pcdist.sources.tables import words
from pcdist.sources.tables.lines import open_lines
from pcdist.sources.variants import Variants
from pcdist.support.arrays import Floats, Index

_FEWEST_PEOPLE = 50
_ROUNDING = 0.011  # Of a matrix that was written with two decimals.
_MOST_REPAIR = 0.1


@dataclass(frozen=True, eq=False)
class Panel:
    label: str
    names: Sequence[str]
    named: bool  # False where the variants are known by their order alone.
    variants: Variants | None
    variance: Floats  # 0 for a constant.
    frequency: Floats  # Of the counted allele; NaN where the alleles are not known.
    # For genotypes: a reader of some ascending columns, with a response that means nothing.
    reader: Callable[[Index, bool], Reader] | None = None
    people: int | None = None  # Not known of a matrix.
    matrix: Floats | None = None

    def among(self, columns: Index) -> Floats:
        """The correlations of a few columns, in any order."""
        if self.matrix is not None:
            return self.matrix[np.ix_(columns, columns)]
        assert self.reader is not None
        ascending, at = np.unique(columns, return_inverse=True)
        moments = self.reader(ascending, True).moments()[0]
        return moments.correlation(np.arange(len(ascending)))[np.ix_(at, at)]


def open_panel(ld: Any, options: ReadOptions, executor: Executor) -> Panel:
    is_path = isinstance(ld, str | os.PathLike)
    if is_path and _starts_with_numbers(Location.of(ld, options.storage_options)):
        options = replace(options, header_line=0)
    table = open_tables(ld, None, Request(options, executor, wants_ids=True))[0]
    label = table.label if is_path else "the panel"
    for remark in table.remarks.values():
        if remark.kind is Kind.FAULTY:
            raise PcdistError(remark.fault)
    if {"r2", "unphased_r2", "phased_r2"} & set(map(str.lower, table.names[:12])):
        raise PcdistError(f"{label} lists r² for pairs. Give the square matrix of r, or genotypes.")
    blank = [j for j, remark in table.remarks.items() if remark.kind is Kind.EMPTY]
    columns = np.setdiff1d(np.arange(len(table.names)), list(table.remarks.keys() - blank))
    if not len(columns):
        raise PcdistError(f"{label} has no numbers. Give genotypes, or a matrix of correlations.")
    if table.variants is None and _is_matrix(table, columns):
        return _of_matrix(table, columns, label, executor)
    return _of_genotypes(table, columns, label, executor)


def _starts_with_numbers(place: Location) -> bool:
    """Whether it is text with no header, as PLINK writes a matrix."""
    try:
        if not place.is_file() or place.is_pipe():
            return False
        with open_lines(place, None, lambda _: None) as lines:
            fields = lines.block(1).decode().replace(",", " ").split()
    except PcdistError:  # It is not text. Its own reader has the last word.
        return False
    return bool(fields) and all(words.is_number(f) or f.lower().endswith("nan") for f in fields)


def _read(table: Table, rows: int, columns: Index) -> Floats:
    return np.array(dense(table.source.read(slice(0, rows), columns)), np.float64)


def _is_matrix(table: Table, columns: Index) -> bool:
    """Genotypes are neither symmetric nor 1 all along the diagonal."""
    size = min(table.source.shape[0], len(columns), 64)
    corner = _read(table, size, columns[:size])
    diagonal = np.nan_to_num(corner.diagonal(), nan=1)
    if np.allclose(diagonal, 1, atol=_ROUNDING):
        return True
    return bool(diagonal.all() and np.allclose(corner, corner.T, equal_nan=True))


def _of_genotypes(table: Table, columns: Index, label: str, executor: Executor) -> Panel:
    people, names = table.source.shape[0], [table.names[j] for j in columns.tolist()]
    if people < _FEWEST_PEOPLE:
        raise PcdistError(
            f"{label} has {counted(people, 'row')}. A panel needs {_FEWEST_PEOPLE} people or "
            "more, and better thousands."
        )
    side = ArraySource(np.arange(people, dtype=np.float64)[:, None])

    def read(some: Index, track_all: bool) -> Reader:
        source = Window(table.source, columns=columns[some])
        data = Dataset(source, [names[j] for j in some.tolist()], side, label=label)
        reader = Reader(data, executor, "mean", verify=not track_all)
        reader.read(track_all)
        return reader

    moments = read(np.arange(len(columns)), False).moments()[0]
    variance = np.where(moments.sums.high > moments.sums.low, moments.deviations**2, 0)[:-1]
    frequency = moments.means[:-1] / 2 if table.variants else np.full(len(names), np.nan)
    variants = table.variants and table.variants.take(columns)
    return Panel(label, names, table.named, variants, variance, frequency, read, people)


def _of_matrix(table: Table, columns: Index, label: str, executor: Executor) -> Panel:
    rows, names = table.source.shape[0], [table.names[j] for j in columns.tolist()]
    if rows != len(columns):
        raise PcdistError(
            f"{label} looks like correlations, but has {counted(rows, 'row')} and "
            f"{counted(len(columns), 'column')}. Give the whole square matrix."
        )
    if 32 * rows**2 > executor.budget.held:
        fix = "Or give the panel's genotypes, which are read a window at a time."
        raise executor.budget.refuse(label, 32 * rows**2, executor.budget.held, fix)
    for key, found in table.identifiers().items():
        labels = Cells.of(found).strings()
        if table.named and set(labels) == set(names) and labels != names:
            raise PcdistError(
                f"In {label}, the rows ({key}) are in another order than the columns."
            )
    matrix = _read(table, rows, columns)
    variance = np.nan_to_num(matrix.diagonal()).clip(0)  # PLINK writes NaN for a constant.
    matrix[variance == 0] = matrix[:, variance == 0] = 0
    deviation = np.sqrt(np.where(variance > 0, variance, 1))
    matrix = _repaired(matrix / deviation / deviation[:, None], names, label)

    unknown = np.full(rows, np.nan)
    return Panel(label, names, table.named, None, variance, unknown, matrix=matrix)


def _repaired(matrix: Floats, names: list[str], label: str) -> Floats:
    """Without the negative eigenvalues that rounding and missing calls leave."""
    np.fill_diagonal(matrix, 1)
    for fault, wrong in (
        ("is not between -1 and 1", ~(np.abs(matrix) <= 1 + _ROUNDING)),
        ("differs from its mirror image", np.abs(matrix - matrix.T) > _ROUNDING),
    ):
        if wrong.any():
            i, j = np.argwhere(wrong)[0]
            raise PcdistError(
                f"In {label}, the correlation of {names[i]} with {names[j]}, {matrix[i, j]:.4g}, "
                f"{fault}. Give the whole square matrix of r."
            )
    matrix = (matrix + matrix.T) / 2
    try:
        np.linalg.cholesky(matrix + 1e-10 * np.eye(len(matrix)))
        return matrix
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrix)
    factor = vectors[:, values > 0] * np.sqrt(values[values > 0])
    factor /= np.linalg.norm(factor, axis=1, keepdims=True)
    repaired = factor @ factor.T
    if (change := np.abs(repaired - matrix).max()) > _MOST_REPAIR:
        raise PcdistError(
            f"{label} is far from any correlation matrix: a repair changes one r by {change:.2f}. "
            "Give r with its sign, for all pairs and from the same people, or give genotypes."
        )
    return repaired
