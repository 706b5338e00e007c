"""Makes the recipe of a store with terms, and refuses flags and stores that disagree with it."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

from pcdist.errors import PcdistError, listing
from pcdist.saved.format.state import Columns, StoreState
from pcdist.saved.ingest.choosing import FEWEST_VALUES
from pcdist.saved.ingest.waiting import held_rows
from pcdist.saved.summary.pairs import names_of
from pcdist.saved.summary.recipe import TermRecipe
from pcdist.saved.summary.terms import TermColumn, TermSums
from pcdist.sources.base import limits
from pcdist.sources.base.dataset import Dataset
from pcdist.sources.options import ReadOptions, split_names, term_flags
from pcdist.support.notices import grave

_NEED_ROWS = {
    "event": "a time to an event is compared with all the rows that outlast it",
    "entry": "a time to an event is compared with all the rows that outlast it",
    "reference": "a store sets each level against the most frequent one",
}


def refuse_unstored(reading: Mapping[str, Any]) -> None:
    """Refuse the flags of terms that no store takes."""
    asked = term_flags(reading) + ["event"] * (reading.get("family") == "cox")
    for key in (key for key in _NEED_ROWS if key in asked):
        raise PcdistError(
            f"--{key.replace('_', '-')} needs the rows: {_NEED_ROWS[key]}. Select from the data "
            "itself."
        )


def refuse_unusable(reading: Mapping[str, Any], track: Any, knots: Any) -> None:
    """Refuse the options of `stats` that do not go with the terms that are asked for."""
    refuse_unstored(reading)
    if knots is not None and not (
        _has_curves(reading) or {"pairs", "pairs_with"} & {*term_flags(reading)}
    ):
        raise PcdistError("--knots is for a store with curves. Add --auto or --curves.")
    if term_flags(reading) and track is not None:
        raise PcdistError("A store with terms has the products of all columns. Leave out --track.")


def recipe_of(data: Dataset, options: ReadOptions, reading: Mapping[str, Any]) -> TermRecipe:
    """Decide what a new store holds, as far as its flags and the kinds of its columns do."""
    wide = len(data.names) > limits.TALL or data.x.sparse
    if data.variants is not None or (wide and options.auto):
        raise PcdistError(
            f"A store with factors, gaps, curves or a family is for tables, and {data.label} is "
            f"{'genotypes' if data.variants else 'wide or sparse'}. Make the store with --missing "
            "mean alone, and give `pcdist select` --refine."
        )
    auto, names = bool(options.auto), (*data.names, *data.responses, *data.covariates)
    declared = {name.casefold() for name in split_names(options.categorical, names)}
    categorical = [name for name in names if name.casefold() in declared]
    return TermRecipe(
        auto,
        options.tests_labels,
        _has_curves(reading),
        sorted(categorical),
        dict(data.set_aside),
        dates=dict(data.dates),
        paired=bool(options.pairs_with or (auto if options.pairs is None else options.pairs)),
        pairs_with=split_names(options.pairs_with, names),
    )


def _has_curves(reading: Mapping[str, Any]) -> bool:
    return bool(reading.get("auto") if reading.get("curves") is None else reading["curves"])


def later_keywords(columns: Columns) -> dict[str, Any]:
    """Return the keywords that make a later batch read as labels what earlier ones did.

    Alone, a batch could take the labels 1 and 2 for numbers, or the label None for a gap.
    """
    labelled = {name: [*columns.codings[name], "None", "none"] for name in columns.labelled}
    classes = [name for name in columns.responses if len(columns.codings.get(name, ())) > 2]
    return {
        "codings": columns.codings | labelled,
        "categorical": [*columns.recipe.categorical, *labelled, *classes],
        "date_forms": columns.recipe.dates,
        "every_spelling": True,
    }


def require_same_terms(columns: Columns, reading: Mapping[str, Any], label: str) -> None:
    """Refuse the flags of terms, unless they repeat what the store was made with."""
    refuse_unstored(reading)
    recipe = columns.recipe
    given = ReadOptions.from_keywords(**{k: reading.get(k) for k in ("pairs_with", "categorical")})
    partners, held = split_names(given.pairs_with, recipe.pairs_with), recipe.categorical
    declared = {*map(str.casefold, split_names(given.categorical, held))}
    family, exposure = reading.get("family"), reading.get("exposure")
    families = {recipe.families.get(name, "gaussian") for name in columns.responses}
    switches = ("auto", "factors", "curves", "dates")
    differs = {
        **{key: reading.get(key) not in (None, bool(getattr(recipe, key))) for key in switches},
        f"pairs-with {','.join(given.pairs_with)}": partners not in ([], recipe.pairs_with),
        "pairs": reading.get("pairs") and not recipe.paired,
        f"categorical {','.join(given.categorical)}": declared - {*map(str.casefold, held)},
        f"family {family}": family is not None and {family} != families,
        f"exposure {exposure}": exposure not in (None, columns.exposure),
    }
    for flag in filter(differs.get, differs):
        raise PcdistError(
            f"{label} was made {'without' if reading.get(flag, True) else 'with'} --{flag}, which "
            "cannot be changed now. Leave that out, or give it to `pcdist stats` for another store."
        )


def about_curves(columns: Columns, sums: TermSums, unused: Collection[str]) -> Iterator[str]:
    """Warn of the candidates whose curves the knots do not serve, apart from the `unused` ones."""
    tested = {name: own for name, own in sums.columns.items() if name not in unused}
    yield from about_knots([tested], "that are used")
    many = {name for name, own in tested.items() if own.present >= FEWEST_VALUES and own.unit}
    if straight := [name for name in columns.recipe.straight if name in many]:
        yield grave(
            f"The first batch had fewer than {FEWEST_VALUES} values of {listing(straight)}, too "
            f"few to place knots, so {'it is' if len(straight) == 1 else 'they are'} tested "
            "without a curve. To place the knots anew, make the store again from all the rows.",
            "knots",
        )


def about_knots(each: Iterable[Mapping[str, TermColumn]], whose: str) -> Iterator[str]:
    """Warn of the columns whose values lie mostly beyond their knots, where a curve is a line."""
    pairs = (pair for columns in each for pair in columns.items())
    if far := {name: 0 for name, own in pairs if 2 * own.beyond > own.present >= FEWEST_VALUES}:
        yield grave(
            f"In the rows {whose}, most values of {listing(list(far))} lie beyond the knots, "
            "which were fixed when the store was made. A curve is coarse or straight there, so a "
            "bend can be missed. To place the knots anew, make the store again from all the rows.",
            "knots",
        )


def require_same_knots(ours: Columns, theirs: Columns, first: str, second: str) -> None:
    """Refuse two stores whose first batches have fixed other knots, classes or pairs."""
    for key, what in {
        "knots": "knots",
        "ends": "knots",
        "classes": "classes",
        "pairs": "pairs",
    }.items():
        if getattr(ours.terms, key, None) != getattr(theirs.terms, key, None):
            raise PcdistError(
                f"{first} and {second} have different {what}, which their first batches fixed, so "
                f"their sums cannot be added. Make the second again with --knots {first}, or add "
                "its rows to the first with `pcdist update`."
            )


def facts_of(state: StoreState) -> dict[str, Any] | None:
    """Return what `info` says of a store's terms, or None if it has none."""
    recipe, total = state.columns.terms, state.total
    if recipe is None:
        return None
    columns = total.terms[0].columns if total.terms else {}
    return {
        "flags": " ".join(recipe.flags or [f"--missing {state.columns.missing}"]),
        "labels": {name: sorted(own.labels) for name, own in columns.items() if own.labels},
        "knots": recipe.knots,
        "set_aside": recipe.set_aside,
        "families": recipe.families,
        "dates": [*recipe.dates],
        "pairs": [*map(names_of, recipe.pairs)],
        "held_rows": held_rows(state),
    }
