"""`path`, `stability` and `fit`."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Unpack

from pcdist.api.keywords import ModelKeywords, PathKeywords, StabilityKeywords
from pcdist.models import alpha_path, fitting, half_samples
from pcdist.results.alpha_path import AlphaPath
from pcdist.results.model import Model, TermModel
from pcdist.results.stability import Stability
from pcdist.saved.detect import is_statistics
from pcdist.saved.format.state import load
from pcdist.selection.call import Call
from pcdist.storage.location import Location, is_path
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

    With `auto`, factors, gaps, curves or a family, the values are those of `refine_alpha`. That
    level decides the answer, and alpha only changes where refining starts.

    Parameters
    ----------
    alphas
        By default ten steps of the series 0.1, 0.05, 0.02, 0.01, ..., lower for very wide data.
        Refining's levels are by default 0.05 / p, and two powers of ten on either side of it.
    criterion
        "cv": the cross-validated squared error or deviance, selecting anew in each fold.
        "ebic": the extended BIC, which needs no rows and one selection for each alpha.
    folds, seed
        The number of folds, and the seed that deals rows to them.
    data, y, **options
        As for `pcdist.select`.

    Examples
    --------
    >>> import numpy as np, pcdist
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(200, 5))
    >>> pcdist.path(X, X[:, 1] + rng.normal(size=200), alphas=[0.001, 0.5]).selected
    ['x1']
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
    **options: Unpack[StabilityKeywords],
) -> Stability:
    """Keep the columns that are selected in most half-samples, with a bound on false ones.

    The bound holds if rows are independent, unrelated columns are all equally likely to be
    selected, and the selection is no worse than chance. docs/choosing.md says more.

    Parameters
    ----------
    expected_false
        The most false selections to expect. It sets the threshold on the frequencies.
    pairs, seed
        How often the rows are split into two halves, and the seed of the splits. True or
        False in its place says whether to test pairs of columns, with 50 splits.
    data, y, **options
        As for `pcdist.select`.

    Examples
    --------
    >>> import numpy as np, pcdist
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(200, 20))
    >>> pcdist.stability(X, X[:, 1] + rng.normal(size=200), alpha=0.001, pairs=10).selected
    ['x1']
    """
    own, pairs = ({"pairs": pairs}, 50) if isinstance(pairs, bool) else ({}, pairs)
    return half_samples.stability(Call.of(data, y, **options, **own), expected_false, pairs, seed)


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
    """Select columns, and fit a model on them and the covariates.

    The model is linear, unless `auto`, `factors`, `curves`, `family` and their like give it levels,
    curves or another kind of response. Those are fitted by maximum likelihood.

    Parameters
    ----------
    method
        "ols" (least squares), "lasso", or "adaptive": the Lasso with each column's penalty
        divided by its smallest test statistic. For a response of two values, "logistic".
        The Lasso methods are for linear models alone.
    penalty
        For the Lasso methods: a number, or "cv" (the default) or "ebic" to have it chosen.
    folds, seed
        Cross-validate the whole procedure, selection included, with this many folds. The penalty
        "cv" does so in any case, by default with 10.
    data, y, **options
        As for `pcdist.select`.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pcdist
    >>> rng = np.random.default_rng(0)
    >>> table = pd.DataFrame({"site": rng.choice(list("abc"), 600), "age": rng.normal(size=600)})
    >>> table["ill"] = rng.random(600) < np.where(table.site == "c", 0.8, 0.2)
    >>> model = pcdist.fit(table, response="ill", auto=True)
    >>> model.family, model.selected
    ('binomial', ['site'])
    >>> model.predict(pd.DataFrame({"site": ["a", "c"]})).round(1).tolist()
    [0.2, 0.8]
    """
    model = fitting.fit(Call.of(data, y, **options), method, penalty, folds, seed)
    storage = options.get("storage_options")
    if isinstance(model, TermModel) and is_path(data) and is_statistics(data, storage):
        # New rows are to be read as the store's batches were.
        columns = load(Location.of(data, storage)).columns
        dates = {k: v for k, v in columns.recipe.dates.items() if k in model.predictor.names}
        model = replace(model, exposure=columns.exposure, dates=dates)
    return model
