"""The files under `--out`."""

import csv
import io
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import chain
from typing import IO, Any

import numpy as np

from pcdist.report.displays import display_of
from pcdist.report.effects import curves_table, effects_table
from pcdist.results.result import Result
from pcdist.results.selection import Selection
from pcdist.storage.faults import explaining
from pcdist.storage.location import Location, Place
from pcdist.support.escape import for_spreadsheet
from pcdist.support.files import write_json, write_text

_BLOCK = 2**16


def folder_of_response(folder: Location, number: int, name: str) -> Location:
    """Name the folder inside another that holds the files of one of several responses."""
    return folder / f"{number}-{''.join(c if c.isalnum() else '_' for c in name)[:60]}"


def make_folder(folder: Place) -> None:
    with explaining(f"Cannot make the folder {folder}", "Name another with --out."):
        Location.to_write(folder).make_folder()


@contextmanager
def as_text(file: IO[bytes]) -> Iterator[IO[str]]:
    """Write UTF-8 to a binary file, and leave that file open."""
    text = io.TextIOWrapper(file, "utf-8", "backslashreplace", newline="")
    try:
        yield text
    finally:
        text.detach()


def write_csv(place: Place, columns: Mapping[str, Iterable[Any]]) -> None:
    """Write a table. Text stays text in a spreadsheet, tuples are joined, and NaN is left empty."""
    with Location.to_write(place).writing() as file, as_text(file) as text:
        writer = csv.writer(text)
        writer.writerow(map(for_spreadsheet, columns))
        writer.writerows(zip(*map(csv_cells, columns.values()), strict=True))


def csv_cells(values: Iterable[Any]) -> Iterator[Any]:
    """Yield a column's cells. Arrays of numbers go a block at a time, as they can hold millions."""
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "biuf":
        return map(_cell, values)
    blocks = (values[at : at + _BLOCK] for at in range(0, len(values), _BLOCK))
    return chain.from_iterable(map(_numbers, blocks))


def _numbers(values: np.ndarray) -> list[Any]:
    cells = values.astype(object)
    if values.dtype.kind == "f":
        whole = (values == np.rint(values)) & (np.abs(values) < 2**53)
        cells[whole] = values[whole].astype(np.int64)
        cells[np.isnan(values)] = ""
    return cells.tolist()


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return for_spreadsheet(value)
    if isinstance(value, tuple):
        return "; ".join(map(for_spreadsheet, value))
    return "" if value != value else value


def save(result: Result, folder: Location) -> None:
    """Write the files of a result, and those of the selection that it is built on."""
    from pcdist.report.html import report

    make_folder(folder)
    for each in filter(None, (result, getattr(result, "selection", None))):
        display = display_of(each)
        write_json(folder / display.files[0], each.to_dict())
        write_csv(folder / display.files[1], display.columns())
        if isinstance(each, Selection):
            _save_effects(each, folder)
    write_text(folder / "report.html", report(result))


def _save_effects(result: Selection, folder: Location) -> None:
    """Write the table and the figure of the effects, the curves, and the rows set aside."""
    from pcdist.report.figures.drawing import as_svg
    from pcdist.report.figures.sheet import plot_effects

    if result.predictor is not None:
        write_csv(folder / "effects.csv", effects_table(result))
        write_text(folder / "effects.svg", as_svg(plot_effects(result, for_paper=True)))
    rows = () if result.held_out_rows is None else result.held_out_rows
    for name, table in {
        "curves.csv": curves_table(result),
        "held_out_rows.csv": {"row": rows},
    }.items():
        if (
            any(map(len, table.values())) or (folder / name).is_file()
        ):  # An earlier run's is emptied.
            write_csv(folder / name, table)
