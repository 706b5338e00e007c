"""`Shape`: how one column acts on the linear predictors, in the data's own units."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np

from pcdist.support.arrays import Floats
from pcdist.terms.axes import Axis, Knots, Levels, in_each_slot
from pcdist.terms.candidates.column import Column
from pcdist.terms.families.base import Working
from pcdist.terms.term import Coefficients

GAPS = "(missing)"  # Stands for the gaps of a column among its levels.
_BINS = 20
_RECENT = np.linspace(0, 0.15, 16)  # Shares of a date's span, back from its end.
_nothing = partial(np.empty, 0)


@dataclass(frozen=True, eq=False)
class Band:
    """A curve against its value at the column's mean, with a 95% interval at each of its knots."""

    at: Floats
    effect: Floats
    low: Floats
    high: Floats


@dataclass(frozen=True, eq=False)
class Part:
    """An effect that is a table over one axis or two: a date's cycle, whole numbers, or a pair."""

    name: str
    axes: tuple[Axis, ...]
    values: Floats  # A row for each slot of the axes' product.
    rows: Floats | None = None  # How many rows of a sample lie nearest to each slot.

    def at(self, *columns: Floats) -> Floats:
        return in_each_slot(self.axes, columns, self.values)

    def seen(self, columns: Sequence[Floats]) -> Self:
        """Add where some rows lie, from their values in the column of each axis."""
        slots = [
            np.rint(axis.positions(x)).astype(np.intp)
            for axis, x in zip(self.axes, columns, strict=True)
        ]
        cells = np.ravel_multi_index(slots, [axis.size for axis in self.axes])
        return replace(self, rows=np.bincount(cells, minlength=len(self.values)).astype(float))

    def to_dict(self, names: Sequence[str] | None = None) -> dict[str, Any]:
        """Return what JSON needs to make it again. With `names`, each axis names its column."""
        axes = [
            {
                **({"column": names[axis.column]} if names else {}),
                "reading": axis.reading,
                "marks": None if axis.marks is None else axis.marks.tolist(),
                "slots": axis.slots.tolist() if isinstance(axis, Levels) else None,
            }
            for axis in self.axes
        ]
        return {"part": self.name, "axes": axes, "values": self.values.tolist()}

    @classmethod
    def from_dict(cls, content: Mapping[str, Any], names: Sequence[str] = ()) -> Self:
        axes = list[Axis]()
        for own in content["axes"]:
            column, marks = (
                names.index(own["column"]) if names else 0,
                np.array(own["marks"], float),
            )
            levels = own["slots"] and Levels(
                column, np.array(own["slots"]), marks if own["marks"] else None, own["reading"]
            )
            axes.append(levels or Knots(column, marks, own["reading"]))
        return cls(content["part"], tuple(axes), np.array(content["values"], float))


@dataclass(frozen=True, eq=False)
class Observed:
    """The response in bins of a column, with the other kept columns held fixed, from a sample.

    Each value is on the scale of the shape: the bin's mean of the shape without its parts, plus
    the working residual.
    """

    at: Floats  # A number's mean in each bin, or a label's position. NaN stands for the gaps.
    values: Floats
    errors: Floats  # Their standard errors.


