"""How a `Selection` is shown."""

from typing import TYPE_CHECKING, Any

from pcdist.errors import counted, listing, percent
from pcdist.report import records
from pcdist.report.display import MOST_ROWS, Display, Grid
from pcdist.results.selection import Selection

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_MOST_DROPPED, _MOST_STAND_INS = 5, 3
_MANY_LABELS = "a column with more than two labels"


class SelectionDisplay(Display):
    files, title = ("result.json", "columns.csv"), "The selection"

    def __init__(self, result: Selection) -> None:
        self.result = result

    def headline(self) -> str:
        result = self.result
        count = f"{len(result.indices):,} of {counted(result.p, 'column')}"
        verb = "stays" if len(result.indices) == 1 else "stay"
        opening = "" if result.complete else "Incomplete: at most "
        if result.options.refine and result.refinement is None:
            opening = "Incomplete, and not refined: "
        untested = sum(reason == _MANY_LABELS for _, reason in result.unread)
        more = f", and {untested:,} more {'was' if untested == 1 else 'were'} not tested"
        return (
            f"{opening}{count} {verb} associated with {result.response}{more * bool(untested)} "
            f"({', '.join(self.setting())})."
        )

    def setting(self) -> list[str]:
        """Name the rows, and the level that decided. Refining's answer seldom depends on alpha."""
        result, options = self.result, self.result.options
        setting = ["population"] * result.population
        if result.n is not None:
            aside = f" and {result.held_out:,} set aside" * bool(result.held_out)
            setting.append(counted(result.n, "row") + aside)
        if result.refinement is None:
            setting += [f"alpha {result.alpha:g}"] * (not result.population)
            setting.append(f"rule {result.rule}")
        else:
            level = f" at level 0.05 / {result.p:,}"
            if options.fdr is not None:
                level = f" at a false discovery rate of {options.fdr:g}"
            elif options.refine_alpha is not None:
                level = f" at level {options.refine_alpha:g}"
            level += " over any number of looks" * options.anytime
            robust = " with robust tests" * options.robust
            setting.append(f"refined{robust}{level * (not result.population)}")
            setting += [f"gains of {100 * (options.min_gain or 0):g}% or more"] * bool(
                options.min_gain
            )
        if result.covariates:
            setting.append(f"adjusted for {counted(len(result.covariates), 'covariate')}")
        return setting

    def confirmation(self) -> dict[str, Grid]:
        """Return the table of the rows set aside under its title, or nothing without a holdout."""
        return confirmed_table(self.result.confirmed, self.result.held_out)

    def cells(self) -> Grid:
        result, kept = self.result, self.result.indices if self.result.searched.orders else []
        shown, (low, high) = kept[:MOST_ROWS], result.bracket()
        table = {"column": ("<", [result.names[j] for j in shown])}
        if variants := result.variants:
            table["position"] = (
                "<",
                [f"{variants.chromosome[j]}:{variants.position[j]}" for j in shown],
            )
            table["allele"] = "<", [str(variants.allele[j]) for j in shown]
        if result.joint:
            table["effect"] = ">", [f"{slope:+.3f}" for slope in result.joint.slopes[: len(shown)]]
        if result.min_gain and result.gains:
            table["gain"] = ">", [f"{gain:.2%}" for gain in result.gains.values()][: len(shown)]
        statistic = "atanh |r|" if result.population else "z"
        table[statistic if result.refinement else f"smallest {statistic}"] = (
            ">",
            [
                f"{high[j]:.3f}" if low[j] == high[j] else f"{low[j]:.3f} to {high[j]:.3f}"
                for j in shown
            ],
        )
        if not result.population:
            table["p-value*"] = (
                ">",
                [_chance(result.p_value(low[j]), low[j] == high[j]) for j in shown],
            )
        sets = list(result.stand_ins.values())[: len(shown)]
        if any(len(each) > 1 for each in sets):
            table["stand-ins (weight)"] = "<", [_stand_ins(each) for each in sets]
        align, columns = zip(*table.values(), strict=True)
        rows = [list(row) for row in zip(*columns, strict=True)]
        return Grid(list(table), rows, "".join(align), len(kept) - len(rows))

    def further(self) -> dict[str, Grid]:
        return self.confirmation() | self._dropped()

    def _dropped(self) -> dict[str, Grid]:
        result, names, found, rows = self.result, self.result.names, self.result.searched, []
        if missed := result.missed:
            rows = [[each["name"], f"{each['z']:.3f}"] for each in missed[:_MOST_DROPPED]]
            grid = Grid(["column", "z"], rows, "<>", len(missed) - len(rows))
            return {"Dropped, yet significant given the selected columns": grid}
        if result.refinement is not None:
            return {}
        for j in sorted(found.witnesses, key=lambda j: (-found.removed_at[j], j))[:_MOST_DROPPED]:
            name, *members = (names[result.survivors[i]] for i in (j, *found.witnesses[j]))
            witness = ", ".join(members[:6]) + (", ..." if len(members) > 6 else "")
            rows.append([name, str(found.removed_at[j]), f"{found.statistic[j]:.3f}", witness])
        return {"Last to leave": Grid(["column", "order", "z", "witness"], rows, "<>><")}

    def notes(self) -> list[str]:
        result = self.result
        if not (sizes := [f"{size:,}" for size in result.sizes]):
            return []
        if result.refinement is not None:
            return self.findings()
        shown = sizes if len(sizes) <= 12 else [*sizes[:8], "...", sizes[-1]]
        reached = f" (m_reach {result.m_reach})" if result.m_reach else ""
        return [
            *self.findings(),
            f"Active set after each order: {' > '.join(shown)}{reached}.",
            f"Covered {_tests(result.tests)} by visiting {counted(result.nodes, 'node')}.",
        ]

    def findings(self) -> list[str]:
        """Say what the p-values are worth, what the selection explains, and what was checked."""
        result, notes = self.result, []
        if len(result.kept) and not result.population:
            valid = "--holdout gives valid ones."
            if result.confirmed:
                valid = "Those of the rows set aside are valid."
            notes.append(f"* These p-values are not corrected for the selection. {valid}")
        if len(result.kept) and result.r2 is not None:
            left = " that the covariates leave" * bool(result.covariates)
            notes.append(
                f"The selection explains {percent(result.r2)} of the variance of "
                f"{result.response}{left}. Effects are in standard deviations."
            )
        elif len(result.kept) and result.joint:
            notes.append("No joint fit was made: each effect is the column's own correlation.")
        if result.checked:
            among = f"all {result.checked:,} columns"
            if result.checked < result.p:
                among = f"the {counted(result.checked, 'column')} that passed order 0"
            count = len(result.missed)
            found = f"{count:,} more {'is' if count == 1 else 'are'}" if count else "no other is"
            notes.append(f"Checked {among}: {found} significant given the selection.")
        if refined := result.refined:
            start = f"PC-simple kept {len(refined['start']):,}"
            if result.stopped:
                why = " (a later one was past the budget of work)" * (result.stopped == "budget")
                start += f" after order {result.searched.orders - 1}{why}"
            changes = [f"{k} {listing(refined[k], 5)}" for k in ("added", "removed") if refined[k]]
            gain = f" and gains {100 * (result.min_gain or 0):g}%" * bool(result.min_gain)
            raised = " (more for heavy tails)" * (result.anytime and not result.options.robust)
            notes += [
                f"{start}. Refining {'; '.join(changes) or 'changed nothing'}.",
                "Given the other kept columns, each kept one passes the cutoff "
                f"{refined['cutoff']:.3g}{raised}{gain}, no other does, and no exchange "
                "fits better.",
                *self.about_discoveries(),
            ]
        return notes

    def about_discoveries(self) -> list[str]:
        """Say what a false discovery rate is the rate of."""
        result = self.result
        if result.fdr is None or not len(result.kept):
            return []
        return [
            "A discovery is a kept column with its stand-ins. On average, up to about "
            f"{100 * result.fdr:g}% of such sets hold no true column."
        ]

    def columns(self) -> dict[str, Any]:
        return records.as_columns(self.result)

    def frame(self) -> "pd.DataFrame":
        return super().frame().astype({"order": "Int64"})

    def plot(self) -> "Figure":
        from pcdist.report.plots import plot_selection

        return plot_selection(self.result)


