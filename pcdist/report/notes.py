"""The sentences under a selection's tables: how to read them, and what was and was not checked."""

from collections.abc import Iterator

from pcdist.errors import counted, listing, percent
from pcdist.report.formats import shortened, told_apart
from pcdist.results.selection import Selection
from pcdist.terms.families import BY_NAME

ABOUT_GAINS = "Gain is the share lost without a column, and alone what it explains by itself."
# A column shares what it explains if alone it explains this much, and it gains under this share.
_MUCH_ALONE, _LITTLE_GAIN = 0.1, 0.2


def findings(result: Selection) -> list[str]:
    """Say what the selection explains, how to read its effects, and what its tests establish."""
    return [*_explained(result), *_about_effects(result), *_established(result), *_star(result)]


def measure(family: str) -> str:
    """Name what a fit of this family explains a share of."""
    return "variance" if BY_NAME[family].quadratic else "deviance"


def about_ratios(family: str, response: str, classes: list[str]) -> list[str]:
    """Say what the ratios of a family compare."""
    if classes := told_apart(classes, 32):
        each = f"{'each of ' * (len(classes) > 2)}{response} = {listing(classes[1:], 6)}"
        return [f"Odds are those of {each} against {classes[0]}."]
    return [BY_NAME[family].remark] * bool(BY_NAME[family].remark)


def about_search(result: Selection) -> list[str]:
    """Say how the active set shrank, and how much work that took."""
    if not (sizes := [f"{size:,}" for size in result.sizes]):
        return []
    shown = sizes if len(sizes) <= 12 else [*sizes[:8], "...", sizes[-1]]
    reached = f" (m_reach {result.m_reach})" if result.m_reach else ""
    digits = str(result.tests)  # It can be past the range of a float.
    tests = f"{digits[0]}.{digits[1:2]}e{len(digits) - 1} tests"
    return [
        f"Active set after each order: {' > '.join(shown)}{reached}.",
        f"Covered {tests if len(digits) > 12 else counted(result.tests, 'test')} by visiting "
        f"{counted(result.nodes, 'node')}.",
    ]


def not_tested(result: Selection) -> list[str]:
    """Name the columns that were set aside, by their reasons."""
    by_reason: dict[str, list[str]] = {}
    for each in result.set_aside:
        by_reason.setdefault(each["reason"], []).append(shortened(each["name"]))
    groups = [f"{listing(names, 5)} ({reason})" for reason, names in by_reason.items()]
    rest = sum(map(len, list(by_reason.values())[5:]))
    groups[5:] = [f"and {rest:,} more: see --json or --out"] * bool(rest)
    return [f"Not tested: {'; '.join(groups)}."] * bool(groups)


def _explained(result: Selection) -> Iterator[str]:
    if len(result.kept) and result.r2 is not None:
        yield (
            f"The selection explains {percent(result.r2)} of the {measure(result.family)} of "
            f"{result.response}{' that the covariates leave' * bool(result.covariates)}. "
            + (ABOUT_GAINS if result.by_terms else "Effects are in standard deviations.")
        )
    elif len(result.kept) and result.joint:
        yield "No joint fit was made: each effect is the column's own correlation."
    if result.events is not None:
        ranked = (
            f", and the concordance is {c:.3f}" if (c := result.concordance) is not None else ""
        )
        yield f"The rows hold {counted(result.events, 'event')}{ranked}."


def _about_effects(result: Selection) -> Iterator[str]:
    gains, tests = result.gains, result.kept_tests if result.by_terms else {}
    sharing = {
        name: test.alone
        for name, test in tests.items()
        if test.alone and test.alone >= _MUCH_ALONE and gains[name] < _LITTLE_GAIN * test.alone
    }
    if names := [shortened(name) for name in sorted(sharing, key=lambda name: -sharing[name])]:
        least, most = percent(min(sharing.values())), percent(max(gains[name] for name in sharing))
        yield (
            f"{listing(names, 5)} share what they explain with other kept columns: each explains "
            f"at least {least} alone, and gains at most {most}."
            if names[1:]
            else f"{names[0]} shares what it explains with other kept columns: it explains {least} "
            f"alone, and gains {most}."
        )
    yield from about_ratios(result.family, result.response, result.classes)
    if result.shows_effects and result.entangled:
        yield (
            f"Other columns determine {listing([*map(shortened, result.entangled)], 5)}, wholly or "
            "in some levels, so their effects cannot be told apart. Draw no conclusion from them, "
            "beyond any row that has an interval."
        )


def _established(result: Selection) -> Iterator[str]:
    """Say what was checked, or what refining certifies and which pairs it looked at."""
    if result.checked:
        among = f"all {result.checked:,} columns"
        if result.checked < result.p:
            among = f"the {counted(result.checked, 'column')} that passed order 0"
        count = len(result.missed)
        more = f"{count:,} more {'is' if count == 1 else 'are'}" if count else "no other is"
        yield f"Checked {among}: {more} significant given the selection."
    if (refined := result.refined) is None or result.refinement is None:
        return
    test = "its test"
    if not result.by_terms:
        start = f"PC-simple kept {len(refined['start']):,}"
        if result.stopped:
            why = " (a later one was past the budget of work)" * (result.stopped == "budget")
            start += f" after order {result.searched.orders - 1}{why}"
        changes = [f"{k} {listing(refined[k], 5)}" for k in ("added", "removed") if refined[k]]
        yield f"{start}. Refining {'; '.join(changes) or 'changed nothing'}."
        raised = " (more for heavy tails)" * (result.anytime and not result.options.robust)
        test = f"the cutoff {refined['cutoff']:.3g}{raised}"
    test += f" and gains {100 * (result.min_gain or 0):g}%" * bool(result.min_gain)
    yield (
        f"Given the other kept columns, each kept one passes {test}, "
        + (
            "and no other does."
            if result.by_terms
            else "no other does, and no exchange fits better."
        )
        if len(result.kept)
        else f"No column passes {test}."
    )
    if barred := result.named(result.refinement.barred):
        yield f"Left out, as they would enter and leave without end: {listing(barred, 5)}."
    if result.screened:
        yield result.screened + " None was kept." * (not result.pairs)
    elif result.p > 1 and not (result.population or result.variants) and result.losses is None:
        yield "No pairs were tested, so an effect that depends on another column can be missed."
    if result.fdr is not None and len(result.kept):
        yield (
            "A discovery is a kept column with its stand-ins. On average, up to about "
            f"{100 * result.fdr:g}% of such sets hold no true column."
        )


def _star(result: Selection) -> Iterator[str]:
    """Say what the statistics of the first table are worth."""
    if len(result.kept) and (result.sizes or result.refinement) and not result.population:
        what = "z is" if result.by_terms else "These p-values are"
        valid = (
            "--holdout gives valid p-values." if result.by_terms else "--holdout gives valid ones."
        )
        if result.losses is not None:
            valid = "Valid ones need another study."
        elif result.confirmed:
            valid = "The p-values of the rows set aside are valid."
        yield f"* {what} not corrected for the selection. {valid}"
