"""Joins the spellings of a table's labels, once its columns can be read."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pcdist.sources.base.labels import are_common, joined_spellings, merged, spelling_groups
from pcdist.sources.base.source import Source, coarsen, read_in_turn, spans
from pcdist.sources.base.table import Table
from pcdist.sources.options import ReadOptions
from pcdist.sources.wrappers.combine import looked_up
from pcdist.support.arrays import Index

_STRETCH = 10  # Spellings that each last for so many rows on average are not side by side.


def join_spellings(table: Table, counts: Mapping[int, Index], options: ReadOptions) -> None:
    """Join the labels that are written in several ways. `counts` has the rows of each label.

    The labels of later rows are left to be matched with the earlier ones.
    """
    lookups = {}
    for j, rows in counts.items() if options.codings is None or options.every_spelling else ():
        remark, name = table.remarks[j], table.names[j]
        if not (groups := spelling_groups(remark.labels, loose=True)):
            continue
        leaders = _in_stretches(table.source, j, groups, rows)
        if not options.every_spelling:
            rows = np.bincount(leaders, rows, len(rows)).astype(np.int64)
            leaders = joined_spellings(remark.labels, rows, name in options.companions)[leaders]
        labels, codes, notes = merged(name, remark.labels, leaders)
        if notes:
            table.remarks[j], lookups[j] = replace(remark, labels=labels), codes.astype(float)
            table.warnings += notes
    table.source = looked_up(table.source, lookups)


def _in_stretches(source: Source, position: int, groups: list[Index], counts: Index) -> Index:
    """Give each label the earliest spelling of its group, if whole batches have one spelling each.

    In a column that is sorted by its labels, stretches show nothing.
    """
    leaders = np.arange(len(counts))
    if not (groups := [group for group in groups if are_common(counts[group]).sum() > 1]):
        return leaders
    owner = np.full(len(counts), len(groups))
    owner[np.concatenate(groups)] = np.repeat(np.arange(len(groups)), [*map(len, groups)])
    switches, changes = np.zeros(len(groups) + 1, np.int64), 0
    latest, earliest = np.full((2, len(groups) + 1), -1)
    for _, cells in read_in_turn(
        source, spans(coarsen(source.row_edges, 2**16)), np.array([position])
    ):
        codes = cells[~np.isnan(cells)].astype(np.int64)
        changes += int(np.count_nonzero(np.diff(codes)))
        codes = np.append(latest[latest >= 0], codes)
        codes = codes[np.argsort(owner[codes], kind="stable")]
        owners, starts = owner[codes], np.flatnonzero(np.diff(owner[codes], prepend=-1))
        np.add.at(switches, owners[1:][(np.diff(codes) != 0) & (np.diff(owners) == 0)], 1)
        latest[owners[starts]] = codes[np.append(starts, len(codes))[1:] - 1]
        fresh = starts[earliest[owners[starts]] < 0]
        earliest[owners[fresh]] = codes[fresh]
    for number, group in enumerate(groups if changes >= len(counts) else ()):
        if switches[number] <= max(np.sort(counts[group])[-2] / _STRETCH, 1):
            leaders[group] = earliest[number]
    return leaders
