"""The table of effects: each line and level of a fit with its interval, and each curve's band.

An effect is a contrast c'b of the coefficients. Its variance is dispersion * c'(X'WX + P)⁻¹c, or
the sandwich's: HC3 for single rows, and with the factor G / (G - 1) for G groups.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from pcdist.refining.confirm import FEW_GROUPS
from pcdist.refining.terms.certificate import separated_terms
from pcdist.refining.terms.fit import TermFit
from pcdist.refining.terms.trials import by_term
from pcdist.support.arrays import Floats
from pcdist.terms import calendar
from pcdist.terms.axes import Axis
from pcdist.terms.candidates.column import Column
from pcdist.terms.families.base import Baseline
from pcdist.terms.products import Products
from pcdist.terms.rows import RowProducts
from pcdist.terms.sandwich import Probe, variation
from pcdist.terms.shapes import GAPS, Band
from pcdist.terms.term import Term

COVERAGE = 0.95
_ENDLESS = 50.0  # A wider margin on the log scale shows separation.
_HELD = 2.5  # In a separated column, a wider margin shows an effect that only its prior holds.
_MOST_SUBGROUPS = 24
_MOST_LEVERAGES = 2e9  # Rows times coordinates. With more, leverages are too small to matter.


class Contrast(NamedTuple):
    column: int
    level: str | None  # None for a line, or for a point of a curve.
    weights: dict[Term, Floats]
    at: float | None = None  # The point of a curve.
    subgroup: tuple[int, str] | None = None  # Another column, and the value that it is held at.
    against: str | None = None  # The level that its own is compared with, if it has one.


@dataclass(frozen=True)
class Effect:
    """One contrast for one linear predictor. What the rows cannot estimate is None."""

    contrast: Contrast
    predictor: int
    effect: float | None = None
    low: float | None = None
    high: float | None = None
    p_value: float | None = None


def contrasts(column: Column, terms: Sequence[Term]) -> Iterator[Contrast]:
    """Yield a column's slope or the points of its curve, and its levels against their baseline."""
    j, terms = column.number, [term for term in terms if not term.sparse]

    def between(some: Sequence[Term], value: float, base: float) -> dict[Term, Floats]:
        return {term: np.subtract(*term.at([np.array([value, base])])) for term in some}

    smooth = [t for t in terms if t.line or (t.part in ("curve", "trend"))]
    if len(smooth) > 1:
        for x in smooth[1].axes[0].marks.tolist():  # type: ignore[union-attr]
            yield Contrast(j, None, between(smooth, x, column.centre), x)
    elif smooth and smooth[0].line:
        unit = calendar.DAY * calendar.YEAR if column.date else 1.0
        level = column.labels[1] if column.labels else "per year" if column.date else None
        yield Contrast(j, level, {smooth[0]: np.array([unit * smooth[0].line.unit])})
    for term in terms:
        if term.part == "gaps":
            base = 0.0 if column.labels else column.centre
            yield Contrast(j, GAPS, between([*smooth, term], np.nan, base))
        elif term.part in ("levels", "weekday"):
            values, named = term.in_slots(np.eye(term.width)), _slot_names(column, term)
            # Shrunk levels are set against their mean, unless the user has named a baseline.
            first = (
                term.factor.slots[0] if column.reference else None if term.shrunk else min(named)
            )
            base = 0 if first is None else values[first]
            against = None if first is None else named.get(first)
            yield from (
                Contrast(j, name, {term: values[slot] - base}, against=against)
                for slot, name in named.items()
                if slot != first
            )


def _slot_names(column: Column, term: Term) -> dict[int, str]:
    """Name the slots of a factor that have rows, in their order."""
    if term.part == "weekday":
        return {
            k: calendar.WEEKDAYS[k]
            for k in np.unique(term.factor.positions(column.sample)).tolist()
        }
    labels = column.labels if column.distinct is None else [f"{x:.15g}" for x in column.distinct]
    members: dict[int, list[tuple[float, str]]] = {}
    slots = np.delete(term.factor.slots, -2).tolist()
    for slot, label, rows in zip(slots, [*labels, GAPS], column.counts[:, 0], strict=True):
        members.setdefault(slot, []).extend([(rows, label)] * bool(rows))
    return {
        slot: max(own)[1] if len(own) == 1 or max(own)[0] >= 10 else f"({len(own):,} rare)"
        for slot, own in sorted(members.items())
        if own
    }


