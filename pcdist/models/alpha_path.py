"""`path`: selections over a grid of alpha, and the choice of one."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from pcdist.arrays import Floats
from pcdist.errors import PcdistError
from pcdist.models.outcome import Outcome, finite
from pcdist.models.regression import Regression
from pcdist.models.study import Study, open_study
from pcdist.models.validation import CRITERIA, NO_ROWS, Folds, deal
from pcdist.search.options import SearchOptions
from pcdist.selection.result import Selection

_BY_CHANCE = 2500  # The default grid lets no more unrelated columns than this pass order 0.


@dataclass(frozen=True, eq=False, repr=False)
class AlphaPath(Outcome):
    """One selection for each alpha, ascending, with the scores of its least-squares fit."""

    selections: list[Selection]
    criterion: str
    ebic: Floats
    # None unless the criterion is "cv".
    cv_error: Floats | None = None
    cv_standard_error: Floats | None = None
    cv_r2: Floats | None = None
    folds: int | None = None
    seed: int | None = None
    warnings: list[str] = field(default_factory=list)

    @property
    def alphas(self) -> list[float]:
        return [selection.alpha for selection in self.selections]

    @property
    def selection(self) -> Selection:
        """The one with the best score; of several, the one with the smallest alpha."""
        scores = self.ebic if self.cv_error is None else self.cv_error
        tied = scores <= scores.min() + 1e-12 * abs(scores.min())
        return self.selections[int(tied.argmax())]

    @property
    def alpha(self) -> float:
        return self.selection.alpha

    @property
    def selected(self) -> list[str]:
        return self.selection.selected

    def to_dict(self) -> dict[str, Any]:
        chosen = self.selection
        scores = {key: getattr(self, key) for key in _SCORES}
        return {
            "selected": chosen.selected,
            "response": chosen.response,
            "covariates": list(chosen.covariates),
            "n": chosen.n,
            "p": chosen.p,
            "alpha": chosen.alpha,
            "rule": chosen.rule,
            "criterion": self.criterion,
            "folds": self.folds,
            "seed": self.seed,
            "path": [
                {
                    "alpha": selection.alpha,
                    "selected": selection.selected,
                    "complete": selection.complete,
                    **{key: None if s is None else finite(s[i]) for key, s in scores.items()},
                }
                for i, selection in enumerate(self.selections)
            ],
            "warnings": self.warnings,
        }


_SCORES = ("cv_error", "cv_standard_error", "cv_r2", "ebic")


def path(
    data: Any,
    y: Any = None,
    *,
    alphas: Iterable[float] | None = None,
    criterion: str = "cv",
    folds: int = 10,
    seed: int = 0,
    rule: str = "stable",
    max_order: int | None = None,
    **options: Any,
) -> AlphaPath:
    """Select at several values of alpha from one read of the data, and choose among them.

    Parameters
    ----------
    alphas
        By default ten steps of the series 0.1, 0.05, 0.02, 0.01, ..., lower for very wide data.
    criterion
        "cv": the cross-validated error of least squares, selecting anew in each fold.
        "ebic": the extended BIC, which needs no rows and one selection for each alpha.
    folds, seed
        The number of folds, and the seed that deals rows to them.
    data, y, rule, max_order, **options
        As for `pcdist.select`.
    """
    if criterion not in CRITERIA:
        raise PcdistError(f"criterion must be cv or ebic, not {criterion!r}.")
    grid = _grid(_checked(alphas), rule, max_order)
    parts = deal(folds, seed) if criterion == "cv" else None
    with open_study(data, y, options, parts, NO_ROWS.format("use --criterion ebic")) as study:
        if alphas is None:
            grid = _grid(default_alphas(len(study.whole.names)), rule, max_order)
        if parts is None:
            selections = study.select(grid)[0]
            result = AlphaPath(selections, criterion, _ebic(study, selections))
        else:
            validated = Folds(study, grid)
            scores = validated.score(lambda regression, _: regression.least_squares())
            variance = study.whole.deviations[len(study.whole.names)] ** 2
            result = AlphaPath(
                validated.selections,
                criterion,
                _ebic(study, validated.selections),
                scores.error,
                scores.standard_error,
                1 - scores.error / variance,
                parts.count,
                parts.seed,
            )
    result.warnings.extend([*result.selection.warnings, *_warnings(result)])
    return result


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


def _grid(alphas: list[float], rule: str, max_order: int | None) -> list[SearchOptions]:
    return [SearchOptions(alpha, rule, max_order) for alpha in sorted(set(alphas))]


def _ebic(study: Study, selections: list[Selection]) -> Floats:
    used = np.unique(np.concatenate([selection.found.active for selection in selections]))
    moments, scores = study.moments(used), []
    for selection in selections:
        regression = Regression.of(moments, np.searchsorted(used, selection.found.active))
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
    elif len(result.selections) > 1 and result.selection is result.selections[-1]:
        yield (
            f"The largest alpha, {result.alpha:g}, scored best. "
            "A larger one could do better: extend the grid with --alphas."
        )
