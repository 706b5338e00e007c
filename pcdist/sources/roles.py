"""Gives each column its role: response, covariate, candidate, or set aside."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from pcdist.errors import PcdistError, counted, listing, not_found
from pcdist.sources.base import FIRST_ROWS, Dataset, Source, Window
from pcdist.sources.combine import Gathered, dense, narrowed
from pcdist.sources.groups import Groups
from pcdist.sources.options import ReadOptions, split_names
from pcdist.sources.structure import ROLES, column_of, grouped, weighted
from pcdist.sources.table import PEDIGREE, ROW_NAMES, Kind, Remark, Table, is_id_name, label_key
from pcdist.support.arrays import Floats, Index

_SCANS = 30  # Of a table's names, before they get an index.
# Arrays beside the candidates whose columns can be named one by one.
_OPEN_ARRAYS = ("y", "covariates")


@dataclass(frozen=True)
class _Column:
    table: Table
    position: int

    @property
    def name(self) -> str:
        return self.table.names[self.position]

    @property
    def remark(self) -> Remark | None:
        return self.table.remarks.get(self.position)


class _Finder:
    """Looks names up: in the separate table, then beside the candidates, then among them."""

    def __init__(self, table: Table, separate: Table | None, warnings: list[str]) -> None:
        self.table, self.warnings = table, warnings
        self.outer = [] if separate is None else [separate]
        self._opened: dict[str, Table] = {}
        self._places: dict[int, dict[str, int]] = {}
        self._scans: Counter[int] = Counter()

    def place(self, table: Table, name: str) -> int | None:
        """A few scans of the names cost less than their index, and thousands much more."""
        key, names = id(table), table.names
        self._scans[key] += 1
        if self._scans[key] < _SCANS:
            return names.index(name) if name in names else None
        if key not in self._places:
            self._places[key] = {names[j]: j for j in reversed(range(len(names)))}
        return self._places[key].get(name)

    def _beside(self, name: str) -> Table:
        if name not in self._opened:
            other = self._opened[name] = self.table.beside[name]()
            require_same_rows(self.table, other)
        return self._opened[name]

    def _tables(self) -> Iterator[Table]:
        yield from self.outer
        yield self.table
        yield from (self._beside(name) for name in _OPEN_ARRAYS if name in self.table.beside)

    def _column(self, name: str) -> _Column | None:
        places = ((table, self.place(table, name)) for table in self._tables())
        return next((_Column(table, j) for table, j in places if j is not None), None)

    def __contains__(self, name: object) -> bool:
        return name in self.table.beside or self._column(str(name)) is not None

    def spelling(self, name: str) -> str | None:
        """The name as the data has it, which may differ in letter case."""
        if name in self:
            return name
        if not self.table.named and f"x{name}" in self.table.names:  # A position, as in pandas.
            return f"x{name}"
        alike = {other for other in self._known() if other.casefold() == name.casefold()}
        return alike.pop() if len(alike) == 1 else None

    def _known(self) -> list[str]:
        names = [name for table in self._tables() for name in table.names]
        cut = sum(len(table.names) for table in self.outer)
        return list(dict.fromkeys([*names[:cut], *self.table.beside, *names[cut:]]))

    def find(self, name: str) -> list[_Column]:
        """The column of a name, or all the columns of the array of that name."""
        spelt = self.spelling(name)
        if spelt is None:
            # `pcdist convert` stores a covariate of several labels as its indicators.
            stored = self._opened.get("covariates")
            names = [] if stored is None else stored.names
            if indicators := [other for other in names if other.startswith(f"{name}=")]:
                return [column for other in indicators for column in self.find(other)]
            place = " with ".join(table.label for table in (self.table, *self.outer))
            raise not_found(self.table.noun, name, self._known(), place)
        if spelt not in (name, f"x{name}"):
            self.warnings.append(f"'{name}' is taken to mean '{spelt}'.")
        if spelt in self.table.beside and not any(spelt in table.names for table in self.outer):
            table = self._beside(spelt)
            return [_Column(table, j) for j in range(len(table.names))]
        column = self._column(spelt)
        assert column is not None
        if spelt in (table := column.table).repeated:
            raise PcdistError(f"{table.label} has several columns '{spelt}'. Rename all but one.")
        return [column]

    def find_one(self, name: str) -> _Column:
        if len(found := self.find(name)) != 1:
            raise PcdistError(f"'{name}' has {len(found):,} columns. Name one of them.")
        return found[0]

    def find_all(self, entries: Sequence[str]) -> list[_Column]:
        found = [column for name in split_names(entries, self) for column in self.find(name)]
        return list({column.name: column for column in found}.values())


def require_same_rows(table: Table, other: Table) -> None:
    """Refuse arrays whose rows are matched by position and differ in number."""
    (n, p), m = table.source.shape, other.source.shape[0]
    if n != m:
        hint = " Samples must be the rows: transpose X, or give --transpose." if p == m else ""
        raise PcdistError(
            f"X and {listing(other.names, 3)} have different lengths: {table.label} has "
            f"{counted(n, 'row')} and {other.label} has {m:,}. Each sample needs one row in both."
            f"{hint}"
        )


class _Coder:
    """Turns labels into numbers, and keeps account of what was coded or set aside."""

    def __init__(self, options: ReadOptions) -> None:
        self.imposed = options.codings
        self.codings: dict[str, tuple[str, ...]] = {}
        self._keepable: set[str] = set()
        self._aside: dict[str, list[str]] = defaultdict(list)

    def labels(self, name: str, remark: Remark | None) -> tuple[str, ...]:
        """The labels that a column is coded by, if any."""
        if self.imposed is not None:
            return tuple(self.imposed.get(name, ()))
        return remark.labels if remark else ()

    def codes(self, column: _Column, labels: tuple[str, ...]) -> Floats:
        """For each of the column's own labels, its position in `labels`."""
        remark, place = column.remark, f"Column '{column.name}' of {column.table.label}"
        if remark is None or not (remark.labels or remark.kind is Kind.EMPTY):
            held = "numbers" if remark is None else remark.kind.value
            raise PcdistError(f"{place} holds {held}, but earlier rows had {listing(labels)}.")
        known = {label_key(label): code for code, label in enumerate(labels)}
        codes = []
        for label in remark.labels:
            if label_key(label) not in known:
                raise PcdistError(
                    f"{place} holds '{label}', but earlier rows had only {listing(labels)}. "
                    "Correct the value, or start again with --ignore for this column."
                )
            codes.append(labels.index(label) if label in labels else known[label_key(label)])
        self.codings[column.name] = labels
        return np.array(codes, dtype=np.float64)

    def side(self, column: _Column, role: str) -> list[tuple[str, Floats | None]]:
        """The name and the lookup of each number that a response or covariate becomes."""
        name, remark = column.name, column.remark
        labels = self.labels(name, remark)
        if remark and remark.fault and not (remark.labels and labels and role == "covariate"):
            raise PcdistError(remark.fault)
        if len(labels) == 2:
            return [(name, self.codes(column, labels))]
        if len(labels) > 2 and role == "covariate":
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
        raise PcdistError(
            f"The {role} '{name}' of {column.table.label} holds {held}. "
            f"A {role} needs numbers, or {needed}."
        )

    def candidate(self, column: _Column) -> tuple[bool, Floats | None]:
        """Whether a column that may not be plain numbers is a candidate, and its lookup."""
        name, remark = column.name, column.remark
        kind = remark.kind if remark else None
        if kind is Kind.PADDING:
            return False, None
        labels = self.labels(name, remark)
        if self.imposed is not None and name in self.imposed and not labels:
            return self._set_aside(name, "as in earlier rows")
        if len(labels) == 2 and (self.imposed is not None or kind is Kind.LABELS):
            codes = self.codes(column, labels)
            return True, None if codes.tolist() == [0, 1] else codes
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
            return self._set_aside(name, "with more than two labels", shown)
        held = Kind.TEXT if kind is Kind.LABELS else remark.kind
        self._keepable |= {f"with {held.value}"} if remark.numbers else set()
        return self._set_aside(name, f"with {held.value}")

    def _set_aside(self, name: str, why: str, shown: str = "") -> tuple[bool, None]:
        self.codings[name] = ()
        self._aside[why].append(shown or name)
        return False, None

    def warnings(self) -> Iterator[str]:
        for why, names in self._aside.items():
            flag = " --keep takes numbers as they are." * (why in self._keepable)
            yield f"Set aside {counted(len(names), 'column')} {why}: {listing(names)}.{flag}"
        pairs = [f"{n} ({c[0]} = 0, {c[1]} = 1)" for n, c in self.codings.items() if len(c) == 2]
        if pairs:
            yield f"Coded {counted(len(pairs), 'column')} with two labels: {listing(pairs)}."
        for name, labels in self.codings.items():
            if len(labels) > 2:
                yield (
                    f"The covariate {name} has {len(labels)} labels, and became "
                    f"{len(labels) - 1} indicators against '{labels[0]}'."
                )


