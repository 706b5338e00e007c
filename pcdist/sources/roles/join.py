"""Lines the rows of a separate table up with the samples: by ID where both have IDs."""

from dataclasses import replace
from itertools import product

import numpy as np

from pcdist.errors import PcdistError, counted, listing
from pcdist.sources.base.cells import Cells
from pcdist.sources.base.source import Source, dense, edges, spans
from pcdist.sources.base.table import ROW_NAMES, Kind, Remark, Request, Table, as_text, is_id_name
from pcdist.sources.roles.finder import require_same_rows
from pcdist.sources.wrappers.combine import column_of
from pcdist.support.arrays import Index
from pcdist.support.files import digest

_WHOLE_NUMBER = r"^0*([0-9]+)(\.0+)?$"
_FAMILIES = {"FID": "IID", "ID_1": "ID_2"}  # A person's ID need only be unique in the family.
_END_COLUMNS = 512
_ID_BYTES = 96  # Beside its text: an ID's offsets, its codes and its place in a hash table.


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
        return digest(self.inner.fingerprint(), self.rows)


def _identifiers(table: Table) -> dict[str, Cells]:
    return {name: Cells.of(ids) for name, ids in table.identifiers().items()}


def _different(ids: Cells) -> int:
    return int(np.count_nonzero(np.bincount(ids.codes() + 1)[1:]))


def _are_whole(ids: Cells) -> bool:
    return bool(ids.matching(f"^$|{_WHOLE_NUMBER}").all())


def _counts_rows(name: str, ids: Cells) -> bool:
    """Whether row names only number the rows, as R's and pandas' do by default."""
    if name != ROW_NAMES or not ids.matching(r"^(0|[1-9][0-9]*)$").all():
        return False
    values = ids.numbers(np.ones(len(ids), bool))
    return values[0] <= 1 and bool((np.diff(values) == 1).all())


def _coded(left: Cells, right: Cells) -> tuple[Index, Index]:
    """Number two lists of IDs, so that equal IDs get equal numbers and a missing one gets -1.

    Whole numbers lose their leading zeros, which spreadsheets drop, unless those tell IDs apart.
    """
    both = [left, right]
    if all(map(_are_whole, both)):
        plain = [ids.replaced(_WHOLE_NUMBER, r"\1") for ids in both]
        if list(map(_different, plain)) == list(map(_different, both)):
            both = plain
    codes = Cells.joined(both).codes()
    return codes[: len(left)], codes[len(left) :]


def _rows(left: Index, right: Index) -> Index:
    """Find each code of `left` in `right`, and give its position there or -1."""
    places = np.full(len(left) + len(right) + 1, -1)
    places[right] = np.arange(len(right))
    places[-1] = -1
    return places[left]


def _shared(left: Index, right: Index) -> int:
    return int(np.count_nonzero(np.bincount(_rows(left, right) + 1)[1:]))


def _usable(found: dict[str, Cells], given: str | None) -> dict[str, Cells]:
    """The named column, or else those whose values mostly differ and are not row numbers."""
    if given in found:
        return {given: found[given]}
    found = {name: ids for name, ids in found.items() if not _counts_rows(name, ids)}
    return {
        name: ids
        for name, ids in found.items()
        if 2 * _different(ids) >= np.count_nonzero(np.diff(ids.offsets)) > 0
    } or {name: ids for name, ids in found.items() if is_id_name(name)}


def _pair(found: dict[str, Cells]) -> tuple[dict[str, Cells], bool]:
    """Join the IDs of family and person, and say whether the person's ID alone repeats."""
    for family, person in _FAMILIES.items():
        if family in found and person in found:
            pair = found[family].paired(found[person])
            return {f"{family} and {person}": pair}, _different(found[person]) < _different(pair)
    return {}, False


def sample_ids(table: Table, sample_id: str | None) -> Cells:
    """The table's likeliest IDs, if it has any: of its columns, the one that differs most."""
    everything = _identifiers(table)
    pair, needed = _pair(everything)
    found = pair if needed and sample_id is None else _usable(everything, sample_id)
    best = max(
        found, key=lambda n: (n != ROW_NAMES and is_id_name(n), _different(found[n])), default=""
    )
    return found.get(best, Cells.from_strings([]))


def find_unnamed_ids(table: Table, other: Table) -> None:
    """Where one table has IDs and the other none, look for them among its columns of numbers."""
    ours, theirs = (_usable(_identifiers(each), None) for each in (table, other))
    bare, known = (other, ours) if ours else (table, theirs)
    if (ours and theirs) or not bare.named or not bare.has_ids:
        return
    if not (wholes := list(filter(_are_whole, known.values()))):
        return
    for position in _distinct_wholes(bare):
        cells, name = column_of(bare.source, position), bare.names[position]
        values = cells[~np.isnan(cells)]  # A few rows may lack their ID.
        if (values != np.round(values)).any() or len(np.unique(values)) < len(values):
            continue
        own = Cells.from_strings(as_text(cells))
        # IDs are expected in the first columns. Elsewhere, chance must be ruled out more firmly.
        leading = position < min(len(bare.names) - 1, 3)
        share = 0.5 if leading else 0.9
        if any(_shared(*_coded(own, ids)) > share * min(len(own), len(ids)) for ids in wholes):
            if not leading and values.min() <= 1 and (np.diff(values) < 0).any():
                raise PcdistError(
                    f"{name} of {bare.label} holds the numbers that the other table has as sample "
                    "IDs, but they may be ranks. To match the rows on it, give "
                    f"--sample-id '{name}'. Otherwise give --by-position."
                )
            bare.remarks[position] = Remark(Kind.IDS, numbers=True)
            bare.identifiers = {name: own}.copy
            bare.warnings.append(
                f"{name} of {bare.label} holds the other table's sample IDs, so the rows are "
                "matched on it. --by-position overrules that."
            )
            return


