"""The files of Stata, SPSS and SAS, read by ReadStat a run of rows at a time."""

import shutil
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from pcdist.errors import PcdistError, listing
from pcdist.sources.base.limits import import_extra
from pcdist.sources.base.table import Request, Table, as_text, column_order
from pcdist.sources.frames.memory import open_pieces
from pcdist.sources.options import ReadOptions
from pcdist.sources.text.identifiers import named
from pcdist.sources.text.words import is_number
from pcdist.sources.wrappers.combine import looked_up
from pcdist.storage.faults import reading
from pcdist.storage.location import Location
from pcdist.support.files import digest

_READERS = {"zsav": "sav", "xpt": "xport"}  # Where they are not named as the files end.
_CELL_BYTES = 64  # ReadStat's cells pass through Python objects.
_FIX = "It is damaged or cut short, or needs --encoding."


class _StatisticalFile:
    """One file. `labels` has the value labels of each column that has any, by their codes."""

    def __init__(self, location: Location, request: Request) -> None:
        library = import_extra("pyreadstat", "readstat", f"Reading {location.label}")
        self.location, self.request, options = location, request, request.options
        ending, self._path = location.name.lower().rpartition(".")[2], Path(location.address)
        self._read = getattr(library, f"read_{_READERS.get(ending, ending)}")
        self._how = {"encoding": options.encoding} if options.encoding else {}
        with reading(location.label, _FIX):
            if location.remote:
                self._path = request.executor.scratch() / "copy"
                with location.open() as stream, self._path.open("wb") as copy:
                    shutil.copyfileobj(stream, copy)
            self._about = about = self._read(str(self._path), metadataonly=True, **self._how)[1]
            self.labels: dict[str, dict[Any, str]] = about.variable_value_labels
            # SAS keeps them in a catalog beside the data.
            for stem in ("formats", self._path.stem) if ending == "sas7bdat" else ():
                if (catalog := self._path.with_name(f"{stem}.sas7bcat")).exists():
                    sets = library.read_sas7bcat(str(catalog), **self._how)[1].value_labels
                    self.labels = {
                        n: sets[s] for n, s in about.variable_to_label.items() if s in sets
                    }
        if ending == "xpt" and location.size() % 80:  # It has no count of rows, but whole records.
            raise PcdistError(f"{location.label} is cut short: its last record is not whole.")

    def pieces(self, columns: list[str] | None = None) -> Iterator[Any]:
        """Yield data frames of the next rows, in which the codes of `--na` are missing."""
        about, done, how = self._about, 0, {**self._how, "usecols": columns}
        step = self.request.executor.budget.working // (_CELL_BYTES * about.number_columns or 1) + 1
        with reading(self.location.label, _FIX):
            while about.number_rows is None or done < about.number_rows or not done:
                piece = self._read(str(self._path), row_offset=done, row_limit=step, **how)[0]
                yield piece.replace(list(self.request.options.missing_numbers()), np.nan)
                done += len(piece)
                if len(piece) < step:
                    break
        if done < (about.number_rows or 0):
            raise PcdistError(
                f"{self.location.label} is cut short: it has {done:,} of its "
                f"{about.number_rows:,} rows."
            )


def open_statistical(locations: Sequence[Location], label: str, request: Request) -> Table:
    files = [_StatisticalFile(location, request) for location in locations]
    having = list(dict.fromkeys(name for file in files for name in file.labels))
    labelled = _read_as_labels(files, having, request.options)

    def pieces(file: _StatisticalFile) -> Iterator[Any]:
        for piece in file.pieces():
            for name in piece.columns.intersection(labelled):
                codes, texts = piece[name].astype("category").cat, file.labels.get(name, {})
                words = as_text(texts.get(code, code) for code in codes.categories)
                piece[name] = np.array([*words, None], object)[codes.codes]
            yield piece.astype(dict.fromkeys(piece.columns.intersection(labelled), "category"))

    def alike(piece: Any, file: _StatisticalFile) -> Any:
        order = column_order(list(first.columns), list(piece.columns), file.location.label)
        return piece if order is None else piece.iloc[:, order]

    first = next(start := pieces(files[0]))
    later = (alike(piece, file) for file in files[1:] for piece in pieces(file))
    stamps = digest([location.stamp() for location in locations])
    table = open_pieces(first, chain([first], start, later), stamps, label, request)
    for name in labelled:
        _order_by_codes(table, table.names.index(name), files[0].labels.get(name, {}))
    coded = [name for name in having if name not in labelled and name not in request.options.keep]
    for names, text in (
        (labelled, "labels: {}. --keep reads the codes as numbers"),
        (coded, "codes: {}. --categorical reads the labels, and --na declares codes for no answer"),
    ):
        note = f"These columns of {label} have value labels, and are read as their {text}."
        table.warnings += [note.replace("{}", listing(names))] * bool(names)
    return table


def _read_as_labels(
    files: list[_StatisticalFile], names: list[str], options: ReadOptions
) -> list[str]:
    """Choose the columns whose value labels are read in place of their codes.

    All their values must have a label. Later rows follow the earlier ones, and a response with a
    scale of answers stays a number unless it may be classes.
    """
    if options.codings is not None:
        known = {name: options.codings.get(name) or ("0",) for name in names}
        texts = {
            text
            for file in files
            for labelled in file.labels.values()
            for text in labelled.values()
        }
        return [name for name in names if known[name][0] in texts or not is_number(known[name][0])]
    numbers, given = named(names, options.keep), named(names, options.categorical)
    if not (options.auto or options.family == "multinomial"):
        scales = [len(files[0].labels.get(name, ())) > 2 for name in names]
        numbers |= named(names, options.response or ["y"]) & np.array(scales, bool)
    for file in files if names else ():
        for piece in file.pieces(names):
            labelled = ((piece.get(name), [*file.labels.get(name, ())]) for name in names)
            numbers |= [x is not None and not x.dropna().isin(codes).all() for x, codes in labelled]
    return [name for name, chosen in zip(names, given | ~numbers, strict=True) if chosen]


def _order_by_codes(table: Table, position: int, labels: dict[Any, str]) -> None:
    """Let the higher code of two labels read as 1, so that an event stays the event."""
    remark, codes = table.remarks.get(position), {text: code for code, text in labels.items()}
    pair = [codes.get(text) for text in remark.labels] if remark else []
    if (
        remark
        and [type(code) in (int, float) for code in pair] == [True] * 2
        and np.diff(np.array(pair)) < 0
    ):
        table.remarks[position] = replace(remark, labels=remark.labels[::-1])
        table.source = looked_up(table.source, {position: np.array([1.0, 0.0])})
