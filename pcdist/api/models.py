"""`path`, `stability` and `fit`."""

from collections.abc import Iterable
from typing import Any, Unpack

from pcdist.api.keywords import ModelKeywords, PathKeywords
from pcdist.models import alpha_path, fitting, half_samples
from pcdist.results.alpha_path import AlphaPath
from pcdist.results.model import Model
from pcdist.results.stability import Stability
from pcdist.selection.call import Call
from pcdist.support.keywords import public


@public
def path(
    data: Any,
    y: Any = None,
    *,
    alphas: Iterable[float] | None = None,
    criterion: str = "cv",
    folds: int = 10,
    seed: int = 0,
    **options: Unpack[PathKeywords],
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
    data, y, **options
        As for `pcdist.select`.
    """
    return alpha_path.path(Call.of(data, y, **options), alphas, criterion, folds, seed)


@public
def stability(
    data: Any,
    y: Any = None,
    *,
    expected_false: float = 1.0,
    pairs: int = 50,
    seed: int = 0,
    **options: Unpack[ModelKeywords],
) -> Stability:
    """Keep the columns that are selected in most half-samples, with a bound on false ones.

    The bound holds if rows are independent, unrelated columns are all equally likely to be
    selected, and the selection is no worse than chance. docs/choosing.md says more.

    Parameters
    ----------
    expected_false
        The most false selections to expect. It sets the threshold on the frequencies.
    pairs, seed
        How often the rows are split into two halves, and the seed of the splits.
    data, y, **options
        As for `pcdist.select`.
    """
    return half_samples.stability(Call.of(data, y, **options), expected_false, pairs, seed)


@public
def fit(
    data: Any,
    y: Any = None,
    *,
    method: str = "ols",
    penalty: float | str | None = None,
    folds: int | None = None,
    seed: int = 0,
    **options: Unpack[ModelKeywords],
) -> Model:
    """Select columns, and fit a linear model on them and the covariates.

    Parameters
    ----------
    method
        "ols" (least squares), "lasso", or "adaptive": the Lasso with each column's penalty
        divided by its smallest test statistic. For a response of two values, "logistic".
    penalty
        For the Lasso methods: a number, or "cv" (the default) or "ebic" to have it chosen.
    folds, seed
        Cross-validate the whole procedure, selection included, with this many folds. The penalty
        "cv" does so in any case, by default with 10.
    data, y, **options
        As for `pcdist.select`.
    """
    return fitting.fit(Call.of(data, y, **options), method, penalty, folds, seed)
