"""Finds a model's columns in new data, and codes their labels as the fitted data's were."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from pcdist.errors import PcdistError, counted, listing, not_found
from pcdist.results.model import Model
from pcdist.sources.base import Source, Window
from pcdist.sources.combine import Gathered
from pcdist.sources.roles import require_same_rows
from pcdist.sources.table import Kind, Table
from pcdist.support.arrays import Floats


def gather(model: Model, names: list[str], table: Table, separate: Table | None) -> Source:
    """The columns `names` of the model, as numbers. Other columns can hold anything."""
    if not names:
        return Window(table.source, columns=np.arange(0))
    _check_positions(model, table)
    indicators = {
        f"{name}={label}": (name, code)
        for name, labels in model.codings.items()
        if len(labels) > 2
        for code, label in enumerate(labels)
    }
    owners: dict[int, Table] = {}
    owner, within, lookups = [], [], {}
    for j, name in enumerate(names):
        column, code = indicators.get(name, (name, 1))
        places = [table] if name in model.selected else _places(column, table, separate)
        found = next((each for each in places if column in each.names), None)
        if found is None:
            known = [*([] if separate is None else separate.names), *table.beside, *table.names]
            hint = " Give the table that holds it with --y." * (name in model.covariates)
            raise PcdistError(f"{not_found('column', column, known, table.label)}{hint}")
        if column in found.repeated:
            raise PcdistError(f"{found.label} has several columns '{column}'. Rename all but one.")
        require_same_rows(table, found)
        owners.setdefault(id(found), found)
        owner.append(list(owners).index(id(found)))
        within.append(found.names.index(column))
        codes = _codes(found, within[-1], model.codings.get(column, []))
        if codes is not None:
            lookups[j] = (codes == code) * 1.0
    sources = [each.source for each in owners.values()]
    return Gathered(sources, np.array(owner), np.array(within), lookups)


def _places(name: str, table: Table, separate: Table | None) -> Iterator[Table]:
    """Where a covariate can be, in the order in which fitting looks."""
    if separate is not None:
        yield separate
    if name in table.beside:
        yield table.beside[name]()
    yield table
    for opener in table.beside.values():
        with suppress(PcdistError):  # An array that cannot be read is not the one.
            yield opener()


def _codes(table: Table, position: int, labels: list[str]) -> Floats | None:
    """For each label of the column, its place among the model's; None for numbers."""
    remark, place = (
        table.remarks.get(position),
        f"Column '{table.names[position]}' of {table.label}",
    )
    if remark is not None and remark.kind is Kind.EMPTY:
        return None
    if not labels:
        if remark is None or remark.numbers:
            return None
        raise PcdistError(
            remark.fault or f"{place} holds {remark.kind.value}, and the model needs numbers."
        )
    if remark is None or not remark.labels:
        held = "numbers" if remark is None else remark.kind.value
        raise PcdistError(f"{place} holds {held}, and the model needs one of {listing(labels)}.")
    known = {label.casefold(): code for code, label in enumerate(labels)}
    if unknown := [label for label in remark.labels if label.casefold() not in known]:
        raise PcdistError(
            f"{place} holds {listing(unknown)}, and the model knows only {listing(labels)}. "
            "Correct those values, or mark them as missing."
        )
    return np.array(
        [labels.index(one) if one in labels else known[one.casefold()] for one in remark.labels],
        np.float64,
    )


def _check_positions(model: Model, table: Table) -> None:
    """Names made up from positions match the model's only if the columns stand as they did."""
    if table.named or model.width == len(table.names):
        return
    if model.width is None:
        raise PcdistError(
            f"The columns of {table.label} have no names, and the model needs them by name: "
            f"{listing(list(model.coefficients))}. Give a data frame, or a file with names."
        )
    raise PcdistError(
        f"{table.label} has {counted(len(table.names), 'unnamed column')}, and the model was "
        f"fitted to {model.width:,}. Give the same columns in the same order, or name them."
    )
