"""Turns the stored sums of terms into what a selection needs: moments, a basis and Gram matrices.

Labels are coded, rare levels pooled and gaps filled here, as a read of the same rows would do it.
"""

import copy
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pcdist.errors import PcdistError, not_found
from pcdist.moments.moments import Moments
from pcdist.moments.sums import Sums, scale_of
from pcdist.saved.format.state import Columns
from pcdist.saved.summary.terms import FIRST, GAP, TermColumn, TermSums, linear_map, starts_of
from pcdist.sources.arrays.memory import ArraySource
from pcdist.sources.base.labels import in_order, mostly_repeat
from pcdist.sources.base.table import Kind, Remark, Table
from pcdist.sources.options import ReadOptions
from pcdist.sources.roles.coder import Coder
from pcdist.sources.roles.finder import Column
from pcdist.support.arrays import Floats
from pcdist.terms.axes import Knots
from pcdist.terms.candidates.column import Column as Described, Forms
from pcdist.terms.catalogue import Catalogue
from pcdist.terms.design import Design
from pcdist.terms.families import Gaussian
from pcdist.terms.products import Gram, Products, least_squares
from pcdist.terms.term import Estimate, Term

_AS_A_NUMBER = (
    "{} has two values, and is regressed as a number, since logistic regression needs the rows. "
    "If one value is rare, that can keep false columns: run `pcdist select --auto` on the data."
)


@dataclass(frozen=True, eq=False)
class _Variable:
    """One column as a selection sees it: a number, codes of labels, or a label's indicator."""

    name: str
    column: TermColumn
    start: int  # The first of the stored column's coordinates.
    low: float
    high: float
    centre: float
    line: Floats  # Its distance from its mean, as coefficients of the coordinates from `FIRST` on.
    codes: Floats | None = None  # Its value for each stored label.

    def entries(self, at: int, unit: float) -> list[tuple[int, int, float]]:
        """Write its line, times `unit`, as row `at` of a linear map."""
        return [(at, self.start + FIRST + k, value * unit) for k, value in enumerate(self.line)]