def subgroups(
    column: Column, own: Sequence[Term], other: Column, pair: Sequence[Term]
) -> Iterator[Contrast]:
    """Yield a column's effect at each of some values of another, with which it forms a `pair`."""
    axis = next(axis for axis in pair[0].axes if axis.column == other.number)
    for (level, ends, step), (name, held) in product(_steps(column), _values(other, axis).items()):
        points = {column.number: np.array(ends, float), other.number: np.full(2, float(held))}
        weights = {
            term: np.subtract(*term.at([points[j] for j in term.columns])) / step
            for term in (*own, *pair)
            if not term.sparse
        }
        against = column.labels[int(ends[1])] if column.labels else None
        yield Contrast(column.number, level, weights, None, (other.number, name), against)


def _steps(column: Column) -> list[tuple[str | None, tuple[float, float], float]]:
    """List a column's effects: each one's level, the two values compared, and their distance.

    The effect of a number with several values is its slope between its quartiles.
    """
    if column.is_factor and len(column.counts):
        base = 0 if column.reference else int(np.argmax(column.counts[:-1, 0]))
        labels = enumerate(column.labels[:_MOST_SUBGROUPS])
        return [(label, (k, base), 1.0) for k, label in labels if k != base]
    low, high = np.quantile(column.sample, [0.25, 0.75], method="lower").tolist()
    low, high = (low, high) if low < high and not column.labels else (column.low, column.high)
    return [(column.labels[1] if column.labels else None, (high, low), high - low)]


def _values(column: Column, axis: Axis) -> dict[str, float]:
    """Name a column's subgroups: its levels or few values, or else three of its percentiles."""
    values, counts = np.unique(column.sample, return_counts=True)
    if column.date:
        read = calendar.READINGS[axis.reading](values) if axis.reading else values
        spread = np.unique(np.quantile(read, np.linspace(0.05, 0.95, 7), method="lower"))
        return {calendar.in_words(axis.reading, x): values[read == x][0] for x in spread}
    if column.labels or len(values) <= 6:
        values = np.sort(values[np.argsort(-counts, kind="stable")[:_MOST_SUBGROUPS]])
    else:
        values = np.quantile(column.sample, [0.1, 0.5, 0.9], method="lower")
    return {column.labels[int(x)] if column.labels else f"{x:.4g}": x for x in values.tolist()}


