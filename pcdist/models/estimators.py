"""PC-simple as a scikit-learn selector, regressor and classifier."""

from dataclasses import dataclass, field
from typing import Any, Self, cast

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import Tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from pcdist.errors import PcdistError
from pcdist.models.estimator_input import (
    ARRAYS,
    FEWEST_ROWS,
    HERE,
    as_dataset,
    as_table,
    as_target,
    feature_names,
    table_call,
    takes_gaps,
    takes_labels,
    warn_of_untested,
)
from pcdist.models.fitting import fit
from pcdist.models.study import open_study
from pcdist.moments.moments import Moments
from pcdist.results.model import TermModel
from pcdist.results.selection import Selection
from pcdist.selection.call import Call, read_moments
from pcdist.sources.base import limits
from pcdist.sources.options import OF_TERMS, needs_rows
from pcdist.support.arrays import Floats, Mask

_OF_TABLES = (*OF_TERMS, "missing")
_AMOUNTS = ("poisson", "gamma", "tweedie")
_ADAPTED = {"alpha": 0.05, "robust": False}
_OF_FIT = ("method", "penalty", "folds", "seed")


@dataclass(eq=False, repr=False, kw_only=True)
class _Base:
    """The keywords that the estimators share. A default also serves a pickle that lacks it."""

    _labels = ()  # The two labels of y, by which a later batch is coded.
    fdr: float | None = None
    min_gain: float | None = None
    auto: bool = False
    factors: bool = False
    categorical: Any = None
    curves: bool | None = None
    missing: str | None = None
    dates: bool | None = None
    pairs: bool | None = None
    pairs_with: Any = None

    def _is_plain(self) -> bool:
        """Say whether X is numbers with no gaps, each a line, and y is taken for a measurement."""
        shaped = self.curves or self.missing or self.pairs or self.pairs_with is not None
        measured = getattr(self, "family", None) in (None, "gaussian")
        return measured and not (takes_labels(self) or shaped)

    def _options(self, *without: str) -> dict[str, Any]:
        given = cast(BaseEstimator, self).get_params()
        # A default is no choice of the user's, so `auto` may change it.
        without += tuple(key for key, usual in _ADAPTED.items() if given.get(key) == usual)
        return {key: value for key, value in given.items() if key not in without}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()  # type: ignore[misc]
        tags.target_tags.required = tags.input_tags.sparse = True
        tags.target_tags.positive_only = getattr(self, "family", None) in _AMOUNTS
        tags.input_tags.allow_nan = takes_gaps(self)
        return tags


@dataclass(eq=False, repr=False)
class _Searching(_Base):
    """The keywords of the estimators that need not refine, and take any family."""

    alpha: float = 0.05
    rule: str = "stable"
    max_order: int | None = None
    family: str | None = field(default=None, kw_only=True)


