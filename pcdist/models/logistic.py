"""Logistic regression on the selected columns, whose rows are read into memory for it."""

from dataclasses import dataclass

import numpy as np

from pcdist.errors import PcdistError
from pcdist.models.regression import Fitted, independent
from pcdist.models.study import Pick, Study
from pcdist.models.validation import Folds
from pcdist.sources.base.source import coarsen, spans
from pcdist.support.arrays import Floats, Index
from pcdist.support.notices import grave

_STEPS = 40  # Newton's method needs about ten where the likelihood has a maximum.
_FIRTH_STEPS = 500  # These converge only linearly.


def require_rows(study: Study) -> None:
    """Refuse before the search what could not be fitted after it."""
    whole = study.whole
    if not study.supply.has_rows:
        raise PcdistError(
            "A logistic fit needs the rows, and moments or a statistics store no longer hold "
            "them. Give the data itself."
        )
    found = study.supply.rows(0)
    data, p = found.runner.data, whole.sums.p
    if data.within or data.transform:
        raise PcdistError("A logistic fit cannot follow --within or --transform. Leave one out.")
    low, high = whole.sums.low[p], whole.sums.high[p]
    for rows in spans(coarsen(data.side.row_edges, 2**16)):
        used, side, _ = found.rows.side_at(rows, found.rows.views[0])
        if (other := (side[:, 0] > low) & (side[:, 0] < high)).any():
            where = data.locate(rows.start + int(np.flatnonzero(used)[other.argmax()]))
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
    labels = study.supply.codings.get(whole.response)
    note = grave(
        f"The columns separate the two values of {whole.response}, in all rows or in some, as when "
        "every carrier is a case. The likelihood then has no maximum, so Firth's penalised fit is "
        "given. The data bound such an effect from one side only: it may be far larger.",
        "separation",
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
    found, sums, budget = study.supply.rows(0), study.whole.sums, study.executor.budget
    needed = 8 * sums.n * (5 * (len(columns) + len(study.whole.covariates)) + 12)
    if needed > max(budget.usable, 2**26):
        what = f"A logistic fit on {sums.n:,} rows of {len(columns):,} columns"
        raise budget.refuse(what, needed, budget.usable, "Or use --method ols.")
    blocks = []
    for rows in spans(coarsen(found.rows.x.row_edges, 2**20 // max(len(columns), 1))):
        used, side, weights = found.rows.side_at(rows, found.rows.views[0])
        x = found.x_at(rows, columns)[used] if len(columns) else side[:, :0]
        weights = np.ones(len(side)) if weights is None else weights
        part = study.supply.parts.of(rows.start + np.flatnonzero(used))
        blocks.append((np.hstack([x, side[:, 1:]]), side[:, 0] == sums.high[sums.p], weights, part))
    x, y, weights, part = map(np.concatenate, zip(*blocks, strict=True))
    return _Rows(columns, x, y * 1.0, weights / weights.mean(), part)


def _solve(x: Floats, y: Floats, weights: Floats, size: int) -> tuple[Floats, float, bool]:
    """Give the slopes, the intercept, and whether the columns separate the two values of y.

    The first `size` columns are the selected ones, and the others are covariates.
    """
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
    design = np.column_stack([np.ones(len(y)), standard[:, used]])
    start = np.r_[np.log(share / (1 - share)), np.zeros(len(used))]
    found, converged = _newton(design, y, weights, start, firth=False)
    if not converged:
        found = _newton(design, y, weights, start, firth=True)[0]
    slopes[used] = found[1:] / spread[used] / span[used]
    return slopes, float(found[0] - slopes @ centre), not converged


def _newton(x: Floats, y: Floats, weights: Floats, b: Floats, firth: bool) -> tuple[Floats, bool]:
    """Maximise the likelihood from the coefficients `b`, and say whether that converged.

    Where the columns separate some rows, however few, every step adds about 1 to their log odds.
    So convergence is judged by the log odds, and not by the gradient, which vanishes there too.
    Firth's penalty, half the log determinant of the information, always has a finite maximum.
    """
    from scipy.special import expit, log_expit

    sign = 2 * y - 1

    def information(odds: Floats, mass: Floats) -> Floats:
        return (x.T * (mass * expit(odds) * expit(-odds))) @ x

    def objective(odds: Floats) -> float:
        penalty = np.linalg.slogdet(information(odds, weights))[1] / 2 if firth else 0
        return float(weights @ log_expit(sign * odds) + penalty)

    for _ in range(_FIRTH_STEPS if firth else _STEPS):
        odds = x @ b
        residuals, mass = weights * sign * expit(-sign * odds), weights
        try:
            if firth:
                reach = ((x @ np.linalg.inv(information(odds, weights))) * x).sum(axis=1)
                leverage = weights * expit(odds) * expit(-odds) * reach
                residuals, mass = residuals + leverage * (0.5 - expit(odds)), weights + leverage
            step = np.linalg.solve(information(odds, mass), x.T @ residuals)
        except np.linalg.LinAlgError:
            break
        change, before = x @ step, objective(odds)
        if (np.abs(change) < 1e-7 * (1 + np.abs(odds))).all():
            return b + step, True
        for share in 0.5 ** np.arange(40):
            if objective(odds + share * change) >= before - 1e-12 * abs(before):
                b = b + share * step
                break
    return b, False
