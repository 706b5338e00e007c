"""Warnings about the answer itself. Only the first says what to do: the step that helps most."""

from collections.abc import Iterator

from pcdist.errors import counted, listing, percent
from pcdist.passes.inflation import Inflation
from pcdist.results.selection import Selection
from pcdist.search.fisher import cutoff_at
from pcdist.search.options import SearchOptions
from pcdist.selection import hints
from pcdist.sources.roles.coder import UNTESTED
from pcdist.support.arrays import Floats
from pcdist.support.notices import Notice, grave, kind_of

_FEW_GROUPS = 50
_NEARLY_ALL, _FEW_OUTCOMES, _FEWEST_ROWS = 0.88, 4, 100
CHANCE = "chance"  # The kind of the hint that unrelated columns can survive.


def about_answer(result: Selection, inflation: Inflation | None) -> list[str]:
    """State every fault that makes the answer unsafe, or else a mere hint."""
    faults, first = list(_faults(result, inflation)), list(_needed_flags(result, inflation))
    if not faults:
        return [*first, *_hint(result)]
    texts = [" ".join(faults[0]).strip(), *(fault for fault, _ in faults[1:])]
    found: list[str] = [grave(text, "answer") for text in texts]
    return first + found if result.complete and not result.determine_response else found + first


def _needed_flags(result: Selection, inflation: Inflation | None) -> Iterator[str]:
    """A run with terms has tested whatever labels, gaps and curves the user wants."""
    plain = not result.has_terms
    look = inflation.look if inflation and inflation.look.rows.responses == 1 else None
    # A wild row, or a row of sums, would pass for a curve or a strange response.
    sound = inflation is not None and all(
        cause.cured or cause.of_rows for cause in inflation.causes
    )
    if look and sound:
        yield from (w for w in look.runner.warnings if kind_of(w) == UNTESTED)
        if plain:
            yield from hints.about_covariates(result, look)
            yield from hints.about_columns(result, look)
    if look and result.family == "gaussian" and (sound or not plain):
        yield from hints.about_response(result, look)
    if look and result.family == "cox" and len(look.runner.data.companions) == 1:
        yield from hints.about_entry(result, look)
    if plain and (result.n or 0) > _FEWEST_ROWS and not result.determine_response:
        yield from about_leak(result, result.with_y**2)


def about_leak(result: Selection, shares: Floats) -> Iterator[str]:
    """Name a column that alone explains nearly all of the response, if few others come close."""
    if (top := shares.max(initial=0)) > _NEARLY_ALL and (
        shares > top / 2
    ).sum() <= _FEW_OUTCOMES < result.p:
        yield Notice(
            f"{result.names[int(shares.argmax())]} alone explains {percent(top)} of "
            f"{result.response}. If it is an outcome too, or is worked out from one, leave it out "
            "with --ignore.",
            "leak",
        )


def fault_of_rows(inflation: Inflation | None, options: SearchOptions) -> tuple[str, str] | None:
    """Return the first fault of the rows that the options do not cure, with its fix."""
    causes = inflation.causes if inflation else []
    return next(((c.fault, c.fix) for c in causes if not (c.cured and options.robust)), None)


def _faults(result: Selection, inflation: Inflation | None) -> Iterator[tuple[str, str]]:
    """Yield each fault with its fix, the gravest first."""
    orders, refinement = result.searched.orders, result.refinement
    if result.determine_response:
        yield (
            f"{result.response} is an exact function of {listing(result.determine_response)}.",
            "This is probably a leak: leave out what determines the response with --ignore.",
        )
    if rows := fault_of_rows(inflation, result.options):
        yield rows
    if result.stopped in ("time_limit", "interrupt"):
        cause = "The time limit" if result.stopped == "time_limit" else "An interrupt"
        if result.options.refine:
            yield (
                f"{cause} ended the run before refining did, so the selection has no certificate.",
                "Allow more time, or start from less with a smaller --alpha.",
            )
        else:
            yield (
                f"{cause} ended the search in order {orders}. The selected columns are a "
                f"superset of the answer. Undecided: {listing(result.undecided)}.",
                "--refine gives an answer without the whole search.",
            )
    if refinement is not None:
        if refinement.groups is not None and refinement.groups < _FEW_GROUPS:
            yield (
                f"The robust tests rest on only {refinement.groups} groups. They are corrected "
                "for that, but have little power, and can err if the groups differ much in size.",
                "Use finer groups if their rows are independent.",
            )
        if refinement.barred:
            names = listing(result.named(refinement.barred))
            yield f"Left out, as the tests add and drop them in a circle: {names}.", ""
        return
    if (check := result.check) and len(check.missed) and result.r2 is not None:
        names = listing(result.named(check.missed.tolist()), 5)
        mutual = f" Columns removed each other: {_groups(result)}." * bool(
            result.removed_each_other
        )
        yield (
            f"PC-simple dropped {counted(len(check.missed), 'column')} that "
            f"{'is' if len(check.missed) == 1 else 'are'} significant given the selected ones: "
            f"{names}. Adding from them explains {percent(check.r2)} of {result.response}, "
            f"not {percent(result.r2)}.{mutual}",
            "Run again with --refine.",
        )
    if result.stopped == "sample_size":
        yield (
            f"With {result.n} rows no test exists past order {orders - 1}, so the active set was "
            "kept as it stood.",
            "",
        )
    elif result.stopped == "max_order":
        yield (
            f"The search stopped at --max-order {orders - 1}. Higher orders could remove some of "
            "the selected columns.",
            "",
        )


def _hint(result: Selection) -> Iterator[str]:
    if result.refinement is not None:
        return
    if result.removed_each_other:
        yield (
            f"Columns removed each other: {_groups(result)}. Each is in another's witness, so all "
            "left. Try --rule ranked, which keeps one of two close columns."
        )
    elif not result.population and result.alpha * result.p >= 1:
        kept = result.searched.statistic[result.searched.active]
        if weak := int((kept <= cutoff_at(result.alpha / result.p)).sum()):
            yield Notice(
                f"Among {result.p:,} columns, unrelated ones can survive at this alpha: {weak} of "
                f"the {len(kept)} selected would fail a test at alpha / p. --refine keeps such "
                "columns out.",
                CHANCE,
            )


def _groups(result: Selection) -> str:
    groups = result.removed_each_other
    more = f" (and {counted(len(groups) - 2, 'more group')})" if len(groups) > 2 else ""
    return "; ".join(_together(group) for group in groups[:2]) + more


def _together(group: list[str]) -> str:
    return f"{', '.join(group[:-1])} and {group[-1]}" if len(group) <= 6 else listing(group, 5)
