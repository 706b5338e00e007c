"""How the results of `path`, `stability` and `fit` are shown: a sentence, a table and notes."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pcdist.errors import counted, listing
from pcdist.models.alpha_path import AlphaPath
from pcdist.models.half_samples import Stability
from pcdist.models.model import Model
from pcdist.report.escape import for_terminal
from pcdist.report.text import table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS, _RUNNERS_UP = 200, 5
_METHODS = {"ols": "Least squares", "lasso": "The Lasso", "adaptive": "The adaptive Lasso"}


@dataclass(frozen=True)
class Cells:
    """A table for people to read. `align` has `<` or `>` for each column."""

    header: list[str]
    rows: list[list[str]]
    align: str
    more: int = 0  # Rows that were left off.


class View(ABC):
    stem: str  # Of its JSON and CSV files.
    title: str  # Of its section of the report.

    @abstractmethod
    def headline(self) -> str: ...
    @abstractmethod
    def cells(self) -> Cells: ...
    @abstractmethod
    def notes(self) -> list[str]: ...
    @abstractmethod
    def columns(self) -> dict[str, Any]: ...
    @abstractmethod
    def plot(self) -> "Figure": ...

    def text(self) -> str:
        lines, cells = [for_terminal(self.headline())], self.cells()
        if cells.rows:
            lines += ["", *table(cells.header, cells.rows, cells.align)]
        if cells.more:
            lines.append(f"  and {cells.more:,} more: see --json or --out")
        return "\n".join([*lines, "", *map(for_terminal, self.notes())])


def view_of(result: Any) -> View:
    if isinstance(result, AlphaPath):
        return PathView(result)
    return StabilityView(result) if isinstance(result, Stability) else ModelView(result)


class PathView(View):
    stem, title = "path", "The choice of alpha"

    def __init__(self, result: AlphaPath) -> None:
        self.result = result

    def headline(self) -> str:
        result, chosen = self.result, self.result.selection
        judge = f"{result.folds}-fold cross-validation" if result.folds else "The extended BIC"
        return (
            f"{judge} chooses alpha {chosen.alpha:g}, which keeps {len(chosen.indices):,} of "
            f"{counted(chosen.p, 'column')} for {chosen.response} "
            f"({counted(chosen.n or 0, 'row')}, rule {chosen.rule})."
        )

    def cells(self) -> Cells:
        result, chosen, rows = self.result, self.result.selection, []
        scores = [(result.ebic, "EBIC", ".1f")]
        if result.cv_error is not None and result.cv_r2 is not None:
            assert result.cv_standard_error is not None
            scores[:0] = [
                (result.cv_error, "CV error", "#.4g"),
                (result.cv_standard_error, "+/-", "#.2g"),
                (result.cv_r2, "CV R2", ".3f"),
            ]
        for i, selection in enumerate(result.selections):
            numbers = [format(values[i], spec).rstrip(".") for values, _, spec in scores]
            size, mark = f"{len(selection.indices):,}", "chosen" * (selection is chosen)
            rows.append([f"{selection.alpha:g}", size, *numbers, mark])
        header = ["alpha", "columns", *(label for _, label, _ in scores), ""]
        return Cells(header, rows, ">" * (len(header) - 1) + "<")

    def notes(self) -> list[str]:
        return [f"Selected: {listing(self.result.selected, _MOST_ROWS) or 'nothing'}."]

    def columns(self) -> dict[str, Any]:
        result = self.result
        scores = ("cv_error", "cv_standard_error", "cv_r2", "ebic")
        return {
            "alpha": result.alphas,
            "size": [len(selection.indices) for selection in result.selections],
            **{key: getattr(result, key) for key in scores if getattr(result, key) is not None},
            "chosen": [alpha == result.alpha for alpha in result.alphas],
            "selected": [tuple(selection.selected) for selection in result.selections],
        }

    def plot(self) -> "Figure":
        from pcdist.report.plots import plot_path

        return plot_path(self.result)


class StabilityView(View):
    stem, title = "stability", "How often each column is selected"

    def __init__(self, result: Stability) -> None:
        self.result = result

    def headline(self) -> str:
        whole, count = self.result.selection, len(self.result.indices)
        answer = (
            f"{count:,} of {counted(whole.p, 'column')} {'is' if count == 1 else 'are'} stably "
            f"associated with {whole.response}"
        )
        if self.result.threshold is None:
            answer = f"The bound is out of reach, so no column is selected for {whole.response}"
        return (
            f"{answer} ({counted(whole.n or 0, 'row')}, "
            f"{2 * self.result.pairs:,} half-samples, alpha {whole.alpha:g}, rule {whole.rule})."
        )

    def cells(self) -> Cells:
        result, stable = self.result, set(self.result.indices)
        whole, kept = result.selection, set(result.selection.indices)
        rows = [
            [
                whole.names[j],
                f"{result.frequency[j]:.2f}",
                "yes" if j in stable else "no",
                "kept" if j in kept else "dropped",
            ]
            for j in result._ranking()[: min(len(stable) + _RUNNERS_UP, _MOST_ROWS)].tolist()
        ]
        header = ["column", "frequency", "selected", "on all rows"]
        return Cells(header, rows, "<><<", max(len(stable) - _MOST_ROWS, 0))

    def notes(self) -> list[str]:
        result = self.result
        notes = [f"A half-sample keeps {result.mean_size:.3g} columns on average."]
        if result.bound is not None:
            notes += [
                f"At a frequency of {result.threshold:.3g} or more, the expected number of false "
                f"selections is at most {result.bound:.2g}.",
                "That assumes independent rows, unrelated columns that are all equally likely to "
                "be selected, and a selection no worse than chance.",
            ]
        return notes

    def columns(self) -> dict[str, Any]:
        result, whole = self.result, self.result.selection
        return {
            "name": list(whole.names),
            "frequency": result.frequency,
            "stable": np.isin(np.arange(whole.p), result.indices),
            "kept_on_all_rows": whole.found.removed_at < 0,
        }

    def plot(self) -> "Figure":
        from pcdist.report.plots import plot_stability

        return plot_stability(self.result)


class ModelView(View):
    stem, title = "model", "The model"

    def __init__(self, result: Model) -> None:
        self.result = result

    def headline(self) -> str:
        model = self.result
        used = sum(model.coefficients[name] != 0 for name in model.selected)
        inputs = f"{used:,} of {counted(model.p, 'column')}"
        if model.covariates:
            inputs += f" and {counted(len(model.covariates), 'covariate')}"
        penalty = "" if model.penalty is None else f", penalty {model.penalty:.3g}"
        return (
            f"{_METHODS[model.method]} predicts {model.response} from {inputs} "
            f"({counted(model.n, 'row')}, alpha {model.alpha:g}, rule {model.rule}{penalty})."
        )

    def cells(self) -> Cells:
        model, columns = self.result, self.columns()
        rows = [
            [name, f"{b:.5g}", f"{effect:.3g}", "covariate" * (role == "covariate")]
            for name, role, b, effect in zip(*columns.values(), strict=True)
        ]
        if model.intercept is not None:
            rows.insert(0, ["(intercept)", f"{model.intercept:.5g}", "", ""])
        header = ["column", "coefficient", "per deviation", ""]
        return Cells(header, rows[:_MOST_ROWS], "<>><", max(len(rows) - _MOST_ROWS, 0))

    def notes(self) -> list[str]:
        model = self.result
        honest = ", which selection flatters; --folds 10 cross-validates it"
        if model.cv_r2 is not None:
            honest = f", and {model.cv_r2:.3f} cross-validated, with the selection in each fold"
        return [
            f"R2 is {model.r2:.3f} on these rows{honest}.",
            "No p-values are given: these rows chose the columns, so the usual ones are invalid.",
        ]

    def columns(self) -> dict[str, Any]:
        model = self.result
        names = [*model.selected, *model.covariates]
        return {
            "name": names,
            "role": ["selected"] * len(model.selected) + ["covariate"] * len(model.covariates),
            "coefficient": [model.coefficients[name] for name in names],
            "per_deviation": [model.coefficients[name] * model.deviations[name] for name in names],
        }

    def plot(self) -> "Figure":
        from pcdist.report.plots import plot_model

        return plot_model(self.result)