@dataclass(eq=False, repr=False)
class PCSimple(_Searching, SelectorMixin, BaseEstimator):
    """Keep the features that stay associated with y whatever others are held fixed.

    Parameters
    ----------
    alpha, rule, max_order, refine, refine_alpha, robust, fdr, min_gain
        As for `pcdist.select`.
    auto, factors, categorical, dates, curves, missing, pairs, pairs_with, family
        As for `pcdist.select`. With one of the first four, X may be a data frame with text,
        categories and dates; with `auto` or `missing`, it may have gaps. `categorical` and
        `pairs_with` take positions too.

    Attributes
    ----------
    selection_ : Selection
        The features that were kept, the reason for dropping each other one, and the warnings.
    n_features_in_, feature_names_in_, n_samples_seen_
        As elsewhere in scikit-learn.

    Examples
    --------
    y holds numbers, or two labels.

    >>> import numpy as np, pcdist
    >>> X = np.random.default_rng(0).normal(size=(200, 5))
    >>> y = np.where(X[:, 1] > 0, "case", "control")
    >>> pcdist.PCSimple(alpha=0.001).fit(X, y).get_support(indices=True).tolist()
    [1]
    """

    refine: bool = False
    refine_alpha: float | None = None
    robust: bool = False

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Select from these rows alone. Weights are as `pcdist.select`'s, and are no counts."""
        if self.family == "cox":
            raise PcdistError("y cannot say which times are censored. Use pcdist.select(event=).")
        if not self._is_plain():
            y = as_target(self, y)
            self.selection_ = _select(table_call(self, X, y, sample_weight, self._options()))
            self._moments, self.n_samples_seen_ = None, len(y)
            warn_of_untested(self.selection_)
            return self
        data = as_dataset(self, X, y, sample_weight)
        n, p = data.x.shape
        # Past this size all cross-products cost more than the selection, which needs few of them.
        moments = read_moments(data, None, HERE) if min(n, p) * p <= limits.TALL**2 else None
        self.selection_ = _select(self._call(data if self.robust else moments or data))
        self._moments, self.n_samples_seen_ = moments, n
        return self

    @available_if(_Base._is_plain)
    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Add rows, and select from all rows so far, once there are four and y varies."""
        if self._call(None).search.robust:
            raise needs_rows("--robust")
        first = not hasattr(self, "_moments")
        data = as_dataset(self, X, y, sample_weight, first, 1)
        if not first and self._moments is None:
            raise PcdistError(
                "On data this wide, fit keeps no moments for more rows to be added to. "
                "Call partial_fit from the first batch on."
            )
        moments = read_moments(data, None, HERE)
        if not first:
            moments = cast(Moments, self._moments) + moments
        if moments.sums.n >= FEWEST_ROWS and moments.sums.low[-1] < moments.sums.high[-1]:
            self.selection_ = _select(self._call(moments))
        self._moments, self.n_samples_seen_ = moments, moments.sums.n
        return self

    def _call(self, data: Any) -> Call:
        return Call.of(data, **self._options(*_OF_TABLES), **HERE)

    def _get_support_mask(self) -> Mask:
        check_is_fitted(self)
        if self.selection_.p == self.n_features_in_:
            return np.isin(np.arange(self.selection_.p), self.selection_.kept)
        return np.isin(feature_names(self), self.selection_.selected)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "selection_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _select(call: Call) -> Selection:
    with open_study(call) as study:
        return study.select([study.search])[0][0]


@dataclass(eq=False, repr=False)
class PCSimpleRegressor(_Searching, RegressorMixin, BaseEstimator):
    """A regression on the features that PC-simple selects.

    Parameters
    ----------
    alpha, rule, max_order, method, penalty, folds, seed
        As for `pcdist.fit`.
    refine, refine_alpha, robust, fdr, min_gain
        As for `pcdist.fit`.
    auto, factors, categorical, dates, curves, missing, pairs, pairs_with
        As for `PCSimple`.
    family
        "gaussian", the default even with `auto`; "poisson" for counts; "gamma" or "tweedie" for
        costs.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        Zero for the features that were not selected. A model with curves, levels, pairs or an
        effect of gaps has neither this nor `intercept_`: see `model_.shapes`.
    intercept_ : float
    model_ : Model
        The same fit, with its `selection` and warnings.
    n_features_in_, feature_names_in_
        As elsewhere in scikit-learn.

    Examples
    --------
    >>> import numpy as np, pcdist
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(200, 3))
    >>> y = 2 * X[:, 1] + 0.1 * rng.normal(size=200)
    >>> pcdist.PCSimpleRegressor(alpha=0.001).fit(X, y).coef_.round(1).tolist()
    [0.0, 2.0, 0.0]
    """

    method: str = "ols"
    penalty: float | str | None = None
    folds: int | None = None
    seed: int = 0
    refine: bool = False
    refine_alpha: float | None = None
    robust: bool = False

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Select and fit. Weights are as `pcdist.select`'s, and are no counts."""
        if self.method == "logistic" or self.family not in (None, "gaussian", *_AMOUNTS):
            raise PcdistError(
                "A regressor takes the family gaussian, poisson, gamma or tweedie. To classify, "
                "use PCSimpleClassifier, or put PCSimple before LogisticRegression in a Pipeline."
            )
        if self._is_plain():
            data = as_dataset(self, X, y, sample_weight)
            call = Call.of(data, **self._options(*_OF_FIT, *_OF_TABLES), **HERE)
        else:
            options = self._options(*_OF_FIT) | {"family": self.family or "gaussian"}
            call = table_call(self, X, as_target(self, y), sample_weight, options)
        self.model_ = model = fit(call, self.method, self.penalty, self.folds, self.seed)
        warn_of_untested(model.selection)
        for name in ("coef_", "intercept_"):
            self.__dict__.pop(name, None)
        # Each feature may have one slope, and no more.
        if list(model.coefficients) == model.selected and not getattr(model, "pairs", None):
            self.coef_ = np.array(
                [model.coefficients.get(name, 0.0) for name in feature_names(self)]
            )
            self.intercept_ = model.intercept
        return self

    def predict(self, X: Any) -> Floats:
        """Predict the response, or for a count or a cost its mean."""
        check_is_fitted(self, "model_")
        if not self._is_plain():
            return self.model_.predict(as_table(self, X), **HERE)
        X = validate_data(self, X, reset=False, **ARRAYS)
        used = np.flatnonzero(self.coef_)
        return X[:, used] @ self.coef_[used] + self.intercept_


