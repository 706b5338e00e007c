"""How a selection of terms is shown: its columns by their gain, and how each one acts."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pcdist.errors import listing, percent
from pcdist.report.accounts import account, as_ratio, shortened, told_apart
from pcdist.report.display import MOST_ROWS, Display, Grid
from pcdist.report.selection import SelectionDisplay, confirmed_table
from pcdist.results.selection import Selection
from pcdist.terms.families import RATIOS

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

# In the order in which the report lists them.
REASONS = ("kept", "barred", "weak", "constant")
_OF_SEARCH = ("order", "witness", "statistic_low", "statistic_high")
STAND_INS = "Columns that could take a kept one's place"
_MOST_STAND_INS = 3


def reasons(result: Selection) -> np.ndarray:
    """Give each candidate one of `REASONS`.

    A `weak` one adds too little to the kept ones, and a `barred` one would enter and leave without
    end.
    """
    reason, constants = np.full(result.p, "weak", object), set(result.constants)
    reason[list(result.refinement.barred if result.refinement else ())] = "barred"
    reason[result.kept] = "kept"
    if constants:
        reason[[name in constants for name in result.names]] = "constant"
    return reason


class TermDisplay(SelectionDisplay):
    width = 100

    def __init__(self, result: Selection) -> None:
        assert result.refinement is not None and result.predictor is not None
        self.result, self.refinement, self.predictor = result, result.refinement, result.predictor

    def ranking(self) -> list[int]:
        """Return the places among the kept columns, from the largest gain to the smallest."""
        gains = list(self.result.gains.values())
        return sorted(range(len(gains)), key=lambda place: -gains[place])

    def setting(self) -> list[str]:
        rows, level, *others = super().setting()
        return [
            rows,
            self.result.family,
            level.removeprefix("refined ").removeprefix("at "),
            *others,
        ]

    def preface(self) -> list[str]:
        result = self.result
        why = [f"The family is {result.family} because {result.reason}."] * bool(result.reason)
        return [f"--auto chose {result.flags}.", *why] if result.flags else []

    def cells(self) -> Grid:
        result, rows = self.result, []
        gains, predictor, variants = result.gains, self.predictor, result.variants
        for place in self.ranking()[:MOST_ROWS]:
            j, shape = int(result.kept[place]), predictor.shapes[place]
            row = [shape.name]
            if variants:
                row += [f"{variants.chromosome[j]}:{variants.position[j]}", str(variants.allele[j])]
            freedom, z = self.refinement.tests[place].freedom, self.refinement.z[place]
            words = account(shape, predictor)
            if variants:
                words = words.replace(" per unit", " per allele")
            rows.append([*row, percent(gains[shape.name]), str(freedom), f"{z:.1f}", words])
        where = ["position", "allele"] * bool(variants)
        header = ["column", *where, "gain", "df", "z*", "effect, given the other kept columns"]
        return Grid(header, rows, f"<{'<' * len(where)}>>><", len(result.kept) - len(rows))

    def confirmation(self) -> dict[str, Grid]:
        """Show the rows set aside in the order, and on the scale, of the first table."""
        result = self.result
        if not (confirmed := result.confirmed):
            return {}
        ranked = [confirmed[place] for place in self.ranking()]
        ((title, grid),) = confirmed_table(ranked, result.held_out).items()
        if result.family in RATIOS:
            grid.header[1] = f"{RATIOS[result.family]} per unit"
            for row, each in zip(grid.rows, ranked, strict=False):
                if each["effect"] is not None:
                    row[1] = as_ratio(each["effect"])
                if each["low"] is not None:
                    row[2] = f"{as_ratio(each['low'])} to {as_ratio(each['high'])}"
        return {title: grid}

    def further(self) -> dict[str, Grid]:
        selected, sets, rows = self.result.selected, self.result.stand_ins, []
        for name in (selected[place] for place in self.ranking()):
            if len(sets[name]) > 1:
                shown = [f"{shortened(each['name'])} ({each['weight']:.2f})" for each in sets[name]]
                rows.append([name, listing(shown, _MOST_STAND_INS)])
        header, more = ["column", "stand-ins (weight)"], max(len(rows) - MOST_ROWS, 0)
        return self.confirmation() | {STAND_INS: Grid(header, rows[:MOST_ROWS], "<<", more)}

    def notes(self) -> list[str]:
        return [*self.findings(), *self._not_tested()]

    def findings(self) -> list[str]:
        """Say what the selection explains, what its ratios compare, and what is certified."""
        result = self.result
        if not len(result.kept):
            return [self._certificate()]
        measure = "variance" if result.family == "gaussian" else "deviance"
        left = " that the covariates leave" * bool(result.covariates)
        explained = (
            f"The selection explains {percent(result.r2 or 0)} of the {measure}{left}. "
            "A gain is the share lost without that column."
        )
        valid = "The rows set aside give" if result.confirmed else "--holdout gives"
        mark = f"* z is not corrected for the selection. {valid} valid p-values."
        meaning = [explained, *self._compared(), *self._aliased()]
        return [*meaning, self._certificate(), *self.about_discoveries(), mark]

    def columns(self) -> dict[str, Any]:
        """Make the table of all candidates. The search's orders and witnesses decided nothing."""
        result, table = self.result, super().columns()
        form, words = np.full(result.p, "", object), np.full(result.p, "", object)
        freedom, predictor = np.full(result.p, np.nan), self.predictor
        shapes = predictor.shapes[: len(result.kept)]
        form[result.kept] = [shape.kind for shape in shapes]
        words[result.kept] = [account(shape, predictor) for shape in shapes]
        freedom[result.kept] = [each.freedom for each in self.refinement.tests]
        reason = reasons(result)
        first = {"name": table["name"], "kept": table["kept"], "reason": reason}
        first |= {"gain": table["gain"], "freedom": freedom, "form": form, "account": words}
        for key in ("statistic", "p_value"):
            first[key] = np.where(reason == "constant", np.nan, table[key])
        return first | {k: v for k, v in table.items() if k not in first and k not in _OF_SEARCH}

    def frame(self) -> "pd.DataFrame":
        return Display.frame(self).astype({"freedom": "Int64"})

    def plot(self) -> "Figure":
        from pcdist.report.shapes import plot_shapes

        result = self.result
        return plot_shapes(self.predictor, result.response, result.gains, bars=True)

    def _compared(self) -> list[str]:
        name, classes = self.result.response, told_apart(self.result.classes, 32)
        if len(classes) == 2:
            return [f"Odds are those of {name} = {classes[1]} against {classes[0]}."]
        if classes:
            others = listing(classes[1:], 6)
            return [
                f"Odds are those of each of {others} against {name} = {classes[0]}.",
                "A curve or a factor is described for the class that it moves most.",
            ]
        if self.result.family == "cox":
            return ["A hazard ratio above 1 means that the event comes sooner."]
        return []

    def _aliased(self) -> list[str]:
        """Name the factors that lost degrees of freedom to other columns."""
        names = []
        for shape, evidence in zip(self.predictor.shapes, self.refinement.tests, strict=False):
            own = sum(rows > 0 and not p for rows, p in zip(shape.rows, shape.pooled, strict=True))
            if evidence.freedom < (own - 1) * len(shape.gap):
                names.append(shortened(shape.name))
        sentence = f"Aliased levels leave the effects of {listing(names, 3)} partly arbitrary."
        return [sentence] * bool(names)

    def _certificate(self) -> str:
        result = self.result
        barred = [result.names[j] for j in self.refinement.barred]
        but = f", except {listing(barred, 5)}, which would enter and leave without end"
        test = "its test"
        if result.min_gain:
            test += f" and gains {100 * result.min_gain:g}%"
        kept = f"Each kept column passes {test} given the others, and no other column does"
        return f"{kept if len(result.kept) else f'No column passes {test}'}{but * bool(barred)}."

    def _not_tested(self) -> list[str]:
        by_reason: dict[str, list[str]] = {}
        for each in self.result.set_aside:
            by_reason.setdefault(each["reason"], []).append(shortened(each["name"]))
        groups = [f"{listing(names, 5)} ({reason})" for reason, names in by_reason.items()]
        rest = sum(map(len, list(by_reason.values())[5:]))
        groups[5:] = [f"and {rest:,} more: see --json or --out"] * bool(rest)
        return [f"Not tested: {'; '.join(groups)}."] * bool(groups)
