"""`--method logistic`: a logistic regression on the lines that the linear tests selected."""

from dataclasses import replace

import numpy as np

from pcdist.models.regression import Fitted
from pcdist.models.scoring import SQUARES, cross_validated, losses
from pcdist.models.study import Pick, Study
from pcdist.models.validation import Folds
from pcdist.refining.cutoffs import Cutoffs
from pcdist.refining.terms.certificate import with_prior
from pcdist.refining.terms.search import TermSearch
from pcdist.selection.choice import Choice
from pcdist.selection.terms import TermFitting
from pcdist.support.notices import grave
from pcdist.terms.predictor import Predictor
from pcdist.terms.rows import RowProducts
from pcdist.terms.term import Estimate


def fit_logistic(study: Study, pick: Pick, validated: Folds | None) -> Fitted:
    """Fit by maximum likelihood. The errors are mean squares of y less its probability."""
    own = study.selector
    assert own is not None
    about = own.screen, own.candidates, study.executor.check_time, study.supply.codings, True
    fitting = TermFitting(*about, Choice(family="binomial"))
    whole = fitting.products_of(study.supply.rows(0), described=False)
    (pick, separated), held_out = _fitted(study, whole, pick), None
    predictor = pick.predictor
    assert predictor is not None
    if validated:
        scores = cross_validated(
            study,
            fitting,
            lambda fold, rest: [_fitted(study, rest, validated.picks[fold][0])[0]],
            SQUARES,
        )
        held_out = float(scores.error[0])
    note = grave(
        f"The columns separate the two values of {study.whole.response}, in all rows or in some, "
        "as when every carrier is a case. The likelihood then has no maximum, so a light penalty "
        "holds the effects. The data bound such an effect from one side: it may be far larger.",
        "separation",
    )
    variance, error = (float(losses(whole, each)[SQUARES]) / whole.rows for each in (None, pick))
    return Fitted(
        np.array([shape.slope[0] for shape in predictor.shapes]),
        float(predictor.linear(np.zeros((1, len(predictor.shapes))))[0, 0]),
        variance,
        error,
        held_out,
        event=predictor.classes[1],
        warnings=(note,) * separated,
    )


def _fitted(study: Study, products: RowProducts, pick: Pick) -> tuple[Pick, bool]:
    """Give a pick its fit on some rows, and say whether its columns separate the two values."""
    catalogue, columns = products.catalogue, pick.columns.tolist()
    search = TermSearch(products, Cutoffs(study.search, 1, 1), study.executor.check_time)
    lines = {term: products.flat_variance() for j in columns for term in catalogue[j].terms}
    start = Estimate({**search.fixed.variances, **lines}, search.fixed.coefficients)
    fit, separated = with_prior(search, search.fitter.fit(start))
    names = dict.fromkeys([*columns, *(each.owner[0] for each in catalogue.fixed)], "")
    predictor = Predictor.of(catalogue, fit.family, fit.estimate.coefficients, names, {})
    return replace(pick, predictor=predictor), bool(separated)