@dataclass(eq=False, repr=False, kw_only=True)
class PCSimpleClassifier(_Base, ClassifierMixin, BaseEstimator):
    """A logistic regression, for two classes or more, on the features that pass its own tests.

    Parameters
    ----------
    refine_alpha, robust, fdr, min_gain, folds, seed
        As for `pcdist.fit`. The selection is always refined, so there is no `alpha`.
    auto, factors, categorical, dates, curves, missing, pairs, pairs_with
        As for `PCSimple`.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
    model_ : Model
        The fit, with its `selection`, `coefficients`, odds `ratios` and warnings. Its classes are
        the positions in `classes_`.
    n_features_in_, feature_names_in_
        As elsewhere in scikit-learn.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pcdist
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame({"site": rng.choice(list("abc"), 600), "age": rng.normal(size=600)})
    >>> y = np.where(rng.random(600) < np.where(X.site == "c", 0.8, 0.2), "ill", "well")
    >>> classifier = pcdist.PCSimpleClassifier(auto=True).fit(X, y)
    >>> classifier.predict(pd.DataFrame({"site": ["a", "c"], "age": [0.5, np.nan]})).tolist()
    ['well', 'ill']
    """

    refine_alpha: float | None = None
    robust: bool = False
    folds: int | None = None
    seed: int = 0

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Select and fit. Weights are as `pcdist.select`'s, and are no counts."""
        check_classification_targets(y := np.asarray(as_target(self, y)))
        classes, codes = np.unique(y, return_inverse=True)
        options = self._options(*_OF_FIT) | {"family": "multinomial"}
        call = table_call(self, X, codes, sample_weight, options)
        weights = call.reading.get("weights", np.ones(len(y)))
        if weights.shape == y.shape and len(set(codes[weights > 0])) == 1:
            raise PcdistError("The rows that count hold only one class. Give rows of two or more.")
        self.model_, self.classes_ = fit(call, "ols", None, self.folds, self.seed), classes
        warn_of_untested(self.model_.selection)
        return self

    def predict_proba(self, X: Any) -> Floats:
        """Return each row's probability of each of `classes_`."""
        check_is_fitted(self, "model_")
        assert isinstance(self.model_, TermModel)
        found = self.model_.predict(as_table(self, X), **HERE)
        found = np.column_stack([1 - found, found]) if found.ndim == 1 else found
        # A class whose rows all had no weight, or were dropped for their gaps, was not fitted.
        chances = np.zeros((len(found), len(self.classes_)))
        chances[:, [int(name) for name in self.model_.classes]] = found
        return chances

    def predict(self, X: Any) -> np.ndarray:
        """Return each row's most probable class."""
        if np.isnan(chances := self.predict_proba(X)).any():
            raise PcdistError(
                'With missing="drop", a row with a gap has no class. Use predict_proba, which '
                'gives it NaN, or fit with missing="indicate".'
            )
        return self.classes_[chances.argmax(axis=1)]
