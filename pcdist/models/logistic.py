"""Logistic regression on the selected columns, whose rows are read into memory for it."""

import warnings
from dataclasses import dataclass
from typing import cast

import numpy as np

from pcdist.errors import PcdistError
from pcdist.models.regression import Fitted, independent
from pcdist.models.study import Pick, Study
from pcdist.models.validation import Folds
from pcdist.moments.layout import coarsen
from pcdist.moments.reader import Reader
from pcdist.sources.base import spans
from pcdist.support.arrays import Floats, Index

_RUNAWAY = 30.0  # Log odds for one deviation of a column. Only separation leads here.


def require_rows(study: Study) -> None:
    """Refuse before the search what could not be fitted after it."""
    reader, whole = study.supply, study.whole
    if not isinstance(reader, Reader):
        raise PcdistError(
            "A logistic fit needs the rows, and moments or a statistics store no longer hold "
            "them. Give the data itself."
        )
    if reader.data.within or reader.data.transform:
        raise PcdistError("A logistic fit cannot follow --within or --transform. Leave one out.")
    low, high = whole.sums.low[reader.p], whole.sums.high[reader.p]
    for rows in spans(coarsen(reader.data.side.row_edges, 2**16)):
        used, side, _ = reader.side_at(rows, 0)
        if (other := (side[:, 0] > low) & (side[:, 0] < high)).any():
            where = reader.data.locate(rows.start + int(np.flatnonzero(used)[other.argmax()]))
            raise PcdistError(
                f"A logistic fit needs a response of two values, and {whole.response} has "
                f"{low:g}, {high:g} and, in {where}, {side[other.argmax(), 0]:g}. Use --method ols."
            )


@dataclass(frozen=True, eq=False)
class _Rows:
    columns: Index
    x: Floats  # Those columns, then the covariates.
    y: Floats
    weights: Floats
    part: Index

    def of(self, pick: Pick) -> Floats:
        covariates = np.arange(len(self.columns), self.x.shape[1])
        return self.x[:, np.r_[np.searchsorted(self.columns, pick.columns), covariates]]


def fit_logistic(study: Study, pick: Pick, validated: Folds | None) -> Fitted:
    from scipy.special import expit

    picks = [picks[0] for picks in validated.picks] if validated else []
    rows = _read(study, np.unique(np.concatenate([each.columns for each in (pick, *picks)])))
    x, y, weights = rows.of(pick), rows.y, rows.weights
    slopes, intercept, separated = _solve(x, y, weights, len(pick.columns))
    held_out = np.empty(len(y))
    for fold, each in enumerate(picks):
        own, out = rows.of(each), rows.part == fold
        b, a, _ = _solve(own[~out], y[~out], weights[~out], len(each.columns))
        held_out[out] = expit(own[out] @ b + a)

    def error(predicted: Floats | float) -> float:
        return float(np.average((y - predicted) ** 2, weights=weights))

    whole = study.whole
    labels = cast(Reader, study.supply).data.codings.get(whole.response)
    note = (
        f"The columns separate the two values of {whole.response}, or nearly, so no finite fit is "
        "best. A ridge penalty holds the coefficients; the probabilities are not calibrated."
    )
    return Fitted(
        slopes,
        intercept,
        error(float(np.average(y, weights=weights))),
        error(expit(x @ slopes + intercept)),
        error(held_out) if picks else None,
        event=labels[-1] if labels else f"{whole.sums.high[whole.sums.p]:g}",
        warnings=(note,) * separated,
    )


def _read(study: Study, columns: Index) -> _Rows:
    reader, sums, budget = cast(Reader, study.supply), study.whole.sums, study.executor.budget
    needed = 8 * sums.n * (5 * (len(columns) + len(study.whole.covariates)) + 12)
    if needed > max(budget.usable, 2**26):
        what = f"A logistic fit on {sums.n:,} rows of {len(columns):,} columns"
        raise budget.refuse(what, needed, budget.usable, "Or use --method ols.")
    reader.find_incomplete()
    blocks = []
    for rows in spans(coarsen(reader.x.row_edges, 2**20 // max(len(columns), 1))):
        used, side, weights = reader.side_at(rows, 0)
        x = reader.x_at(rows, columns, 0)[used] if len(columns) else side[:, :0]
        weights = np.ones(len(side)) if weights is None else weights
        part = reader.parts.of(rows.start + np.flatnonzero(used))
        blocks.append((np.hstack([x, side[:, 1:]]), side[:, 0] == sums.high[sums.p], weights, part))
    x, y, weights, part = map(np.concatenate, zip(*blocks, strict=True))
    return _Rows(columns, x, y * 1.0, weights / weights.mean(), part)


def _solve(x: Floats, y: Floats, weights: Floats, size: int) -> tuple[Floats, float, bool]:
    """Slopes, the intercept, and whether a penalty was needed. The first `size` are selected."""
    from sklearn.linear_model import LogisticRegression

    if y.min() == y.max():
        raise PcdistError("One fold holds every row of one value. Give other --folds or none.")
    centre, span = x.mean(axis=0), np.ptp(x, axis=0)
    standard = (x - centre) / np.where(span > 0, span, np.inf)
    spread = np.where(span > 0, standard.std(axis=0), np.inf)
    standard /= spread
    order = np.roll(np.arange(x.shape[1]), -size)  # Covariates go first, and so stay.
    used = np.sort(order[independent((standard.T @ standard)[np.ix_(order, order)] / len(y))])
    slopes, share = np.zeros(x.shape[1]), np.average(y, weights=weights)
    if not len(used):
        return slopes, float(np.log(share / (1 - share))), False
    standard = standard[:, used]
    for strength in (np.inf, 1.0):
        model = LogisticRegression(C=strength, solver="newton-cholesky", tol=1e-10, max_iter=200)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They are about separation, which is handled here.
            model.fit(standard, y, sample_weight=weights)
        if np.abs(model.coef_).max() < _RUNAWAY and (model.predict(standard) != y).any():
            break
    slopes[used] = model.coef_[0] / spread[used] / span[used]
    return slopes, float(model.intercept_[0] - slopes @ centre), strength == 1