@dataclass(frozen=True, eq=False)
class Inference:
    """Gives the intervals of a fit.

    With `cautious`, a robust interval is at least the model's, and the scores of groups are divided
    by 1 less their rows' leverages too. Any other one takes the sandwich where that exceeds the
    model's variance by over three standard errors, which are 2 / sqrt(n) of it for normal rows.
    """

    products: Products
    fit: TermFit
    robust: bool
    cautious: bool = False

    def effects(self, wanted: Sequence[Contrast], unbounded: Collection[int] = ()) -> list[Effect]:
        """Estimate contrasts. Those of `unbounded` columns or separated terms get no interval."""
        from scipy.special import stdtr, stdtrit

        fit, family, count = self.fit, self.fit.family, self.fit.family.predictors
        cases = [(contrast, k) for contrast in wanted for k in range(count)]
        vectors = np.zeros((len(fit.coefficients), len(cases)))
        for place, (contrast, k) in enumerate(cases):
            for term, weights in contrast.weights.items():
                vectors[fit.gram.design.coordinates([term])[k::count], place] = weights
        whitened = fit.whiten @ vectors[fit.used]
        values, variances = family.scale * (fit.fitted @ whitened), np.square(whitened).sum(axis=0)
        scaled = not family.quadratic and fit.dispersion == 1  # An estimated one needs Student's t.
        estimates = [(variances * max(fit.dispersion, 1e-12), 1e12 if scaled else max(fit.left, 1))]
        if cases and (self.robust or (self.cautious and isinstance(self.products, RowProducts))):
            sandwich, groups = self._sandwich(fit.along(whitened), variances)
            sandwich *= self.robust | (sandwich > estimates[0][0] * (1 + 6 / fit.gram.rows**0.5))
            own = sandwich, estimates[0][1] if groups is None else groups - 1
            estimates = (
                [*estimates, own] if self.cautious or 0 < (groups or 0) < FEW_GROUPS else [own]
            )
        errors = [
            (family.scale * np.sqrt(np.maximum(v, 1e-300)), freedom) for v, freedom in estimates
        ]
        chances = np.max(
            [2 * stdtr(freedom, -np.abs(values) / se) for se, freedom in errors], axis=0
        )
        margins = np.max(
            [stdtrit(freedom, (1 + COVERAGE) / 2) * se for se, freedom in errors], axis=0
        )
        runaway = () if family.quadratic else list(separated_terms(fit))
        estimable, effects = self._estimable(vectors, whitened), []
        for (contrast, k), known, value, margin, chance in zip(
            cases, estimable, values.tolist(), margins.tolist(), chances.tolist(), strict=True
        ):
            endless = margin > _ENDLESS and any(term in runaway for term in contrast.weights)
            # A factor's other levels are still sure, unless a pair ties them to the separated ones.
            paired = any(len(t.owner) > 1 and contrast.column in t.owner for t in fit.variances)
            sure = contrast.level is not None and margin < _HELD and not paired
            if not known or endless or (contrast.column in unbounded and not sure):
                effects.append(Effect(contrast, k, value if known else None))
            else:
                effects.append(Effect(contrast, k, value, value - margin, value + margin, chance))
        return effects

    def _estimable(self, vectors: Floats, whitened: Floats) -> np.ndarray:
        """Mark the contrasts that are the same whichever redundant coordinates are left out."""
        fit, gram = self.fit, self.fit.gram
        flat = [term for term in fit.places if not term.shrunk and term.owner]
        idle = np.setdiff1d(gram.design.coordinates(flat), fit.used)
        moved = vectors[idle] - gram.matrix[np.ix_(idle, fit.used)] @ fit.whiten.T @ whitened
        sizes = np.abs(vectors).max(axis=0, initial=0)
        # On the log scale a vague prior can split such coordinates, and leave a vast variance.
        vast = np.square(whitened).sum(axis=0) / self.products.flat_variance() > 1e-4 * sizes**2
        split = vast & (np.abs(fit.fitted @ whitened) < 4 * sizes)
        return (np.abs(moved).max(axis=0, initial=0) <= 1e-4 * sizes) & ~split & (fit.left > 0)

    def _sandwich(self, functions: Floats, variances: Floats) -> tuple[Floats, int | None]:
        products, fit = self.products, self.fit
        assert isinstance(products, RowProducts)
        leverages = (
            fit.family.predictors == 1
            and not isinstance(fit.family, Baseline)
            and (self.cautious or products.held.holder.groups is None)
            and products.rows * len(fit.used) < _MOST_LEVERAGES
        )
        whiten = (
            by_term(fit.gram, fit.along(np.eye(len(fit.used))), fit.places) if leverages else None
        )
        varies = variation(
            products, fit.estimate, Probe(by_term(fit.gram, functions, fit.places), None, whiten)
        )
        # A prior adds uncertainty beyond that of the scores, and the model's own stands for that.
        of_rows = np.einsum("ij,ij->j", functions, fit.gram.matrix @ functions)
        beyond = fit.dispersion * np.maximum(variances - of_rows, 0)
        # Single rows' scores do not show what a sparse factor takes from a function.
        left = 1 if varies.groups else np.minimum(of_rows / np.maximum(varies.expected, 1e-300), 1)
        factor = 1 + products.likelihood.absorbed / max(fit.left, 1) * fit.family.quadratic
        return (varies.sandwich * left + beyond) * (
            varies.groups / (varies.groups - 1) if varies.groups else factor
        ), varies.groups


def bands(effects: Sequence[Effect]) -> Mapping[int, Band]:
    """Gather the points of each column's curve."""
    points: dict[int, list[Effect]] = {}
    for each in (each for each in effects if each.contrast.at is not None):
        points.setdefault(each.contrast.column, []).append(each)
    return {
        column: Band(
            np.unique([each.contrast.at for each in own]),
            *(
                np.array([getattr(each, key) for each in own], float).reshape(
                    -1, own[-1].predictor + 1
                )
                for key in ("effect", "low", "high")
            ),
        )
        for column, own in points.items()
    }
