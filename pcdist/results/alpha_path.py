"""`AlphaPath`: the result of `path`."""

from dataclasses import dataclass, field
from typing import Any

from pcdist.results.result import Result, finite
from pcdist.results.selection import Selection
from pcdist.support.arrays import Floats
from pcdist.terms.families import BY_NAME

SCORES = ("cv_error", "cv_standard_error", "cv_r2", "ebic")


@dataclass(frozen=True, eq=False, repr=False)
class AlphaPath(Result):
    """One selection for each of some ascending levels, with the scores of its fit.

    The levels are those of the option that `over` names. `alphas` and `alpha` hold them.
    """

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
    stopped: str | None = None
    over: str = "alpha"  # Or "refine_alpha", where alpha only gives refining its start.

    @property
    def noun(self) -> str:
        """What messages call the level that varies."""
        return "alpha" if self.over == "alpha" else "level"

    @property
    def measure(self) -> str:
        """What `cv_error` measures."""
        quadratic = BY_NAME[self.selections[0].family].quadratic
        return "mean squared error" if quadratic else "mean deviance"

    @property
    def alphas(self) -> list[float]:
        return [getattr(selection.options, self.over) for selection in self.selections]

    @property
    def selection(self) -> Selection:
        """The selection with the best score. A tie goes to the smallest level."""
        scores = self.ebic if self.cv_error is None else self.cv_error
        tied = scores <= scores.min() + 1e-12 * abs(scores.min())
        return self.selections[int(tied.argmax())]

    @property
    def alpha(self) -> float:
        return getattr(self.selection.options, self.over)

    @property
    def selected(self) -> list[str]:
        return self.selection.selected

    def to_dict(self) -> dict[str, Any]:
        chosen = self.selection
        scores = {key: getattr(self, key) for key in SCORES}
        return {
            "selected": chosen.selected,
            "response": chosen.response,
            "covariates": list(chosen.covariates),
            "n": chosen.n,
            "p": chosen.p,
            "alpha": self.alpha,
            "over": self.over,
            "family": chosen.family,
            "rule": chosen.rule,
            "criterion": self.criterion,
            "folds": self.folds,
            "seed": self.seed,
            "path": [
                {
                    "alpha": self.alphas[i],
                    "selected": selection.selected,
                    "complete": selection.complete,
                    **{key: None if s is None else finite(s[i]) for key, s in scores.items()},
                }
                for i, selection in enumerate(self.selections)
            ],
            "complete": self.complete,
            "stopped": self.stopped,
            "warnings": self.warnings,
        }
