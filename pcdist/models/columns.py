"""Finds a model's columns in new data, and codes their labels as the fitted data's were."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from pcdist.errors import PcdistError, counted, listing, not_found
from pcdist.results.model import Model, TermModel
from pcdist.sources.arrays.memory import ArraySource
from pcdist.sources.base.source import Source
from pcdist.sources.base.table import Kind, Table
from pcdist.sources.roles.categorical import make_labels
from pcdist.sources.roles.coder import earlier_codes
from pcdist.sources.roles.finder import TableColumn, gathered, require_same_rows
from pcdist.sources.text.words import is_number
from pcdist.support.arrays import Floats
from pcdist.support.notices import grave

_UNSEEN = -1  # The code of a label that the fitted rows did not have, as `Shape.at` takes it.


def gather(
    model: Model, names: list[str], table: Table, separate: Table | None
) -> tuple[Source, list[str]]:
    """Return the columns `names` as numbers, and notes on labels that the model has not seen.

    The table's other columns can hold anything.
    """
    if not names:
        return ArraySource(np.empty((table.source.shape[0], 0))), []
    _check_positions(model, table)
    indicators = {
        f"{name}={label}": (name, code)
        for name, labels in model.codings.items()
        if len(labels) > 2 and name not in (*model.selected, *model.covariates)
        for code, label in enumerate(labels)
    }
    columns, lookups, notes = [], [], list[str]()
    for name in names:
        stored, code = indicators.get(name, (name, None))
        owner = table if name in model.selected else holder(stored, table, separate)
        if owner is None or stored not in owner.names:
            known = [*([] if separate is None else separate.names), *table.beside, *table.names]
            hint = " Give the table that holds it with --y." * (name in model.covariates)
            raise PcdistError(f"{not_found('column', stored, known, table.label)}{hint}")
        if stored in owner.repeated:
            raise PcdistError(f"{owner.label} has several columns '{stored}'. Rename all but one.")
        require_same_rows(table, owner)
        columns.append(TableColumn(owner, owner.names.index(stored)))
        codes = _codes(model, columns[-1], notes)
        lookups.append(codes if codes is None or code is None else (codes == code) * 1.0)
    return gathered(columns, lookups), [*dict.fromkeys(notes)]


def holder(name: str, table: Table, separate: Table | None) -> Table | None:
    """Find the table that has a covariate or the exposures."""
    return next((each for each in _places(name, table, separate) if name in each.names), None)


def _places(name: str, table: Table, separate: Table | None) -> Iterator[Table]:
    """Yield the tables in which a covariate can be, in the order in which fitting looks."""
    if separate is not None:
        yield separate
    if name in table.beside:
        yield table.beside[name]()
    yield table
    for opener in table.beside.values():
        with suppress(PcdistError):  # An array that cannot be read is not the one.
            yield opener()


def _codes(model: Model, column: TableColumn, notes: list[str]) -> Floats | None:
    """Return the model's code for each label of a column, or None if the column holds numbers."""
    name, remark, place = column.name, column.remark, column.place
    labels, numbers = model.codings.get(name, []), remark is None or remark.numbers
    if (numbers and not labels) or (remark and (remark.kind is Kind.EMPTY or remark.date)):
        return None
    if remark and not labels:
        raise PcdistError(
            remark.fault or f"{place} holds {remark.kind.value}, and the model needs numbers."
        )
    if numbers and any(is_number(label) or label.lower() in ("true", "false") for label in labels):
        make_labels(column.table, column.position)
    codes = earlier_codes(column, labels, notes).astype(np.float64)
    if unseen := [
        column.table.remarks[column.position].labels[k] for k in np.flatnonzero(codes < 0)
    ]:
        if not isinstance(model, TermModel):
            raise PcdistError(
                f"{place} holds {listing(unseen)}, and the model knows only {listing(labels)}. "
                "Correct those values, or mark them as missing."
            )
        codes[codes < 0], like = _for_unseen(model, name)
        text = f"{place} holds {listing(unseen)}, which the model has not seen. Such rows count as"
        notes.append(grave(f"{text} {like}.", "unseen labels"))
    return codes


def _for_unseen(model: TermModel, name: str) -> tuple[float, str]:
    """Return the number that a new label gets, and words for it."""
    shapes, labels = {shape.name: shape for shape in model.predictor.shapes}, model.codings[name]
    if (shape := shapes.get(name)) is None:  # The mean of an indicator is the share of its label.
        later = [shapes[f"{name}={each}"].centre for each in labels[1:]]
        return (code := int(np.argmax([1 - sum(later), *later]))), f"{labels[code]}, the commonest"
    # A file of release 0.2 gives such a label the effect of a level.
    older = not shape.shrunk and shape.other.tolist() in shape.values.tolist()
    like = "the pooled or the commonest level" if older else "the mean of the levels"
    return _UNSEEN if shape.kind == "levels" else shape.centre, like


def _check_positions(model: Model, table: Table) -> None:
    """Refuse unnamed columns, unless they stand as those of the fitted data did."""
    if table.named or model.width == len(table.names):
        return
    if model.width is None:
        raise PcdistError(
            f"The columns of {table.label} have no names, and the model needs them by name: "
            f"{listing([*model.selected, *model.covariates])}. Give a data frame, or a file with "
            "names."
        )
    raise PcdistError(
        f"{table.label} has {counted(len(table.names), 'unnamed column')}, and the model was "
        f"fitted to {model.width:,}. Give the same columns in the same order, or name them."
    )
