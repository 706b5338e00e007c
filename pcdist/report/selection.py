"""How a `Selection` is shown."""

from typing import TYPE_CHECKING, Any

from pcdist.errors import counted
from pcdist.report import records
from pcdist.report.display import MOST_ROWS, Display, Grid
from pcdist.results.selection import Selection

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_MOST_DROPPED = 5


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
        return f"{opening}{count} {verb} associated with {result.response} ({', '.join(setting)})."

    def cells(self) -> Grid:
        result, rows = self.result, []
        (low, high), kept = result.bracket(), result.indices if result.sizes else []
        for j in kept[:MOST_ROWS]:
            exact = low[j] == high[j]
            statistic = f"{high[j]:.3f}" if exact else f"{low[j]:.3f} to {high[j]:.3f}"
            rows.append([result.names[j], statistic, _chance(result.p_value(low[j]), exact)])
        header = ["column", "smallest z", "" if result.population else "p-value"]
        return Grid(header, rows, "<>>", len(kept) - len(rows))

    def further(self) -> dict[str, Grid]:
        names, found, rows = self.result.names, self.result.found, []
        for j in sorted(found.witnesses, key=lambda j: (-found.removed_at[j], j))[:_MOST_DROPPED]:
            members = [names[i] for i in found.witnesses[j]]
            witness = ", ".join(members[:6]) + (", ..." if len(members) > 6 else "")
            rows.append([names[j], str(found.removed_at[j]), f"{found.statistic[j]:.3f}", witness])
        return {"Last to leave": Grid(["column", "order", "z", "witness"], rows, "<>><")}

    def notes(self) -> list[str]:
        result = self.result
        if not (sizes := [f"{size:,}" for size in result.sizes]):
            return []
        shown = sizes if len(sizes) <= 12 else [*sizes[:8], "...", sizes[-1]]
        reached = f" (m_reach {result.m_reach})" if result.m_reach else ""
        return [
            f"Active set after each order: {' > '.join(shown)}{reached}.",
            f"Covered {_tests(result.tests)} by visiting {counted(result.nodes, 'node')}.",
        ]

    def columns(self) -> dict[str, Any]:
        return records.as_columns(self.result)

    def frame(self) -> "pd.DataFrame":
        return super().frame().astype({"order": "Int64"})

    def plot(self) -> "Figure":
        from pcdist.report.plots import plot_selection

        return plot_selection(self.result)


def _chance(p: float | None, exact: bool = True) -> str:
    return "" if p is None else "< 1e-300" if p < 1e-300 else f"{'<= ' * (not exact)}{p:.2g}"


def _tests(count: int) -> str:
    digits = str(count)  # It can be past the range of a float.
    if count < 10**12:
        return counted(count, "test")
    return f"{digits[0]}.{digits[1]}e{len(digits) - 1} tests"
