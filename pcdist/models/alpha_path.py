"""`path`: selections over a grid of levels, and the choice of one."""

import math
from collections.abc import Iterable
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from pcdist.errors import PcdistError, counted
from pcdist.execution.executor import OutOfTime
from pcdist.models.regression import Regression
from pcdist.models.scoring import cross_validated, fitting_of
from pcdist.models.study import Study, open_study
from pcdist.models.validation import CRITERIA, NO_ROWS, FoldErrors, Folds, deal
from pcdist.results.alpha_path import AlphaPath
from pcdist.results.selection import Selection
from pcdist.search.options import SearchOptions
from pcdist.selection.call import Call
from pcdist.support.arrays import Floats

_BY_CHANCE = 2500  # The default grid lets no more unrelated columns than this pass order 0.
_MOST_LIBERAL = 0.2  # Of refining's default levels. AIC would test at 0.16.


def path(
    call: Call, alphas: Iterable[float] | None, criterion: str, folds: int, seed: int
) -> AlphaPath:
    if criterion not in CRITERIA:
        raise PcdistError(f"criterion must be cv or ebic, not {criterion!r}.")
    given = _checked(alphas)
    _grid(given or [], call.search, "alpha")  # Refuse a level that is none before any row is read.
    parts = deal(folds, seed) if criterion == "cv" else None
    with open_study(call, parts, NO_ROWS.format("use --criterion ebic")) as study:
        p = len(study.whole.names)
        if not study.choice.plain or call.reading.get("auto"):
            over, grid = "refine_alpha", _refining_grid(given or default_levels(p), study.search)
        else:
            over, grid = "alpha", _grid(given or default_alphas(p), study.search, "alpha")
        validated = Folds(study, grid) if parts else None
        selections = validated.selections if validated else study.select(grid)[0]
        if study.stopped:
            result = _cut_short(study, selections, len(grid), over)
        elif not (parts and validated):
            result = AlphaPath(selections, criterion, _ebic(study, selections), over=over)
        else:
            scores, null = _scores(study, validated)
            result = AlphaPath(
                selections,
                criterion,
                _ebic(study, selections),
                scores.error,
                scores.standard_error,
                1 - scores.error / null,
                parts.count,
                parts.seed,
                over=over,
            )
    result.warnings.extend([*result.selection.warnings, *_warnings(result)])
    return result


def _scores(study: Study, folds: Folds) -> tuple[FoldErrors, float]:
    """Return the cross-validated scores, and the error of a model that has an intercept alone."""
    if study.choice.plain:
        scores = folds.score(lambda regression, _: regression.least_squares())
        return scores, study.whole.deviations[len(study.whole.names)] ** 2
    scores = cross_validated(study, fitting_of(study), lambda k, _: [None, *folds.picks[k]])
    return FoldErrors(scores.error[1:], scores.standard_error[1:]), scores.error[0]


def _cut_short(study: Study, selections: list[Selection], asked: int, over: str) -> AlphaPath:
    done = [selection for selection in selections if selection.stopped != "time_limit"]
    if not done:
        raise OutOfTime
    result = AlphaPath(done, "ebic", _ebic(study, done), stopped=study.stopped, over=over)
    sooner = ", or add --refine, which ends sooner" * (not study.search.refine)
    result.warnings.append(
        f"The time limit passed, so the extended BIC chose among the {len(done)} smallest of "
        f"{counted(asked, result.noun)}. Allow more time{sooner}."
    )
    return result


def default_levels(p: int) -> list[float]:
    """Return refining's own level for p columns, with two powers of ten on either side.

    >>> default_levels(10)
    [5e-05, 0.0005, 0.005, 0.05, 0.2]
    """
    levels = (min(share / p, _MOST_LIBERAL) for share in (0.0005, 0.005, 0.05, 0.5, 5))
    return sorted({float(f"{level:.3g}") for level in levels})


def default_alphas(p: int) -> list[float]:
    series = (float(f"{digit}e-{power}") for power in range(1, 20) for digit in (5, 2, 1))
    return [alpha for alpha in series if alpha <= min(0.1, _BY_CHANCE / p)][:10]


def _checked(alphas: Any) -> list[float] | None:
    if alphas is None:
        return None
    values = list(alphas) if isinstance(alphas, Iterable) else []
    if not values or not all(isinstance(value, Real) for value in values):
        raise PcdistError(f"alphas must list one number or more, such as [0.01, 0.05]: {alphas!r}.")
    return [float(value) for value in values]


def _grid(levels: list[float], options: SearchOptions, over: str) -> list[SearchOptions]:
    changes: list[dict[str, Any]] = [{over: level} for level in sorted(set(levels))]
    return [replace(options, **change) for change in changes]


def _refining_grid(levels: list[float], options: SearchOptions) -> list[SearchOptions]:
    if options.fdr is not None or options.refine_alpha is not None:
        raise PcdistError(
            "With --auto, factors, gaps, curves or a family, `path` varies the level of refining, "
            "which --fdr and --refine-alpha would fix. List the levels in --alphas instead."
        )
    return _grid(levels, options, "refine_alpha")


def _ebic_of_terms(selections: list[Selection]) -> Floats:
    """Return the deviance + d log n + 2 log C(p, k), for k of p columns with d degrees of freedom.

    For a measurement, n log(RSS / n) stands for the deviance, with RSS in the response's variances.
    Counts' deviances are divided by the dispersion of the largest level's fit.
    """
    scores, last = [], selections[-1]
    for selection in selections:
        assert selection.refinement is not None and selection.n is not None
        own = selection.refinement
        freedom = sum(test.freedom for test in own.tests)
        choices = math.log(math.comb(selection.p, len(own.kept)))
        misfit = own.misfit * own.dispersion / last.dispersion
        scores.append(misfit + freedom * math.log(selection.n) + 2 * choices)
    return np.array(scores)


def _ebic(study: Study, selections: list[Selection]) -> Floats:
    if not study.choice.plain:
        return _ebic_of_terms(selections)
    used = np.unique(np.concatenate([selection.kept for selection in selections]))
    moments, scores = study.moments(used), []
    for selection in selections:
        regression = Regression.of(moments, np.searchsorted(used, selection.kept))
        scores.append(regression.ebic(regression.least_squares(), selection.p)[0])
    return np.array(scores)


def _warnings(result: AlphaPath) -> Iterable[str]:
    if result.cv_r2 is not None and result.cv_r2.max() <= 0:
        yield (
            f"No {result.noun} predicts held-out rows better than the mean of "
            f"{result.selection.response}. Treat whatever is selected with doubt."
        )
    elif result.cv_r2 is None and np.isinf(result.ebic).all():
        raise PcdistError(
            "Every selection has about as many columns as there are rows, so the extended BIC "
            "cannot compare them. Give smaller --alphas, or a higher --max-order."
        )
    elif (
        len(result.selections) > 1
        and not result.stopped
        and result.selection is result.selections[-1]
    ):
        yield (
            f"The largest {result.noun}, {result.alpha:g}, scored best. "
            "A larger one could do better: extend the grid with --alphas."
        )
