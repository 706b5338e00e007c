"""How a watch is shown: each kept column's evidence against the rows so far."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pcdist.errors import counted
from pcdist.report.display import MOST_ROWS, Display, Grid
from pcdist.report.selection import SelectionDisplay
from pcdist.results.evidence import FILE, Evidence
from pcdist.results.terms import TermSelection

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLOURS = ("#0072b2", "#009e73", "#e69f00", "#cc79a7", "#56b4e9", "#7f3b08", "#542788", "#666600")
_MOST_LINES = 60


class EvidenceDisplay(Display):
    files, title = (FILE, "evidence.csv"), "The evidence so far"

    def __init__(self, result: Evidence) -> None:
        self.looks, self.selection = result.looks, result.selection
        now = self.looks[-1]
        self.kept = sorted(now.selected, key=lambda name: -now.z[name])
        ever = dict.fromkeys(name for look in reversed(self.looks) for name in look.selected)
        self.gone = [name for name in ever if name not in set(now.selected)]

    def headline(self) -> str:
        return SelectionDisplay(self.selection).headline()

    def cells(self) -> Grid:
        rows, names = [], [*self.kept, *self.gone]
        for name in names[:MOST_ROWS]:
            kept = [look.rows for look in self.looks if name in look.selected]
            last = "now" if name in self.kept else f"{kept[-1]:,}"
            rows.append([name, f"{kept[0]:,}", last, f"{len(kept):,} of {len(self.looks):,}"])
        header = ["column", "rows when first kept", "when last kept", "looks at which kept"]
        return Grid(header, rows, "<>>>", len(names) - len(rows))

    def notes(self) -> list[str]:
        looks = counted(len(self.looks), "look")
        notes = [f"The cutoff holds at one look, and there have been {looks}."]
        if self.selection.anytime:
            notes = [f"The cutoff holds over any number of looks. There have been {looks}."]
        if isinstance(self.selection, TermSelection):
            notes.append(
                "The cutoff that is drawn is the one for a single effect. A curve or a factor can "
                "have a higher one, and so lie above the dashes without being kept."
            )
        return notes

    def columns(self) -> dict[str, Any]:
        pairs = [(look, name) for look in self.looks for name in (*self.kept, *self.gone)]
        return {
            "rows": [look.rows for look, _ in pairs],
            "name": [name for _, name in pairs],
            "z": [look.z.get(name, np.nan) for look, name in pairs],
            "cutoff": [look.cutoff for look, _ in pairs],
            "kept": [name in look.selected for look, name in pairs],
        }

    def plot(self) -> "Figure":
        """Draw z against the rows. The weakest kept columns, which may yet leave, get names."""
        from pcdist.report import drawing

        figure, rows = drawing.new_figure(14), [look.rows for look in self.looks]
        (axes,) = drawing.panels_of(figure, [1])

        def draw(name: str, label: str | None, **style: Any) -> Any:
            z = [look.z.get(name, np.nan) for look in self.looks]
            kept = [name in look.selected for look in self.looks]
            return axes.plot(rows, z, marker="o", ms=3, markevery=kept, label=label, **style)[0]

        cutoffs = [look.cutoff for look in self.looks]
        style: dict[str, Any] = {"color": drawing.RED, "ls": "--", "marker": "_", "zorder": 3}
        lines = axes.plot(rows, cutoffs, label="cutoff", **style)
        stronger, named = self.kept[: -len(_COLOURS)], self.kept[-len(_COLOURS) :]
        for name, colour in zip(named, _COLOURS, strict=False):
            lines.append(draw(name, drawing.shortened(name), color=colour, zorder=2.5))
        for names, words, dashes in (
            (stronger, "stronger, also kept", "-"),
            (self.gone, "kept earlier", ":"),
        ):
            label = f"{len(names):,} {words}"
            if len(names) <= 3:
                label = "\n".join([f"{words}:", *map(drawing.shortened, names)])
            drawn = [
                draw(n, label, color=drawing.GREY, ls=dashes, lw=1) for n in names[:_MOST_LINES]
            ]
            lines += drawn[:1]
        labels = [str(line.get_label()) for line in lines]
        legend = figure.legend(lines, labels, loc="outside right upper", frameon=False)
        for text in legend.get_texts():
            text.set(parse_math=False, usetex=False)
        # Room near the cutoff matters most, and z grows as the root of the rows.
        axes.set_ylim(0, None)
        if axes.get_ylim()[1] > 25:
            axes.set_yscale("symlog", linthresh=10, linscale=1.5)
            ticks = [0, 2, 4, 6, 8, *np.outer(10.0 ** np.arange(1, 6), [1, 2, 5]).flat]
            axes.set_yticks([tick for tick in ticks if tick < axes.get_ylim()[1]])
            axes.yaxis.set_major_formatter(drawing.plain_number)
        axes.set_xlim(0, 1.03 * max(rows))
        axes.xaxis.set_major_formatter(drawing.plain_number)
        meaning = "z given the kept columns" if self.selection.refinement else "smallest z"
        drawing.caption(axes, "Evidence at each look (dots: kept)", "rows so far", meaning)
        return figure