class SavedProducts(Products):
    """The terms of one response, with some candidates held fixed or ignored."""

    def __init__(
        self,
        sums: TermSums,
        columns: Columns,
        response: str,
        adjust: Sequence[str],
        ignore: Collection[str],
        warnings: Sequence[str],
    ) -> None:
        assert columns.terms is not None
        self.sums, self.recipe, self.missing = sums, columns.terms, columns.missing
        self._starts, self.rows = starts_of(sums.columns), sums.n
        self._coder = coder = Coder(ReadOptions(factors=self.recipe.factors))
        coder.categorical = set(self.recipe.categorical)
        if columns.missing == "drop":  # Its gaps have dropped rows, so it is too late to leave out.
            coder.categorical |= {name for name, own in sums.columns.items() if own.missing}
        for name in {*adjust, *ignore} - {*columns.names, *columns.covariates}:
            raise not_found("column", name, columns.names, "The statistics")
        covariates = [name for name in columns.covariates if name not in ignore]
        covariates += [name for name in adjust if name not in covariates]
        fixed = [each for name in covariates for each in self._covariate(name)]
        left = [name for name in columns.names if name not in adjust and name not in ignore]
        self._candidates = [each for name in left for each in self._candidate(name)]
        if not self._candidates:
            raise PcdistError("No candidate column is left. Take some out of --adjust or --ignore.")
        self._response = self._variable(response, response)
        self._variables = [*self._candidates, self._response, *fixed]  # As the moments number them.
        self.codings = {**coder.codings, response: tuple(columns.codings.get(response, ()))}
        plain = self._plain_sums(self._variables, bool(columns.weights))
        self.two_valued = plain.has_two_values(plain.p)
        if self.two_valued and self.recipe.auto:
            warnings = [*warnings, _AS_A_NUMBER.format(response)]
        self.moments = Moments(
            plain,
            [each.name for each in self._candidates],
            response,
            tuple(each.name for each in fixed),
            (*warnings, *coder.warnings()),
            set_aside=tuple({**self.recipe.set_aside, **coder.set_aside}.items()),
        )

    @property
    def has_gaps(self) -> bool:
        return any(each.column.present < self.rows for each in self._variables)

    @property
    def coded(self) -> tuple[str, ...]:
        """The candidates that are factors. Two labels are a number."""
        own = (each.name for each in self._candidates)
        return tuple(name for name in own if len(self.codings.get(name, ())) not in (0, 2))

    @property
    def chosen(self) -> tuple[str, str]:
        """What --auto chose, as explicit flags, and why it chose the family."""
        flags = ["--refine"] + ["--factors"] * bool(self.coded) + ["--curves"] * self.recipe.curves
        flags += [f"--missing {self.missing}"] * self.has_gaps
        reason = "has two values, but a store can regress it only as a number"
        reason = reason if self.two_valued else "is taken for a measurement"
        return " ".join(flags) * self.recipe.auto, f"{self.moments.response} {reason}"

    @cached_property
    def family(self) -> Gaussian:  # type: ignore[override]
        return Gaussian.of_column(self.moments.sums, self.moments.sums.p)

    def for_column(self, column: int) -> Products:
        other = copy.copy(self)
        other.family = Gaussian.of_column(self.moments.sums, column)
        return other

    @cached_property
    def catalogue(self) -> Catalogue:  # type: ignore[override]
        sums, described = self.moments.sums, {}
        indicate = self.has_gaps and self.missing == "indicate"
        for j, each in enumerate(self._variables):
            column = replace(Described.of(sums, j), gaps=self.rows - each.column.present)
            column = replace(column, labels=self.codings.get(each.name, ()), dense=True)
            if column.is_factor:
                assert each.codes is not None and each.column.labels is not None
                own = np.bincount(
                    each.codes.astype(np.int64), [*each.column.labels.values()], len(column.labels)
                )
                column = replace(column, counts=np.append(own, column.gaps)[:, None].repeat(2, 1))
            elif knots := each.column.knots:  # Each knot stands for the rows around it.
                masses = self.sums.products[0, each.start + FIRST + 1 :][: len(knots)]
                column = replace(
                    column, knots=np.array(knots), sample=np.array(knots), weights=masses
                )
            if j != sums.p and (column.labels or indicate or self.recipe.curves):
                described[j] = column
        forms = Forms(curves=self.recipe.curves, indicate=indicate)
        return Catalogue(sums, len(self._variables) - sums.p - 1, forms, described)

    def gram(self, terms: Iterable[Term], at: Estimate) -> Gram:
        design, stored, family = Design([*at.variances, *terms], 1), self.sums.products, self.family
        size, y = design.layout.size, self._variables[family.column]
        own = linear_map(
            [*self._raw(design), *y.entries(size, 1 / family.scale)], size + 1, len(stored)
        )
        raw = own @ (own @ stored).T * (self.rows / stored[0, 0])  # Weights count by their mean.

        def to_terms(sums: Floats) -> Floats:
            return np.vstack([design.to_terms(sums), sums[-1]])

        return least_squares(design, to_terms(to_terms(raw).T), self)

    def _raw(self, design: Design) -> Iterator[tuple[int, int, float]]:
        """Write a design's raw coordinates in terms of the stored ones."""
        yield 0, 0, 1.0
        for at, line in enumerate(design.layout.lines, 1):
            yield from self._variables[line.column].entries(at, line.unit)
        for (axis,), first in design.layout.pieces.items():
            each = self._variables[axis.column]
            if isinstance(axis, Knots):
                pairs = [(axis.size - 1, GAP), *((k, FIRST + 1 + k) for k in range(axis.size - 1))]
            elif each.codes is not None and len(axis.slots) > 2:
                pairs = list(
                    zip(
                        axis.slots[[-1, *each.codes.astype(np.int64)]].tolist(),
                        range(each.column.size),
                        strict=True,
                    )
                )
            else:  # No term uses slot 0, which marks the rows that have a value.
                pairs = [(1, GAP)]
            yield from ((first + slot, each.start + k, 1.0) for slot, k in pairs)

    def _plain_sums(self, variables: list[_Variable], weighted: bool) -> Sums:
        """Return the moments of the variables, with their means in their gaps."""
        stored, p, q = self.sums, len(self._candidates), len(variables)
        low, high, centre = np.array([(v.low, v.high, v.centre) for v in variables]).T
        scale, mass = scale_of(low, high), float(stored.products[0, 0])
        entries = [e for j, each in enumerate(variables) for e in each.entries(j, scale[j])]
        lines = linear_map(entries, q, len(stored.products))
        totals = lines @ stored.products[0]  # They differ from 0 by the rounding of the means.
        among = lines @ (lines @ stored.products).T - np.outer(totals, totals / (mass or 1))
        return Sums(
            stored.n,
            low,
            high,
            centre - low,
            np.maximum(among.diagonal(), 0),
            among[:, p:].copy(),
            np.arange(p),
            among[:p, :p].copy(),
            False,
            np.array([each.column.missing for each in variables]),
            stored.unanswered,
            stored.incomplete,
            mass if weighted else None,
        )

    def _candidate(self, name: str) -> list[_Variable]:
        """Return a candidate, or nothing if a read of all the rows would have set it aside."""
        column, codes = self._as_read(name)
        if column.remark is None or self._coder.candidate(column)[0]:
            return [self._variable(name, name, codes)]
        return []

    def _covariate(self, name: str) -> list[_Variable]:
        """Return a covariate, or its indicators if it has more than two labels."""
        column, codes = self._as_read(name)
        if codes is None or codes.max() == 0:
            return [self._variable(name, name, codes)]
        coded = self._coder.side(column, "covariate")
        at = codes.astype(np.int64)
        return [self._variable(shown, name, np.asarray(lookup)[at]) for shown, lookup in coded]

    def _as_read(self, name: str) -> tuple[Column, Floats | None]:
        """Describe a column as one table of all the rows would, and code its stored labels."""
        own, remarks, codes = self.sums.columns[name], {}, None
        if own.labels is not None:
            labels, codes, notes = in_order(name, own.labels)
            self._coder.notes += notes
            repeat = len(labels) == 2 or mostly_repeat(np.array([*own.labels.values()]))
            kind = Kind.LABELS if repeat or name in self._coder.categorical else Kind.TEXT
            remarks[0] = Remark(kind, labels)
        elif self.rows and not own.present:
            remarks[0] = Remark(Kind.EMPTY)
        return Column(Table(ArraySource(np.empty((0, 1))), [name], "the store", remarks), 0), codes

    def _variable(self, shown: str, name: str, codes: Floats | None = None) -> _Variable:
        own, start = self.sums.columns[name], self._starts[name]
        if codes is None or own.labels is None:
            line = np.array([own.high - own.low])
            return _Variable(shown, own, start, own.low, own.high, own.centre, line)
        seen = codes[np.array(list(own.labels.values())) > 0] if own.present else np.zeros(1)
        low, high = float(seen.min()), float(seen.max())
        masses = self.sums.products[0, start + FIRST : start + own.size]
        centre = float(masses @ codes / masses.sum()) if high > low else low
        return _Variable(shown, own, start, low, high, centre, codes - centre, codes)
