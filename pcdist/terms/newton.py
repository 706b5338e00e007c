"""Maximum likelihood on held rows by Newton's method, and the sandwich test of a term."""

import operator
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from pcdist.errors import PcdistError
from pcdist.support.arrays import Floats
from pcdist.terms.basis import Basis
from pcdist.terms.design import INTERCEPT, Coefficients, Design
from pcdist.terms.families import Cox, Family, Poisson
from pcdist.terms.gram import Gram, Kept, Solved
from pcdist.terms.held import Block, Held
from pcdist.terms.risk import RiskSets
from pcdist.terms.weighted import Point, Weigher, Weighted

_MOST_STEPS = 500
# A step first moves no coefficient's effect further than this on the log scale. For a rare column,
# a whole step can lead so far that the weights of its rows vanish.
STRIDE = 8.0
_SETTLED = 1e-8  # A fit has converged once a step would save less deviance than this.
# Under separation the steps can crawl on without end. After the first 30, five in a row that save
# next to nothing also end a fit.
_PATIENCE, _IDLE_STEPS, _NEGLIGIBLE = 30, 5, 1e-3


class NotConverged(Exception):
    """A fit used up its steps. The argument is its terms."""


@dataclass(frozen=True, eq=False)
class Fit:
    """A converged fit. Its Gram matrix is the exact information, and may cover further terms."""

    kept: Kept
    coefficients: Coefficients
    deviance: float
    gram: Gram
    # The last step that saved little deviance. Under separation it still moves some coefficients.
    drift: Coefficients


def penalised(gram: Gram, penalty: Floats | None) -> Gram:
    """Add the sum of `penalty` times the squared coefficients to the deviance."""
    if penalty is None:
        return gram
    scaled = penalty * gram.unit**2
    shrink = 1 / np.sqrt(1 + scaled)  # It keeps the diagonal at 1.
    return replace(
        gram,
        unit=gram.unit * shrink,
        matrix=(gram.matrix + np.diag(scaled)) * shrink * shrink[:, None],
        score=(gram.score - scaled * gram.coefficients) * shrink,
        coefficients=gram.coefficients / shrink,
        deviance=gram.deviance + float(scaled @ gram.coefficients**2),
    )