def confirmed_table(confirmed: list[dict[str, Any]] | None, n: int) -> dict[str, Grid]:
    """Make the table of the `n` rows set aside, under its title, for a selection or a model."""
    if not confirmed:
        return {}
    rows = [
        [
            each["name"],
            "" if each["effect"] is None else f"{each['effect']:+.4g}",
            "" if each["low"] is None else f"{each['low']:.4g} to {each['high']:.4g}",
            "none" if each["p_value"] is None else _chance(each["p_value"]),
        ]
        for each in confirmed[:MOST_ROWS]
    ]
    header = ["column", "coefficient", "95% interval", "p-value"]
    title = f"On the {counted(n, 'row')} set aside, in the data's own units"
    return {title: Grid(header, rows, "<>>>", len(confirmed) - len(rows))}


def _stand_ins(members: list[dict[str, Any]]) -> str:
    shown = [f"{each['name']} ({each['weight']:.2f})" for each in members]
    return listing(shown, _MOST_STAND_INS) if len(members) > 1 else ""


def _chance(p: float | None, exact: bool = True) -> str:
    return "" if p is None else "< 1e-300" if p < 1e-300 else f"{'<= ' * (not exact)}{p:.2g}"


def _tests(count: int) -> str:
    digits = str(count)  # It can be past the range of a float.
    if count < 10**12:
        return counted(count, "test")
    return f"{digits[0]}.{digits[1]}e{len(digits) - 1} tests"
