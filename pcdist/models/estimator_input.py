"""Checks an estimator's X and y as scikit-learn expects, and hands them on as pcdist reads data."""

import warnings
from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import (
    check_array,
    check_consistent_length,
    column_or_1d,
    validate_data,
)

from pcdist.errors import PcdistError, listing
from pcdist.execution.options import RunOptions
from pcdist.execution.start import start
from pcdist.results.selection import Selection
from pcdist.selection.call import Call
from pcdist.sources.base.dataset import Dataset
from pcdist.sources.base.table import numbered
from pcdist.sources.open.dataset import open_dataset
from pcdist.sources.open.objects import library_of, matrix_source
from pcdist.sources.options import ReadOptions
from pcdist.sources.roles.structure import with_values
from pcdist.sources.wrappers.combine import column_of
from pcdist.support.arrays import Floats

FEWEST_ROWS = 4
ARRAYS: dict[str, Any] = {"accept_sparse": ("csr", "csc"), "dtype": "numeric"}
# Work stays in this process and silent: scikit-learn's own tools decide what runs in parallel.
HERE: dict[str, Any] = {"client": False, "progress": False}


def takes_labels(estimator: Any) -> bool:
    named = estimator.categorical is not None
    return bool(estimator.auto or estimator.factors or estimator.dates or named)


def takes_gaps(estimator: Any) -> bool:
    return estimator.missing != "error" and bool(estimator.auto or estimator.missing)


def feature_names(estimator: Any) -> list[str]:
    """Return the names by which results know the features: their own, or x0, x1 and so on."""
    names = list(getattr(estimator, "feature_names_in_", ()))
    count = estimator.n_features_in_
    return names if len(set(names)) == count else numbered(count)


def as_dataset(
    estimator: Any, X: Any, y: Any, weights: Any, reset: bool = True, fewest: int = FEWEST_ROWS
) -> Dataset:
    """Check plain numbers. Every feature is a candidate, even one that looks like an ID."""
    given = y
    X, y = validate_data(estimator, X, y, reset=reset, ensure_min_samples=fewest, **ARRAYS)
    earlier = None if reset else estimator._labels
    if library_of(given) == "pandas":  # Validation forgets that a column is categorical.
        y = given.iloc[:, 0] if given.ndim == 2 else given
    y, estimator._labels = _response(y, earlier)
    names = feature_names(estimator)
    data = Dataset(matrix_source(X, "X"), names, matrix_source(y, "y"), label="X")
    return data if weights is None else with_values(data, "weights", _weights(weights, len(y)))


def _weights(given: Any, rows: int) -> Any:
    if not np.any(weights := np.full(rows, given) if np.isscalar(given) else np.asarray(given)):
        raise PcdistError("Every sample weight is zero. Give some rows a positive weight.")
    return weights


def _response(y: Any, earlier: tuple[str, ...] | None) -> tuple[Floats, tuple[str, ...]]:
    """Read y as `select` does. Give its numbers, and its two labels if it is not numbers.

    `earlier` has the labels of the first batch, by which a later batch is coded.
    """
    if not earlier and getattr(getattr(y, "dtype", None), "kind", "O") in "biuf":
        return np.asarray(y, np.float64), ()
    if hasattr(y, "rename"):
        y = y.rename("y")
    codings = None if earlier is None else {"y": earlier} if earlier else {}
    with start(RunOptions(**HERE)) as executor:
        data = open_dataset(np.zeros((len(y), 1)), y, ReadOptions(codings=codings), executor)
        return column_of(data.side, 0), data.codings.get("y", ())


def as_table(estimator: Any, X: Any, reset: bool = False) -> Any:
    """Check features that may hold labels or gaps. Return a pandas frame, or else a matrix."""
    if (
        takes_labels(estimator)
        and library_of(X) in ("pandas", "polars", "pyarrow")
        and len(X.shape) == 2
    ):
        validate_data(estimator, X, reset=reset, skip_check_array=True)
        frame = X if library_of(X) == "pandas" else X.to_pandas()
        return frame.set_axis(feature_names(estimator), axis="columns").reset_index(drop=True)
    finite = "allow-nan" if takes_gaps(estimator) else True
    fewest = FEWEST_ROWS if reset else 1
    X = validate_data(
        estimator, X, reset=reset, ensure_all_finite=finite, ensure_min_samples=fewest, **ARRAYS
    )
    if not hasattr(estimator, "feature_names_in_"):
        return X
    return pd.DataFrame(
        X.toarray() if hasattr(X, "toarray") else X, columns=feature_names(estimator)
    )


def as_target(estimator: Any, y: Any) -> Any:
    """Check that y is one column with no gaps. A categorical one stays so."""
    if y is None:
        raise PcdistError(
            f"{type(estimator).__name__} requires y to be passed, but the target y is None."
        )
    checked = column_or_1d(check_array(y, ensure_2d=False, dtype=None, input_name="y"), warn=True)
    dtype = y.dtypes.iloc[0] if isinstance(y, pd.DataFrame) else getattr(y, "dtype", None)
    return (
        pd.Categorical(checked, dtype=dtype) if isinstance(dtype, pd.CategoricalDtype) else checked
    )


def table_call(estimator: Any, X: Any, y: Any, weights: Any, options: dict[str, Any]) -> Call:
    """Make the call for features that may hold labels or gaps, and a checked target."""
    table, names = as_table(estimator, X, reset=True), feature_names(estimator)
    check_consistent_length(table, y)
    response = "y"
    while response in names:
        response += "_"
    named = {key: _named(key, options[key], names) for key in ("categorical", "pairs_with")}
    options = {**options, **named, **HERE}
    if isinstance(table, pd.DataFrame):
        options["keep"] = names  # Even numbers that look like IDs are candidates.
    if weights is not None:
        options["weights"] = _weights(weights, len(y))
    given = {key: value for key, value in options.items() if value is not None}
    return Call.of(table, pd.Series(y, name=response), **given)


def _named(keyword: str, chosen: Any, names: list[str]) -> list[str] | None:
    """Return the names of features that are given by name or by position."""
    if chosen is None:
        return None
    chosen = (
        list(chosen) if isinstance(chosen, Iterable) and not isinstance(chosen, str) else [chosen]
    )
    for each in chosen:
        if isinstance(each, bool | np.bool_) or (
            isinstance(each, Integral) and not 0 <= int(each) < len(names)
        ):
            raise PcdistError(
                f"{keyword} holds {each}. Give names, or positions from 0 to {len(names) - 1}."
            )
    return [names[int(each)] if isinstance(each, Integral) else each for each in chosen]


def warn_of_untested(selection: Selection | None) -> None:
    """Warn of features that were no candidates. A pipeline would not show the result's warnings."""
    if selection is not None and (unread := dict(selection.unread)):
        each = [f"{name} ({reason})" for name, reason in unread.items()]
        warnings.warn(f"These features were not tested: {listing(each)}.", stacklevel=3)
