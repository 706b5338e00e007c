"""`Offers`: terms that could enter a fit, each with its products and its scores given that fit."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from pcdist.refining.terms.fit import ALIASED, TermFit
from pcdist.refining.terms.judge import Judge, shares_of
from pcdist.refining.terms.variances import best_variance
from pcdist.support.arrays import Floats, Index, Mask
from pcdist.terms import kernels
from pcdist.terms.design import Design, interleaved
from pcdist.terms.products import Gram
from pcdist.terms.survey import LineSums
from pcdist.terms.term import Term


@dataclass(frozen=True, eq=False)
class Stack:
    """Offers of one shape. The coordinates of the terms that each needs come before its own."""

    places: Index  # Among all the offers.
    coordinates: Index
    needed: int
    shrunk: bool
    floors: Floats  # A pivot that is no larger follows from earlier coordinates.
    blocks: Floats


class Bids(NamedTuple):
    """For each offer: what it and the terms that it needs would bring."""

    gains: Floats
    ratios: Floats
    statistics: Floats  # Of the term itself, given those that it needs.
    freedom: Index
    needed: Index  # The flat directions that those add.
    variances: Floats


@dataclass(frozen=True, eq=False)
class Offers:
    """`terms` is empty for the plain lines of wide data, which are known by their `columns`."""

    terms: Sequence[Term]
    columns: Index  # The first column of each one's candidate.
    shares: Floats
    ends: Floats
    stacks: list[Stack]
    factor: Floats  # The coordinates in the orthonormal basis of the fit.
    scores: Floats

    @classmethod
    def of(cls, gram: Gram, terms: Sequence[Term], given: Collection[Term], penalty: float) -> Self:
        """Lay out dense terms with no fit held fixed. They do not bring the `given` terms along."""
        design, shapes = gram.design, dict[tuple[int, int, bool], list[tuple[int, Index]]]()
        for place, term in enumerate(terms):
            own = design.coordinates([*(t for t in term.needs if t not in given), term])
            shape = len(own) - design.predictors * term.width, len(own), term.shrunk
            shapes.setdefault(shape, []).append((place, own))
        stacks = []
        for (needed, _, shrunk), members in shapes.items():
            places, at = map(np.array, zip(*members, strict=True))
            blocks, floors = gram.matrix[at[:, :, None], at[:, None]], ALIASED * gram.squares[at]
            stacks.append(Stack(places, at, needed, shrunk, floors + penalty, blocks))
        columns = np.array([term.owner[0] for term in terms], np.int64)
        ends = np.array([term.ends for term in terms]).reshape(-1, 2)
        return cls(terms, columns, shares_of(terms), ends, stacks, gram.matrix[:0], gram.with_y)

    @classmethod
    def of_lines(
        cls, fit: TermFit, design: Design, columns: Index, ends: Floats, sums: LineSums
    ) -> Self:
        """Hold a fit fixed in lines, from their `sums` with its `design` and its residuals."""
        pairs, count = fit.family.pairs, fit.family.predictors
        signs = np.array([1.0 if a == b else -1.0 for a, b in pairs])[:, None, None]
        blocks = interleaved(list(signs[..., None] * sums.squares[..., None, None]), pairs)
        cross = interleaved(list(signs * sums.cross[..., :-1].transpose(0, 2, 1)), pairs)
        residuals = sums.cross[[a == b for a, b in pairs], :, -1].T.ravel()
        at = np.arange(len(residuals)).reshape(-1, count)
        floors = ALIASED * blocks.diagonal(axis1=1, axis2=2)
        stack = Stack(np.arange(len(columns)), at, 0, False, floors, blocks)
        inside = np.zeros(len(fit.coefficients), np.int64)  # From the fit's coordinates to these.
        inside[fit.gram.design.coordinates(design.terms)] = design.coordinates(design.terms)
        cross = cross[inside[fit.used]]
        factor, scores = fit.whiten @ cross, residuals + fit.coefficients[fit.used] @ cross
        whole = cls((), columns, np.ones(len(columns)), ends, [stack], factor, scores)
        return whole._moved(factor, fit.fitted, -1)

    def given(self, fit: TermFit) -> Self:
        """Hold a fit of the same Gram matrix fixed."""
        return replace(self._moved(fit.factor, fit.fitted, -1), factor=fit.factor)

    def freed(self, directions: Floats, fit: TermFit, some: Mask) -> Self:
        """Return `some` of the offers given the fit without some of its directions."""
        stacks = [
            replace(
                s,
                places=s.places[at],
                coordinates=s.coordinates[at],
                floors=s.floors[at],
                blocks=s.blocks[at],
            )
            for s in self.stacks
            if (at := some[s.places]).any()
        ]
        rows = directions.T @ self.factor
        return replace(self, stacks=stacks)._moved(rows, fit.fitted @ directions, 1)

    def shared_with(self, directions: Floats) -> Floats:
        """Return how much of each offer, given the fit without some directions, lies in those."""
        squares, shares = (
            np.square(directions.T @ self.factor).sum(axis=0),
            np.zeros(len(self.columns)),
        )
        for stack in self.stacks:
            inside, left = squares[stack.coordinates], stack.blocks.diagonal(axis1=1, axis2=2)
            shares[stack.places] = (
                inside / (inside + np.maximum(left, stack.floors) + 1e-300)
            ).max(axis=1)
        return shares

    def _moved(self, rows: Floats, fitted: Floats, sign: int) -> Self:
        """Hold further directions fixed (sign -1), or free some again (sign 1)."""
        stacks = []
        for stack in self.stacks:
            part = rows.T[stack.coordinates]
            change = part @ part.mT if part.shape[1] > 1 else np.einsum("ijk,ijk->i", part, part)
            stacks.append(
                replace(stack, blocks=stack.blocks + sign * change.reshape(stack.blocks.shape))
            )
        return replace(self, stacks=stacks, scores=self.scores + sign * (fitted @ rows))

    def among(self, terms: Collection[Term], whole: bool = False) -> Mask:
        """Mark the offers that are among some terms, or with `whole` of one candidate with them."""
        if not self.terms:
            return np.isin(self.columns, [term.owner[0] for term in terms if term.owner])
        owners = {term.owner for term in terms} if whole else ()
        return np.array([term.owner in owners or term in terms for term in self.terms])

    def bids(self, judge: Judge, pearson: float, left: int) -> Bids:
        """Test each offer beside a fit with these residuals and degrees of freedom."""
        gains, ratios, statistics, variances = np.zeros((4, len(self.columns)))
        freedom, needed = np.zeros((2, len(self.columns)), np.int64)
        for stack in self.stacks:
            blocks, scores, at = stack.blocks.copy(), self.scores[stack.coordinates], stack.places
            split, flat = stack.needed, stack.needed if stack.shrunk else blocks.shape[1]
            kernels.eliminate(blocks, scores, np.ascontiguousarray(stack.floors), flat)
            free = blocks.diagonal(axis1=1, axis2=2) > 0
            first, needed[at] = (
                np.square(scores[:, :split]).sum(axis=1),
                free[:, :split].sum(axis=1),
            )
            own, count = np.square(scores[:, split:]).sum(axis=1), free[:, split:flat].sum(axis=1)
            rest, cost = (pearson - first, left - needed[at]), np.zeros(1)
            if stack.shrunk:
                sizes, axes = np.linalg.eigh(blocks[:, split:, split:], "L")
                real = sizes > stack.floors[:, split:].max(axis=1, keepdims=True)
                squares = (scores[:, None, split:] @ axes)[:, 0] ** 2
                ratio = partial(
                    judge.family.statistic,
                    pearson=rest[0][:, None],
                    left=rest[1][:, None],
                    freedom=0,
                )
                variances[at], own, cost = best_variance(squares * real, sizes * real, ratio)
            lines = (count == 1) & (not stack.shrunk)
            statistics[at] = judge.statistics(own, count, *rest, lines)[1] - cost
            gains[at], freedom[at] = first + own, count + stack.shrunk
            ratios[at] = (
                judge.statistics(gains[at], needed[at] + count, pearson, left, lines)[0] - cost
            )
        return Bids(gains, ratios, statistics, freedom, needed, variances)
