"""`fit` with factors, gaps, curves or a family, where the selection has already made the fit."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pcdist.errors import PcdistError
from pcdist.models.scoring import Scorer
from pcdist.models.study import Pick, TermStudy
from pcdist.models.validation import Folds
from pcdist.results.terms import TermSelection
from pcdist.sources.options import ReadOptions


def fit_terms(study: TermStudy, reading: Mapping[str, Any], validate: bool) -> dict[str, Any]:
    """Select and score, and return the arguments of `TermModel.of` that follow from that."""
    folds = Folds(study, [study.search]) if validate else None
    (selection,) = folds.selections if folds else study.select([study.search])[0]
    assert isinstance(selection, TermSelection)
    if study.search.holdout and selection.confirmed is None:
        raise PcdistError("--holdout cannot confirm this kind of model. Leave it out.")
    notes, predictor, pick = [*selection.warnings], selection.predictor, Pick.of(selection)
    if folds and study.stopped:
        folds, notes = None, ["The time limit passed, so nothing was cross-validated.", *notes]
    scores = {"r2": selection.r2 or 0.0, "cv_error": None, "cv_r2": None}
    if study.supply.has_rows:
        picks = folds.picks if folds else []
        scorer = Scorer(study, [pick, *(each for (each,) in picks)])
        scores["r2"] = 1 - scorer.error(pick) / scorer.error(None)
        if folds:
            both = [[each, None] for (each,) in picks]
            error, null = scorer.cross_validated(both, study.masses).error.tolist()
            scores |= {"cv_error": error, "cv_r2": 1 - error / null}
        if predictor.family == "cox":  # Its intercept is free. Make the average row's risk 1.
            predictor = replace(predictor, intercept=predictor.intercept - scorer.average(pick))
    given = ReadOptions.from_keywords(**{key: reading.get(key) for key in ("na", "not_na")})
    return {
        "predictor": predictor,
        "exposure": study.whole.covariates[-1] if reading.get("exposure") else None,
        "event": predictor.classes[1] if predictor.family == "binomial" else None,
        "flags": selection.flags,
        "na": list(given.na),
        "not_na": list(given.not_na),
        "selection": selection,
        "warnings": notes,
        **scores,
    }
