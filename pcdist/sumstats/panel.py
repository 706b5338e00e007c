"""`ReferencePanel`: the genotypes or the matrix that give the correlations among variants."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pcdist.errors import PcdistError, counted
from pcdist.execution.executor import Executor, check_running
from pcdist.passes.reader import Reader
from pcdist.sources.arrays.memory import ArraySource
from pcdist.sources.base.cells import Cells
from pcdist.sources.base.dataset import Dataset
from pcdist.sources.base.source import Source, Window, dense, edges, floats, spans
from pcdist.sources.base.table import Kind, Request, Table
from pcdist.sources.base.variants import Variants
from pcdist.sources.open.dataset import open_tables
from pcdist.sources.options import ReadOptions
from pcdist.sources.text import words
from pcdist.sources.text.lines import first_line
from pcdist.storage.location import Location, is_path
from pcdist.support.arrays import Floats, Index

_FEWEST_PEOPLE = 50
_ROUNDING = 0.011  # Of a matrix that was written with two decimals.
_MOST_REPAIR = 0.1
_CELLS = 2**21  # Genotypes that are read at once.


@dataclass(frozen=True, eq=False)
class ReferencePanel:
    """It has either `source`, which is people by variants, or `matrix`."""

    label: str
    names: Sequence[str]
    named: bool  # False where the variants are known by their order alone.
    repeated: frozenset[str]  # The IDs of several variants, of which the later were renamed.
    variants: Variants | None
    variance: Floats  # 0 for a constant.
    means: Floats  # NaN for a matrix.
    frequency: Floats  # Of the counted allele; NaN where the alleles are not known.
    source: Source | None = None
    matrix: Floats | None = None

    @property
    def people(self) -> int | None:
        """The number of people, which a matrix does not show."""
        return None if self.source is None else self.source.shape[0]

    def among(self, columns: Index) -> Floats:
        """Compute the correlations of a few columns, in any order. A missing call is the mean."""
        if self.source is None:
            assert self.matrix is not None
            return self.matrix[np.ix_(columns, columns)]
        ascending, at = np.unique(columns, return_inverse=True)
        products: Any = None
        for rows in spans(edges(self.source.shape[0], max(_CELLS // len(ascending), 512))):
            check_running()
            block = dense(self.source.read(rows, ascending)) - self.means[ascending]
            if np.isnan(block.sum()):
                block[np.isnan(block)] = 0
            products = block.T @ block if products is None else products + block.T @ block
        norms = np.sqrt(np.where(self.variance[ascending] > 0, products.diagonal(), np.inf))
        products /= norms
        products /= norms[:, None]
        return products if np.array_equal(ascending, columns) else products[np.ix_(at, at)]


def read_genotypes(
    source: Source, names: list[str], label: str, executor: Executor, track_all: bool
) -> Reader:
    """Make the first pass over genotypes. The reader's response is a stand-in with no meaning."""
    side = ArraySource(np.arange(source.shape[0], dtype=np.float64)[:, None])
    reader = Reader(
        Dataset(source, names, side, label=label), executor, "mean", verify=not track_all
    )
    reader.read(track_all)
    return reader


def open_panel(ld: Any, options: ReadOptions, executor: Executor) -> ReferencePanel:
    """Open genotypes or a matrix of correlations, from a path or from memory."""
    if is_path(ld) and _starts_with_numbers(Location.of(ld, options.storage_options)):
        options = replace(options, header_line=0)
    table = open_tables(ld, None, Request(options, executor, wants_ids=True))[0]
    label = table.label if is_path(ld) else "the panel"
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
    """Tell whether a file is text with no header, as PLINK writes a matrix."""
    fields = first_line(place).decode().replace(",", " ").split()
    return bool(fields) and all(words.is_number(f) or f.lower().endswith("nan") for f in fields)


def _is_matrix(table: Table, columns: Index) -> bool:
    """Tell a matrix from genotypes, which are neither symmetric nor 1 all along the diagonal."""
    size = min(table.source.shape[0], len(columns), 64)
    corner = floats(table.source, slice(0, size), columns[:size])
    diagonal = np.nan_to_num(corner.diagonal(), nan=1)
    if np.allclose(diagonal, 1, atol=_ROUNDING):
        return True
    return bool(diagonal.all() and np.allclose(corner, corner.T, equal_nan=True))


def _of_genotypes(table: Table, columns: Index, label: str, executor: Executor) -> ReferencePanel:
    people, names = table.source.shape[0], [table.names[j] for j in columns.tolist()]
    if people < _FEWEST_PEOPLE:
        raise PcdistError(
            f"{label} has {counted(people, 'row')}. A panel needs {_FEWEST_PEOPLE} people or "
            "more, and better thousands."
        )
    source = Window(table.source, columns=columns)
    moments = read_genotypes(source, names, label, executor, False).moments()[0]
    variance = np.where(moments.sums.high > moments.sums.low, moments.deviations**2, 0)[:-1]
    means, variants = moments.means[:-1], table.variants and table.variants.take(columns)
    ploidy = variants.alleles.ploidy if variants and variants.alleles else 2
    frequency = means / ploidy if variants else np.full(len(names), np.nan)
    about = label, names, table.named, table.repeated, variants
    return ReferencePanel(*about, variance, means, frequency, source)


def _of_matrix(table: Table, columns: Index, label: str, executor: Executor) -> ReferencePanel:
    rows, names = table.source.shape[0], [table.names[j] for j in columns.tolist()]
    if rows != len(columns):
        raise PcdistError(
            f"{label} looks like correlations, but has {counted(rows, 'row')} and "
            f"{counted(len(columns), 'column')}. Give the whole square matrix."
        )
    if 32 * rows**2 > executor.budget.held:
        fix = "Or give the panel's genotypes, which are read a window at a time."
        raise executor.budget.refuse(label, 32 * rows**2, executor.budget.held, fix)
    for key, texts in table.identifiers().items():
        labels = Cells.of(texts).strings()
        if table.named and set(labels) == set(names) and labels != names:
            raise PcdistError(
                f"In {label}, the rows ({key}) are in another order than the columns."
            )
    matrix = np.array(floats(table.source, slice(0, rows), columns))
    variance = np.nan_to_num(matrix.diagonal()).clip(0)  # PLINK writes NaN for a constant.
    matrix[variance == 0] = matrix[:, variance == 0] = 0
    deviation = np.sqrt(np.where(variance > 0, variance, 1))
    matrix = _repaired(matrix / deviation / deviation[:, None], names, label)

    unknown = np.full(rows, np.nan)
    about = label, names, table.named, table.repeated, None
    return ReferencePanel(*about, variance, unknown, unknown, matrix=matrix)


def _repaired(matrix: Floats, names: list[str], label: str) -> Floats:
    """Check a matrix, and remove the negative eigenvalues that rounding and missing calls leave."""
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
