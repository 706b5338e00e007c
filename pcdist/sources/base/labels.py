"""The order of labels, which of them are spellings of one, and how they match earlier ones."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from pcdist.errors import listing
from pcdist.sources.base.cells import Cells
from pcdist.sources.base.table import as_text, label_key
from pcdist.support.arrays import Floats, Index, Mask

_STRAY = 10  # A spelling is stray if another of its label is so many times as frequent.


def mostly_repeat(counts: Index) -> bool:
    """Say whether at least half of the rows have a value that occurs again, as labels do."""
    return 0 < counts.sum() >= 2 * np.count_nonzero(counts == 1)


def _folded(labels: Cells) -> Cells:
    """Give the `label_key` of each label."""
    if not labels.data.isascii():
        return Cells.from_strings([label_key(label) for label in labels.strings()])
    lower = Cells(labels.data.lower(), labels.offsets)
    return lower.replaced(r"\.+$", "") if b"." in lower.data else lower


def _stems(labels: Cells, loose: bool) -> Cells:
    """Reduce labels to what their spellings share. If `loose`, 2.0 is a spelling of 2."""
    stems = _folded(labels)
    stems = stems.replaced(r"\s", "") if any(blank in stems.data for blank in b" \t\n") else stems
    return stems.replaced(r"^(-?\d+)\.0$", r"\1") if loose and b".0" in stems.data else stems


def _case_matters(labels: Iterable[str]) -> bool:
    """Say whether a label is a heterozygote, such as Aa or B/b. AA and aa then differ too."""
    return any(1 < len(x) < 4 and x[1:].lstrip("/|") == x[0].swapcase() != x[0] for x in labels)


def label_order(labels: Cells) -> Index:
    """Sort labels by their value if all are numbers, and else alphabetically."""
    order, numbers = _folded(labels).paired(labels, "\0").order(), labels.are_numbers()
    return (
        order[np.argsort(labels.numbers(numbers)[order], kind="stable")] if numbers.all() else order
    )


def _alike(labels: Sequence[str], loose: bool) -> list[Index]:
    stems = _stems(Cells.from_strings(labels), loose).encoded()[1]
    shared = np.flatnonzero(np.bincount(stems)[stems] > 1)
    shared = shared[np.argsort(stems[shared], kind="stable")]
    return np.split(shared, np.flatnonzero(np.diff(stems[shared])) + 1) if len(shared) else []


def spelling_groups(labels: Sequence[str], loose: bool = False) -> list[Index]:
    """Group the positions of labels that differ only in case, blanks or Unicode form."""
    return groups if (groups := _alike(labels, loose)) and not _case_matters(labels) else []


def are_common(counts: Index) -> Mask:
    """Mark the spellings of one label that are not stray. The most frequent never is."""
    return (counts > max(counts.max() / _STRAY, 1)) | (np.arange(len(counts)) == counts.argmax())


def joined_spellings(labels: Sequence[str], counts: Index, always: bool = False) -> Index:
    """Give the position of the label that each one is read as.

    A stray spelling joins the most frequent one. Common spellings stay apart, unless joining them
    leaves two labels.

    >>> joined_spellings(["East", "EAST", "m", "M"], np.array([50, 1, 9, 8]))
    array([0, 0, 2, 2])
    >>> joined_spellings(["East", "EAST", "m", "M", "x"], np.array([50, 1, 9, 8, 7]))
    array([0, 0, 2, 3, 4])
    """
    leaders, groups = np.arange(len(labels)), spelling_groups(labels)
    always = always or len(labels) - sum(len(group) - 1 for group in groups) == 2
    for group in groups:
        common = are_common(counts[group])
        if always:
            leaders[group] = group[common][0]
        else:
            leaders[group[~common]] = group[counts[group].argmax()]
    return leaders


def read_alike(name: str, pairs: Sequence[tuple[str, str]]) -> Iterator[str]:
    """Yield the note that some spellings in a column are read as others, if there are any."""
    if shown := listing([f"'{word}' as '{label}'" for word, label in pairs]):
        yield (
            f"In {name}, spellings of one label are read alike: {shown}. "
            "If they mean different things, rename them."
        )


def merged(
    name: str, labels: Sequence[str], leaders: Index
) -> tuple[tuple[str, ...], Index, list[str]]:
    """Return the labels that lead, the code of each label among them, and a note of the changes."""
    kept, codes = np.unique(leaders, return_inverse=True)
    moved = np.flatnonzero(leaders != np.arange(len(labels))).tolist()
    notes = read_alike(name, [(labels[k], labels[leaders[k]]) for k in moved])
    return tuple(labels[k] for k in kept.tolist()) if moved else tuple(labels), codes, [*notes]


def kept_apart(name: str, labels: Sequence[str]) -> Iterator[str]:
    """Yield the note that some levels of a column differ only in their spelling, if any do."""
    if shown := listing([labels[k] for group in _alike(labels, False) for k in group.tolist()]):
        yield (
            f"In {name}, labels that differ only in case or blanks are kept apart, since they are "
            f"used side by side: {shown}. If they mean the same, write them alike."
        )


def in_order(name: str, counts: Mapping[str, int]) -> tuple[tuple[str, ...], Floats, list[str]]:
    """Treat counted spellings as one table of their rows would be. Return what `merged` does."""
    texts = Cells.from_strings(list(counts))
    order = label_order(texts)
    labels, rows = texts.take(order).strings(), np.fromiter(counts.values(), np.int64)[order]
    kept, codes, notes = merged(name, labels, joined_spellings(labels, rows))
    return kept, codes[np.argsort(order)].astype(np.float64), notes


def matched(labels: Sequence[str], known: Sequence[str], deferring: bool = False) -> Index:
    """Find each label among those of earlier rows, or give it -1.

    A label that is not there as it is written may be another spelling of one that is. If either
    side has only plain numbers, which cannot show how they were written, labels match by value.
    With `deferring`, a spelling that stands beside the known one stays a label of its own.
    """
    ours, theirs = Cells.from_strings(labels), Cells.from_strings(known)
    codes = ours.places_in(theirs)
    if codes.min(initial=0) >= 0:
        return codes
    present = np.isin(np.arange(len(known) + 1), codes[codes >= 0])

    def match(mine: Cells, others: Cells, beside: bool) -> None:
        places, alike = mine.places_in(others), others.encoded()[1]
        doubtful = np.append(np.bincount(alike)[alike] > 1, True) | (present & (not beside))
        np.copyto(codes, places, where=(codes < 0) & ~doubtful[places])

    if not _case_matters([*labels, *known]):
        match(_stems(ours, False), _stems(theirs, False), not deferring)
        match(_stems(ours, True), _stems(theirs, True), False)
    if _are_plain(ours) or _are_plain(theirs):
        match(_by_value(ours), _by_value(theirs), False)
    return codes


def _are_plain(labels: Cells) -> bool:
    """Say whether all labels are numbers in their shortest form, or true and false."""
    return bool(labels.matching(r"(?i)^(-?(0|[1-9]\d*)(\.\d*[1-9])?|true|false)$").all())


def _by_value(labels: Cells) -> Cells:
    """Write the labels that are numbers, true or false in the shortest form of their value."""

    texts = labels.replaced("(?i)^true$", "1").replaced("(?i)^false$", "0")
    short = texts.are_numbers() & (np.diff(texts.offsets) < 16)  # A float would round a longer one.
    numbers = zip(as_text(texts.numbers(short)), texts.strings(), strict=True)
    return Cells.from_strings([number or text for number, text in numbers])
