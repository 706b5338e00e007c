"""Finds the columns that only number the rows: whole numbers, each above the one before."""

import re

import numpy as np

from pcdist.execution.executor import Executor
from pcdist.sources.base.limits import TALL
from pcdist.sources.base.source import Source, floats
from pcdist.sources.base.table import Kind, Remark, Request, Table
from pcdist.sources.options import split_names
from pcdist.sources.wrappers.scan import scan
from pcdist.support.arrays import Floats, Index

_FEWEST_ROWS, _FIRST_ROWS = 12, 256
_TIME_NAME = re.compile(
    r"(.*[^a-z])?(t|ts|yr|age|(date|time|year|quarter|month|week|day|hour|minute|second|period"
    r"|epoch|duration)s?(time|stamp)?)([^a-z].*)?"
)
# The ranges of years, and of months and days that are written as 202401 and 20240131.
_CALENDAR = (1500, 2100), (190001, 210012), (19000101, 21001231)


def _ends(source: Source, rows: slice, columns: Index) -> Floats:
    """Give each column's first and last value in some rows, or NaN unless it runs there."""
    values = floats(source, rows, columns)
    running = (values == np.floor(values)).all(axis=0) & (values[1:] > values[:-1]).all(axis=0)
    return np.where(running, values[[0, -1]], np.nan)


def _joined(upper: Floats, lower: Floats) -> Floats:
    return np.where(upper[1] < lower[0], [upper[0], lower[1]], np.nan)


def running_columns(
    source: Source, columns: Index, label: str, executor: Executor
) -> dict[int, Floats]:
    """Find which of some ascending columns are running numbers, with the first and last of each."""
    if source.shape[0] < _FEWEST_ROWS or not len(columns):
        return {}
    ends = _ends(source, slice(0, min(source.shape[0], _FIRST_ROWS)), columns)
    if not len(columns := columns[~np.isnan(ends[0])]):
        return {}
    ends = scan(f"Looking for IDs in {label}", source, columns, _ends, _joined, executor)
    return {j: own for j, own in zip(columns.tolist(), ends.T, strict=True) if not np.isnan(own[0])}


def mark_running_numbers(table: Table, request: Request) -> None:
    """Under --auto, set aside the running numbers of a table, unless they are years or times."""
    source, options = table.source, request.options
    plain = table.named and not (source.sparse or source.deferred or table.variants)
    if not (options.auto and plain and len(table.names) <= TALL):
        return
    others = split_names([*options.keep, *options.ignore, *options.response], table.names)
    suspects = [
        j
        for j in (table.may_run() if table.may_run else range(len(table.names)))
        if j not in table.remarks
        and table.names[j] not in others
        and not _TIME_NAME.fullmatch(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", table.names[j]).lower())
    ]
    running = running_columns(source, np.array(suspects, np.int64), table.label, request.executor)
    for j, (first, last) in running.items():
        if not any(low <= first and last <= high for low, high in _CALENDAR):
            table.remarks[j] = Remark(Kind.RUNNING, numbers=True)
