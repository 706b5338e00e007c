"""Turns columns of labels into numbers, or sets them aside."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from pcdist.errors import PcdistError, counted, listing
from pcdist.sources.base.table import (
    ROW_NAMES,
    Kind,
    Remark,
    case_matters,
    label_key,
)
from pcdist.sources.options import ReadOptions
from pcdist.sources.roles.finder import Column
from pcdist.support.arrays import Floats
from pcdist.support.notices import Notice

SET_ASIDE, UNTESTED, CODED = "set aside", "untested labels", "coded"  # Kinds of notice.
_HARMLESS = (f"with {Kind.IDS.value}", f"with {Kind.PEDIGREE.value}", f"with {Kind.EMPTY.value}")
_MANY = "with more than two labels"
MANY_LABELS = f"a column {_MANY}"  # Why a column that --factors would test is set aside.


class Coder:
    """Turns labels into numbers, and keeps account of what was coded or set aside."""

    def __init__(self, options: ReadOptions) -> None:
        self.imposed = options.codings
        self._factors = bool(options.factors or options.auto)
        self._classes = bool(options.auto or options.family == "multinomial")
        self.categorical: set[str] = set()  # The columns that the user has called labels.
        self._indicators: list[str] = []
        self.codings: dict[str, tuple[str, ...]] = {}
        self.set_aside: dict[str, str] = {}
        self._keepable: set[str] = set()
        self._aside: dict[str, list[str]] = defaultdict(list)

    def labels(self, name: str, remark: Remark | None) -> tuple[str, ...]:
        """Return the labels that a column is coded by, if it has any."""
        if self.imposed is not None:
            return tuple(self.imposed.get(name, ()))
        return remark.labels if remark else ()

    def codes(self, column: Column, labels: tuple[str, ...]) -> Floats:
        """Find the position in `labels` of each of the column's own labels."""
        remark, place = column.remark, f"Column '{column.name}' of {column.table.label}"
        if remark is None or not (remark.labels or remark.kind is Kind.EMPTY):
            held = "numbers" if remark is None else remark.kind.value
            raise PcdistError(f"{place} holds {held}, but earlier rows had {listing(labels)}.")
        key = str if case_matters((*labels, *remark.labels)) else label_key
        known = {key(label): code for code, label in enumerate(labels)}
        codes = []
        for label in remark.labels:
            if key(label) not in known:
                raise PcdistError(
                    f"{place} holds '{label}', but earlier rows had only {listing(labels)}. "
                    "Correct the value, or start again with --ignore for this column."
                )
            codes.append(labels.index(label) if label in labels else known[key(label)])
        self.codings[column.name] = labels
        return np.array(codes, dtype=np.float64)

    def side(self, column: Column, role: str) -> list[tuple[str, Floats | None]]:
        """Return the name and the lookup of each number that a response or covariate becomes."""
        name, remark = column.name, column.remark
        labels = self.labels(name, remark)
        if remark and remark.fault and not (remark.labels and labels and role == "covariate"):
            raise PcdistError(remark.fault)
        if len(labels) == 2:
            return [(name, self.codes(column, labels))]
        classes = role == "response" and (self._classes or name in self.categorical)
        if len(labels) > 2 and (classes or role == "event"):
            return [(name, self.codes(column, labels))]
        if len(labels) > 2 and role == "covariate":
            self._indicators.append(name)
            codes = self.codes(column, labels)
            return [(f"{name}={labels[k]}", (codes == k) * 1.0) for k in range(1, len(labels))]
        if remark is None or (remark.kind is Kind.EMPTY and self.imposed is not None):
            return [(name, None)]
        if remark.numbers:
            return [(name, None)]
        if len(remark.labels) == 1:
            raise PcdistError(
                f"The {role} '{name}' is constant: it is always '{remark.labels[0]}'."
            )
        held = remark.kind.value
        if remark.labels:
            held = f"{counted(len(remark.labels), 'label')} ({listing(remark.labels, 5)})"
        needed = "two labels" if role == "response" else "a few labels"
        classes = role == "response" and remark.kind is Kind.LABELS
        hint = " For more classes, give --auto or --family multinomial." * classes
        raise PcdistError(
            f"The {role} '{name}' of {column.table.label} holds {held}. "
            f"A {role} needs numbers, or {needed}.{hint}"
        )

    def candidate(self, column: Column) -> tuple[bool, Floats | None]:
        """Decide whether a column that is not plain numbers is a candidate, and give its lookup."""
        name, remark = column.name, column.remark
        kind = remark.kind if remark else None
        if kind is Kind.PADDING:
            return False, None
        labels = self.labels(name, remark)
        if self.imposed is not None and name in self.imposed and not labels:
            return self._set_aside(name, "as in earlier rows")
        factor = labels and (self._factors or name in self.categorical)
        if (len(labels) == 2 or factor) and (self.imposed is not None or kind is Kind.LABELS):
            codes = self.codes(column, labels)
            return True, None if codes.tolist() == list(range(len(labels))) else codes
        if remark is None:
            return True, None
        if remark.fault and (
            kind is Kind.FAULTY or (self.imposed is not None and kind is Kind.TEXT)
        ):
            raise PcdistError(f"{remark.fault} To leave the column out, add --ignore '{name}'.")
        if (
            self.imposed is not None
            and name != ROW_NAMES
            and (kind is Kind.EMPTY or remark.numbers)
        ):
            return True, None
        if kind is Kind.LABELS and len(remark.labels) > 2:
            shown = f"{name} ({listing(remark.labels, 4)})"
            return self._set_aside(name, _MANY, shown)
        held = Kind.TEXT if kind is Kind.LABELS else remark.kind
        self._keepable |= {f"with {held.value}"} if remark.numbers else set()
        return self._set_aside(name, f"with {held.value}")

    def _set_aside(self, name: str, why: str, shown: str = "") -> tuple[bool, None]:
        self.codings[name], self.set_aside[name] = (), f"a column {why}"
        self._aside[why].append(shown or name)
        return False, None

    def warnings(self) -> Iterator[str]:
        for why, names in self._aside.items():
            flag = " --keep takes numbers as they are." * (why in self._keepable)
            flag += " --auto or --factors tests every such column." * (why == _MANY)
            text = f"Set aside {counted(len(names), 'column')} {why}: {listing(names)}.{flag}"
            yield Notice(text, UNTESTED if why == _MANY else SET_ASIDE, grave=why not in _HARMLESS)
        pairs = [f"{n} ({c[0]} = 0, {c[1]} = 1)" for n, c in self.codings.items() if len(c) == 2]
        if pairs:
            text = f"Coded {counted(len(pairs), 'column')} with two labels: {listing(pairs)}."
            yield Notice(text, CODED)
        for name, labels in self.codings.items():
            if name in self._indicators:
                yield (
                    f"The covariate {name} has {len(labels)} labels, and became "
                    f"{len(labels) - 1} indicators against '{labels[0]}'."
                )