def assemble(
    table: Table, separate: Table | None, options: ReadOptions, needs_response: bool = True
) -> Dataset:
    """The data set that `options` ask for. `separate` has the rows of `table`, in their order."""
    notes: list[str] = []
    finder, coder = _Finder(table, separate, notes), _Coder(options)
    if not options.response and finder.spelling("y") is None:
        if needs_response:
            try:
                finder.find("y")
            except PcdistError as error:
                problem = table.no_response or f"{error} Name the response with --response."
                raise PcdistError(problem) from None
        responses = []
    else:
        responses = finder.find_all(options.response or ["y"])
    covariates = finder.find_all(options.adjust)
    if options.covariates is not None:
        covariates += _from_file(finder, options, responses)
    for name in {column.name for column in responses} & {column.name for column in covariates}:
        raise PcdistError(f"'{name}' is both a response and in --adjust. Give it one role.")

    outcome = [(c, *coded) for c in responses for coded in coder.side(c, "response")]
    fixed = [(c, *coded) for c in covariates for coded in coder.side(c, "covariate")]
    tables = list({id(c.table): c.table for c in (*responses, *covariates)}.values())
    about_rows = {r: finder.find_one(name) for r in ROLES if (name := getattr(options, r))}
    beside = [*responses, *covariates, *about_rows.values()]
    others = list({id(c.table): c.table for c in beside if c.table is not table}.values())

    taken = _ignored(finder, options)
    for column in beside:
        if column.table is table:
            taken.add(column.position)
        elif (twin := finder.place(table, column.name)) is not None:
            taken.add(twin)
            notes.append(
                f"'{column.name}' is read from {column.table.label}. "
                f"The column of that name in {table.label} is left out."
            )
    x, names, kept = _candidates(table, taken, coder)

    side: Source = Window(table.source, columns=np.arange(0))
    if chosen := outcome + fixed:
        numbers = {id(other): number for number, other in enumerate(tables)}
        side = Gathered(
            [other.source for other in tables],
            np.array([numbers[id(column.table)] for column, _, _ in chosen]),
            np.array([column.position for column, _, _ in chosen]),
            {j: lookup for j, (_, _, lookup) in enumerate(chosen) if lookup is not None},
        )
    earlier = [warning for each in (table, *others) for warning in each.warnings]
    data = Dataset(
        x=x,
        names=names,
        side=side,
        responses=tuple(name for _, name, _ in outcome),
        covariates=tuple(name for _, name, _ in fixed),
        label=table.label,
        warnings=tuple(dict.fromkeys([*earlier, *notes, *coder.warnings()])),
        locate=table.locate,
        elsewhere={c.name: (c.table.label, c.table.locate) for c in beside if c.table is not table},
        codings=coder.codings,
        variants=table.variants and table.variants.take(kept),
        absent_rows=tuple(sorted({rows for each in (table, *others) for rows in each.absent_rows})),
        transform=options.transform,
        labels=partial(_first_labels, [table, *filter(None, [separate])], options),
    )
    for role, column in about_rows.items():
        if role == "weights":
            data = weighted(data, column.name, _weights(column))
        else:
            data = grouped(data, role, Groups.by(column.name, _labels(column)))
    return data


