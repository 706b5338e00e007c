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


class SelectionDisplay(Display):
    files, title = ("result.json", "columns.csv"), "The selection"

    def __init__(self, result: Selection) -> None:
        self.result = result

    def headline(self) -> str:
        result = self.result
        count = f"{len(result.indices):,} of {counted(result.p, 'column')}"
        verb = "stays" if len(result.indices) == 1 else "stay"
        setting = [f"alpha {result.alpha:g}", f"rule {result.rule}"]
        if result.population:
            setting[0] = "population"
        elif result.n is not None:
            setting.insert(0, counted(result.n, "row"))
        if result.covariates:
            setting.append(f"adjusted for {counted(len(result.covariates), 'covariate')}")
        opening = "" if result.complete else "Incomplete: at most "
        if result.refinement is not None:
            setting.append("refined with robust tests" if result.options.robust else "refined")
        elif result.options.refine:
            opening = "Incomplete, and not refined: "
        return f"{opening}{count} {verb} associated with {result.response} ({', '.join(setting)})."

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
        statistic = "atanh |r|" if result.population else "z"
        table[statistic if result.refinement else f"smallest {statistic}"] = (
            ">",
            [
                f"{high[j]:.3f}" if low[j] == high[j] else f"{low[j]:.3f} to {high[j]:.3f}"
                for j in shown
            ],
        )
        if not result.population:
            table["p-value"] = (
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
        """What the selection explains, and what was checked."""
        result, notes = self.result, []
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
            notes += [
                f"{start}. Refining {'; '.join(changes) or 'changed nothing'}.",
                "Given the other kept columns, each kept one passes the cutoff "
                f"{refined['cutoff']:.3g}, no other does, and no exchange fits better.",
            ]
        return notes

    def columns(self) -> dict[str, Any]:
        return records.as_columns(self.result)

    def frame(self) -> "pd.DataFrame":
        return super().frame().astype({"order": "Int64"})

    def plot(self) -> "Figure":
        from pcdist.report.plots import plot_selection

        return plot_selection(self.result)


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
