"""How a `Selection` is shown, whatever its columns' forms, its family and its source."""

from typing import TYPE_CHECKING, Any

from pcdist.errors import counted, listing, percent
from pcdist.report import columns, effects, notes
from pcdist.report.display import MOST_ROWS, Display, Grid
from pcdist.report.facets import is_tabled
from pcdist.report.formats import chance, shortened
from pcdist.report.pairs import sentences
from pcdist.results.selection import Selection
from pcdist.sources.roles.coder import MANY_LABELS

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_MOST_DROPPED, _MOST_LOST, _MOST_STAND_INS = 5, 10, 3
_MOST_EFFECTS, _MOST_LEVELS = 20, 8  # In the terminal: of the table of effects, and of one column.


class SelectionDisplay(Display):
    """With `on_page`, it leads with the gains and has room for more effects, as in the report."""

    files, title = ("result.json", "columns.csv"), "The selection"

    def __init__(self, result: Selection, on_page: bool = False) -> None:
        self.result, self.on_page = result, on_page
        self.gains = result.gains if on_page or result.by_terms else {}
        gains = list(self.gains.values())
        places = range(len(result.kept) * bool(result.searched.orders or result.refinement))
        # The places among the kept columns, in the order in which they are shown.
        self.order = sorted(places, key=lambda i: -gains[i]) if gains else [*places]

    def headline(self) -> str:
        result = self.result
        count = f"{len(result.indices):,} of {counted(result.p, 'column')}"
        verb = "stays" if len(result.indices) == 1 else "stay"
        opening = "" if result.complete else "Incomplete: at most "
        if result.options.refine and result.refinement is None:
            opening = "Incomplete, and not refined: "
        untested = sum(reason == MANY_LABELS for _, reason in result.unread)
        more = f", and {untested:,} more {'was' if untested == 1 else 'were'} not tested"
        return (
            f"{opening}{count} {verb} associated with {result.response}{more * bool(untested)} "
            f"({', '.join(setting(result))})."
        )

    def preface(self) -> list[str]:
        result = self.result
        why = [f"The family is {result.family} because {result.reason}."] * bool(result.reason)
        return [f"--auto chose {result.flags}.", *why] if result.flags else []

    def cells(self) -> Grid:
        """Make the table of the kept columns. Each heading starts with its column's alignment."""
        result, places = self.result, self.order[:MOST_ROWS]
        shown, (low, high) = result.kept[places].tolist(), result.bracket()
        table = {"<column": (names := [result.names[j] for j in shown])}
        if variants := result.variants:
            table["<position"] = [f"{variants.chromosome[j]}:{variants.position[j]}" for j in shown]
            table["<allele"] = [str(variants.allele[j]) for j in shown]
        if gains := self.gains or (result.min_gain and result.gains):
            table[">gain"] = [percent(gains[name]) for name in names]
            table[">alone"] = [percent(result.kept_tests[name].alone or 0) for name in names]
        if result.by_terms:
            words = columns.accounts(result)
            table[">df"] = [str(result.kept_tests[name].freedom) for name in names]
            table[">z*"] = [f"{high[j]:.1f}" for j in shown]
            table["<effect, given the other kept columns"] = [words[name] for name in names]
            return Grid.of(table, len(self.order) - len(shown))
        if result.joint:
            table[">effect"] = [f"{slope:+.3f}" for slope in result.joint.slopes[places]]
        statistic = "atanh |r|" if result.population else "z"
        table[f">{'smallest ' * (not result.refinement)}{statistic}"] = [
            f"{high[j]:.3f}" if low[j] == high[j] else f"{low[j]:.3f} to {high[j]:.3f}"
            for j in shown
        ]
        if not result.population:
            table[">p-value*"] = [chance(result.p_value(low[j]), low[j] == high[j]) for j in shown]
        if near := result.near_lost:
            table["<near lost"] = [listing(near.get(name, []), 1) for name in names]
        return Grid.of(table, len(self.order) - len(shown))

    def further(self) -> dict[str, Grid]:
        lost = [[each.name, f"{each.z:.3f}", each.reason] for each in self.result.losses or ()]
        return {
            "Pairs, in which each column changes the effect of the other": self._pairs(),
            **self._effects(),
            "Columns that could take a kept one's place": self._stand_ins(),
            "Lost: significant in the study, and dropped before the selection": Grid.cut(
                ["variant", "|z|", "reason"], lost, "<><", _MOST_LOST
            ),
            **self._dropped(),
        }

    def notes(self) -> list[str]:
        """Leave out what the page has in sections of its own."""
        result = self.result
        search = [] if result.refinement else notes.about_search(result)
        last = notes.not_tested(result) if result.by_terms else search
        return [*notes.findings(result), *([] if self.on_page else last)]

    def columns(self) -> dict[str, Any]:
        return columns.as_columns(self.result)

    def frame(self) -> "pd.DataFrame":
        return super().frame().astype({"freedom" if self.result.by_terms else "order": "Int64"})

    def plot(self) -> "Figure":
        from pcdist.report.figures import plots, sheet

        return (sheet.plot_effects if self.result.by_terms else plots.plot_selection)(self.result)

    def _pairs(self) -> Grid:
        pairs = self.result.pairs
        words = sentences(self.result.predictor) if pairs and self.result.predictor else {}
        return Grid.of(
            {
                ">gain": [percent(pair["gain"]) for pair in pairs],
                ">df": [str(pair["freedom"]) for pair in pairs],
                ">z*": [f"{pair['z']:.1f}" for pair in pairs],
                "<where it shows most clearly": [words[*sorted(pair["columns"])] for pair in pairs],
            }
        )

    def _effects(self) -> dict[str, Grid]:
        """Make the table of effects, and one of the covariates that need words.

        The terminal leaves out plain columns that only the selection vouches for, since the first
        table has them.
        """
        result = self.result
        if not (self.on_page or result.shows_effects):
            return {}
        everything = self.on_page or result.by_terms or result.confirmed
        rows = [r for r in effects.effect_rows(result) if everything or r["role"] == "covariate"]
        tests = effects.confirmed_rows(result.confirmed if result.by_terms else None)
        rows += [row for row in tests if row["level"] == effects.WHOLE]
        limits = (MOST_ROWS, MOST_ROWS // 4) if self.on_page else (_MOST_EFFECTS, _MOST_LEVELS)
        shapes = result.predictor.shapes[len(result.kept) :] if result.predictor else ()
        words = columns.accounts(result)
        curved = [[shape.name, words[shape.name]] for shape in shapes if not is_tabled(shape)]
        return {
            "Effects in the data's own units, given the other columns": effects.effects_grid(
                rows, result.family, *limits
            ),
            "Covariates that have no single effect": Grid.cut(["column", "effect"], curved, "<<"),
        }

    def _stand_ins(self) -> Grid:
        sets, rows = list(self.result.stand_ins.items()), []
        for name, members in (sets[place] for place in self.order * bool(sets)):
            shown = [f"{shortened(each['name'])} ({each['weight']:.2f})" for each in members]
            rows += [[name, listing(shown, _MOST_STAND_INS)]] * (len(members) > 1)
        return Grid.cut(["column", "stand-ins (weight)"], rows, "<<")

    def _dropped(self) -> dict[str, Grid]:
        result, search, rows = self.result, self.result.searched, []
        if missed := [[each["name"], f"{each['z']:.3f}"] for each in result.missed]:
            return {
                "Dropped, yet significant given the selected columns": Grid.cut(
                    ["column", "z"], missed, "<>", _MOST_DROPPED
                )
            }
        if result.refinement is not None or self.on_page:  # The page has a table of all columns.
            return {}
        for j in sorted(search.witnesses, key=lambda j: (-search.removed_at[j], j))[:_MOST_DROPPED]:
            name, *members = result.named(result.survivors[[j, *search.witnesses[j]]].tolist())
            witness = ", ".join(members[:6]) + (", ..." if len(members) > 6 else "")
            rows.append([name, str(search.removed_at[j]), f"{search.statistic[j]:.3f}", witness])
        return {"Last to leave": Grid(["column", "order", "z", "witness"], rows, "<>><")}


def setting(result: Selection, covariates: bool = True) -> list[str]:
    """Name the rows, and the level that decided. Refining's answer seldom depends on alpha."""
    options, words = result.options, ["population"] * result.population
    if result.n is not None:
        aside = f" and {result.held_out:,} set aside" * bool(result.held_out)
        words.append(counted(result.n, "row") + aside)
    words += [result.family] * result.has_terms
    if result.refinement is None:
        words += [*[f"alpha {result.alpha:g}"] * (not result.population), f"rule {result.rule}"]
    else:
        level = f"level {options.refine_alpha or 0.05:g}"
        if options.fdr is not None:
            level = f"a false discovery rate of {options.fdr:g}"
        elif options.refine_alpha is None:
            level += f" / {result.p:,}"
        level += " over any number of looks" * options.anytime
        tests = " with ".join(
            ["refined"] * (not result.has_terms) + ["robust tests"] * options.robust
        )
        words.append(" at ".join(filter(None, [tests, level * (not result.population)])))
        words += [f"gains of {100 * (options.min_gain or 0):g}% or more"] * bool(options.min_gain)
    adjusted = f"adjusted for {counted(len(result.covariates), 'covariate')}"
    return words + [adjusted] * bool(covariates and result.covariates)
