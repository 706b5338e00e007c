"""What holds for a table of any format: declared missing codes, and PLINK's conventions."""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial

import numpy as np

from pcdist.errors import counted, listing, not_found
from pcdist.sources.base.source import dense, spans
from pcdist.sources.base.table import PEDIGREE, Kind, Remark, Table, has_plink_ids
from pcdist.sources.options import ReadOptions, split_names
from pcdist.sources.wrappers.combine import looked_up
from pcdist.sources.wrappers.masking import Masking, masked
from pcdist.support.arrays import Index


def has_pedigree(table: Table) -> bool:
    """Say whether a table starts with the six columns of PLINK's .raw and .fam files."""
    return tuple(table.names[: len(PEDIGREE)]) == PEDIGREE


def with_conventions(table: Table, options: ReadOptions, of_plink: bool = False) -> Table:
    """Apply the declared missing codes, and PLINK's where the table is one of PLINK's.

    That is so if it lies beside genotypes (`of_plink`), or has the columns FID and IID.
    """
    if has_pedigree(table):
        for position in range(2, len(PEDIGREE) - (len(table.names) == len(PEDIGREE))):
            table.remarks.setdefault(position, Remark(Kind.PEDIGREE, numbers=True))
    codes = options.missing_numbers()
    if codes:
        table.beside = {
            name: partial(_coded_later, opened, codes) for name, opened in table.beside.items()
        }
    if table.variants is not None:
        return table
    of_plink |= has_plink_ids(table.names)
    if of_plink and "NONE" not in options.not_na:
        _without_none(table, options)
    if of_plink and -9 not in codes and -9 in options.missing_numbers([-9]):
        counts = _count(table, numbers := _numbers(table), [-9])[0]
        if counts.any():
            codes = (*codes, -9)
            names = listing([table.names[j] for j in numbers[counts > 0]])
            table.warnings.append(
                f"As in PLINK, -9 is missing in {table.label}: "
                f"{counted(int(counts.sum()), 'value')} of {names}. --not-na -9 keeps them."
            )
    return _decoded(table, Masking(codes), _numbers(table)) if codes else table


def _without_none(table: Table, options: ReadOptions) -> None:
    """Read the label NONE as missing, unless the earlier rows of a store or a model kept it."""
    lookups = {}
    for j, remark in table.remarks.items():
        if "NONE" in remark.labels and "NONE" not in (options.codings or {}).get(
            table.names[j], ()
        ):
            at, left = remark.labels.index("NONE"), tuple(x for x in remark.labels if x != "NONE")
            lookups[j] = np.insert(np.arange(len(left), dtype=np.float64), at, np.nan)
            table.remarks[j] = replace(remark, labels=left) if left else Remark(Kind.EMPTY)
    if lookups:
        table.source = looked_up(table.source, lookups)
        table.warnings.append(
            f"As in PLINK, NONE is missing in {table.label}, in "
            f"{listing([table.names[j] for j in lookups])}. --not-na NONE keeps it as a label."
        )


def with_cases(table: Table, responses: Collection[str], options: ReadOptions) -> Table:
    """Read the responses that hold only 0, 1 and 2, and some 2, as PLINK does."""
    named = [j for j in _numbers(table).tolist() if table.names[j] in responses]
    if not named or 0 not in options.missing_numbers([0]):
        return table
    counts = _count(table, np.array(named), [0, 1, 2])
    binary = np.array(named)[(counts[2] > 0) & (counts[3] == 0)]
    if not len(binary):
        return table
    table.warnings.append(
        f"{listing([table.names[j] for j in binary])} of {table.label} is read as PLINK does: 1 is "
        "a control (0), 2 a case (1), and 0 and -9 are missing. --not-na 0 keeps the numbers."
    )
    return _decoded(table, Masking((0,), offset=-1), binary)


def keep_columns(table: Table, options: ReadOptions) -> None:
    """Forget that the numbers of `--keep` looked like IDs or dates."""
    for name in (kept := split_names(options.keep, table.names)):
        if name not in table.names and options.codings is None:
            raise not_found(table.noun, name, table.names, table.label)
    table.remarks = {
        j: remark
        for j, remark in table.remarks.items()
        if not (remark.numbers and table.names[j] in kept)
    }


def _numbers(table: Table) -> Index:
    """The columns whose cells are values, and not the codes of labels."""
    labels = [j for j, remark in table.remarks.items() if not remark.numbers]
    return np.delete(np.arange(len(table.names)), labels)


def _count(table: Table, columns: Index, values: list[float]) -> Index:
    """Count each of the values in each column. A last line counts all other values."""
    counts = np.zeros((len(values) + 1, len(columns)), np.int64)
    for rows in spans(table.source.row_edges) if len(columns) else ():
        block = dense(table.source.read(rows, columns))
        counts += [
            *((block == value).sum(axis=0) for value in values),
            (block == block).sum(axis=0),
        ]
    counts[-1] -= counts[:-1].sum(axis=0)
    return counts


def _decoded(table: Table, masking: Masking, columns: Index) -> Table:
    marked = np.isin(np.arange(len(table.names)), columns)
    table.source = masked(table.source, masking, None if marked.all() else marked)
    return table


def _coded_later(opened: Callable[[], Table], codes: tuple[float, ...]) -> Table:
    table = replace(opened())
    return _decoded(table, Masking(codes), _numbers(table))
