"""Cross-validation in which the selection is repeated inside each fold."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pcdist.errors import PcdistError, counted, listing
from pcdist.models.regression import Regression
from pcdist.models.study import Pick, Study, whole_number
from pcdist.passes.rows import Parts
from pcdist.search.options import SearchOptions
from pcdist.support.arrays import Floats

CRITERIA = ("cv", "ebic")
_MOST_FOLDS = 200
NO_ROWS = (
    "Cross-validation needs the rows, and moments or a statistics store no longer hold them. "
    "Give the data itself, or {}."
)


@dataclass(frozen=True, eq=False)
class FoldErrors:
    """The mean error of each candidate fit over all held-out rows, and its spread."""

    error: Floats
    standard_error: Floats  # The deviation of the folds' errors, over the root of their number.

    @classmethod
    def of(cls, errors: Floats, masses: Floats) -> "FoldErrors":
        """Combine the folds' mean errors, which have a row for each fold of these `masses`."""
        mean = np.average(errors, axis=0, weights=masses)
        unit = np.where(mean > 0, mean, 1)  # Squares of squared errors could overflow.
        return cls(mean, unit * np.std(errors / unit, axis=0, ddof=1) / np.sqrt(len(errors)))


def deal(folds: int, seed: int) -> Parts:
    if whole_number("folds", folds, 2) > _MOST_FOLDS:
        raise PcdistError(
            f"Each fold has its own moments, so folds must be {_MOST_FOLDS} or fewer, not {folds}."
        )
    return Parts(int(folds), whole_number("seed", seed, 0))


class Folds:
    """The selections of a grid on all rows, and again without each fold."""

    def __init__(
        self, study: Study, grid: Sequence[SearchOptions], statistics: bool = False
    ) -> None:
        self._study, count = study, len(study.sizes)
        if not study.sizes.all():
            raise PcdistError(
                f"With {counted(study.whole.sums.n, 'row')}, some of the {count} folds are empty. "
                "Give fewer with --folds. A group or a block stays whole in one."
            )
        self._training = [[part for part in range(count) if part != out] for out in range(count)]
        self.selections, self.picks = study.select(grid, self._training, "fold", statistics)
        whole = self.selections[0]
        for fitted in filter(None, (picks[0].predictor for picks in self.picks)):
            if lacking := [name for name in whole.classes if name not in fitted.classes]:
                raise PcdistError(
                    f"One fold holds every row in which {whole.response} is {listing(lacking)}, so "
                    "the other folds cannot predict it. Join the rare classes, or try another "
                    "--seed."
                )

    def score(self, solve: Callable[[Regression, Pick], Floats]) -> FoldErrors:
        """Score linear fits by their squared errors, in the order of the grid.

        `solve` gives a row of coefficients for each fit that it makes of one pick.
        """
        study = self._study
        every = [*map(Pick.of, self.selections), *(p for picks in self.picks for p in picks)]
        used = np.unique(np.concatenate([pick.columns for pick in every]))
        study.supply.track(used)
        errors = []
        for out, picks in enumerate(self.picks):
            columns = np.unique(np.concatenate([pick.columns for pick in picks]))
            training, held_out = (study.moments(columns, s) for s in (self._training[out], [out]))
            row = []
            for pick in picks:
                at = np.searchsorted(columns, pick.columns)
                fitted = Regression.of(training, at)
                row.append(fitted.errors(solve(fitted, pick), Regression.of(held_out, at)))
            errors.append(np.concatenate(row))
        return FoldErrors.of(np.array(errors), study.masses)
