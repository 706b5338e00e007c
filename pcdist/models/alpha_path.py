"""`path`: selections over a grid of alpha, and the choice of one."""

from collections.abc import Iterable
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from pcdist.errors import PcdistError, counted
from pcdist.execution.executor import OutOfTime
from pcdist.models.regression import Regression
from pcdist.models.study import Study, open_study
from pcdist.models.validation import CRITERIA, NO_ROWS, Folds, deal
from pcdist.results.alpha_path import AlphaPath
from pcdist.results.selection import Selection
from pcdist.search.options import SearchOptions
from pcdist.selection.call import Call
from pcdist.support.arrays import Floats

_BY_CHANCE = 2500  # The default grid lets no more unrelated columns than this pass order 0.


def path(
    call: Call, alphas: Iterable[float] | None, criterion: str, folds: int, seed: int
) -> AlphaPath:
    if criterion not in CRITERIA:
        raise PcdistError(f"criterion must be cv or ebic, not {criterion!r}.")
    grid = _grid(_checked(alphas), call.search)
    parts = deal(folds, seed) if criterion == "cv" else None
    with open_study(call, parts, NO_ROWS.format("use --criterion ebic")) as study:
        if alphas is None:
            grid = _grid(default_alphas(len(study.whole.names)), call.search)
        validated = Folds(study, grid) if parts else None
        selections = validated.selections if validated else study.select(grid)[0]
        if study.stopped:
            result = _cut_short(study, selections, len(grid))
        elif not (parts and validated):
            result = AlphaPath(selections, criterion, _ebic(study, selections))
        else:
            scores = validated.score(lambda regression, _: regression.least_squares())
            variance = study.whole.deviations[len(study.whole.names)] ** 2
            result = AlphaPath(
                selections,
                criterion,
                _ebic(study, selections),
                scores.error,
                scores.standard_error,
                1 - scores.error / variance,
                parts.count,
                parts.seed,
            )
    result.warnings.extend([*result.selection.warnings, *_warnings(result)])
    return result


def _cut_short(study: Study, selections: list[Selection], asked: int) -> AlphaPath:
    done = [selection for selection in selections if selection.stopped != "time_limit"]
    if not done:
        raise OutOfTime
    warning = (
        f"The time limit passed, so the extended BIC chose among the {len(done)} smallest of "
        f"{counted(asked, 'alpha')}. Allow more time, or add --refine, which ends sooner."
    )
    return AlphaPath(done, "ebic", _ebic(study, done), warnings=[warning], stopped=study.stopped)


def default_alphas(p: int) -> list[float]:
    series = (float(f"{digit}e-{power}") for power in range(1, 20) for digit in (5, 2, 1))
    return [alpha for alpha in series if alpha <= min(0.1, _BY_CHANCE / p)][:10]


def _checked(alphas: Any) -> list[float]:
    if alphas is None:
        return [0.05]  # It stands in while the other options are checked.
    values = list(alphas) if isinstance(alphas, Iterable) else []
    if not values or not all(isinstance(value, Real) for value in values):
        raise PcdistError(f"alphas must list one number or more, such as [0.01, 0.05]: {alphas!r}.")
    return [float(value) for value in values]


def _grid(alphas: list[float], options: SearchOptions) -> list[SearchOptions]:
    return [replace(options, alpha=alpha) for alpha in sorted(set(alphas))]


def _ebic(study: Study, selections: list[Selection]) -> Floats:
    used = np.unique(np.concatenate([selection.kept for selection in selections]))
    moments, scores = study.moments(used), []
    for selection in selections:
        regression = Regression.of(moments, np.searchsorted(used, selection.kept))
        scores.append(regression.ebic(regression.least_squares(), selection.p)[0])
    return np.array(scores)


def _warnings(result: AlphaPath) -> Iterable[str]:
    if result.cv_r2 is not None and result.cv_r2.max() <= 0:
        yield (
            f"No alpha predicts held-out rows better than the mean of {result.selection.response}. "
            "Treat whatever is selected with doubt."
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
            f"The largest alpha, {result.alpha:g}, scored best. "
            "A larger one could do better: extend the grid with --alphas."
        )
