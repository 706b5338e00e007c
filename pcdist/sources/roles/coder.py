"""Turns columns of labels into numbers, or sets them aside."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from pcdist.errors import PcdistError, counted, listing, not_found
from pcdist.sources.base.labels import kept_apart, matched, read_alike
from pcdist.sources.base.limits import FEW_LABELS
from pcdist.sources.base.table import ROW_NAMES, Kind, Remark
from pcdist.sources.options import ReadOptions, term_flags
from pcdist.sources.roles.finder import TableColumn
from pcdist.support.arrays import Floats, Index
from pcdist.support.notices import Notice

SET_ASIDE, UNTESTED, CODED = "set aside", "untested labels", "coded"  # Kinds of notice.
_HARMLESS = (f"with {Kind.IDS.value}", f"with {Kind.PEDIGREE.value}", f"with {Kind.EMPTY.value}")
_MANY = "with more than two labels"
MANY_LABELS = f"a column {_MANY}"  # Why a column that --factors would test is set aside.
_HINTS: dict[Kind | None, str] = {
    Kind.LABELS: " --auto or --factors tests every such column.",
    Kind.DATES: " --dates or --auto tests them.",
    Kind.TEXT: " --auto or --factors tests those whose values repeat.",
}
_MOST_INDICATORS = 100  # Of one covariate, in a run with terms.


def earlier_codes(
    column: TableColumn, known: Sequence[str], notes: list[str], deferring: bool = False
) -> Index:
    """Find each label of a column among the `known` ones of earlier rows, or give it -1."""
    remark = column.remark
    if remark is None or not (remark.labels or remark.kind is Kind.EMPTY):
        held = "numbers" if remark is None else remark.kind.value
        raise PcdistError(f"{column.place} holds {held}, but earlier rows had {listing(known)}.")
    if remark.labels is known:
        return np.arange(len(known))
    codes = matched(remark.labels, known, deferring)
    pairs = zip(remark.labels, codes.tolist(), strict=True)
    respelled = [
        (label, known[code]) for label, code in pairs if code >= 0 and label != known[code]
    ]
    notes += read_alike(column.name, respelled)
    return codes


class Coder:
    """Turns labels into numbers, and keeps account of what was coded or set aside."""

    def __init__(self, options: ReadOptions) -> None:
        self.imposed = options.codings
        self._references = options.reference or {}
        self._factors = options.tests_labels
        self._classes = bool(options.auto or options.family == "multinomial")
        self._most_indicators = _MOST_INDICATORS if term_flags(vars(options)) else FEW_LABELS
        self.categorical: set[str] = set()  # The columns that the user has called labels.
        self.codings: dict[str, tuple[str, ...]] = {}
        self.set_aside: dict[str, str] = {}
        self.dates: dict[str, str] = {}
        self.notes: list[str] = []
        self._aside: dict[str, dict[str, str]] = defaultdict(dict)  # By reason, names and hints.

    def labels(self, name: str, remark: Remark | None) -> tuple[str, ...]:
        """Return the labels that a column is coded by, if it has any. A reference is first."""
        own = remark.labels if remark else ()
        if own and (wanted := self._references.get(name)) is not None:
            if (at := matched([wanted], own)[0]) < 0:
                raise not_found("level", wanted, own, f"For --reference, {name}")
            own = (own[at], *own[:at], *own[at + 1 :])
        return own if self.imposed is None else tuple(self.imposed.get(name, ()))

    def codes(self, column: TableColumn, labels: tuple[str, ...]) -> Floats:
        """Find the position in `labels` of each of the column's own labels."""
        codes = earlier_codes(column, labels, self.notes)
        if column.remark and codes.min(initial=0) < 0:
            raise PcdistError(
                f"{column.place} holds '{column.remark.labels[codes.argmin()]}', but earlier rows "
                f"had only {listing(labels)}. Correct the value, or start again with --ignore for "
                "this column."
            )
        self.codings[column.name] = labels
        self.notes += kept_apart(column.name, labels) if self.imposed is None else ()
        return codes.astype(np.float64)

    def side(self, column: TableColumn, role: str) -> list[tuple[str, Floats | None]]:
        """Return the name and the lookup of each number that a response or covariate becomes."""
        name, remark = column.name, column.remark
        labels = self.labels(name, remark)
        if remark and remark.fault and not (remark.labels and labels and role == "covariate"):
            raise PcdistError(remark.fault)
        if remark and remark.date and role == "covariate":
            self.dates[name] = remark.date
            return [(name, None)]
        classes = role == "response" and (self._classes or name in self.categorical)
        many = role == "covariate" and len(labels) > self._most_indicators
        if len(labels) == 2 or (len(labels) > 2 and (classes or many or role == "event")):
            return [(name, self.codes(column, labels))]
        if len(labels) > 2 and role == "covariate":
            self.notes.append(
                f"The covariate {name} has {len(labels)} labels, and became "
                f"{len(labels) - 1} indicators against '{labels[0]}'."
            )
            codes = self.codes(column, labels)
            return [(f"{name}={labels[k]}", (codes == k) * 1.0) for k in range(1, len(labels))]
        if not remark or remark.numbers or (remark.kind is Kind.EMPTY and self.imposed is not None):
            return [(name, None)]
        if len(remark.labels) == 1:
            raise PcdistError(
                f"The {role} '{name}' is constant: it is always '{remark.labels[0]}'."
            )
        held = remark.kind.value + remark.detail
        if remark.labels:
            held = f"{counted(len(remark.labels), 'label')} ({listing(remark.labels, 5)})"
        needed = "two labels" if role == "response" else "a few labels"
        classes = role == "response" and remark.kind is Kind.LABELS
        hint = " For more classes, give --auto or --family multinomial." * classes
        raise PcdistError(
            f"The {role} '{name}' of {column.table.label} holds {held}. "
            f"A {role} needs numbers, or {needed}.{hint}"
        )

    def candidate(self, column: TableColumn) -> tuple[bool, Floats | None]:
        """Decide whether a column that is not plain numbers is a candidate, and give its lookup."""
        name, remark = column.name, column.remark
        kind = remark.kind if remark else None
        if kind is Kind.PADDING:
            return False, None
        labels = self.labels(name, remark)
        if self.imposed is not None and name in self.imposed and not labels:
            return self._set_aside(name, "as in earlier rows")
        if remark and remark.date:
            self.dates[name] = remark.date
            return True, None
        factor = labels and (self._factors or name in self.categorical)
        if (len(labels) == 2 or factor) and (self.imposed is not None or kind is Kind.LABELS):
            codes = self.codes(column, labels)
            return True, None if np.array_equal(codes, np.arange(len(labels))) else codes
        later = self.imposed is not None and name != ROW_NAMES
        if remark is None or (later and (kind is Kind.EMPTY or remark.numbers)):
            return True, None
        if remark.fault and (
            kind is Kind.FAULTY or (self.imposed is not None and kind is Kind.TEXT)
        ):
            raise PcdistError(f"{remark.fault} To leave the column out, add --ignore '{name}'.")
        if kind is Kind.LABELS and len(remark.labels) > 2:
            return self._set_aside(name, _MANY, _HINTS[kind], f" ({listing(remark.labels, 4)})")
        why = f"with {(Kind.TEXT if kind is Kind.LABELS else remark.kind).value}{remark.detail}"
        testable = kind is Kind.DATES or not (remark.labels or remark.detail)
        hint = _HINTS.get(kind, "") * testable
        return self._set_aside(
            name, why, " --keep takes numbers as they are." if remark.numbers else hint
        )

    def _set_aside(self, name: str, why: str, hint: str = "", shown: str = "") -> tuple[bool, None]:
        self.codings[name], self.set_aside[name] = (), f"a column {why}"
        self._aside[why][name + shown] = hint
        return False, None

    def warnings(self) -> Iterator[str]:
        yield from self.notes
        for why, names in self._aside.items():
            text = f"Set aside {counted(len(names), 'column')} {why}: {listing([*names])}."
            text += "".join(dict.fromkeys(names.values()))
            yield Notice(text, UNTESTED if why == _MANY else SET_ASIDE, grave=why not in _HARMLESS)
        pairs = [f"{n} ({c[0]} = 0, {c[1]} = 1)" for n, c in self.codings.items() if len(c) == 2]
        if pairs:
            text = f"Coded {counted(len(pairs), 'column')} with two labels: {listing(pairs)}."
            yield Notice(text, CODED)
