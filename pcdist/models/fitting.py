"""`fit`: a model of the response on the selected columns."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from pcdist.errors import PcdistError, counted, listing, require_among
from pcdist.execution.executor import OutOfTime
from pcdist.models.logistic import fit_logistic
from pcdist.models.regression import Fitted, Regression
from pcdist.models.scoring import cross_validated, fitting_of, on_all_rows
from pcdist.models.study import Pick, Study, open_study
from pcdist.models.validation import CRITERIA, NO_ROWS, Folds, deal
from pcdist.results.model import Model, TermModel
from pcdist.results.model_file import METHODS
from pcdist.results.selection import Selection
from pcdist.selection.call import Call
from pcdist.sources.options import ReadOptions, split_names, term_flags
from pcdist.support.arrays import Floats

_STEPS = np.geomspace(1, 1e-4, 81)  # The penalties to try, as shares of the largest.
_MOST_UNDECIDED = 1000  # At the time limit, a larger superset is not worth a fit.


def fit(
    call: Call, method: str, penalty: float | str | None, folds: int | None, seed: int
) -> Model:
    penalty = _checked_penalty(method, penalty)
    rewritten = [f"--{key}" for key in ("within", "transform") if call.reading.get(key) is not None]
    if method == "logistic" and (term_flags(call.reading) or call.search.holdout or rewritten):
        call, method = _as_binomial(call), "ols"
    folds = 10 if folds is None and penalty == "cv" else folds
    parts = None if folds is None else deal(folds, seed)
    fix = "give --penalty ebic or a number" if penalty == "cv" else "leave out --folds"
    with open_study(call, parts, NO_ROWS.format(fix), confirms=True) as study:
        linear = study.choice.plain
        if not linear and method != "ols":
            raise PcdistError(
                f"--method {method} shrinks single coefficients of a linear model, and this run "
                "has factors, gaps, curves or a family, whose columns enter as a whole. Leave out "
                "--method."
            )
        if method == "logistic" and not study.supply.has_rows:
            raise PcdistError(
                "A logistic fit needs the rows, and moments or a statistics store no longer hold "
                "them. Give the data itself."
            )
        validated = Folds(study, [study.search], method == "adaptive") if parts else None
        (selection,) = validated.selections if validated else study.select([study.search])[0]
        own = (
            _fit_plain(study, selection, validated, rewritten, method, penalty)
            if linear
            else _fit_terms(study, selection, validated, rewritten)
        )
        names = [*selection.selected, *selection.covariates]
        own |= _reading(study, call.reading, names)
    alleles, predicts = study.whole.alleles, not linear or own["means"] is not None
    if predicts and alleles is not None and (pairs := alleles.only(names).pairs()):
        own |= {"alleles": pairs, "ploidy": alleles.ploidy}
    shared = ("response", "selected", "p", "alpha", "rule", "confirmed", "held_out")
    own |= {key: getattr(selection, key) for key in shared}
    own |= {"covariates": list(selection.covariates), "n": study.whole.sums.n}
    return (Model if linear else TermModel.of)(stopped=study.stopped, **own)


def _as_binomial(call: Call) -> Call:
    """Read --method logistic as --family binomial, for flags that need the latter's tests."""
    reading = call.reading
    if reading.get("family", "binomial") != "binomial" or {"exposure", "event"} & {*reading}:
        raise PcdistError("--method logistic fits the binomial family alone. Leave out --method.")
    return replace(call, reading={**reading, "family": "binomial"})


def _fit_terms(
    study: Study, selection: Selection, folds: Folds | None, rewritten: list[str]
) -> dict[str, Any]:
    """Score a selection, and return the arguments of `TermModel.of` that follow from that."""
    if (predictor := selection.predictor) is None:
        raise OutOfTime
    notes, data, reading = [*selection.warnings], study.supply.data, study.reading
    if folds and study.stopped:
        folds, notes = None, ["The time limit passed, so nothing was cross-validated.", *notes]
    scores: dict[str, Any] = {"r2": selection.r2 or 0.0, "cv_error": None, "cv_r2": None}
    scores |= on_all_rows(study, Pick.of(selection)) if data else {}
    if folds:
        validated = cross_validated(study, fitting_of(study), lambda k, _: [*folds.picks[k], None])
        error, null = validated.error.tolist()
        scores |= {"cv_error": error, "cv_r2": 1 - error / null}
    notes += _warnings(selection, "", np.empty(0), True, rewritten)
    given = ReadOptions.from_keywords(**{key: reading.get(key) for key in ("na", "not_na")})
    dates = data.dates.items() if data else ()
    return {
        "predictor": predictor,
        "exposure": study.whole.covariates[-1] if reading.get("exposure") else None,
        "event": predictor.classes[1] if predictor.family == "binomial" else None,
        "flags": selection.flags,
        "na": list(given.na),
        "not_na": list(given.not_na),
        "dates": {name: form for name, form in dates if name in predictor.names},
        "predicts": not rewritten,
        "selection": selection,
        "warnings": notes,
        **scores,
    }


