"""How a watch is shown: each kept column's evidence against the rows so far."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pcdist.errors import counted
from pcdist.report.display import MOST_ROWS, Display, Grid
from pcdist.report.formats import shortened
from pcdist.report.selection import SelectionDisplay
from pcdist.results.watch import FILE, WatchHistory

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NAMED, _MOST_LINES = 6, 60


class WatchDisplay(Display):
    files, title = (FILE, "evidence.csv"), "The evidence so far"

    def __init__(self, result: WatchHistory) -> None:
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
        return Grid(
            ["column", "rows when first kept", "when last kept", "looks at which kept"],
            rows,
            "<>>>",
            len(names) - len(rows),
        )

    def notes(self) -> list[str]:
        scope = "over any number of looks" if self.selection.anytime else "at one look"
        notes = [
            f"The cutoff holds {scope}, and there have been {counted(len(self.looks), 'look')}."
        ]
        if self.selection.has_terms:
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
        from pcdist.report.figures import drawing

        figure, (axes,) = drawing.new_figure(14)
        rows = [look.rows for look in self.looks]

        def draw(name: str, label: str | None, **style: Any) -> Any:
            z = [look.z.get(name, np.nan) for look in self.looks]
            kept = [name in look.selected for look in self.looks]
            return axes.plot(rows, z, marker="o", ms=3, markevery=kept, label=label, **style)[0]

        cutoffs = [look.cutoff for look in self.looks]
        lines = axes.plot(rows, cutoffs, "_--", label="cutoff", color=drawing.INK, zorder=3)
        stronger, named = self.kept[:-_NAMED], self.kept[-_NAMED:]
        for name, colour in zip(named, drawing.colours(_NAMED), strict=False):
            lines.append(draw(name, shortened(name), color=colour, zorder=2.5))
        for names, words, dashes in (
            (stronger, "stronger, also kept", "-"),
            (self.gone, "kept earlier", ":"),
        ):
            label = f"{len(names):,} {words}"
            if len(names) <= 3:
                label = "\n".join([f"{words}:", *map(shortened, names)])
            drawn = [
                draw(n, label, color=drawing.GREY, ls=dashes, lw=1) for n in names[:_MOST_LINES]
            ]
            lines += drawn[:1]
        key = [(line, str(line.get_label())) for line in lines]
        drawing.plain_legend(figure, key, loc="outside right upper")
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
