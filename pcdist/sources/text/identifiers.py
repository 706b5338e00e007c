"""The columns of a table that identify or date its rows, and so are no candidates."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pcdist.sources.base.table import (
    ROW_NAMES,
    Kind,
    Remark,
    Table,
    as_text,
    has_plink_ids,
    is_id_name,
)
from pcdist.sources.options import ReadOptions

MOST_ID_COLUMNS = 8  # Columns of one table that are tried as its sample IDs.
_ROWS_LOOKED_AT = 10_000
# How the names end that `is_id_name` or `_DATE_NAME` accept, in lower case.
_ENDINGS = (
    "id", "index", "row", "name", "names", "names)", "sample", "subject", "patient", "participant",
    "id_1", "id_2", "date", "timestamp",
)  # fmt: skip
_DATE_NAME = re.compile(r"(.*[ _.-])?(date|timestamp)", re.IGNORECASE)


def _suspects(names: list[str]) -> Iterator[int]:
    """Find the names that end as those of IDs or dates do, without a loop over all names."""
    joined = "\0".join(names).lower() + "\0"
    if joined.count("\0") != len(names):
        yield from range(len(names))
        return
    position = counted_to = 0
    ends = (m.start() for ending in _ENDINGS for m in re.finditer(re.escape(f"{ending}\0"), joined))
    for end in sorted(ends):
        position += joined.count("\0", counted_to, end)
        counted_to = end
        yield position


def named_as_ids(names: list[str], options: ReadOptions) -> list[int]:
    """The positions of the columns that may be IDs, to judge by their names."""
    wanted = (options.sample_id, *options.grouping.values())
    given = [names.index(name) for name in wanted if name in names]
    return given + [position for position in _suspects(names) if is_id_name(names[position])]


def mark_identifiers(table: Table, options: ReadOptions) -> None:
    """Add remarks for columns of numbers whose name and values show them to be IDs or dates."""
    for position in {*_suspects(table.names), 0} - table.remarks.keys() if table.names else ():
        name = table.names[position]
        dated = _DATE_NAME.fullmatch(name)
        if not (dated or is_id_name(name) or (position == 0 and name == "X")):
            continue
        rows = slice(0, min(table.source.shape[0], _ROWS_LOOKED_AT))
        values = np.asarray(table.source.read(rows, np.array([position])), np.float64)[:, 0]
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


def numeric_identifiers(table: Table) -> dict[str, list[str]]:
    """The columns of numbers that are IDs, as text."""
    marked = [
        j for j, remark in table.remarks.items() if remark.numbers and remark.kind is Kind.IDS
    ]
    rows = slice(0, table.source.shape[0])
    return {
        table.names[j]: as_text(table.source.read(rows, np.array([j]))[:, 0])
        for j in sorted(marked)[:MOST_ID_COLUMNS]
    }