class Fitter:
    """Fits sets of terms whose columns are held."""

    def __init__(self, held: Held, basis: Basis, family: Family) -> None:
        self.held, self.basis, self.family = held, basis, family
        self.origin: Coefficients = {INTERCEPT: family.intercepts()[None]}

    def point(self, design: Design, coefficients: Coefficients) -> tuple[Point, RiskSets | None]:
        return self.with_baseline(Point.of(design, coefficients, self.family))

    def with_baseline(self, point: Point) -> tuple[Point, RiskSets | None]:
        """Give a fit of Cox's model its baseline hazard. Other families need none."""
        if not isinstance(self.family, Cox):
            return point, None
        risk = RiskSets(self.held, point)
        return replace(point, family=risk.family), risk

    def gram(self, design: Design, coefficients: Coefficients, exact: bool = True) -> Gram:
        """Weigh a design at some coefficients.

        Unless it is `exact`, Cox's information takes the shape of the baseline hazard for known.
        """
        point, risk = self.point(design, coefficients)

        def weigh(blocks: Iterator[Block]) -> Weighted:
            weigher = Weigher(design, design, self.family)
            for block in blocks:
                coded = block.code(design)
                weigher.add(coded, coded, point.working(coded, block.response, block.weights))
            return weigher.total()

        size = 8 * len(self.family.pairs) * design.raw_size**2
        self.held.executor.budget.require(f"A fit of {design.size:,} levels and knots", 4 * size)
        total = reduce(operator.add, self.held.shares(weigh, len(design.columns), size))
        fixed, at = len(self.basis.covariates), design.gather(coefficients)
        gram = total.gram(design, fixed, self.family, at)
        if risk is None:
            return gram
        shared = risk.shared_information(design) * gram.unit * gram.unit[:, None] if exact else 0
        return replace(gram, matrix=gram.matrix - shared, deviance=gram.deviance + risk.deviance)

    def fit(
        self, kept: Kept, design: Design, starts: list[Coefficients], penalty: Floats | None = None
    ) -> Fit:
        """Fit `kept` within a design, from the first of the `starts` that leads to the optimum."""
        for start in (*starts, self.origin):
            gram = penalised(self.gram(design, start), penalty)
            if start is not self.origin and not self._is_near(gram, kept):
                continue
            if fit := self._descend(kept, gram, start, penalty):
                return fit
        raise NotConverged(kept)

    def _is_near(self, gram: Gram, kept: Kept) -> bool:
        """Judge a start. Far from the optimum, the quadratic model promises more than there is."""
        if not (gram.deviance <= self._worst_start and np.isfinite(gram.total)):
            return False
        return gram.solved(kept).step()[1] <= gram.deviance / 2 + 1

    @cached_property
    def _worst_start(self) -> float:
        """Twice the deviance of the intercept alone. A start with more is of no use."""
        return 2 * self.gram(Design.of_terms(self.basis, ()), self.origin, exact=False).deviance

    def _descend(
        self, kept: Kept, gram: Gram, start: Coefficients, penalty: Floats | None
    ) -> Fit | None:
        """Take Newton's steps from a start and its Gram matrix. Return None if they fall short."""
        design = gram.design
        at, drift = design.gather(start), np.zeros((design.size, self.family.predictors))
        stride, idle = STRIDE, 0
        for taken in range(_MOST_STEPS):
            step, saved = (solved := gram.solved(kept)).step()
            if gram.blind[solved.inside].any():
                return None
            drift = step if _SETTLED <= saved < 1e-3 else drift
            if idle >= _IDLE_STEPS:
                return Fit(kept, design.scatter(at), gram.deviance, gram, design.scatter(drift))
            if (damped := solved.damped_step()) is not None:
                step = damped
            elif saved < _SETTLED + 1e-15 * gram.deviance:
                coefficients, deviance = design.scatter(at + step), max(gram.deviance - saved, 0)
                return Fit(kept, coefficients, deviance, gram, design.scatter(drift))
            whole, step = step, self.bounded(step, design, stride)
            stride *= 1 if step is whole else 2
            for _ in range(40):
                trial = penalised(self.gram(design, design.scatter(at + step)), penalty)
                if trial.deviance <= gram.deviance * (1 + 1e-13) + _SETTLED:
                    break
                step = step / 2
                stride = max(float(np.abs(step * design.reach[:, None]).max()), STRIDE)
            else:
                return None
            crawls = taken >= _PATIENCE and gram.deviance - trial.deviance < _NEGLIGIBLE
            at, gram, idle = at + step, trial, (idle + 1) * crawls
        return None

    def bounded(self, step: Floats, design: Design, stride: float) -> Floats:
        """Shorten a step to a stride. Least squares needs no such care."""
        length = np.abs(step * design.reach[:, None]).max()
        return (
            step if length <= stride or self.family.name == "gaussian" else step * stride / length
        )

    def dispersion(self, fit: Fit) -> float:
        """Return the counts' squared residuals over their means, or 1 if that is more.

        Rows count by their means, as they do in a test. Other families have dispersion 1.
        """
        if not isinstance(self.family, Poisson):
            return 1.0
        design = Design.of_terms(self.basis, fit.kept)
        point, totals = self.point(design, fit.coefficients)[0], np.zeros(2)
        for block in self.held.blocks(len(design.columns)):
            working = point.working(block.code(design), block.response, block.weights)
            totals += (working.residuals[:, 0] ** 2 / block.weights).sum(), working.weights.sum()
        free = max(self.held.count - len(fit.gram.solved(fit.kept).used), 1) / self.held.count
        return max(float(totals[0] / totals[1] / free), 1.0)

    def variation(
        self, fit: Solved, coefficients: Coefficients, directions: Floats
    ) -> tuple[Floats, Floats, int]:
        """Sum the scores in some directions, and their squares and products by row or by group.

        `directions` has a row for each, over the fit's used coordinates. Also count those units.
        """
        gram, held, count = fit.gram, self.held, len(directions)
        design, stacked = gram.design, np.zeros((len(gram.unit), count))
        stacked[fit.used] = (directions * gram.unit[fit.used]).T
        raw = design.to_raw(stacked.reshape(design.size, -1))
        point = self.point(design, coefficients)[0]
        groups = held.found.runner.data.groups
        size = groups.count if groups else 0
        held.executor.budget.require(f"A robust test in {size:,} groups", 16 * size * count)
        total, squares = np.zeros(count), np.zeros((count, count))
        by_group, present = np.zeros((count, size)), np.zeros(size, bool)
        for block in held.blocks(design.lines + raw.shape[1]):
            coded = block.code(design)
            residuals = point.working(coded, block.response, block.weights).residuals
            scores = np.einsum(
                "ijk,ij->ik", coded.dot(raw).reshape(*residuals.shape, -1), residuals
            )
            total += scores.sum(axis=0)
            if groups is None:
                squares += scores.T @ scores
                continue
            present[codes := block.groups] = True
            for line, own in zip(by_group, scores.T, strict=True):
                np.add.at(line, codes, own)
        if groups is None:
            return total, squares, held.count
        if present.sum() < 2:
            raise PcdistError(
                "All rows are in one group, and a robust test compares groups. "
                "Name a finer column in --groups, or give fewer rows in --blocks."
            )
        return total, by_group @ by_group.T, int(present.sum())

    def sandwich(self, fit: Solved, coefficients: Coefficients, scale: float) -> tuple[float, int]:
        """Test a fit's last term at `coefficients`, which fit the others, and count the units.

        This is Hotelling's test that the units' scores have mean 0, on the chi-square scale. The
        model gives the variance `scale` to each direction, and none counts with under half of that:
        a small level whose responses are all 0 would otherwise seem to be measured without error.
        """
        directions = fit.whiten[fit.ranks[-2] :]
        total, squares, units = self.variation(fit, coefficients, directions)
        if units <= len(directions):
            return 0.0, units
        variances, axes = np.linalg.eigh(squares)
        share = float(((total @ axes) ** 2 / np.maximum(variances, scale / 2)).sum()) / units
        return float(-(units - len(directions) / 2 - 1) * np.log1p(-min(share, 1 - 1e-15))), units