def _from_file(finder: _Finder, options: ReadOptions, responses: list[_Column]) -> list[_Column]:
    """The columns of `--covariates`, but for IDs and those that have another role."""
    taken = {*split_names([*options.beside, *options.ignore], finder), *(c.name for c in responses)}
    found = finder.find("covariates")
    ids = {*PEDIGREE[:4], *found[0].table.identifiers()} if found else ()

    def is_covariate(column: _Column) -> bool:
        kind = column.remark and column.remark.kind
        labels = kind is Kind.LABELS and not is_id_name(column.name)
        return kind not in (Kind.IDS, Kind.PADDING) and (labels or column.name not in ids)

    return [column for column in found if column.name not in taken and is_covariate(column)]


def _first_labels(tables: list[Table], options: ReadOptions) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for table in tables:
        rows = slice(0, min(table.source.shape[0], FIRST_ROWS))
        coded = [
            j
            for j, remark in sorted(table.remarks.items())
            if len(remark.labels) > 2 or (remark.numbers and remark.kind is Kind.IDS)
        ]
        named = [
            j
            for j, name in enumerate(table.names[:16])
            if j not in table.remarks and is_id_name(name)
        ]
        for j in (coded + named)[:8]:
            found[table.names[j]] = dense(table.source.read(rows, np.array([j])))[:, 0]
        found |= {name: text for name, text in table.first_text.items() if len(text) == rows.stop}
    held = split_names(options.adjust, found)
    return {name: values for name, values in found.items() if name not in held}


