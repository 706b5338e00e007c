"""Turns the stored sums of terms into what a selection needs: moments, a basis and Gram matrices.

Labels are coded, rare levels pooled and gaps filled here, as a read of the same rows would do it.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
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
from pcdist.support.arrays import Floats, Index
from pcdist.terms.basis import Basis, slots_of
from pcdist.terms.design import Coefficients, Design
from pcdist.terms.families import Family, Gaussian
from pcdist.terms.gram import Beside, Gram, Solved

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


class SavedProducts:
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
        self._starts = starts_of(sums.columns)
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
        self._variables = [*self._candidates, *fixed]  # In the order of the basis.
        self.codings = {**coder.codings, response: tuple(columns.codings.get(response, ()))}
        plain = self._plain_sums([*self._candidates, self._response, *fixed], bool(columns.weights))
        self.two_valued = _has_two_values(plain)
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
    def rows(self) -> int:
        return self.sums.n

    @property
    def has_gaps(self) -> bool:
        return any(each.column.present < self.rows for each in self._variables)

    @property
    def indicates(self) -> bool:
        return self.has_gaps and self.missing == "indicate"

    @cached_property
    def factors(self) -> dict[int, int]:
        """The number of labels of each candidate that is a factor. Two labels are a number."""
        counts = [len(self.codings.get(each.name, ())) for each in self._candidates]
        return {j: count for j, count in enumerate(counts) if count not in (0, 2)}

    @cached_property
    def family(self) -> Gaussian:
        return Gaussian.of(self.moments.sums)

    @cached_property
    def basis(self) -> Basis:
        sums, every = self.moments.sums, self._variables
        at = np.delete(np.arange(len(sums.low)), sums.p)
        low, high = sums.low[at], sums.high[at]
        unit = 1 / np.where(high > low, sums.deviations(at), np.inf)
        gaps = self.rows - np.array([each.column.present for each in every])
        rows = {}
        for j, count in self.factors.items():
            codes, labels = every[j].codes, every[j].column.labels
            assert codes is not None and labels is not None
            own = np.bincount(codes.astype(np.int64), list(labels.values()), count)
            rows[j] = np.append(own, gaps[j]).astype(np.int64)
        curved = (j for j, each in enumerate(self._candidates) if each.column.knots)
        knots = {j: np.array(every[j].column.knots) for j in curved}
        slots = {j: slots_of(own) for j, own in rows.items()}
        centre, indicate = np.array([each.centre for each in every]), self.missing == "indicate"
        return Basis(sums.p, centre, unit, low, high, gaps, indicate, knots, slots, rows)

    def gram(self, columns: Index) -> Gram:
        """Multiply some candidates and the covariates with each other."""
        basis, stored = self.basis, self.sums.products
        design = Design(basis, np.append(columns, basis.covariates))
        terms = design.to_terms(linear_map(self._raw(design), design.raw_size, len(stored)))
        y = linear_map(self._response.entries(0, 1 / self.family.deviation), 1, len(stored))
        per_weight = self.rows / stored[0, 0]  # Weights count in proportion to their mean.
        with_y = (y @ stored).T * per_weight
        matrix = terms @ (terms @ stored).T
        matrix *= per_weight
        about = terms @ with_y, np.zeros((design.size, 1)), (y @ with_y).item()
        return Gram.of(design, len(basis.covariates), matrix, *about)

    def survey(self, fit: Solved, coefficients: Coefficients, family: Family) -> Iterator[Beside]:
        """Yield all candidates that vary, with a fit held fixed."""
        yield self._whole.solved(fit.kept).beside()

    @cached_property
    def _whole(self) -> Gram:
        return self.gram(self.basis.usable())

    def _raw(self, design: Design) -> list[tuple[int, int, float]]:
        """Write a design's raw coordinates in terms of the stored ones."""
        entries, pieced = [(0, 0, 1.0)], set(design.pieced)
        for at, j in enumerate(design.columns.tolist()):
            each = self._variables[j]
            if at not in design.slots:
                entries += each.entries(design.line_of(at), float(self.basis.unit[j]))
            if at in design.slots:
                assert each.codes is not None
                slots = design.slots[at][[-1, *each.codes.astype(np.int64)]]
                pairs = list(zip(slots.tolist(), range(each.column.size), strict=True))
            elif at in design.knots:
                count = len(design.knots[at])
                pairs = [(count, GAP), *((k, FIRST + 1 + k) for k in range(count))]
            else:  # No term uses slot 0, which marks the rows that have a value.
                pairs = [(1, GAP)] * (at in pieced)
            first = design.slots_of(at).start if pairs else 0
            entries += [(first + slot, each.start + k, 1.0) for slot, k in pairs]
        return entries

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


def _has_two_values(sums: Sums) -> bool:
    """Say whether the response has two values: no other has so much variance within its range."""
    y, span = np.array([sums.p]), sums.high[sums.p] - sums.low[sums.p]
    if not span:
        return False
    share = sums.offset[sums.p] / span
    return bool(np.isclose((sums.deviations(y)[0] / span) ** 2, share * (1 - share), 1e-9, 0))
