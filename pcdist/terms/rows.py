"""`RowProducts`: the passes of a fit. Tasks sum over their shards, and the client gets no row."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from pcdist.sources.base import limits
from pcdist.sources.base.source import edges, spans
from pcdist.support.arrays import Floats
from pcdist.terms import factors, kernels
from pcdist.terms.catalogue import Catalogue
from pcdist.terms.design import Coded, Design, Layout, RawCoefficients, interleaved, padded
from pcdist.terms.factors import LevelSums
from pcdist.terms.families.base import Baseline, Family, Likelihood, Working
from pcdist.terms.families.strata import stratified
from pcdist.terms.held import HeldRows, RowBlock, Totals, in_sample
from pcdist.terms.products import Gram, Products, Slope
from pcdist.terms.term import Estimate, Term

Blocks = Iterator[RowBlock]
_TABLED_ROWS = 500_000  # With more rows, only nested factors get a table of the weight they share.


@dataclass(frozen=True, eq=False)
class Point:
    """A fit as a task needs it, to give each row its weights and residuals."""

    layout: Layout
    coefficients: RawCoefficients
    likelihood: Likelihood

    def linear(self, rows: RowBlock) -> tuple[Coded, tuple[Floats, Floats, Floats]]:
        """Code a block, and return it with its linear predictors, its outcome and its weights."""
        coded = self.layout.code(rows)
        return coded, (coded.dot(self.coefficients), self.likelihood.outcome(rows), rows.weights)

    def working(self, rows: RowBlock) -> tuple[Coded, Working]:
        coded, linear = self.linear(rows)
        return coded, self.likelihood.working(*linear)


@dataclass(frozen=True, eq=False)
class RowProducts(Products):
    held: HeldRows
    catalogue: Catalogue
    family: Family
    # With less than 1, a Gram matrix is a *sketch*: its scores and its sums by level are those of
    # all the rows, but its products are scaled up from this share of them.
    sketched: float = 1.0

    @property
    def rough(self) -> bool:  # type: ignore[override]
        return self.sketched * self.held.share < 1

    @cached_property
    def likelihood(self) -> Likelihood:
        return stratified(self.family, self.held)

    @cached_property
    def rows(self) -> int:  # type: ignore[override]
        return round(self.held.source.sums.n * self.held.share) - self.likelihood.absorbed

    def sampled(self, share: float) -> "RowProducts":
        """Return the products of a share of the rows, which hold the same columns."""
        held = HeldRows(self.held.source, share)
        held.fetch(self.held.candidates.tolist())
        return replace(self, held=held, sketched=1.0)

    def is_exact(self, terms: Iterable[Term]) -> bool:
        return self.family.quadratic and self.sketched == 1 and not any(t.sparse for t in terms)

    def sum(self, label: str, leaf: Callable[..., Totals], point: Point, size: int = 0) -> Totals:
        """Run a pass whose `leaf` takes a point and a shard's blocks, and returns `size` bytes."""
        self.held.fetch(point.layout.columns, keep=self.catalogue.sums.p <= limits.TALL)
        key = sorted(point.layout.columns), point.coefficients.raw.round(7) + 0.0
        return self.held.sum(label, partial(leaf, point), *key, size=size)

    def point(self, design: Design, at: Estimate) -> Point:
        """Make a fit ready for tasks. One with a baseline takes a pass to find that."""
        point = Point(design.layout, design.to_raw(at.coefficients), likelihood := self.likelihood)
        if not isinstance(likelihood, Baseline):
            return point
        own = Design(at.coefficients, design.predictors)
        alone = Point(own.layout, own.to_raw(at.coefficients), likelihood)
        totals = self.sum("Fitting", partial(baseline_sums, None), alone, 16 * likelihood.cells)[
            "cells"
        ]
        return replace(point, likelihood=likelihood.given(totals))

    def slope(self, design: Design, at: Estimate) -> Slope:
        """Evaluate the deviance and its gradient."""
        point = self.point(design, at)
        size = 8 * design.predictors * (design.layout.size + sum(t.slots for t in design.factors))
        return _slope(design, at, point, self.sum("Fitting", _scores, point, size))

    @cached_property
    def at_origin(self) -> Slope:
        """The deviance and its gradient with an intercept alone."""
        return self.slope(Design((), self.family.predictors), self.origin())

    def gram(self, terms: Iterable[Term], at: Estimate) -> Gram:
        design = Design([*at.variances, *terms], self.family.predictors)
        point, pairs, width = self.point(design, at), self.family.pairs, design.layout.size
        kept = [place for place, term in enumerate(design.factors) if term in at.variances]
        most = factors.MOST_CELLS // (width * len(pairs) * (8 if self.rough else 1))
        # A factor that is only tested has its sums of the design if they are cheap. One with very
        # many levels needs that memory for its other sums.
        crossed = [
            min(term.slots, most // (1 + term.slots // 100_000))
            if place in kept
            else term.slots * (4 * term.slots <= most)
            for place, term in enumerate(design.factors)
        ]
        size = 8 * len(pairs) * (width * (width + sum(crossed)))
        size += 8 * (3 * len(pairs) + 2) * sum(term.slots for term in design.factors)
        self.held.executor.budget.require(f"A fit of {width:,} levels and knots", 3 * size)
        tabled = kept * (design.predictors == 1), self.rows <= _TABLED_ROWS
        leaf = partial(_products, crossed, tabled, self.sketched)
        totals = self.sum("Multiplying terms", leaf, point, size)
        split = 1 + len(design.layout.lines)
        raw = [
            _whole(totals.pop(f"runs {k}"), totals[f"lines {k}"], split) for k in range(len(pairs))
        ]
        if self.sketched < 1:
            # Slots and differences that only the other rows have would seem to hold no information.
            # So each slot gets one more row, and each line a little noise.
            one_row = raw[0][0, 0] / (self.rows * self.sketched)
            noise = 1e-7 * raw[0].diagonal()[:split]
            raw[0][np.diag_indices(width)] += np.append(noise, np.full(width - split, one_row))
        matrix = interleaved([design.to_terms(design.to_terms(own).T) for own in raw], pairs)
        levels = _level_sums(design, at, totals, matrix, pairs, self.sketched < 1)
        taken = [levels[term].taken(at.variances[term]) for term in levels if term in at.variances]
        if isinstance(point.likelihood, Baseline):
            taken.append(point.likelihood.shared(self._sums_by_cell(design, point)))
        left, slope = factors.without_taken(matrix, taken), _slope(design, at, point, totals)
        return Gram(design, left, matrix, slope, self.rows, levels)

    def _sums_by_cell(self, design: Design, point: Point) -> Iterator[tuple[slice, Floats]]:
        """Yield the design's sums in as many cells at a time as fit, the last cells first."""
        assert isinstance(point.likelihood, Baseline)
        step = max(factors.MOST_CELLS // (2 * design.layout.size), 1)
        for cells in reversed(spans(edges(point.likelihood.cells, step))):
            leaf = partial(_design_by_cell, cells)
            sums = self.sum("Fitting", leaf, point, 8 * factors.MOST_CELLS)["sums"]
            yield cells, np.array([design.to_terms(table.T).T for table in sums])


def _slope(design: Design, at: Estimate, point: Point, totals: Totals) -> Slope:
    scores = design.scatter(design.to_terms(totals["scores"][:, : design.predictors]), design.terms)
    scores |= {term: totals[f"scores {place}"] for place, term in enumerate(design.factors)}
    deviance, pearson = totals["deviance"].tolist()
    return Slope(at, scores, deviance + getattr(point.likelihood, "constant", 0.0), pearson)


def _level_sums(
    design: Design,
    at: Estimate,
    totals: Totals,
    matrix: Floats,
    pairs: list[tuple[int, int]],
    sketched: bool,
) -> dict[Term, LevelSums]:
    """Gather each sparse factor's sums, with its information given the rest of the fit."""
    if not design.factors:
        return {}
    from scipy.sparse import csr_array

    own = []
    for place in range(len(design.factors)):
        cross = [design.to_terms(each.T).T for each in totals.pop(f"cross {place}")]
        own.append(LevelSums.of(totals.pop(f"levels {place}"), cross, pairs))
    own = [sums.scaled_up() for sums in own] if sketched else own
    dense = [term for term in at.variances if not term.sparse]
    among = design.coordinates(dense)
    penalty = np.concatenate([at.penalty(term) for term in dense]).repeat(design.predictors)
    given, levels = (among, matrix[np.ix_(among, among)] + np.diag(penalty)), {}
    for place, term in enumerate(design.factors):
        others = {}
        for theirs, other in enumerate(design.factors):
            if (cells := totals.get(f"rows {place} {theirs}")) is not None:
                where = cells[:, :2].T.astype(np.int64)
                table = csr_array((cells[:, 2], tuple(where)), (term.slots, other.slots))
                others[own[theirs]] = at.variances[other], table
        levels[term] = own[place].given(at.variances.get(term, 1e-100), given, others)
    return levels


class _Scores:
    """Adds up the deviance and the scores of blocks."""

    def __init__(self, point: Point) -> None:
        count, sparse = point.likelihood.predictors, point.layout.factors
        self.totals = {
            "deviance": np.zeros(2),
            "scores": padded(np.zeros((point.layout.size, count))),
            **{f"scores {k}": np.zeros((f.size, count)) for k, f in enumerate(sparse)},
        }

    def add(self, coded: Coded, working: Working) -> None:
        self.totals["deviance"] += working.deviance, working.pearson
        coded.add_products(padded(working.residuals), self.totals["scores"])
        residuals = np.ascontiguousarray(working.residuals)
        for place, levels in enumerate(coded.levels):
            kernels.add_by_cell(levels, residuals, self.totals[f"scores {place}"])


def _scores(point: Point, blocks: Blocks) -> Totals:
    scores = _Scores(point)
    for rows in blocks:
        scores.add(*point.working(rows))
    return scores.totals


class RawProducts:
    """Adds up X'WX in raw coordinates, for one line of weights."""

    def __init__(self, layout: Layout) -> None:
        self.split = 1 + len(layout.lines)
        self.by_lines = padded(np.zeros((layout.size, self.split)))
        self.runs = np.zeros((layout.size,) * 2 if layout.pieces else (0, 0))

    def add(self, coded: Coded, weights: Floats) -> None:
        if not len(coded.slots):  # This takes half the work. The weights all have one sign.
            scaled = coded.lines * np.sqrt(np.abs(weights))
            self.by_lines[: self.split, : self.split] += np.sign(weights.sum()) * (
                scaled @ scaled.T
            )
            return
        dense = np.zeros((len(weights), self.by_lines.shape[1]))
        np.multiply(coded.lines.T, weights[:, None], out=dense[:, : self.split])
        coded.add_products(dense, self.by_lines)
        kernels.runs_by_runs(coded.slots, coded.values, np.array(weights), self.runs)

    def total(self) -> Floats:
        return _whole(self.runs, self.by_lines, self.split)


def _whole(runs: Floats, by_lines: Floats, split: int) -> Floats:
    """Make X'WX from the two sums of `RawProducts`."""
    out = runs + runs.T if len(runs) else np.zeros((len(by_lines),) * 2)
    out[:, :split], out[:split] = by_lines[:, :split], by_lines[:, :split].T
    return out


def _products(
    crossed: Sequence[int],
    tabled: tuple[list[int], bool],
    share: float,
    point: Point,
    blocks: Blocks,
) -> Totals:
    """Sum the products of the dense design, and each sparse factor's sums by level."""
    layout, pairs, scores = point.layout, point.likelihood.pairs, _Scores(point)
    products, totals = [RawProducts(layout) for _ in pairs], scores.totals
    for place, (factor, count) in enumerate(zip(layout.factors, crossed, strict=True)):
        totals[f"levels {place}"] = np.zeros((factor.size, 2 * len(pairs) + 2))
        totals[f"cross {place}"] = np.zeros((len(pairs), count, layout.size))
    tables: dict[tuple[int, int], list[Any]] = {
        (place, other): [] for other in tabled[0] for place in range(len(crossed)) if place != other
    }
    for rows in blocks:
        coded, working = point.working(rows)
        scores.add(coded, working)
        weights = np.array(working.weights)
        amounts = factors.by_level(weights, working.residuals, pairs) if crossed else weights
        some, theirs = coded, weights
        if share < 1:
            at = in_sample(rows.numbers("row"), share)
            some, theirs = coded.only(at), weights.take(at, axis=1) / share
        for own, line in zip(products, theirs, strict=True):
            own.add(some, line)
        for place, levels in enumerate(coded.levels):
            kernels.add_by_cell(levels, amounts, totals[f"levels {place}"])
            for line, into in zip(theirs, totals[f"cross {place}"], strict=True):
                kernels.rows_by_cell(
                    some.levels[place], line, some.lines, some.slots, some.values, into
                )
        for (place, other), parts in list(tables.items()):
            parts.append(cells := _shared(coded.levels[place], coded.levels[other], weights[0]))
            if not (tabled[1] or _is_nested(cells, rows.height)):
                del tables[place, other]
    totals |= {f"rows {a} {b}": np.concatenate(parts) for (a, b), parts in tables.items()}
    for k, own in enumerate(products):
        totals |= {f"runs {k}": own.runs, f"lines {k}": own.by_lines}
    return totals


def _shared(first: np.ndarray, second: np.ndarray, weights: Floats) -> Floats:
    """List each pair of levels that share rows, with the weight of those rows."""
    keys, which = np.unique(first << 32 | second, return_inverse=True)
    return np.column_stack([keys >> 32, keys & 0xFFFFFFFF, np.bincount(which, weights)])


def _is_nested(cells: Floats, rows: int) -> bool:
    """Say whether rows that share a level of the finer factor mostly share the other's too."""
    levels = max(len(np.unique(own)) for own in cells.T[:2])
    return len(cells) - levels < (rows - levels) / 2


def baseline_sums(functions: RawCoefficients | None, point: Point, blocks: Blocks) -> Totals:
    """Sum a baseline's shares by cell. With `functions`, each share gets a column for each."""
    baseline, out = point.likelihood, None
    assert isinstance(baseline, Baseline)
    for rows in blocks:
        coded, linear = point.linear(rows)
        values = None if functions is None else coded.dot(functions)
        for cells, amounts in baseline.shares(*linear):
            own = (
                amounts
                if values is None
                else (amounts[..., None] * values[:, None]).reshape(rows.height, -1)
            )
            out = np.zeros((baseline.cells, own.shape[1])) if out is None else out
            kernels.add_by_cell(cells, own, out)
    return {"cells": np.asarray(out)}


def _design_by_cell(wanted: slice, point: Point, blocks: Blocks) -> Totals:
    baseline, out = point.likelihood, None
    assert isinstance(baseline, Baseline)
    for rows in blocks:
        coded, linear = point.linear(rows)
        for cells, amounts in baseline.shares(*linear):
            shape = amounts.shape[1], wanted.stop - wanted.start, point.layout.size
            out = np.zeros(shape) if out is None else out
            for line, into in zip(np.array(amounts.T, order="C"), out, strict=True):
                at = cells - wanted.start
                kernels.rows_by_cell(at, line, coded.lines, coded.slots, coded.values, into)
    return {"sums": np.asarray(out)}