def _weights(column: _Column) -> Source:
    if (remark := column.remark) and not remark.numbers:
        problem = f"The weights '{column.name}' hold {remark.kind.value}, and must be numbers."
        raise PcdistError(remark.fault or problem)
    return Gathered([column.table.source], np.zeros(1, np.int64), np.array([column.position]))


def _labels(column: _Column) -> Floats | list[str]:
    """Text where the table has kept it, as long numbers lose digits; else numbers or codes."""
    table, remark = column.table, column.remark
    text = table.identifiers().get(column.name) if remark and not remark.labels else None
    if text is not None and len(text) == table.source.shape[0]:
        return (
            text if isinstance(text, list) else np.where((codes := text.codes()) < 0, np.nan, codes)
        )
    if remark and not (remark.numbers or remark.labels):
        raise PcdistError(
            f"The labels of '{column.name}' in {table.label} cannot be read as groups. "
            "Number them, or put the column in the table of the candidates."
        )
    return column_of(table.source, column.position)


def _ignored(finder: _Finder, options: ReadOptions) -> set[int]:
    """The positions of the columns of `--ignore`."""
    if not options.ignore:
        return set()
    table = finder.table
    positions = {name: j for j, name in enumerate(table.names)}
    taken = set()
    for name in split_names(options.ignore, positions):
        if name in positions:
            taken.add(positions[name])
        # A later batch need not have what was left out.
        elif options.codings is None or finder.spelling(name):
            taken |= {column.position for column in finder.find(name) if column.table is table}
    return taken


def _candidates(table: Table, taken: set[int], coder: _Coder) -> tuple[Source, list[str], Index]:
    special = set(table.remarks)
    if coder.imposed:
        special |= {j for j, name in enumerate(table.names) if name in coder.imposed}
    kept = np.ones(len(table.names), dtype=bool)
    kept[list(taken)] = False
    lookups = {}
    for position in sorted(special - taken):
        kept[position], lookup = coder.candidate(_Column(table, position))
        if lookup is not None:
            lookups[position] = lookup
    if not kept.any():
        raise PcdistError(
            " ".join(
                [f"{table.label} has no columns of numbers to choose from.", *coder.warnings()]
            )
        )
    source, everything = table.source, np.arange(len(kept))
    if lookups:
        source = Gathered([source], np.zeros_like(everything), everything, lookups)
    if kept.all():
        return source, table.names, everything
    left = everything[kept]
    return narrowed(source, left), list(compress(table.names, kept.tolist())), left