def _distinct_wholes(table: Table) -> list[int]:
    """List the columns whose first rows hold different whole numbers.

    Of a very wide table, only the columns at either end are looked at.
    """
    n, p = table.source.shape
    ends = np.r_[: min(p, _END_COLUMNS), max(p - _END_COLUMNS, 0) : p] if p > 1 and n else []
    if not len(columns := np.setdiff1d(ends, list(table.remarks)).astype(np.int64)):
        return []
    first = np.sort(dense(table.source.read(slice(0, min(n, 256)), columns)), axis=0)
    gaps = np.isnan(first)
    fitting = (gaps | (first == np.round(first))).all(axis=0) & (gaps.mean(axis=0) < 0.5)
    fitting &= (first[1:] != first[:-1]).all(axis=0)
    return columns[fitting].tolist()


def aligned(table: Table, other: Table, request: Request, from_file: bool) -> Table:
    """Give `other` one row for each row of `table`, and warn of the rows that do not match."""
    all_ours, all_theirs = _identifiers(table), _identifiers(other)
    sample_id, every = request.options.sample_id, [*all_ours.values(), *all_theirs.values()]
    needed = sum(2 * len(ids.data) + _ID_BYTES * len(ids) for ids in every)
    what, fix = f"Matching the IDs of {table.label} and {other.label}", "Or give --by-position."
    request.executor.budget.require(what, needed, fix)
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
    (our_pair, we_need), (their_pair, they_need) = _pair(all_ours), _pair(all_theirs)
    if our_pair and their_pair and (we_need or they_need) and sample_id is None:
        ours, theirs = our_pair, their_pair
    if not from_file and any(ids in theirs.values() for ids in ours.values()):
        return other
    if ours and theirs:
        return _joined(table, other, ours, theirs)
    if not from_file:
        require_same_rows(table, other)
        left, right = all_ours.get(ROW_NAMES), all_theirs.get(ROW_NAMES)
        if left and right and left != right and _rows(*_coded(left, right)).min() >= 0:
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
    """Find a column of different whole numbers that both tables have, but in other orders."""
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


def _shown(ids: Cells, places: Index, most: int) -> str:
    """List the IDs at these places for a message, without making a string of every one."""
    return listing([ids[at] or "(no ID)" for at in places[:most]] + [""] * len(places[most:]), most)


def _joined(table: Table, other: Table, ours: dict[str, Cells], theirs: dict[str, Cells]) -> Table:
    pairs = {(a, b): _coded(ours[a], theirs[b]) for a, b in product(ours, theirs)}
    shared = {names: _shared(*codes) for names, codes in pairs.items()}
    # Named columns go before row names, which are often leftover row numbers.
    rank = {
        (a, b): (count > 0, not (a == b == ROW_NAMES), count, a == b)
        for (a, b), count in shared.items()
    }
    best = max(rank, key=rank.__getitem__)
    left, right = ours[best[0]], theirs[best[1]]
    if not shared[best]:
        raise PcdistError(
            f"No sample ID of {table.label} ({best[0]}: {_shown(left, np.arange(len(left)), 3)}) "
            f"is in {other.label} ({best[1]}: {_shown(right, np.arange(len(right)), 3)}). Name "
            "the column of IDs with --sample-id, or give --by-position."
        )
    for owner, name, ids, codes in zip(
        (table, other), best, (left, right), pairs[best], strict=True
    ):
        repeating = np.flatnonzero((codes >= 0) & (np.bincount(codes + 1)[codes + 1] > 1))
        if len(repeating):
            firsts = np.sort(repeating[np.unique(codes[repeating], return_index=True)[1]])
            first, second = np.flatnonzero(codes == codes[firsts[0]])[:2].tolist()
            raise PcdistError(
                f"{owner.label} has {counted(len(firsts), 'duplicated sample ID')} in {name}: "
                f"{_shown(ids, firsts, 5)}. '{ids[first]}' is in {owner.locate(first)} and "
                f"{owner.locate(second)}. Give each sample one row."
            )
    rows = _rows(*pairs[best])
    for names in rank:
        if rank[names] == rank[best] and not np.array_equal(_rows(*pairs[names]), rows):
            raise PcdistError(
                f"The samples of {table.label} and {other.label} match by {best[1]} and also, in "
                f"another way, by {names[1]}. Name the column of IDs with --sample-id."
            )
    if len(lacking := np.flatnonzero(rows < 0)):
        other.warnings.append(
            f"{other.label} has no row for {counted(len(lacking), 'sample')} of {table.label}, "
            f"by {best[1]}: {_shown(left, lacking, 5)}."
        )
    if len(spare := np.delete(np.arange(len(right)), rows[rows >= 0])):
        other.warnings.append(
            f"{table.label} has no sample for {counted(len(spare), 'row')} of {other.label}, "
            f"by {best[1]}: {_shown(right, spare, 5)}."
        )

    def locate(row: int) -> str:
        return other.locate(int(rows[row])) if rows[row] >= 0 else f"the row for {left[row]}"

    source = _Reordered(other.source, rows)
    return replace(other, source=source, absent_rows=[], locate=locate)
