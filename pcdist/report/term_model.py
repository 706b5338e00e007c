"""How a model of terms is shown: its coefficients and ratios, and its curves in words."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pcdist.errors import counted, percent
from pcdist.report.accounts import account, levels_of, shortened
from pcdist.report.display import MOST_ROWS, Display, Grid
from pcdist.report.selection import confirmed_table
from pcdist.results.model import TermModel, gap_effect
from pcdist.support.arrays import Floats
from pcdist.terms.families import RATIOS
from pcdist.terms.shapes import GAPS, Shape

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LEVELS = 8  # Of a factor with more, the most frequent are printed.


def about_p_values(confirmed: bool) -> list[str]:
    """Say why a model's coefficients come with no p-values, unless rows were set aside."""
    text = "No p-values are given, as these rows chose the columns. --holdout gives valid ones."
    return [] if confirmed else [text]


class TermModelDisplay(Display):
    files, title, width = ("model.json", "model.csv"), "The model", 100

    def __init__(self, result: TermModel) -> None:
        self.result = result

    def preface(self) -> list[str]:
        return [f"--auto chose {self.result.flags}."] if self.result.flags else []

    def headline(self) -> str:
        model, name = self.result, self.result.response
        target = {
            "binomial": f"the chance that {name} is {model.event}",
            "multinomial": f"the chance of each of the {len(model.classes)} classes of {name}",
            "poisson": f"{name} per unit of {model.exposure}" if model.exposure else name,
            "cox": f"the relative risk of the event that ends {name}",
        }.get(model.family, name)
        inputs = f"{len(model.selected):,} of {counted(model.p, 'column')}"
        if model.covariates:
            inputs += f" and {counted(len(model.covariates), 'covariate')}"
        rows = counted(model.n, "row")
        return f"{model.predictor.kind.model} predicts {target} from {inputs} ({rows})."

    def cells(self) -> Grid:
        model, rows = self.result, []
        if model.intercept is not None:
            each = model.intercept.values() if len(model.classes) > 2 else [model.intercept]
            rows.append(["(intercept)", "", *self._numbers(np.array([*each]), ratios=False)])
        for shape in model.predictor.shapes:
            name = shortened(shape.name) + " (covariate)" * (shape.name in model.covariates)
            for i, (part, effect) in enumerate(_parts(shape)):
                rows.append([name * (i == 0), shortened(part), *self._numbers(effect)])
        header = ["coefficient", *[RATIOS.get(model.family, "")] * (model.family in RATIOS)]
        if len(model.classes) > 2:
            header = [each for name in model.classes[1:] for each in (shortened(name, 12), "ratio")]
        more = max(len(rows) - MOST_ROWS, 0)
        return Grid(["column", "", *header], rows[:MOST_ROWS], "<<" + ">" * len(header), more)

    def _numbers(self, effect: Floats | None, ratios: bool = True) -> list[str]:
        """Write each class's coefficient, and after each its ratio if the family has ratios."""
        model, cells = self.result, []
        for k in range(len(model.predictor.intercept)):
            cells.append("" if effect is None else f"{effect[k]:.5g}")
            if model.family in RATIOS:
                cells.append(f"{_exp(effect)[k]:.5g}" if effect is not None and ratios else "")
        return cells

    def further(self) -> dict[str, Grid]:
        model = self.result
        curves = [shape for shape in model.predictor.shapes if shape.kind == "curve"]
        rows = [
            [shortened(s.name), account(s, model.predictor).removeprefix("curve: ")] for s in curves
        ]
        grid = Grid(["column", "course"], rows[:MOST_ROWS], "<<", max(len(rows) - MOST_ROWS, 0))
        return {"Curves": grid, **confirmed_table(model.confirmed, model.held_out)}

    def notes(self) -> list[str]:
        model = self.result
        measure = "variance" if model.family == "gaussian" else "deviance"
        explained = percent(max(model.r2, 0))
        honest = ", which selection flatters; on the data, --folds 10 cross-validates it"
        if model.cv_r2 is not None:
            honest = f", and {model.cv_r2:.1%} cross-validated, with the selection in each fold"
        return [
            *(
                f"Coefficients are log odds against {model.response} = {c}."
                for c in model.classes[:1]
            ),
            f"The model explains {explained} of the {measure} of these rows{honest}.",
            *about_p_values(model.confirmed is not None),
        ]

    def columns(self) -> dict[str, Any]:
        """Return a row for each slope, level, knot and gap, and for each class."""
        model, rows = self.result, []
        classes = model.classes[1:] or [""]
        for shape in model.predictor.shapes:
            role = "covariate" if shape.name in model.covariates else "selected"
            for part, at, effect in _entries(shape):
                each = zip(classes, effect.tolist(), _exp(effect).tolist(), strict=True)
                rows += [(shape.name, role, part, at, *numbers) for numbers in each]
        keys = ["name", "role", "part", "at", "class", "coefficient", "ratio"]
        unused = ["class"] * (len(classes) == 1) + ["ratio"] * (model.family not in RATIOS)
        return {key: [row[i] for row in rows] for i, key in enumerate(keys) if key not in unused}

    def plot(self) -> "Figure":
        from pcdist.report.shapes import plot_shapes

        return plot_shapes(self.result.predictor, self.result.response)


def _exp(effect: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return np.exp(effect)


def _parts(shape: Shape) -> list[tuple[str, Floats | None]]:
    """List the lines that are printed for a column, each with its effect if it has one."""
    if shape.kind == "levels":
        names, effects, groups = levels_of(shape)
        for i, group in enumerate(groups):
            names[i] += " (rare)" * (len(group) == 1 and shape.pooled[group[0]])
        order = np.argsort([-sum(shape.rows[i] for i in group) for group in groups], kind="stable")
        shown: list[tuple[str, Floats | None]] = [(names[i], effects[i]) for i in order]
        if len(shown) > _MOST_LEVELS + 1:
            shown[_MOST_LEVELS:] = [(f"and {len(shown) - _MOST_LEVELS:,} more: see --json", None)]
        return shown
    gaps = [(GAPS, gap_effect(shape))] * shape.indicated
    if shape.kind == "curve":
        return [("a curve", None), *gaps]
    return [(" vs ".join(shape.labels[::-1]) or "per unit", shape.slope), *gaps]


def _entries(shape: Shape) -> list[tuple[str, Any, Floats]]:
    """List all of a column's effects: what each one is, where it applies, and its size."""
    if shape.kind == "levels":
        each = zip(shape.labels, shape.values, shape.rows, strict=False)
        levels = [("level", label, effect) for label, effect, rows in each if rows]
        return levels + [("gap", "", shape.gap)] * bool(shape.rows[-1])
    gaps = [("gap", "", shape.gap)] * shape.indicated
    if shape.kind == "curve":
        x = np.union1d(shape.knots, shape.ends)
        return [("curve", *point) for point in zip(x.tolist(), shape.at(x), strict=True)] + gaps
    return [("slope", shape.labels[1] if shape.labels else "", shape.slope), *gaps]
