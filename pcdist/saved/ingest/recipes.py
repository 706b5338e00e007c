"""Makes the recipe of a store with terms, and refuses flags and stores that disagree with it."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pcdist.errors import PcdistError, listing
from pcdist.execution.executor import Executor
from pcdist.saved.format.recipe import TermRecipe
from pcdist.saved.format.state import Columns, State
from pcdist.saved.summary.measure import first_pass
from pcdist.saved.summary.terms import TermColumn, TermSummary, TermSums
from pcdist.sources.base import limits
from pcdist.sources.base.dataset import Dataset
from pcdist.sources.base.source import Window
from pcdist.sources.options import ReadOptions, split_names, term_flags
from pcdist.sources.wrappers.combine import Stacked
from pcdist.support.notices import grave
from pcdist.terms.candidates.bases import knots_of
from pcdist.terms.catalogue import sample
from pcdist.terms.held import HeldRows

FEWEST_VALUES = 60  # With fewer, `knots_of` places no knots.
_RUNS, _RUN_ROWS = 32, 2048  # Each part reads so many runs of rows to place the knots.


def refuse_families(reading: Mapping[str, Any]) -> None:
    for key in {"family", "exposure", "event"}.intersection(term_flags(reading)):
        raise PcdistError(
            f"--{key} {reading[key]} needs the rows, which it weighs anew at each step of a fit. A "
            "statistics store holds what least squares needs. Select from the data itself."
        )


def refuse_unusable(reading: Mapping[str, Any], track: Any, holdout: Any, knots: Any) -> None:
    """Refuse the options of `stats` that do not go with the terms that are asked for."""
    refuse_families(reading)
    if knots is not None and not _has_curves(reading):
        raise PcdistError("--knots is for a store with curves. Add --auto or --curves.")
    if term_flags(reading) and track is not None:
        raise PcdistError("A store with terms has the products of all columns. Leave out --track.")
    if term_flags(reading) and holdout is not None:
        raise PcdistError(
            "A store with factors, gaps or curves cannot set rows aside. Leave out --holdout."
        )


def recipe_of(data: Dataset, options: ReadOptions, reading: Mapping[str, Any]) -> TermRecipe:
    """Decide what a new store holds, from its first rows. The knots are placed afterwards."""
    for name in data.responses:
        if len(labels := data.codings.get(name, ())) > 2:
            raise PcdistError(
                f"The response '{name}' has {len(labels)} classes ({listing(labels, 4)}). Their "
                "fit needs the rows, and a statistics store does not hold them. Select from the "
                "data itself."
            )
    wide = len(data.names) > limits.TALL or data.x.sparse
    if data.variants is not None or (wide and options.auto):
        raise PcdistError(
            f"A store with factors, gaps or curves is for tables, and {data.label} is "
            f"{'genotypes' if data.variants else 'wide or sparse'}. Make the store with --missing "
            "mean alone, and give `pcdist select` --refine."
        )
    auto, names = bool(options.auto), (*data.names, *data.responses, *data.covariates)
    declared = {name.casefold() for name in split_names(options.categorical, names)}
    categorical = [name for name in names if name.casefold() in declared]
    kinds = auto, auto or bool(options.factors), _has_curves(reading)
    return TermRecipe(*kinds, sorted(categorical), dict(data.set_aside))


def _has_curves(reading: Mapping[str, Any]) -> bool:
    return bool(reading.get("auto") if reading.get("curves") is None else reading["curves"])


def with_knots(
    columns: Columns,
    data: Dataset,
    executor: Executor,
    is_part: bool = False,
    like: State | None = None,
) -> Columns:
    """Place the knots from the first data of a store, or take those of the store `like`."""
    recipe = columns.terms
    if not (recipe and recipe.curves):
        return columns
    if like is not None:
        if not (like.columns.terms and like.columns.terms.curves):
            raise PcdistError(f"{like.label} has no knots: it was made without curves.")
        theirs = like.columns.terms
        return replace(columns, terms=replace(recipe, knots=theirs.knots, straight=theirs.straight))
    reader = first_pass(_runs_of(data) if is_part else data, executor, columns.missing)
    sums = reader.moments()[0].sums
    placed, names = dict[int, Any](), [*data.names, "", *data.covariates]
    numbers = [
        (j, name) for j, name in enumerate(names) if j != sums.p and not data.codings.get(name)
    ]
    if sums.n:
        (held := HeldRows(reader.rows(0))).fetch(range(sums.p))
        for (j, _), values in zip(numbers, sample(held, [j for j, _ in numbers])[2], strict=True):
            own = knots_of(values[~np.isnan(values)], sums.low[j], sums.high[j])
            placed |= {} if own is None or len(own) < 3 else {j: own}
    present = sums.n - sums.missing * (not sums.incomplete)
    knots = {name: placed[j].astype(float).tolist() for j, name in numbers if j in placed}
    straight = [name for j, name in numbers if j < sums.p and present[j] < FEWEST_VALUES]
    return replace(columns, terms=replace(recipe, knots=knots, straight=straight))


def _runs_of(data: Dataset) -> Dataset:
    """Take runs of rows from all over the data, so that every part places the same knots."""
    n = data.x.shape[0]
    if n <= 4 * _RUNS * _RUN_ROWS:
        return data
    starts = np.linspace(0, n - _RUN_ROWS, _RUNS).astype(np.int64).tolist()
    x, side = (
        Stacked([Window(source, slice(start, start + _RUN_ROWS)) for start in starts])
        for source in (data.x, data.side)
    )

    def locate(row: int) -> str:
        return data.locate(starts[row // _RUN_ROWS] + row % _RUN_ROWS)

    return replace(data, x=x, side=side, locate=locate, elsewhere={}, absent_rows=())


def later_keywords(columns: Columns) -> dict[str, Any]:
    """Return the keywords that make a later batch read as labels what earlier ones did.

    Alone, a batch could take the labels 1 and 2 for numbers, or the label None for a gap.
    """
    assert columns.terms is not None
    labelled = {name: [*columns.codings[name], "None", "none"] for name in columns.labelled}
    return {
        "codings": columns.codings | labelled,
        "categorical": [*columns.terms.categorical, *labelled],
        "every_spelling": True,
    }


def require_same_terms(columns: Columns, reading: Mapping[str, Any], label: str) -> None:
    """Refuse the flags of terms, unless they repeat what the store was made with."""
    refuse_families(reading)
    recipe, options = (
        columns.terms,
        ReadOptions.from_keywords(categorical=reading.get("categorical")),
    )
    for key in ("auto", "factors", "curves"):
        if reading.get(key) not in (None, bool(recipe and getattr(recipe, key))):
            raise _made_otherwise(label, key, reading[key])
    held = recipe.categorical if recipe else []
    wanted = {name.casefold() for name in split_names(options.categorical, held)}
    if not wanted <= {name.casefold() for name in held}:
        raise _made_otherwise(label, f"categorical {','.join(options.categorical)}", True)


def _made_otherwise(label: str, flag: str, wanted: bool) -> PcdistError:
    return PcdistError(
        f"{label} was made {'without' if wanted else 'with'} --{flag}, which cannot be changed "
        "now. Leave that out, or give it to `pcdist stats` for another store."
    )


def about_curves(columns: Columns, sums: TermSums, unused: Collection[str]) -> Iterator[str]:
    """Warn of the candidates whose curves the knots do not serve, apart from the `unused` ones."""
    assert columns.terms is not None
    tested = {name: own for name, own in sums.columns.items() if name not in unused}
    yield from about_knots([tested], "that are used")
    many = {name for name, own in tested.items() if own.present >= FEWEST_VALUES and own.unit}
    if straight := [name for name in columns.terms.straight if name in many]:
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
            "which were fixed when the store was made. A curve is straight there, so a bend can "
            "be missed. To place the knots anew, make the store again from all the rows.",
            "knots",
        )


def require_same_knots(ours: Columns, theirs: Columns, first: str, second: str) -> None:
    a, b = (each.terms.knots if each.terms else {} for each in (ours, theirs))
    if differing := [name for name in {**a, **b} if a.get(name) != b.get(name)]:
        raise PcdistError(
            f"{first} and {second} have different knots for the curves of {listing(differing, 4)}"
            f", so their sums cannot be added. Make the second again with --knots {first}, or add "
            "its rows to the first with `pcdist update`."
        )


def facts_of(state: State) -> dict[str, Any] | None:
    """Return what `info` says of a store's terms, or None if it has none."""
    recipe, total = state.columns.terms, state.total
    if recipe is None or not isinstance(total, TermSummary):
        return None
    columns = total.terms[0].columns if total.terms else {}
    return {
        "flags": " ".join(recipe.flags or [f"--missing {state.columns.missing}"]),
        "labels": {name: sorted(own.labels) for name, own in columns.items() if own.labels},
        "knots": recipe.knots,
        "set_aside": recipe.set_aside,
    }
