"""The columns of a table that identify or date its rows, and so are no candidates."""

from collections.abc import Container, Sequence
from dataclasses import replace

import numpy as np

from pcdist.sources.base.cells import Cells
from pcdist.sources.base.source import floats
from pcdist.sources.base.table import (
    ID_NAME,
    ROW_NAMES,
    Kind,
    Remark,
    Table,
    as_text,
    has_plink_ids,
    is_id_name,
)
from pcdist.sources.options import ReadOptions, split_names
from pcdist.sources.text.words import WORDLIKE
from pcdist.support.arrays import Mask

MOST_ID_COLUMNS = 8  # Columns of one table that are tried as its sample IDs.
_ROWS_LOOKED_AT = 10_000
_DATE_NAME = r"(?i)^(.*[ _.-])?(date|timestamp)$"
_DAY_NAME = r"(?i)^(.*[ _.-])?(date|day|dt|ds)$"  # Under such a name, 20240131 is a date.


def _matching(names: list[str], pattern: str) -> list[int]:
    return np.flatnonzero(Cells.from_strings(names).matching(pattern)).tolist()


def id_named(names: list[str]) -> list[int]:
    """List the positions of the names that announce identifiers."""
    return _matching(names, ID_NAME)


def may_be_days(names: list[str], options: ReadOptions) -> list[int]:
    """List the columns whose numbers are read as dates if they look like 20240131."""
    days = [j for j in _matching(names, _DAY_NAME) if options.reads_as_dates(names[j])]
    return [j for j in days if names[j] not in split_names(options.keep, names)]


def named(names: list[str], entries: Sequence[str]) -> Mask:
    """Mark the columns that `entries` name, in another letter case if no name fits exactly."""
    if not entries:
        return np.zeros(len(names), bool)
    known = set(names)
    wanted = set(split_names(entries, known))
    loose = {name.casefold() for name in wanted - known}
    return np.array([name in wanted or name.casefold() in loose for name in names], bool)


def wanted_as_labels(names: list[str], options: ReadOptions) -> Mask:
    """Mark the columns of `--categorical`, and those that had a number for a label earlier."""
    earlier = [
        name
        for name, labels in (options.codings or {}).items()
        if Cells.from_strings(labels).matching(rf"^[-+.,0-9]*[0-9]%?$|{WORDLIKE}").any()
    ]
    return named(names, [*options.categorical, *earlier])


def may_be_codes(names: list[str], options: ReadOptions) -> list[int]:
    """List the columns that are named like IDs, and are tested as labels if they repeat."""
    if not options.tests_labels or options.codings is not None:
        return []
    others = split_names([*options.keep, *options.response, *options.ignore], names)
    others += [ROW_NAMES, "FID", "IID", options.sample_id or ""]
    return [position for position in id_named(names) if names[position] not in others]


def named_as_ids(names: list[str], options: ReadOptions) -> list[int]:
    """The positions of the columns that may be IDs, to judge by their names."""
    wanted = (options.sample_id, *options.grouping.values())
    given = [names.index(name) for name in wanted if name in names]
    return given + id_named(names)


def mark_identifiers(table: Table, options: ReadOptions) -> None:
    """Add remarks for columns of numbers whose name and values show them to be IDs or dates."""
    dates, first = _matching(table.names, _DATE_NAME), [0] * (table.names[:1] == ["X"])
    for position in {*id_named(table.names), *dates, *first} - table.remarks.keys():
        name, dated = table.names[position], position in dates
        rows = slice(0, min(table.source.shape[0], _ROWS_LOOKED_AT))
        values = floats(table.source, rows, [position])[:, 0]
        values = values[np.isfinite(values)]
        different = len(np.unique(values))
        if name == "X":  # What R calls the row names of a file that it has read and written again.
            marked = len(values) > 3 and np.array_equal(values, np.arange(1, len(values) + 1))
        elif dated:
            marked = bool((values > 10_000).all())  # Serial days, 20240131, or epoch seconds.
        else:
            may_repeat = name.lower().endswith("id") and (
                different > 2 or bool((values > 2**53).any())
            )
            marked = bool((values == np.round(values)).all()) and (
                may_repeat or different == len(values)
            )
        of_plink = name in ("FID", "IID") and has_plink_ids(table.names)
        if marked or of_plink or name == ROW_NAMES:
            table.remarks[position] = Remark(Kind.DATES if dated else Kind.IDS, numbers=True)
    if options.sample_id in table.names:
        position = table.names.index(options.sample_id)
        remark = table.remarks.get(position, Remark(Kind.IDS, numbers=True))
        table.remarks[position] = replace(remark, kind=Kind.IDS)


def may_identify(table: Table, position: int) -> bool:
    """Whether samples could be matched by a column."""
    remark = table.remarks.get(position)
    if remark is None:
        return is_id_name(table.names[position])
    return remark.kind in (Kind.IDS, Kind.TEXT, Kind.LABELS)


def numeric_identifiers(table: Table, written: Container[str]) -> dict[str, list[str]]:
    """Write the columns of numbers that are IDs as text, except those already `written`."""
    marked = [
        j for j, remark in table.remarks.items() if remark.numbers and remark.kind is Kind.IDS
    ]
    rows = slice(0, table.source.shape[0])
    return {
        table.names[j]: as_text(table.source.read(rows, np.array([j]))[:, 0])
        for j in sorted(marked)[:MOST_ID_COLUMNS]
        if table.names[j] not in written
    }
