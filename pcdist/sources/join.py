"""Lines the rows of a separate table up with the samples: by ID where both have IDs."""

import re
from collections import Counter
from dataclasses import replace
from itertools import product

import numpy as np

from pcdist.errors import PcdistError, counted, listing
from pcdist.sources.base import Source, edges, spans
from pcdist.sources.combine import dense
from pcdist.sources.roles import require_same_rows
from pcdist.sources.table import ROW_NAMES, Table, is_id_name
from pcdist.support.arrays import Index

_WHOLE_NUMBER = re.compile(r"0*([0-9]+)(\.0+)?")


class _Reordered(Source):
    """Row i is row `rows[i]` of another source, or missing where that is -1."""

    portable = False

    def __init__(self, inner: Source, rows: Index) -> None:
        self.inner, self.rows = inner, rows
        self.row_edges, self.column_edges = edges(len(rows), len(rows)), inner.column_edges

    def read(self, rows: slice, columns: Index) -> np.ndarray:
        wanted = self.rows[rows]
        out = np.full((len(wanted), len(columns)), np.nan)
        order = np.argsort(wanted)
        cuts = np.searchsorted(wanted[order], self.inner.row_edges)
        for part, places in zip(spans(self.inner.row_edges), spans(cuts), strict=True):
            if len(here := order[places]):
                out[here] = dense(self.inner.read(part, columns))[wanted[here] - part.start]
        return out

    def fingerprint(self) -> str:
        return f"{self.inner.fingerprint()} {hash(tuple(self.rows.tolist()))}"


def _counts_rows(name: str, ids: list[str]) -> bool:
    """Whether row names only number the rows, as R's and pandas' do by default."""
    return name == ROW_NAMES and any(
        all(text == str(i) for i, text in enumerate(ids, start)) for start in (0, 1)
    )


def _comparable(left: list[str], right: list[str]) -> tuple[list[str], list[str]]:
    """Whole numbers without leading zeros, which spreadsheets drop, unless those tell IDs apart."""
    if not all(_WHOLE_NUMBER.fullmatch(text) for ids in (left, right) for text in ids if text):
        return left, right
    plain = [[_WHOLE_NUMBER.sub(r"\1", text) for text in ids] for ids in (left, right)]
    safe = all(len(set(a)) == len(set(b)) for a, b in zip(plain, (left, right), strict=True))
    return (plain[0], plain[1]) if safe else (left, right)


def _usable(found: dict[str, list[str]], given: str | None) -> dict[str, list[str]]:
    """The named column, or else those whose values mostly differ and are not row numbers."""
    if given in found:
        return {given: found[given]}
    return {
        name: ids
        for name, ids in found.items()
        if 2 * len(set(ids) - {""}) >= sum(map(bool, ids)) > 0 and not _counts_rows(name, ids)
    } or {
        name: ids for name, ids in found.items() if is_id_name(name) and not _counts_rows(name, ids)
    }


def sample_ids(table: Table, sample_id: str | None) -> list[str]:
    """The table's likeliest IDs, if it has any: of its columns, the one that differs most."""
    found = _usable(table.identifiers(), sample_id)
    best = max(
        found, key=lambda n: (n != ROW_NAMES and is_id_name(n), len(set(found[n]))), default=""
    )
    return found.get(best, [])


def aligned(table: Table, other: Table, sample_id: str | None, from_file: bool) -> Table:
    """`other` with one row for each row of `table`, and a warning for what did not match."""
    all_ours, all_theirs = table.identifiers(), other.identifiers()
    ours, theirs = _usable(all_ours, sample_id), _usable(all_theirs, sample_id)
    # Row names are sorted and subset with their rows, and then match the numbers of all the rows.
    if from_file and not ours and theirs.keys() == {ROW_NAMES} and ROW_NAMES in all_ours:
        ours = {ROW_NAMES: all_ours[ROW_NAMES]}
    for ids in all_ours.values():
        if len(ids) != table.source.shape[0]:
            raise PcdistError(
                f"{table.label} has {counted(len(ids), 'sample ID')} for "
                f"{counted(table.source.shape[0], 'row')}. Give each row one ID."
            )
    if not from_file and any(ids in theirs.values() for ids in ours.values()):
        return other
    if ours and theirs:
        return _joined(table, other, ours, theirs)
    if not from_file:
        require_same_rows(table, other)
        left, right = all_ours.get(ROW_NAMES), all_theirs.get(ROW_NAMES)
        if left and right and left != right and set(left) == set(right):
            other.warnings.append(
                "X and y have the same index in different orders, and are matched by position. "
                "To match them by index, pass y.loc[X.index]."
            )
        return other
    bare = " and ".join(t.label for t, ids in ((table, ours), (other, theirs)) if not ids)
    advice = f"No sample IDs were found in {bare}"
    try:
        require_same_rows(table, other)
    except PcdistError as error:
        raise PcdistError(f"{error} {advice}: name their column with --sample-id.") from None
    if key := _unused_key(table, other):
        raise PcdistError(
            f"{table.label} and {other.label} both have a column {key}, in different orders. "
            f"To match the samples by it, give --sample-id {key}. Otherwise rename one of the two."
        )
    if theirs or (other.named and (ours or len(other.names) > 1)):
        other.warnings.append(f"{advice}, so the rows of {other.label} are matched by position.")
    return other


