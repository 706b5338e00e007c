"""A model's predictions for new rows, a chunk at a time."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from pcdist.errors import PcdistError, counted, listing
from pcdist.execution.executor import Executor, RunOptions
from pcdist.execution.start import start
from pcdist.models.columns import gather
from pcdist.moments.layout import coarsen
from pcdist.results.model import Model
from pcdist.sources.base import spans
from pcdist.sources.join import sample_ids
from pcdist.sources.open import open_tables
from pcdist.sources.options import ReadOptions
from pcdist.sources.table import Request
from pcdist.support.arrays import Floats, Mask

_CHUNK_CELLS = 2**20


def predict(model: Model, data: Any, y: Any, options: Mapping[str, Any]) -> Floats:
    with open_prediction(model, data, y, options) as prediction:
        return np.concatenate([values for _, values in prediction.chunks()])


@contextmanager
def open_prediction(
    model: Model, data: Any, y: Any, options: Mapping[str, Any]
) -> Iterator["Prediction"]:
    reading, running = RunOptions.split(options)
    if fixed := [key for key in ("response", "adjust", "ignore") if reading.get(key)]:
        raise PcdistError(f"The model says which columns it needs. Leave out: {listing(fixed)}.")
    reading["missing"] = reading.get("missing") or model.missing
    with start(running) as executor:
        wanted = ReadOptions.from_keywords(**{**reading, "codings": model.codings})
        yield Prediction(model, data, y, wanted, executor)


def _probability(log_odds: Floats) -> Floats:
    from scipy.special import expit

    return expit(log_odds)


class Prediction:
    """Reads only the columns whose coefficient is not zero."""

    def __init__(
        self, model: Model, data: Any, y: Any, options: ReadOptions, executor: Executor
    ) -> None:
        if model.means is None or model.intercept is None:
            raise PcdistError(
                "This model has no intercept: it was fitted under --within or --transform, or to "
                "moments without means. Fit it again without those flags, or with means=."
            )
        # Naming the response keeps a separate table of covariates from being searched for one.
        named = replace(options, response=(model.response,))
        request = Request(named, executor, wants_ids=options.sample_id is not None)
        table, separate, _ = open_tables(data, y, request)
        self._names = [name for name, b in model.coefficients.items() if b]
        self._source = gather(model, self._names, table, separate)
        self.warnings = [*table.warnings, *(separate.warnings if separate else ())]
        self._slopes = np.array([model.coefficients[name] for name in self._names])
        self._means = np.array([model.means[name] for name in self._names])
        self._intercept, self._table, self._options = model.intercept, table, options
        self._executor = executor
        self._link = _probability if model.method == "logistic" else np.asarray
        self.incomplete = 0  # Rows with a missing value, among those read so far.

    def ids(self) -> list[str] | None:
        """Each row's ID, if `sample_id` names a column of them."""
        name = self._options.sample_id
        return None if name is None else sample_ids(self._table, name).strings() or None

    def chunks(self) -> Iterator[tuple[slice, Floats]]:
        width, progress = len(self._names), self._executor.progress
        tallest = max(self._executor.budget.working // (48 * max(width, 1)), 1)
        cuts = coarsen(self._source.row_edges, _CHUNK_CELLS // max(width, 1))
        with progress.stage("Predicting", self._source.shape[0]):
            for whole in spans(cuts):
                for first in range(whole.start, whole.stop, tallest):
                    rows = slice(first, min(first + tallest, whole.stop))
                    yield rows, self._link(self._predict(rows))
                    progress.advance(rows.stop - rows.start)

    def about_missing(self) -> list[str]:
        if not self.incomplete:
            return []
        rows = counted(self.incomplete, "row")
        if self._options.missing == "mean":
            return [f"Filled the missing values of {rows} with the means of the fitted data."]
        return [f"No prediction for {rows} with missing values. --missing mean would fill them."]

    def _predict(self, rows: slice) -> Floats:
        if not self._names:
            return np.full(rows.stop - rows.start, self._intercept)
        values = self._source.read(rows, np.arange(len(self._names)))
        holes = np.isnan(values)
        self._refuse(np.isinf(values), rows, "is infinite in {}. Correct the value")
        if self._options.missing == "error":
            self._refuse(holes, rows, "has no value in {}. Use --missing drop or --missing mean")
        if holes.any():
            self.incomplete += int(holes.any(axis=1).sum())
            if self._options.missing == "mean":
                values = np.where(holes, self._means, values)
        return values @ self._slopes + self._intercept

    def _refuse(self, found: Mask, rows: slice, problem: str) -> None:
        if found.any():
            i, j = np.argwhere(found)[0]
            where = problem.format(self._table.locate(rows.start + int(i)))
            raise PcdistError(f"Column '{self._names[j]}' of {self._table.label} {where}.")