def _fit_plain(
    study: Study,
    selection: Selection,
    validated: Folds | None,
    rewritten: list[str],
    method: str,
    penalty: Any,
) -> dict[str, Any]:
    """Fit the selected columns, and return the arguments of `Model` that follow from that."""
    pick, notes = Pick.of(selection), []
    if study.stopped:
        if len(pick.columns) > min(_MOST_UNDECIDED, study.whole.sums.n / 2):
            raise OutOfTime
        notes = ["The time limit passed, so nothing was cross-validated."] * bool(validated)
        validated, penalty = None, "ebic" if penalty == "cv" else penalty
    regression = Regression.of(study.moments(pick.columns), np.arange(len(pick.columns)))
    if method == "logistic":
        study.executor.deadline = np.inf  # What remains is quick, and should not be lost.
        fitted = fit_logistic(study, pick, validated)
    else:
        fitted = _fit_linear(method, penalty, selection.p, regression, pick, validated)

    names, coefficients = [*selection.selected, *selection.covariates], fitted.coefficients
    known = study.whole.has_means and not rewritten
    notes += [*selection.warnings, *fitted.warnings]
    notes += _warnings(selection, method, coefficients, study.whole.has_means, rewritten)
    return {
        "intercept": fitted.intercept if known else None,
        "coefficients": dict(zip(names, coefficients.tolist(), strict=True)),
        "means": dict(zip(names, regression.means.tolist(), strict=False)) if known else None,
        "deviations": dict(zip(names, regression.deviations.tolist(), strict=False)),
        "method": method,
        "penalty": fitted.penalty,
        "r2": 1 - fitted.error / fitted.variance,
        "cv_error": fitted.cv_error,
        "cv_r2": None if fitted.cv_error is None else 1 - fitted.cv_error / fitted.variance,
        "warnings": notes,
        "event": fitted.event,
        "selection": selection,
    }


def _fit_linear(
    method: str,
    penalty: float | str | None,
    p: int,
    regression: Regression,
    pick: Pick,
    validated: Folds | None,
) -> Fitted:
    def weights(own: Pick) -> Floats:
        return own.statistics if method == "adaptive" else np.ones(len(own.columns))

    def solve(rows: Regression, own: Pick) -> tuple[Floats, Floats]:
        """Fit any set of rows at each penalty that may yet be chosen, and return both."""
        tried = _grid(penalty, rows, weights(own)) if penalty == "ebic" else shared
        if not tried.any():
            return tried, rows.least_squares()
        found = rows.lasso(tried, weights(own))
        kept = [rows.ebic(found, p).argmin()] if penalty == "ebic" else slice(None)
        return tried[kept], found[kept]

    # Folds must try the same penalties to be compared.
    shared = _grid(penalty, regression, weights(pick))
    penalties, fits = solve(regression, pick)
    errors = validated.score(lambda *fold: solve(*fold)[1]).error if validated else None
    best = 0 if errors is None else int(errors.argmin())
    return Fitted(
        fits[best],
        float(regression.intercepts(fits)[best]),
        float(regression.deviations[-1] ** 2),
        float(regression.errors(fits)[best]),
        None if errors is None else float(errors[best]),
        None if method == "ols" else float(penalties[best]),
    )


def _grid(penalty: float | str | None, regression: Regression, weights: Floats) -> Floats:
    if not isinstance(penalty, str):
        return np.array([penalty or 0.0])
    largest = regression.largest_penalty(weights)
    return largest * _STEPS if largest else np.zeros(1)


def _checked_penalty(method: str, penalty: Any) -> float | str | None:
    require_among("method", method, METHODS)
    if method in ("ols", "logistic"):
        if penalty is not None:
            name = "Least squares" if method == "ols" else "The logistic fit"
            raise PcdistError(f"{name} has no penalty. Use --method lasso or adaptive.")
        return None
    if penalty is None or (isinstance(penalty, str) and penalty in CRITERIA):
        return penalty or "cv"
    if not isinstance(penalty, Real) or not 0 <= float(penalty) < np.inf:
        raise PcdistError(f"penalty must be cv, ebic, or a number of 0 or more; not {penalty!r}.")
    return float(penalty)


def _reading(study: Study, options: Mapping[str, Any], used: list[str]) -> dict[str, Any]:
    """Return what prediction must know to read the `used` columns of new rows as these were."""
    supply, whole, codings = study.supply, study.whole, study.supply.codings
    ignore = ReadOptions.from_keywords(ignore=options.get("ignore")).ignore + supply.ignored
    missing = (
        supply.missing or options.get("missing") or ("mean" if options.get("auto") else "drop")
    )
    if missing in ("mean", "indicate"):
        missing = "indicate" if study.choice.forms.indicate else "mean"
    ignored = [f"x{name}" if name.isdigit() else name for name in split_names(ignore, ())]
    names = {*whole.names, *whole.covariates, whole.response, *ignored, *codings}
    width = sum(re.fullmatch(r"x\d+", name) is not None for name in names)
    by_position = width >= len(whole.names) and all(f"x{j}" in names for j in range(width))
    coded = {
        name: list(labels)
        for name, labels in codings.items()
        if labels and (name in used or f"{name}={labels[-1]}" in used)
    }
    return {"missing": missing, "codings": coded, "width": width if by_position else None}


def _warnings(
    selection: Selection, method: str, fitted: Floats, means: bool, rewritten: list[str]
) -> Iterator[str]:
    low, high = (end[selection.indices] for end in selection.bracket())
    if method == "adaptive" and (low < high).any():
        names = listing([selection.selected[j] for j in np.flatnonzero(low < high)])
        yield (
            f"The smallest statistic is only bracketed for {names}. "
            "The smallest that the search saw is used as the weight."
        )
    unused = [name for name, b in zip(selection.selected, fitted, strict=False) if b == 0]
    if method == "ols" and unused:
        yield (
            f"Least squares gave 0 to {counted(len(unused), 'column')} that the others determine: "
            f"{listing(unused)}. --method lasso copes better with such columns."
        )
    if rewritten:
        yield (
            f"Under {' and '.join(rewritten)} the coefficients are those of the rewritten columns, "
            "so the model has no intercept and cannot predict."
        )
    if not means:
        yield (
            "These moments hold no means, so the model has no intercept and cannot predict. "
            "Pass means= to Moments.from_covariance."
        )
