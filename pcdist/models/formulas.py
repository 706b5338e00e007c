"""How a model turns the values of its columns into predictions."""

from dataclasses import dataclass

import numpy as np

from pcdist.errors import PcdistError, listing
from pcdist.results.model import Model, TermModel
from pcdist.support.arrays import Floats
from pcdist.terms.families import Binomial

_NO_INTERCEPT = (
    "This model has no intercept: it was fitted under --within or --transform, or to moments "
    "without means. Fit it again without those flags, or with means=."
)


class LinearFormula:
    """A plain model. It needs only the columns whose coefficient is not zero."""

    headings = ("prediction",)
    filling = "Filled the missing values of {} with the means of the fitted data."
    about = None

    def __init__(self, model: Model) -> None:
        if model.means is None or model.intercept is None:
            raise PcdistError(_NO_INTERCEPT)
        self.names = [name for name, b in model.coefficients.items() if b]
        self._slopes = np.array([model.coefficients[name] for name in self.names])
        self._means = np.array([model.means[name] for name in self.names])
        self._intercept, self._logistic = model.intercept, model.method == "logistic"

    def __call__(self, values: Floats) -> Floats:
        if (gaps := np.isnan(values)).any():
            values = np.where(gaps, self._means, values)
        linear = values @ self._slopes + self._intercept
        return Binomial.expected(linear[:, None]) if self._logistic else linear


@dataclass(frozen=True)
class TermFormula:
    """A model of terms. With an `exposure`, that column's values follow those of the model's."""

    model: TermModel
    exposure: str | None
    filling = (
        "Predicted {} with missing values. A gap counts as gaps did in the fit; in a column that "
        "had none, as an average value or as the pooled level."
    )

    def __post_init__(self) -> None:
        if not self.model.predicts:
            raise PcdistError(_NO_INTERCEPT)

    @property
    def names(self) -> list[str]:
        return [*self.model.selected, *self.model.covariates, *filter(None, [self.exposure])]

    @property
    def headings(self) -> tuple[str, ...]:
        family, classes = self.model.family, self.model.classes
        if classes:
            return tuple(f"P({name})" for name in classes[family == "binomial" :])
        rates = self.model.exposure and not self.exposure
        return ("rate" if rates else self.model.predictor.kind.heading,)

    @property
    def about(self) -> str | None:
        """A sentence on what the predictions are, where that depends on the new data."""
        if self.exposure:
            return f"The predictions are expected counts over each row's {self.exposure}."
        if self.model.exposure:
            return (
                f"The data has no column {listing([self.model.exposure])}, so the predictions are "
                "rates for an exposure of 1. --exposure names another column."
            )
        return None

    def __call__(self, values: Floats) -> Floats:
        predictor = self.model.predictor
        linear = predictor.linear(values[:, : len(predictor.shapes)])
        expected = predictor.kind.expected(linear)
        with np.errstate(invalid="ignore"):
            return expected * values[:, -1] if self.exposure else expected
