"""PC-simple as a scikit-learn selector and as a regressor."""

from typing import Any, Self, cast

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from pcdist.errors import PcdistError
from pcdist.models.fitting import fit
from pcdist.models.study import open_study
from pcdist.moments.moments import Moments
from pcdist.moments.reader import TALL
from pcdist.results.selection import Selection
from pcdist.search.options import SearchOptions
from pcdist.selection.call import Call, read_moments
from pcdist.sources.base import Dataset
from pcdist.sources.objects import matrix_source
from pcdist.sources.options import needs_rows
from pcdist.sources.structure import with_values
from pcdist.sources.table import numbered
from pcdist.support.arrays import Floats, Mask

_FEWEST_ROWS = 4
_ARRAYS: dict[str, Any] = {"accept_sparse": ("csr", "csc"), "dtype": "numeric"}
# Work stays in this process and silent: scikit-learn's own tools decide what runs in parallel.
_HERE: dict[str, Any] = {"client": False, "progress": False}


def _validated(
    estimator: Any, X: Any, y: Any, weights: Any, reset: bool = True, fewest: int = _FEWEST_ROWS
) -> Dataset:
    """Every feature is a candidate: a data frame's own reader would set some aside, as IDs."""
    X, y = validate_data(estimator, X, y, reset=reset, ensure_min_samples=fewest, **_ARRAYS)
    try:
        y = np.asarray(y, np.float64)
    except ValueError:
        raise PcdistError("y must hold numbers. Code two classes as 0 and 1.") from None
    names = list(getattr(estimator, "feature_names_in_", ()))
    if len(set(names)) < X.shape[1]:
        names = numbered(X.shape[1])
    data = Dataset(matrix_source(X, "X"), names, matrix_source(y, "y"), label="X")
    if weights is None:
        return data
    if not np.any(
        weights := np.full(len(y), weights) if np.isscalar(weights) else np.asarray(weights)
    ):
        raise PcdistError("Every sample weight is zero. Give some rows a positive weight.")
    return with_values(data, "weights", weights)


class _Refining:
    """The defaults of parameters that estimators pickled by the first release lack."""

    refine: bool = False
    refine_alpha: float | None = None
    robust: bool = False


class PCSimple(_Refining, SelectorMixin, BaseEstimator):
    """Keep the features that stay associated with y whatever others are held fixed.

    Parameters
    ----------
    alpha, rule, max_order, refine, refine_alpha, robust
        As for `pcdist.select`.

    Attributes
    ----------
    selection_ : Selection
        Who stayed and why, with the warnings.
    n_features_in_, feature_names_in_, n_samples_seen_
        As elsewhere in scikit-learn.
    """

    def __init__(
        self,
        alpha: float = 0.05,
        rule: str = "stable",
        max_order: int | None = None,
        refine: bool = False,
        refine_alpha: float | None = None,
        robust: bool = False,
    ):
        self.alpha = alpha
        self.rule = rule
        self.max_order = max_order
        self.refine = refine
        self.refine_alpha = refine_alpha
        self.robust = robust

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Select from these rows alone. Weights are as `pcdist.select`'s, and are no counts."""
        data = _validated(self, X, y, sample_weight)
        n, p = data.x.shape
        # Past this size all cross-products cost more than the selection, which needs few of them.
        moments = read_moments(data, None, _HERE) if min(n, p) * p <= TALL**2 else None
        self.selection_ = self._select(data if self.robust else moments or data)
        self._moments, self.n_samples_seen_ = moments, n
        return self

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Add rows, and select from all rows so far, once there are four and y varies."""
        if SearchOptions(**self.get_params()).robust:
            raise needs_rows("--robust")
        first = not hasattr(self, "_moments")
        data = _validated(self, X, y, sample_weight, first, 1)
        if not first and self._moments is None:
            raise PcdistError(
                "On data this wide, fit keeps no moments for more rows to be added to. "
                "Call partial_fit from the first batch on."
            )
        moments = read_moments(data, None, _HERE)
        if not first:
            moments = cast(Moments, self._moments) + moments
        if moments.sums.n >= _FEWEST_ROWS and moments.sums.low[-1] < moments.sums.high[-1]:
            self.selection_ = self._select(moments)
        self._moments, self.n_samples_seen_ = moments, moments.sums.n
        return self

    def _select(self, data: Dataset | Moments) -> Selection:
        call = Call.of(data, **self.get_params(), **_HERE)
        with open_study(call) as study:
            return study.select([call.search])[0][0]

    def _get_support_mask(self) -> Mask:
        check_is_fitted(self)
        return np.isin(np.arange(self.selection_.p), self.selection_.kept)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "selection_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


class PCSimpleRegressor(_Refining, RegressorMixin, BaseEstimator):
    """A linear model on the features that PC-simple selects.

    Parameters
    ----------
    alpha, rule, max_order, method, penalty, folds, seed, refine, refine_alpha, robust
        As for `pcdist.fit`.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        Zero for the features that were not selected.
    intercept_ : float
    model_ : Model
        The same fit, with its `selection` and warnings.
    n_features_in_, feature_names_in_
        As elsewhere in scikit-learn.
    """

    def __init__(
        self,
        alpha: float = 0.05,
        rule: str = "stable",
        max_order: int | None = None,
        method: str = "ols",
        penalty: float | str | None = None,
        folds: int | None = None,
        seed: int = 0,
        refine: bool = False,
        refine_alpha: float | None = None,
        robust: bool = False,
    ):
        self.alpha = alpha
        self.rule = rule
        self.max_order = max_order
        self.method = method
        self.penalty = penalty
        self.folds = folds
        self.seed = seed
        self.refine = refine
        self.refine_alpha = refine_alpha
        self.robust = robust

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        if self.method == "logistic":
            raise PcdistError("To classify, put PCSimple before LogisticRegression in a Pipeline.")
        data = _validated(self, X, y, sample_weight)
        options = self.get_params()
        own = [options.pop(key) for key in ("method", "penalty", "folds", "seed")]
        self.model_ = model = fit(Call.of(data, **options, **_HERE), *own)
        assert model.selection is not None
        self.coef_ = np.zeros(self.n_features_in_)
        self.coef_[model.selection.indices] = list(model.coefficients.values())
        self.intercept_ = model.intercept
        return self

    def predict(self, X: Any) -> Floats:
        check_is_fitted(self, "coef_")
        X = validate_data(self, X, reset=False, **_ARRAYS)
        used = np.flatnonzero(self.coef_)
        return X[:, used] @ self.coef_[used] + self.intercept_

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
