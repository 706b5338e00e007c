"""Spreadsheets. A sheet is written out as text, and then read as any text table is."""

import csv
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from pcdist.errors import PcdistError, listing, not_found
from pcdist.sources.base.limits import import_extra
from pcdist.sources.base.table import Request, Table
from pcdist.sources.text.open import open_text
from pcdist.storage.faults import reading
from pcdist.storage.location import Location


def open_workbooks(files: Sequence[Location], label: str, request: Request) -> Table:
    calamine = import_extra("python_calamine", "excel", f"Reading the workbook {label}")
    folder, copies, notes = request.executor.scratch(), [], []
    for number, file in enumerate(files):
        with reading(file.label, "It is damaged, locked, or no workbook."), file.open() as stream:
            book = calamine.CalamineWorkbook.from_filelike(stream)
            name, others = _sheet(book, request, file.label)
            rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            with (folder / str(number)).open("w", encoding="utf-8", newline="") as copy:
                csv.writer(copy, delimiter="\t").writerows(map(_text, row) for row in rows)
        copies.append(Location(str(folder / str(number)), file.label))
        if others:
            notes.append(
                f"The sheet '{name}' of {file.label} is read, and not {listing(others)}. "
                f"{'--y-sheet' if request.separate else '--sheet'} names another."
            )
    options = replace(request.options, delimiter="\t", encoding="utf-8")
    table = open_text(copies, label, replace(request, options=options))
    table.warnings = notes + table.warnings
    return table


def _sheet(book: Any, request: Request, label: str) -> tuple[str, list[str]]:
    """Choose the named sheet, or else the largest visible one, and list those passed over."""
    if (given := request.options.sheet) is not None:
        if given not in book.sheet_names:
            raise not_found("sheet", str(given), book.sheet_names, label)
        return given, []
    sheets = [sheet for sheet in book.sheets_metadata if "WorkSheet" in str(sheet.typ)]
    rank = {}
    for sheet in sheets:
        cells = book.get_sheet_by_name(sheet.name)
        rank[sheet.name] = (
            cells.height > 0,
            "Hidden" not in str(sheet.visible),
            cells.height * cells.width,
        )
    if not any(filled for filled, *_ in rank.values()):
        raise PcdistError(f"{label} is empty.")
    best = max(rank, key=rank.__getitem__)
    return best, [name for name in rank if name != best and rank[name][0]]


def _text(cell: object) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    return " ".join(str(cell).splitlines())  # So that a line's number is the row's.
