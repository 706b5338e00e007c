"""The state of the accumulation, and the two ways to combine it: more rows, or more columns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from pcdist.moments import kernels
from pcdist.support.arrays import Floats, Index

_PLAIN = 2.0**200  # Ranges within this factor of 1 need no scaling.
NONE = np.empty(0, np.int64)


def scale_of(low: Floats, high: Floats) -> Floats:
    """Return for each range the power of two that keeps its column's squares within float64."""
    spread = high - low
    scale = np.ones(len(spread))
    extreme = (spread > _PLAIN) | ((spread < 1 / _PLAIN) & (spread > 0))
    if extreme.any():
        scale[extreme] = np.ldexp(1.0, -np.clip(np.frexp(spread[extreme])[1], -1000, 1000))
    return scale


@dataclass(frozen=True, eq=False)
class Sums:
    """Centred co-moments of q = p + a columns: p of X, then a of responses and covariates.

    Each column is multiplied by `scale` before its co-moments are taken. With weights, means and
    co-moments are weighted, and `n` counts the rows whose weight is positive.
    """

    n: int
    low: Floats  # (q,) The least value.
    high: Floats  # (q,) The greatest value. A column is constant where it equals `low`.
    offset: Floats  # (q,) The mean less `low`. Held apart, the two keep twice the digits.
    squares: Floats  # (q,) Each column's co-moment with itself.
    cross: Floats  # (q, a) Each column's co-moments with the side. A pass lays it out by column.
    tracked: Index  # (t,) The columns of X, ascending, that `inner` covers.
    inner: Floats  # (t, t) Their co-moments; or if `factored`, (rows, t) with those as F'F.
    factored: bool
    missing: Index  # (q,) Missing values among the rows that have a response.
    unanswered: int = 0  # Rows left out because they have no response, or no positive weight.
    incomplete: int = 0  # Rows left out because they miss another value.
    weight: float | None = None  # The total of the rows' weights, if they have any.
    sample: Floats | None = None  # In the first pass, the cells of `rows.sample_of` read so far.

    @classmethod
    def empty(cls, p: int, a: int, tracked: Index = NONE) -> "Sums":
        """Return the sums of no rows."""
        q, inner = p + a, np.empty((0, len(tracked)))
        low, high = np.full(q, np.inf), np.full(q, -np.inf)
        zeros = np.zeros(q), np.zeros(q), np.zeros((q, a))
        return cls(0, low, high, *zeros, tracked, inner, True, np.zeros(q, np.int64))

    @property
    def dropped(self) -> int:
        """The number of rows that were left out, for either reason."""
        return self.unanswered + self.incomplete

    @property
    def p(self) -> int:
        return self.cross.shape[0] - self.cross.shape[1]

    @property
    def mass(self) -> float:
        """The total weight of the rows, by which co-moments are divided to give covariances."""
        return self.n if self.weight is None else self.weight

    @property
    def scale(self) -> Floats:
        return scale_of(self.low, self.high)

    def deviations(self, at: Index | slice) -> Floats:
        """Return the standard deviations of some columns, with divisor n."""
        return np.sqrt(self.squares[at] / self.mass) / scale_of(self.low[at], self.high[at])

    def has_two_values(self, column: int) -> bool:
        """Say whether a column has two values. No other has so much variance within its range."""
        span = self.high[column] - self.low[column] or np.nan
        share, deviation = self.offset[column] / span, self.deviations(np.array([column]))[0]
        return bool(np.isclose((deviation / span) ** 2, share * (1 - share), 1e-9, 0))

    def products(self, columns: Index) -> Floats:
        """Return the co-moments among tracked columns, as a new matrix."""
        at = self.places(columns)
        if not self.factored:
            return self.inner[np.ix_(at, at)]
        factor = self.inner[:, at]
        return factor.T @ factor

    def between(self, few: Index, columns: Index) -> Floats:
        """Return the co-moments of a few tracked columns with others, as a new matrix."""
        down, over = self.places(few), self.places(columns)
        if not self.factored:
            return self.inner[np.ix_(down, over)]
        if 4 * len(over) < len(self.tracked):
            return self.inner[:, down].T @ self.inner[:, over]
        return (self.inner[:, down].T @ self.inner)[:, over]  # This copies no factor.

    def tracks(self, columns: Index) -> bool:
        if len(self.tracked) in (0, self.p):
            return len(self.tracked) == self.p or not len(columns)
        at = np.searchsorted(self.tracked[:-1], columns)
        return bool((self.tracked[at] == columns).all())

    def places(self, columns: Index) -> Index:
        """Return the positions in `inner` of some tracked columns."""
        at = np.searchsorted(self.tracked, columns)
        if (at >= len(self.tracked)).any() or (self.tracked[at] != columns).any():
            raise LookupError("the cross-products of a column were asked for, and not tracked")
        return at

    def tracking(self, columns: Index) -> "Sums":
        """Keep the cross-products of only these tracked columns, given in ascending order."""
        if np.array_equal(columns, self.tracked):
            return self
        inner = self.inner[:, self.places(columns)] if self.factored else self.products(columns)
        return replace(self, tracked=columns, inner=inner)

    def take(self, columns: Index, side: Index) -> "Sums":
        """Keep some columns of X and some of the side, each in the given order."""
        kept = np.concatenate([columns, self.p + side])
        tracked = np.flatnonzero(np.isin(columns, self.tracked))
        return replace(
            self.tracking(columns[tracked]),
            tracked=tracked,
            cross=self.cross[np.ix_(kept, side)],
            **{name: getattr(self, name)[kept] for name in PER_COLUMN},
        )

    def beside(self, side: Index) -> "Sums":
        """Keep all columns of X, and some of the side."""
        p, kept = self.p, self.p + side
        chosen = {name: getattr(self, name) for name in PER_COLUMN}
        chosen["cross"] = self.cross[:, side]
        cut: dict[str, Any] = {k: np.concatenate([v[:p], v[kept]]) for k, v in chosen.items()}
        return replace(self, **cut)

    def compact(self) -> "Sums":
        """Multiply a factor out once it has more rows than columns."""
        if self.factored and self.inner.shape[0] > self.inner.shape[1]:
            return replace(self, inner=self.inner.T @ self.inner, factored=False)
        return self


