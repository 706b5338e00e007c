"""How a selection from summary statistics is shown: it marks what is kept near a lost variant."""

from dataclasses import replace
from typing import Any

from pcdist.errors import listing
from pcdist.report.display import Grid
from pcdist.report.selection import SelectionDisplay
from pcdist.results.summaries import SummarySelection

_MOST_LOST = 10


class SummaryDisplay(SelectionDisplay):
    result: SummarySelection

    def cells(self) -> Grid:
        grid, near = super().cells(), self.result.near_lost
        if not near:
            return grid
        # The stand-ins, which are wide, stay last.
        at = len(grid.header) - grid.header[-1].startswith("stand-ins")
        rows = [[*row[:at], listing(near.get(row[0], []), 1), *row[at:]] for row in grid.rows]
        header = [*grid.header[:at], "near lost", *grid.header[at:]]
        return replace(grid, header=header, rows=rows, align=f"{grid.align[:at]}<{grid.align[at:]}")

    def further(self) -> dict[str, Grid]:
        lost = self.result.losses
        rows = [[each.name, f"{each.z:.3f}", each.reason] for each in lost[:_MOST_LOST]]
        grid = Grid(["variant", "|z|", "reason"], rows, "<><", len(lost) - len(rows))
        title = "Lost: significant in the study, and dropped before the selection"
        return {**({title: grid} if lost else {}), **super().further()}

    def findings(self) -> list[str]:
        """Advise another study where rows would be set aside, as there are none."""
        advice = "--holdout gives valid ones.", "Valid ones need another study."
        return [note.replace(*advice) for note in super().findings()]

    def columns(self) -> dict[str, Any]:
        near = self.result.near_lost
        return {
            **super().columns(),
            "near_lost": [tuple(near.get(n, ())) for n in self.result.names],
        }
