"""How a model turns the values of its columns into predictions."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from pcdist.errors import PcdistError, listing
from pcdist.results.model import Model, TermModel
from pcdist.support.arrays import Floats
from pcdist.terms.predictor import Predictor
from pcdist.terms.shapes import Shape


class Formula:
    """Takes the values of the columns `names`, of which any `exposure` is the last.

    With `times`, a row's chance to be free of the event at time t is exp(-H(t) * its risk), for the
    model's cumulative hazard H.
    """

    def __init__(self, model: Model, exposure: str | None, times: Iterable[float] | None) -> None:
        self.predictor = predictor = _predictor(model)
        self.names, self._exposure = [*predictor.names, *filter(None, [exposure])], exposure
        rates = None if exposure else getattr(model, "exposure", None)
        self.headings = ["rate" if rates else predictor.kind.heading]
        if classes := predictor.classes:
            self.headings = [f"P({name})" for name in classes[len(classes) == 2 :]]
        self._hazards = None
        if times is not None:
            self.headings, self._hazards = _hazards(getattr(model, "hazard", None), times)
        # A sentence on what the predictions are, where that depends on the new data.
        self.about = exposure and f"The predictions are totals over each row's {exposure}."
        if rates:
            self.about = (
                f"The data has no column {listing([rates])}, so the predictions are rates for an "
                "exposure of 1. --exposure names another column."
            )

    def __call__(self, values: Floats) -> Floats:
        linear = self.predictor.linear(values[:, : len(self.predictor.shapes)])
        expected = self.predictor.kind.expected(linear)
        with np.errstate(invalid="ignore"):
            if self._hazards is not None:
                return np.exp(-np.outer(expected.clip(max=1e300), self._hazards))
            return expected * values[:, -1] if self._exposure else expected


def _predictor(model: Model) -> Predictor:
    """Return a model's predictor. A plain model needs only its columns with a coefficient."""
    if isinstance(model, TermModel) and model.predicts:
        return model.predictor
    if model.means is None or model.intercept is None:
        raise PcdistError(
            "This model has no intercept: it was fitted under --within or --transform, or to "
            "moments without means. Fit it again without those flags, or with means=."
        )
    lines = tuple(
        Shape(name, "line", np.empty((0, 1)), np.array([b * model.means[name]]), np.array([b]))
        for name, b in model.coefficients.items()
        if b
    )
    return Predictor(model.family, (), np.array([model.intercept]), lines)


def _hazards(hazard: dict[str, Any] | None, times: Iterable[float]) -> tuple[list[str], Floats]:
    """Return a heading for each time, and the cumulative hazard there."""
    if hazard is None:
        raise PcdistError(
            "--times asks for survival curves, and this model holds no baseline hazard. Fit one "
            "to the rows themselves, with --event."
        )
    at = np.array(times, np.float64).ravel()
    if not (len(at) and ((at >= 0) & (at <= hazard["end"])).all()):
        raise PcdistError(
            f"The fitted rows were followed from 0 to {hazard['end']:g}, and say nothing of other "
            "times. Give --times in that range."
        )
    steps = np.searchsorted(hazard["times"], at, "right")
    return [f"S({t:.15g})" for t in at], np.append(0, hazard["cumulative"])[steps]
