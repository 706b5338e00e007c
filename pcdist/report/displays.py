"""How the results of `path`, `stability` and `fit` are shown: a sentence, a table and notes."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pcdist.errors import counted, listing
from pcdist.report.display import MOST_ROWS, Display, Grid
from pcdist.report.evidence import EvidenceDisplay
from pcdist.report.selection import SelectionDisplay, confirmed_table
from pcdist.report.summaries import SummaryDisplay
from pcdist.report.term_model import TermModelDisplay, about_p_values
from pcdist.report.terms import TermDisplay
from pcdist.results.alpha_path import SCORES, AlphaPath
from pcdist.results.evidence import Evidence
from pcdist.results.model import Model, TermModel
from pcdist.results.result import Result
from pcdist.results.selection import Selection
from pcdist.results.stability import Stability
from pcdist.results.summaries import SummarySelection

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RUNNERS_UP = 5
_METHODS = {
    "ols": "Least squares",
    "lasso": "The Lasso",
    "adaptive": "The adaptive Lasso",
    "logistic": "Logistic regression",
}


def display_of(result: Result) -> Display:
    if isinstance(result, Selection) and result.has_terms and result.refinement:
        return TermDisplay(result)
    kinds: dict[type, type] = {
        Selection: SelectionDisplay,
        SummarySelection: SummaryDisplay,
        AlphaPath: PathDisplay,
        Stability: StabilityDisplay,
        Model: ModelDisplay,
        TermModel: TermModelDisplay,
        Evidence: EvidenceDisplay,
    }
    return next(kinds[kind] for kind in type(result).__mro__ if kind in kinds)(result)


def _setting(selection: Selection) -> list[str]:
    """Name the rows of a selection, and then the level that decided it."""
    family = [selection.family] * (selection.family != "gaussian")
    rows, *rest = SelectionDisplay(selection).setting()
    return [rows, *family, *rest]


class PathDisplay(Display):
    files = ("path.json", "path.csv")

    def __init__(self, result: AlphaPath) -> None:
        self.result = result
        self.title = "The choice of alpha" if result.over == "alpha" else "The choice of the level"

    def headline(self) -> str:
        result, chosen = self.result, self.result.selection
        how = f"rule {chosen.rule}" if result.over == "alpha" else chosen.family
        judge = f"{result.folds}-fold cross-validation" if result.folds else "The extended BIC"
        return (
            f"{judge} chooses {result.noun} {result.alpha:g}, which keeps "
            f"{len(chosen.indices):,} of {counted(chosen.p, 'column')} for {chosen.response} "
            f"({counted(chosen.n or 0, 'row')}, {how})."
        )

    def cells(self) -> Grid:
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
            rows.append([f"{result.alphas[i]:g}", size, *numbers, mark])
        header = [result.noun, "columns", *(label for _, label, _ in scores), ""]
        return Grid(header, rows, ">" * (len(header) - 1) + "<")

    def notes(self) -> list[str]:
        result = self.result
        notes = [f"Selected: {listing(result.selected, MOST_ROWS) or 'nothing'}."]
        if result.over != "alpha":
            notes += [
                "These are the levels of refining, which decide the answer. Alpha only changes "
                "its start.",
                f"Give the chosen one to select or fit as --refine-alpha {result.alpha:g}.",
            ]
        if result.folds and result.selection.family != "gaussian":
            notes.append("The error is the mean deviance, and R2 the share of it explained.")
        return notes

    def columns(self) -> dict[str, Any]:
        result = self.result
        return {
            "alpha": result.alphas,
            "size": [len(selection.indices) for selection in result.selections],
            **{key: getattr(result, key) for key in SCORES if getattr(result, key) is not None},
            "chosen": [alpha == result.alpha for alpha in result.alphas],
            "selected": [tuple(selection.selected) for selection in result.selections],
        }

    def plot(self) -> "Figure":
        from pcdist.report.plots import plot_path

        return plot_path(self.result)


class StabilityDisplay(Display):
    files, title = ("stability.json", "stability.csv"), "How often each column is selected"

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
        rows, *rest = _setting(whole)
        return f"{answer} ({rows}, {2 * self.result.pairs:,} half-samples, {', '.join(rest)})."

    def cells(self) -> Grid:
        result, stable = self.result, set(self.result.indices)
        whole, kept = result.selection, set(result.selection.indices)
        rows = [
            [
                whole.names[j],
                f"{result.frequency[j]:.2f}",
                "yes" if j in stable else "no",
                "kept" if j in kept else "dropped",
            ]
            for j in result._ranking()[: min(len(stable) + _RUNNERS_UP, MOST_ROWS)].tolist()
        ]
        header = ["column", "frequency", "selected", "on all rows"]
        return Grid(header, rows, "<><<", max(len(stable) - MOST_ROWS, 0))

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
            "kept_on_all_rows": np.isin(np.arange(whole.p), whole.kept),
        }

    def plot(self) -> "Figure":
        from pcdist.report.plots import plot_stability

        return plot_stability(self.result)


class ModelDisplay(Display):
    files, title = ("model.json", "model.csv"), "The model"

    def __init__(self, result: Model) -> None:
        self.result = result

    def headline(self) -> str:
        model = self.result
        used = sum(model.coefficients[name] != 0 for name in model.selected)
        inputs = f"{used:,} of {counted(model.p, 'column')}"
        if model.covariates:
            inputs += f" and {counted(len(model.covariates), 'covariate')}"
        penalty = "" if model.penalty is None else f", penalty {model.penalty:.3g}"
        target = model.response
        if model.event is not None:
            target = f"the chance that {target} is {model.event}"
        setting = [counted(model.n, "row")]
        if model.selection is not None:  # The count of covariates is in the sentence already.
            setting = [each for each in _setting(model.selection) if "covariate" not in each]
        how = f"{', '.join(setting)}{penalty}"
        return f"{_METHODS[model.method]} predicts {target} from {inputs} ({how})."

    def further(self) -> dict[str, Grid]:
        return confirmed_table(self.result.confirmed, self.result.held_out)

    def cells(self) -> Grid:
        model, columns = self.result, self.columns()
        rows = [
            [name, f"{b:.5g}", f"{effect:.3g}", "covariate" * (role == "covariate")]
            for name, role, b, effect in zip(*columns.values(), strict=True)
        ]
        if model.intercept is not None:
            rows.insert(0, ["(intercept)", f"{model.intercept:.5g}", "", ""])
        header = ["column", "coefficient", "per deviation", ""]
        return Grid(header, rows[:MOST_ROWS], "<>><", max(len(rows) - MOST_ROWS, 0))

    def notes(self) -> list[str]:
        model = self.result
        honest = ", which selection flatters; --folds 10 cross-validates it"
        if model.cv_r2 is not None:
            honest = f", and {model.cv_r2:.3f} cross-validated, with the selection in each fold"
        odds = "Coefficients are in log odds. R2 is of the probabilities' squared errors."
        return [
            *[odds] * (model.event is not None),
            f"R2 is {model.r2:.3f} on these rows{honest}.",
            *about_p_values(model.confirmed is not None),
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
