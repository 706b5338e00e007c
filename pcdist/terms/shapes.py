"""`Shape`: how one column acts on the linear predictors, in the data's own units."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np

from pcdist.support.arrays import Floats, Index
from pcdist.terms.basis import Basis
from pcdist.terms.design import Design
from pcdist.terms.families import Working

_BINS = 20
_nothing = partial(np.empty, 0)


@dataclass(frozen=True, eq=False)
class Observed:
    """The response in bins of a column, with the other kept columns held fixed, from a sample.

    Each value is on the scale of the shape: the bin's mean of the shape plus the working residual.
    """

    at: Floats  # A number's mean in each bin, or a label's position. NaN stands for the gaps.
    values: Floats
    errors: Floats  # Their standard errors.


@dataclass(frozen=True, eq=False)
class Shape:
    """A line, a curve or levels. Every effect has one entry for each linear predictor.

    A number x gives slope * (x - centre), plus the curve that is linear between `knots`. A curve
    stays level outside the range that it was fitted on. A label gives its row of `values`.
    """

    name: str
    kind: str  # line, curve or levels
    values: Floats  # A row for each knot or label.
    gap: Floats  # What a missing value gives.
    slope: Floats = field(default_factory=_nothing)
    centre: float = 0.0
    ends: tuple[float, float] = (0.0, 0.0)
    knots: Floats = field(default_factory=_nothing)
    labels: tuple[
        str, ...
    ] = ()  # Of levels; or of a line, if the column has two labels as 0 and 1.
    rows: tuple[int, ...] = ()  # How many rows each label has, and last the gaps.
    pooled: tuple[bool, ...] = ()  # Likewise, whether they were too few for an effect of their own.
    other: Floats = field(default_factory=_nothing)  # What a label gives that was not seen.
    indicated: bool = False  # Whether a number's gaps have an effect of their own.
    observed: Observed | None = None

    @classmethod
    def of(
        cls, name: str, labels: Sequence[str], basis: Basis, term: tuple[int, int], own: Floats
    ) -> Self:
        """Describe a term from its coefficients, which have a row for each of its coordinates."""
        j, design = term[0], Design(basis, np.array(term[:1]))
        stacked = design.gather({-1: np.zeros((1, own.shape[1])), j: own})
        raw, zero = design.to_raw(stacked), np.zeros(own.shape[1])
        if j in basis.slots:
            slots, rows, values = basis.slots[j], basis.rows[j], raw[design.slots_of(0)]
            pooled = (np.bincount(slots)[slots] > 1) & (rows < rows.max())
            other = values[slots[pooled & (rows > 0)].max(initial=0)]
            found = np.where(rows[:, None] > 0, values[slots], other)
            about: dict[str, Any] = {"rows": tuple(rows.tolist()), "pooled": tuple(pooled.tolist())}
            return cls(
                name, "levels", found[:-1], found[-1], labels=tuple(labels), other=other, **about
            )
        indicated = bool(design.indicated[0])
        curved, pieces = term[1] > indicated, raw[design.slots_of(0)] if design.pieced else None
        return cls(
            name,
            "curve" if curved else "line",
            pieces[:-2] if curved and pieces is not None else np.empty((0, len(zero))),
            zero if pieces is None else pieces[-2 if design.knots else -1],
            raw[1] * basis.unit[j],
            float(basis.centre[j]),
            basis.ends(j),
            basis.knots[j] if curved else _nothing(),
            tuple(labels),
            indicated=indicated and term[1] > 0,
        )

    def at(self, x: Floats) -> Floats:
        """Return the effects of values. A label is given by its position, and a new one by -1."""
        gaps = np.isnan(x)
        if self.kind == "levels":
            found = np.vstack([self.values, self.other])[np.where(gaps, 0, x).astype(np.intp)]
        elif self.kind == "curve":
            curve = np.column_stack([np.interp(x, self.knots, each) for each in self.values.T])
            found = np.outer(np.clip(x, *self.ends) - self.centre, self.slope) + curve
        else:
            found = np.outer(x - self.centre, self.slope)
        return np.where(gaps[:, None], self.gap, found)

    def seen(self, x: Floats, working: Working, pairs: list[tuple[int, int]], scale: float) -> Self:
        """Add what some rows show. `scale` turns their working residuals into the shape's units."""
        known = np.unique(x[~np.isnan(x)])
        if self.kind != "levels" and len(known) > _BINS:
            known = _edges(x[~np.isnan(x)])
        bins = np.where(np.isnan(x), len(known), np.searchsorted(known, x, side="right") - 1)
        bins, count = np.unique(bins, return_inverse=True)[1], len(np.unique(bins))

        def summed(values: Floats) -> Floats:
            return np.column_stack([np.bincount(bins, each, count) for each in values.T])

        weights = working.weights[[a == b for a, b in pairs]].T
        mass = np.maximum(summed(weights), 1e-300)
        values = summed(weights * self.at(x) + scale * working.residuals) / mass
        spread = np.sqrt(
            (working.residuals**2).sum(axis=0) / np.maximum(weights.sum(axis=0), 1e-300)
        )
        at = np.bincount(bins, x) / np.bincount(bins)
        return replace(self, observed=Observed(at, values, scale * spread / np.sqrt(mass)))

    def to_dict(self) -> dict[str, Any]:
        """Return what JSON needs to make the shape again, without what was observed."""
        own = ["slope", "centre", "ends", "knots", "values", "labels", "indicated"]
        own = ["labels", "rows", "pooled", "values", "other"] if self.kind == "levels" else own
        plain = {key: np.asarray(getattr(self, key)).tolist() for key in ("gap", *own)}
        return {"kind": self.kind, **plain}

    @classmethod
    def from_dict(cls, name: str, content: Mapping[str, Any]) -> Self:
        given: dict[str, Any] = {
            k: tuple(v) if isinstance(v, list) else v for k, v in content.items()
        }
        for key in given.keys() & {"gap", "slope", "knots", "values", "other"}:
            given[key] = np.array(given[key], np.float64)
        given["values"] = given["values"].reshape(-1, len(given["gap"]))
        return cls(name, **given)


def _edges(x: Floats) -> Floats:
    """Return the lower edges of bins of like size. A value that many rows share has its own bin."""
    values, counts = np.unique(x, return_counts=True)
    tied = values[counts > len(x) / _BINS]
    rest = x[~np.isin(x, tied)]
    count = max(round(_BINS * len(rest) / len(x)), 8)
    quantiles = np.quantile(rest, np.arange(count) / count) if len(rest) else rest
    return np.unique(np.r_[tied, np.nextafter(tied, np.inf), quantiles])


def columns_of(terms: Sequence[tuple[int, int]]) -> Index:
    return np.array([column for column, _ in terms], np.int64)
