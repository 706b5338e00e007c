"""The files under `--out`."""

import csv
import io
import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from pcdist.errors import PcdistError
from pcdist.execution.checkpoint import written_whole
from pcdist.report.escape import for_spreadsheet
from pcdist.report.records import as_columns
from pcdist.selection.result import Selection


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise PcdistError(
            f"Cannot make the folder {folder}: {error.strerror}. Name another with --out."
        ) from error


def write_text(path: Path, text: str) -> None:
    with written_whole(path) as file:
        file.write(text.encode(errors="backslashreplace"))


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=2, allow_nan=False) + "\n")


def write_csv(path: Path, columns: Mapping[str, Iterable[Any]]) -> None:
    """Text stays text in a spreadsheet, a tuple is joined with "; ", and NaN is left empty."""
    with written_whole(path) as file:
        text = io.TextIOWrapper(file, "utf-8", "backslashreplace", newline="")
        writer = csv.writer(text)
        writer.writerow(map(for_spreadsheet, columns))
        writer.writerows(map(_cell, row) for row in zip(*columns.values(), strict=True))
        text.detach()


def _cell(value: Any) -> Any:
    if isinstance(value, tuple):
        value = "; ".join(map(for_spreadsheet, value))
    if isinstance(value, str):
        return for_spreadsheet(value)
    if isinstance(value, float):
        return "" if value != value else int(value) if value.is_integer() else float(value)
    return value


def save(result: Selection, folder: Path) -> None:
    make_folder(folder)
    write_json(folder / "result.json", result.to_dict())
    write_csv(folder / "columns.csv", as_columns(result))
