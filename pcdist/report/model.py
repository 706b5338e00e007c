"""How a model is shown: its coefficients, and in words what has no single coefficient."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from pcdist.errors import counted, percent
from pcdist.report import effects, notes
from pcdist.report.accounts import account
from pcdist.report.display import MOST_ROWS, Display, Grid
from pcdist.report.facets import facets_of, is_tabled
from pcdist.report.formats import shortened
from pcdist.report.pairs import sentences
from pcdist.report.selection import setting
from pcdist.results.model import Model, TermModel
from pcdist.support.arrays import Floats
from pcdist.terms.families import BY_NAME
from pcdist.terms.families.base import as_ratios
from pcdist.terms.shapes import GAPS, Shape

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LEVELS = 12  # So many of a factor's levels are printed.
_PENALISED = {"lasso": "The Lasso", "adaptive": "The adaptive Lasso"}


class ModelDisplay(Display):
    files, title = ("model.json", "model.csv"), "The model"

    def __init__(self, result: Model) -> None:
        self.result, self.kind = result, BY_NAME[result.family]
        self.predictor = result.predictor if isinstance(result, TermModel) else None
        self.classes = list(self.predictor.classes) if self.predictor else []

    def headline(self) -> str:
        model, name = self.result, self.result.response
        target = self.kind.target.format(name)
        if model.event is not None:
            target = f"the chance that {name} is {model.event}"
        elif self.classes:
            target = f"the chance of each of the {len(self.classes)} classes of {name}"
        elif exposure := getattr(model, "exposure", None):
            target += f" per unit of {exposure}"
        used = sum(bool(self.predictor or model.coefficients[name]) for name in model.selected)
        held = f" and {counted(len(model.covariates), 'covariate')}" * bool(model.covariates)
        how = setting(model.selection, False) if model.selection else [counted(model.n, "row")]
        how += [] if model.penalty is None else [f"penalty {model.penalty:.3g}"]
        return (
            f"{_PENALISED.get(model.method, self.kind.model)} predicts {target} from {used:,} of "
            f"{counted(model.p, 'column')}{held} ({', '.join(how)})."
        )

    def preface(self) -> list[str]:
        flags = getattr(self.result.selection or self.result, "flags", "")
        return [f"--auto chose {flags}."] * bool(flags)

    def cells(self) -> Grid:
        """Give each class's coefficients, each beside its ratio or its size for one deviation."""
        model, rows, counts = self.result, [], Counter[str]()
        beside = self.kind.ratio if self.predictor else "per deviation"
        header = ["column", "", "coefficient", *filter(None, [beside])]
        if len(self.classes) > 2:
            header[2:] = [c for name in self.classes[1:] for c in (shortened(name, 12), "ratio")]
        if (intercept := model.intercept) is not None:
            each = intercept.values() if isinstance(intercept, dict) else [intercept]
            rows.append(["(intercept)", "", *(c for b in each for c in (f"{b:.5g}", ""))])
        for name, part, at, effect in self._entries(is_tabled):
            counts[name] += 1
            if counts[name] <= _MOST_LEVELS:
                numbers = np.column_stack([effect, self._beside([name], effect)]).ravel()
                label = name + " (covariate)" * (name in model.covariates)
                rows.append([label, GAPS if part == "gap" else at, *(f"{b:.5g}" for b in numbers)])
        shown = [row[: len(header)] for row in rows[:MOST_ROWS]]
        more = counts.total() + (intercept is not None) - len(shown)
        return Grid(header, shown, "<<" + ">" * (len(header) - 2), more)

    def further(self) -> dict[str, Grid]:
        model, predictor, words = self.result, self.predictor, []
        if predictor:
            words = [[s.name, account(s, predictor)] for s in predictor.shapes if not is_tabled(s)]
            words += [[" and ".join(pair), text] for pair, text in sentences(predictor).items()]
        rows = effects.confirmed_rows(model.confirmed)
        return {
            "Curves, dates, shrunk levels and pairs": Grid.cut(["column", "effect"], words, "<<"),
            f"On the {counted(model.held_out, 'row')} set aside, in the data's own units": (
                effects.effects_grid(rows, model.family, MOST_ROWS, 1)
            ),
        }

    def notes(self) -> list[str]:
        model, written = self.result, percent if self.predictor else "{:.3f}".format
        honest = ", which selection flatters; --folds 10 cross-validates it"
        if model.cv_r2 is not None:
            honest = (
                f", and {written(model.cv_r2)} cross-validated, with the selection in each fold"
            )
        scales = notes.about_ratios(model.family, model.response, self.classes)
        score = f"R2 is {written(model.r2)} on these rows"
        if self.predictor:
            share, measure = written(max(model.r2, 0)), notes.measure(model.family)
            score = f"The model explains {share} of the {measure} of these rows"
        elif model.event is not None:
            scales = ["Coefficients are in log odds. R2 is of the probabilities' squared errors."]
        why = "No p-values are given, as these rows chose the columns. --holdout gives valid ones."
        paired = ["A column that is in a pair has its average effect."] * bool(
            self.predictor and self.predictor.pairs
        )
        return [*scales, *paired, f"{score}{honest}.", *[why] * (model.confirmed is None)]

    def columns(self) -> dict[str, Any]:
        """Return a row for each slope, level, knot and gap, and for each class."""
        classes, covariates = self.classes[1:] or [""], set(self.result.covariates)
        rows = [
            (name, "covariate" if name in covariates else "selected", part, at, label, b)
            for name, part, at, effect in self._entries(lambda shape: True)
            for label, b in zip(classes, effect.tolist(), strict=True)
        ]
        terms = self.predictor is not None
        wanted = {"name": True, "role": True, "part": terms, "at": terms, "class": len(classes) > 1}
        table: dict[str, Any] = {
            key: [row[k] for row in rows] for k, key in enumerate(wanted) if wanted[key]
        }
        table["coefficient"] = values = np.array([row[-1] for row in rows])
        if self.kind.ratio or not terms:
            table["ratio" if terms else "per_deviation"] = self._beside(table["name"], values)
        return table

    def plot(self) -> "Figure":
        from pcdist.report.figures import plots, sheet

        if self.predictor is None:
            return plots.plot_model(self.result)
        return sheet.plot_shapes(self.predictor, self.result.response)

    def _entries(self, wanted: Callable[[Shape], bool]) -> Iterator[tuple[str, str, Any, Floats]]:
        """Yield the entries of a linear model's columns, or of the `wanted` shapes, by name."""
        if self.predictor is None:
            return (
                (name, "slope", "", np.array([b])) for name, b in self.result.coefficients.items()
            )
        shapes = filter(wanted, self.predictor.shapes)
        return ((shape.name, *entry) for shape in shapes for entry in _entries(shape))

    def _beside(self, names: list[str], effects: Floats) -> Floats:
        """Return the ratios of coefficients, or in a linear model their sizes for a deviation."""
        if self.predictor is None:
            return effects * [self.result.deviations[name] for name in names]
        return as_ratios(effects)


def _entries(shape: Shape) -> Iterator[tuple[str, Any, Floats]]:
    """Yield all of a column's effects: what each one is, where it applies, and its size.

    A date's slope is for one second, and its trend's knots are in seconds since 1970.
    """
    for facet in facets_of(shape):
        if facet.part:
            each = zip(map(facet.word, facet.x), facet.fitted(facet.x), strict=True)
            yield from ((facet.reading or "level", *entry) for entry in each)
        elif shape.kind == "levels":
            yield from (("level", label, effect) for label, effect in shape.present_levels())
        elif len(shape.knots):
            x = np.union1d(shape.knots, shape.ends)
            yield from (
                ("curve", *point) for point in zip(x.tolist(), facet.fitted(x), strict=True)
            )
        else:
            yield "slope", shape.labels[1] if shape.labels else "", shape.slope
    if shape.indicated or any(shape.rows[-1:]):
        yield "gap", "", shape.gap
