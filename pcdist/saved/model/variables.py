"""`Variables`: the stored columns with their roles and codes, as one read would give them."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pcdist.errors import PcdistError, not_found
from pcdist.moments.sums import Sums, scale_of
from pcdist.saved.format.state import Columns
from pcdist.saved.summary.pairs import StoredPair, cells_of, names_of
from pcdist.saved.summary.terms import CYCLES, FIRST, GAP, TermSums, key_of
from pcdist.sources.arrays.memory import ArraySource
from pcdist.sources.base.labels import in_order, mostly_repeat
from pcdist.sources.base.table import Kind, Remark, Table
from pcdist.sources.options import ReadOptions
from pcdist.sources.roles.coder import Coder
from pcdist.sources.roles.finder import TableColumn
from pcdist.support.arrays import Floats, Index
from pcdist.terms.axes import Axis, Levels, Line
from pcdist.terms.calendar import DAY
from pcdist.terms.shapes import Part
from pcdist.terms.term import Term

# For each mark of a cycle, the seconds of a date that lies there. 1970 began on a Thursday.
SECONDS = {
    "hour": CYCLES["hour"] * 3600,
    "weekday": (CYCLES["weekday"] + 4) * DAY,
    "season": CYCLES["season"] * DAY,
}


@dataclass(frozen=True, eq=False)
class Variable:
    """One column as a selection sees it: a number, codes of labels, or a label's indicator."""

    name: str
    source: str  # The stored column.
    codes: Mapping[str, float] | None = None  # Its value for each stored label.

    def values(self, sums: TermSums, reading: str = "") -> Floats:
        """Return its value at each of the stored column's marks."""
        own = sums.columns[self.source]
        if self.codes is not None:
            return np.array([self.codes[label] for label in own.labels or ()])
        return SECONDS[reading] if reading else own.marks[""]

    def extent(self, sums: TermSums) -> tuple[float, float, float]:
        """Return its least value, its greatest value and its mean."""
        own = sums.columns[self.source]
        if not (own.labels and own.present):
            return own.low, own.high, own.centre
        codes, masses = self.values(sums), sums.masses(self.source)
        low, high = codes[masses > 0].min(), codes[masses > 0].max()
        return low, high, masses @ codes / masses.sum() if high > low else low


