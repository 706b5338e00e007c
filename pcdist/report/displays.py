"""The display of each kind of result, and those of `path` and `stability`."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pcdist.errors import counted, listing
from pcdist.report.display import MOST_ROWS, Display, Grid
from pcdist.report.model import ModelDisplay
from pcdist.report.selection import SelectionDisplay, setting
from pcdist.report.watch import WatchDisplay
from pcdist.results.alpha_path import SCORES, AlphaPath
from pcdist.results.model import Model
from pcdist.results.result import Result
from pcdist.results.selection import Selection
from pcdist.results.stability import Stability
from pcdist.results.watch import WatchHistory
from pcdist.terms.families import BY_NAME

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RUNNERS_UP = 5
_SCORE_FORMATS = ("CV error", "#.4g"), ("+/-", "#.2g"), ("CV R2", ".3f"), ("EBIC", ".1f")


def display_of(result: Result) -> Display:
    kinds: dict[type, type] = {
        Selection: SelectionDisplay,
        AlphaPath: PathDisplay,
        Stability: StabilityDisplay,
        Model: ModelDisplay,
        WatchHistory: WatchDisplay,
    }
    return next(kinds[kind] for kind in type(result).__mro__ if kind in kinds)(result)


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
        result = self.result
        return Grid.of(
            {
                f">{result.noun}": [f"{level:g}" for level in result.alphas],
                ">columns": [f"{len(each.indices):,}" for each in result.selections],
                **{
                    f">{heading}": [
                        format(score, spec).rstrip(".") for score in getattr(result, key)
                    ]
                    for key, (heading, spec) in zip(SCORES, _SCORE_FORMATS, strict=True)
                    if getattr(result, key) is not None
                },
                "<": ["chosen" * (each is result.selection) for each in result.selections],
            }
        )

    def notes(self) -> list[str]:
        result = self.result
        notes = [f"Selected: {listing(result.selected, MOST_ROWS) or 'nothing'}."]
        if result.over != "alpha":
            notes += [
                "These are the levels of refining, which decide the answer. Alpha only changes "
                "its start.",
                f"Give the chosen one to select or fit as --refine-alpha {result.alpha:g}.",
            ]
        if result.folds and not BY_NAME[result.selection.family].quadratic:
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
        from pcdist.report.figures.plots import plot_path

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
        rows, *rest = setting(whole)
        return f"{answer} ({rows}, {2 * self.result.pairs:,} half-samples, {', '.join(rest)})."

    def cells(self) -> Grid:
        result, stable = self.result, set(self.result.indices)
        whole, kept = result.selection, set(result.selection.indices)
        shown = result._ranking()[: min(len(stable) + _RUNNERS_UP, MOST_ROWS)].tolist()
        return Grid.of(
            {
                "<column": whole.named(shown),
                ">frequency": [f"{result.frequency[j]:.2f}" for j in shown],
                "<selected": ["yes" if j in stable else "no" for j in shown],
                "<on all rows": ["kept" if j in kept else "dropped" for j in shown],
            },
            max(len(stable) - MOST_ROWS, 0),
        )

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
        from pcdist.report.figures.plots import plot_stability

        return plot_stability(self.result)