def _unused_key(table: Table, other: Table) -> str | None:
    """A column of different whole numbers in both tables, by which their rows do not line up."""
    shared = sorted(set(table.names) & set(other.names)) if table.named and other.named else []
    rows = slice(0, min(table.source.shape[0], 1000))
    for name in shared[:8]:
        left, right = (
            dense(each.source.read(rows, np.array([position])))[:, 0]
            if (position := each.names.index(name)) not in each.remarks
            else np.zeros(rows.stop)
            for each in (table, other)
        )
        keys = all(len(np.unique(v)) == len(v) and (v == np.round(v)).all() for v in (left, right))
        if keys and not np.array_equal(left, right):
            return name
    return None


def _joined(
    table: Table, other: Table, ours: dict[str, list[str]], theirs: dict[str, list[str]]
) -> Table:
    pairs = {(a, b): _comparable(ours[a], theirs[b]) for a, b in product(ours, theirs)}
    shared = {names: len(set(left) & set(right) - {""}) for names, (left, right) in pairs.items()}
    # Named columns go before row names, which are often leftover row numbers.
    rank = {
        (a, b): (count > 0, not (a == b == ROW_NAMES), count, a == b)
        for (a, b), count in shared.items()
    }
    best = max(rank, key=rank.__getitem__)
    left, right = pairs[best]
    if not shared[best]:
        raise PcdistError(
            f"No sample ID of {table.label} ({best[0]}: {listing(left, 3)}) is in {other.label} "
            f"({best[1]}: {listing(right, 3)}). Name the column of IDs with --sample-id."
        )
    for owner, name, ids in ((table, best[0], left), (other, best[1], right)):
        repeats = [text for text, count in Counter(ids).items() if text and count > 1]
        if repeats:
            first = ids.index(repeats[0])
            raise PcdistError(
                f"{owner.label} has {counted(len(repeats), 'duplicated sample ID')} in {name}: "
                f"{listing(repeats, 5)}. '{repeats[0]}' is in {owner.locate(first)} and "
                f"{owner.locate(ids.index(repeats[0], first + 1))}. Give each sample one row."
            )
    rows = _rows(left, right)
    for names in rank:
        if rank[names] == rank[best] and not np.array_equal(_rows(*pairs[names]), rows):
            raise PcdistError(
                f"The samples of {table.label} and {other.label} match by {best[1]} and also, in "
                f"another way, by {names[1]}. Name the column of IDs with --sample-id."
            )
    warnings = list(other.warnings)
    if lacking := [left[i] or "(no ID)" for i in np.flatnonzero(rows < 0).tolist()]:
        warnings.append(
            f"{other.label} has no row for {counted(len(lacking), 'sample')} of {table.label}, "
            f"by {best[1]}: {listing(lacking, 5)}."
        )
    if spare := [right[i] or "(no ID)" for i in np.setdiff1d(np.arange(len(right)), rows).tolist()]:
        warnings.append(
            f"{table.label} has no sample for {counted(len(spare), 'row')} of {other.label}, "
            f"by {best[1]}: {listing(spare, 5)}."
        )
    return replace(other, source=_Reordered(other.source, rows), warnings=warnings, absent_rows=[])


def _rows(left: list[str], right: list[str]) -> Index:
    places = {text: row for row, text in enumerate(right) if text}
    return np.array([places.get(text, -1) for text in left], dtype=np.int64)