class Variables:
    """The candidates, the response and the covariates, numbered as moments number them."""

    def __init__(
        self,
        sums: TermSums,
        columns: Columns,
        response: str,
        adjust: Sequence[str] = (),
        ignore: Collection[str] = (),
    ) -> None:
        self._columns, self._rows, recipe = sums.columns, sums.n, columns.recipe
        self.coder = coder = Coder(ReadOptions(factors=recipe.factors, missing="indicate"))
        coder.categorical = set(recipe.categorical)
        if columns.missing == "drop":  # Its gaps have dropped rows, so it is too late to leave out.
            coder.categorical |= {name for name, own in sums.columns.items() if own.missing}
        for name in {*adjust, *ignore} - {*columns.names, *columns.covariates}:
            raise not_found("column", name, columns.names, "The statistics")
        covariates = [name for name in columns.adjusted if name not in ignore]
        covariates += [name for name in adjust if name not in columns.covariates]
        fixed = [each for name in covariates for each in self._covariate(name)]
        left = [name for name in columns.names if name not in adjust and name not in ignore]
        candidates = [each for name in left for each in self._candidate(name)]
        if not candidates:
            raise PcdistError("No candidate column is left. Take some out of --adjust or --ignore.")
        self.p, self.each = len(candidates), [*candidates, Variable(response, response), *fixed]
        self.names = [each.name for each in self.each]
        self.codings = {**coder.codings, response: tuple(columns.codings.get(response, ()))}
        self.pairs = dict(self._pairs(recipe.pairs))  # The cells of each, counted from the end.

    def _pairs(self, pairs: list[StoredPair]) -> Iterator[tuple[tuple[Axis, ...], Index]]:
        """Yield the pairs of which each column is one variable, with axes that read those."""
        sources = [each.source for each in self.each]
        ends = np.cumsum([0, *map(cells_of, pairs)]) - sum(map(cells_of, pairs))
        for pair, cells in zip(pairs, map(np.arange, ends, ends[1:]), strict=True):
            if all(sources.count(name) == 1 for name in names_of(pair)):
                yield tuple(map(self._coded, Part.from_dict(pair, sources).axes)), cells

    def _coded(self, axis: Axis) -> Axis:
        """Make an axis read a variable's codes in place of its labels' keys."""
        if not (codes := self.each[axis.column].codes):
            return axis
        assert isinstance(axis, Levels)
        slots = np.r_[np.full(int(max(codes.values())) + 1, axis.slots[-2]), axis.slots[-2:]]
        slots[[*map(int, codes.values())]] = axis.positions(np.array([*map(key_of, codes)]))
        return Levels(axis.column, slots)

    def coordinates(self, sums: TermSums, terms: Sequence[Term]) -> Floats:
        """Write some terms' coordinates, as rows, in terms of the stored ones.

        A function of a column is the sum of the stored indicators or hats, each times the
        function's value at its mark.
        """
        edges, starts = np.cumsum([0, *(term.width for term in terms)]), sums.starts
        out = np.zeros((edges[-1], len(sums.products)))
        for term, block in zip(terms, np.split(out, edges[1:-1]), strict=True):
            if not term.columns:
                block[0, 0] = 1
            elif len(term.axes) == 2:
                block[:, self.pairs[term.axes]] = term.in_slots(np.eye(term.width)).T
            else:
                each, reading = self.each[term.columns[0]], "".join(a.reading for a in term.axes)
                own, start = sums.columns[each.source], starts[each.source]
                if term.line and own.labels is None:
                    line = term.line.unit * np.array(
                        [own.high - own.low, own.centre - term.line.centre]
                    )
                    block[0, [start + FIRST, 0, start + GAP]] = *line, -line[1]
                else:
                    values = np.append(np.nan, each.values(sums, reading))
                    block[:, start + np.append(GAP, own.places[reading])] = term.at([values]).T
        return out

    def moments(self, sums: TermSums, weighted: bool) -> Sums:
        """Return the moments of the variables, with their means in their gaps."""
        low, high, centre = np.array([each.extent(sums) for each in self.each], np.float64).T
        units, mass, p = scale_of(low, high), float(sums.products[0, 0]), self.p
        terms = [Term((j,), "line", Line(j, centre[j], unit)) for j, unit in enumerate(units)]
        lines = self.coordinates(sums, terms)
        totals = lines @ sums.products[0]  # They differ from 0 by the rounding of the means.
        among = lines @ sums.products @ lines.T - np.outer(totals, totals / (mass or 1))
        return Sums(
            sums.n,
            low,
            high,
            centre - low,
            np.maximum(among.diagonal(), 0),
            among[:, p:].copy(),
            np.arange(p),
            among[:p, :p].copy(),
            False,
            np.array([sums.columns[each.source].missing for each in self.each]),
            sums.unanswered,
            sums.incomplete,
            mass if weighted else None,
        )

    def _candidate(self, name: str) -> list[Variable]:
        """Return a candidate, or nothing if a read of all the rows would have set it aside."""
        column, own = self._as_read(name)
        return [own] if column.remark is None or self.coder.candidate(column)[0] else []

    def _covariate(self, name: str) -> list[Variable]:
        """Return a covariate, or its indicators if it has a few labels and more than two."""
        column, own = self._as_read(name)
        if not (own.codes and any(own.codes.values())):
            return [own]
        return [
            Variable(shown, name, {k: np.asarray(lookup)[int(v)] for k, v in own.codes.items()})
            for shown, lookup in self.coder.side(column, "covariate")
        ]

    def _as_read(self, name: str) -> tuple[TableColumn, Variable]:
        """Describe a column as one table of all the rows would, and code its stored labels."""
        own, remarks, variable = self._columns[name], {}, Variable(name, name)
        if own.labels is not None:
            labels, codes, notes = in_order(name, own.labels)
            self.coder.notes += notes
            repeat = len(labels) == 2 or mostly_repeat(np.array([*own.labels.values()]))
            kind = Kind.LABELS if repeat or name in self.coder.categorical else Kind.TEXT
            remarks[0] = Remark(kind, labels)
            variable = replace(variable, codes=dict(zip(own.labels, codes.tolist(), strict=True)))
        elif self._rows and not own.present:
            remarks[0] = Remark(Kind.EMPTY)
        table = Table(ArraySource(np.empty((0, 1))), [name], "the store", remarks)
        return TableColumn(table, 0), variable