@dataclass(frozen=True, eq=False)
class Shape:
    """A line, a curve or levels, plus any `parts`. An effect has an entry for each predictor.

    A number x gives slope * (x - centre), plus the curve that is linear between `knots`. A curve
    stays level outside the range that it was fitted on. A label gives its row of `values`.
    """

    name: str
    kind: str  # line, curve, levels, date, or codes for a number whose whole values have effects
    values: Floats  # A row for each knot or label.
    gap: Floats  # What a missing value gives.
    slope: Floats = field(default_factory=_nothing)
    centre: float = 0.0
    ends: tuple[float, float] = (0.0, 0.0)
    knots: Floats = field(default_factory=_nothing)
    labels: tuple[str, ...] = ()  # Of levels; or of a line, for two labels as 0 and 1.
    rows: tuple[int, ...] = ()  # How many rows each label has, and last the gaps.
    pooled: tuple[bool, ...] = ()  # Likewise, whether they were too few for an effect of their own.
    other: Floats = field(default_factory=_nothing)  # What a label gives that was not seen.
    indicated: bool = False  # Whether a number's gaps have an effect of their own.
    observed: Observed | None = None
    parts: tuple[Part, ...] = ()
    band: Band | None = None
    shrunk: bool = False  # Whether levels are set against their mean, and not against one of them.

    @classmethod
    def of(cls, name: str, column: Column, own: Coefficients, zero: Floats) -> Self:
        """Describe a column from the coefficients of its terms, in the data's units."""
        labels = tuple(column.labels)
        if column.is_factor and own:
            ((term, coefficients),), rows = own.items(), column.counts[:, 0].astype(np.int64)
            values = term.in_slots(coefficients)[term.factor.slots]
            slots = np.delete(term.factor.slots, -2)
            pooled = (np.bincount(slots)[slots] > 1) & (rows < rows.max()) & (not term.shrunk)
            return cls(
                name,
                "levels",
                values[:-2],
                values[-1],
                labels=labels,
                rows=tuple(rows.tolist()),
                pooled=tuple(pooled.tolist()),
                other=values[-2] if term.shrunk else rows @ np.delete(values, -2, 0) / rows.sum(),
                shrunk=term.shrunk,
            )
        shape = cls(
            name,
            "line",
            np.empty((0, len(zero))),
            zero,
            zero,
            column.centre,
            (column.low, column.high),
            labels=labels,
        )
        for term, coefficients in own.items():
            values = term.in_slots(coefficients)
            if term.line:
                shape = replace(shape, slope=values[0] * term.line.unit)
            elif term.part == "gaps":
                shape = replace(shape, gap=shape.gap + values[1], indicated=True)
            elif term.part in ("curve", "trend"):
                shape = replace(
                    shape,
                    kind="curve",
                    knots=term.axes[0].marks,  # type: ignore[arg-type]
                    values=values[:-1],
                    gap=shape.gap + values[-1],
                )
            else:
                shape = replace(shape, parts=(*shape.parts, Part(term.part, term.axes, values)))
        return replace(
            shape, kind="date" if column.date else "codes" if shape.parts else shape.kind
        )

    def at(self, x: Floats) -> Floats:
        """Return the effects of values. A label is given by its position, and a new one by -1."""
        return sum((part.at(x) for part in self.parts), self.without_parts(x))

    def present_levels(self) -> list[tuple[str, Floats]]:
        """List the labels that have rows, each with its effect."""
        return [
            (label, b)
            for label, b, rows in zip(self.labels, self.values, self.rows, strict=False)
            if rows
        ]

    def without_parts(self, x: Floats) -> Floats:
        gaps = np.isnan(x)
        if self.kind == "levels":
            effects = np.vstack([self.values, self.other])[np.where(gaps, 0, x).astype(np.intp)]
        else:
            inside = x if self.kind == "line" else np.clip(x, *self.ends)
            effects = np.outer(inside - self.centre, self.slope)
            if len(self.knots):
                effects += np.mean([self._curve(each) for each in self.held(x)], axis=0)
        return np.where(gaps[:, None], self.gap, effects)

    def _curve(self, x: Floats) -> Floats:
        return np.column_stack([np.interp(x, self.knots, own) for own in self.values.T])

    def held(self, x: Floats) -> list[Floats]:
        """List the values over which a trend's curve is averaged: for a later date, recent ones.

        A bend in the last few weeks seldom lasts, so it should not set the level for all time.
        """
        low, high = self.ends
        if self.kind != "date" or not (late := x > high).any():
            return [x]
        return [np.where(late, high - share * (high - low), x) for share in _RECENT]

    def seen(self, x: Floats, working: Working, pairs: list[tuple[int, int]], scale: float) -> Self:
        """Add what some rows show. `scale` turns their working residuals into the shape's units."""
        known = np.unique(x[~np.isnan(x)])
        if self.kind != "levels" and len(known) > _BINS:
            known = _edges(x[~np.isnan(x)])
        bins = np.where(np.isnan(x), len(known), np.searchsorted(known, x, side="right") - 1)
        bins = np.unique(bins, return_inverse=True)[1]

        def summed(values: Floats) -> Floats:
            return np.column_stack([np.bincount(bins, each) for each in values.T])

        weights = working.weights[[a == b for a, b in pairs]].T
        mass = np.maximum(summed(weights), 1e-300)
        values = summed(weights * self.without_parts(x) + scale * working.residuals) / mass
        spread = np.sqrt(
            (working.residuals**2).sum(axis=0) / np.maximum(weights.sum(axis=0), 1e-300)
        )
        at = np.bincount(bins, x) / np.bincount(bins)
        return replace(
            self,
            observed=Observed(at, values, scale * spread / np.sqrt(mass)),
            parts=tuple(part.seen([x]) for part in self.parts),
        )

    def to_dict(self) -> dict[str, Any]:
        """Return what JSON needs to make the shape again, without what was observed."""
        own = (
            ["labels", "rows", "pooled", "values", "other"]
            if self.kind == "levels"
            else ["slope", "centre", "ends", "knots", "values", "labels", "indicated"]
        )
        plain = {key: np.asarray(getattr(self, key)).tolist() for key in ("gap", *own)}
        parts = {"parts": [part.to_dict() for part in self.parts]} if self.parts else {}
        return {"kind": self.kind, **plain, **parts, **({"shrunk": True} if self.shrunk else {})}

    @classmethod
    def from_dict(cls, name: str, content: Mapping[str, Any]) -> Self:
        given: dict[str, Any] = {
            k: tuple(v) if isinstance(v, list) else v for k, v in content.items()
        }
        for key in given.keys() & {"gap", "slope", "knots", "values", "other"}:
            given[key] = np.array(given[key], np.float64)
        given["values"] = given["values"].reshape(-1, len(given["gap"]))
        given["parts"] = tuple(map(Part.from_dict, given.get("parts", ())))
        return cls(name, **given)


def _edges(x: Floats) -> Floats:
    """Return the lower edges of bins of like size. A value that many rows share has its own bin."""
    values, counts = np.unique(x, return_counts=True)
    tied = values[counts > len(x) / _BINS]
    rest = x[~np.isin(x, tied)]
    count = max(round(_BINS * len(rest) / len(x)), 8)
    quantiles = np.quantile(rest, np.arange(count) / count) if len(rest) else rest
    return np.unique(np.r_[tied, np.nextafter(tied, np.inf), quantiles])