PER_COLUMN = ("low", "high", "offset", "squares", "missing")


def added(a: Floats | None, b: Floats | None) -> Floats | None:
    return b if a is None else a if b is None else a + b


def merge(a: Sums, b: Sums) -> Sums:
    """Return the sums of the rows of a and b together. A column stays tracked if both track it."""
    return merge_factors(a, b).compact()


def merge_factors(a: Sums, b: Sums, spend_b: bool = False) -> Sums:
    """Merge by the update of Chan, Golub and LeVeque, without multiplying two factors out.

    With `spend_b`, the result may take over the memory of `b`.
    """
    tally = {
        "missing": a.missing + b.missing,
        "unanswered": a.unanswered + b.unanswered,
        "incomplete": a.incomplete + b.incomplete,
        "sample": added(a.sample, b.sample),
    }
    if a.n == 0 or b.n == 0:
        return replace(a if a.n else b, **tally)  # type: ignore[arg-type]
    if not np.array_equal(a.tracked, b.tracked):
        common = np.intersect1d(a.tracked, b.tracked)
        a, b = a.tracking(common), b.tracking(common)
    mass, p = a.mass + b.mass, a.p
    low, high = np.minimum(a.low, b.low), np.maximum(a.high, b.high)
    scale = scale_of(low, high)
    # A constant column has no co-moments to rescale, and its ratio of scales could overflow.
    fa, fb = (np.where(s.high > s.low, scale / s.scale, 0.0) for s in (a, b))
    delta = (b.low - a.low) + (b.offset - a.offset)
    gap = delta * scale * np.sqrt(a.mass * b.mass / mass)
    factors = np.stack([fa[a.tracked], fb[a.tracked], gap[a.tracked]])
    if a.factored and b.factored:
        inner = np.empty((len(a.inner) + len(b.inner) + 1, len(a.tracked)))
        np.multiply(a.inner, factors[0], out=inner[: len(a.inner)])
        np.multiply(b.inner, factors[1], out=inner[len(a.inner) : -1])
        inner[-1] = factors[2]
    else:
        left, right = (
            s.inner.T @ s.inner if s.factored else np.require(s.inner, requirements=["C", "W"])
            for s in (a, b)
        )
        inner = right if spend_b else np.empty_like(right)
        kernels.merge_products(left, right, factors, factors, inner)
    cross, whole = np.empty(a.cross.shape, order="F"), np.stack([fa, fb, gap])
    sides = (np.require(s.cross.T, requirements=["C", "W"]) for s in (a, b))
    kernels.merge_products(*sides, whole[:, p:].copy(), whole, cross.T)
    return replace(
        a,
        n=a.n + b.n,
        weight=None if a.weight is None else mass,
        low=low,
        high=high,
        offset=(a.low - low) + a.offset + delta * (b.mass / mass),
        squares=a.squares * fa * fa + b.squares * fb * fb + gap * gap,
        cross=cross,
        inner=inner,
        factored=a.factored and b.factored,
        **tally,  # type: ignore[arg-type]
    )


def join(strips: Sequence[Sums]) -> Sums:
    """Join the sums of adjacent strips of X's columns, which have the same rows and side.

    Strips that track columns must be factors made from the same blocks of rows.
    """
    if len(strips) == 1:
        return strips[0]
    first = strips[0]
    starts = np.cumsum([0] + [strip.p for strip in strips[:-1]])

    def joined(name: str) -> np.ndarray:
        parts = [getattr(strip, name)[: strip.p] for strip in strips]
        return np.concatenate([*parts, getattr(first, name)[first.p :]])

    tracked = np.concatenate([s.tracked + start for s, start in zip(strips, starts, strict=True)])
    return replace(
        first,
        sample=reduce(added, (strip.sample for strip in strips)),
        tracked=tracked,
        inner=np.hstack([strip.inner for strip in strips]) if len(tracked) else first.inner,
        **{name: joined(name) for name in (*PER_COLUMN, "cross")},  # type: ignore[arg-type]
    )
