"""The files of Stata, SPSS and SAS, read by ReadStat a run of rows at a time."""

import shutil
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

from pcdist.errors import PcdistError, listing
from pcdist.sources.base.limits import import_extra
from pcdist.sources.base.table import Request, Table, column_order
from pcdist.sources.frames.memory import open_pieces
from pcdist.storage.faults import reading
from pcdist.storage.location import Location
from pcdist.support.files import digest

_READERS = {"zsav": "sav", "xpt": "xport"}  # Where they are not named as the files end.
_CELL_BYTES = 64  # ReadStat's cells pass through Python objects.


def open_statistical(files: Sequence[Location], label: str, request: Request) -> Table:
    library = import_extra("pyreadstat", "readstat", f"Reading {label}")
    coded: dict[str, None] = {}

    def pieces(file: Location) -> Iterator[Any]:
        ending, path = file.name.lower().rpartition(".")[2], file.address
        read = getattr(library, f"read_{_READERS.get(ending, ending)}")
        with reading(file.label, "It is damaged or cut short, or needs --encoding."):
            if file.remote:
                path = str(request.executor.scratch() / "copy")
                with file.open() as stream, open(path, "wb") as copy:  # noqa: PTH123
                    shutil.copyfileobj(stream, copy)
            how = {"encoding": request.options.encoding} if request.options.encoding else {}
            _, about = read(path, metadataonly=True, **how)
            step = request.executor.budget.working // (_CELL_BYTES * about.number_columns or 1) + 1
            done = 0
            while about.number_rows is None or done < about.number_rows or not done:
                piece, _ = read(path, row_offset=done, row_limit=step, **how)
                yield piece
                done += len(piece)
                if len(piece) < step:
                    break
        if ending == "xpt" and file.size() % 80:  # It has no count of rows, but whole records.
            raise PcdistError(f"{file.label} is cut short: its last record is not whole.")
        if done < (about.number_rows or 0):
            raise PcdistError(
                f"{file.label} is cut short: it has {done:,} of its {about.number_rows:,} rows."
            )
        labels = about.variable_value_labels
        coded.update((name, None) for name in labels if len(labels[name]) > 2)

    def alike(piece: Any, file: Location) -> Any:
        order = column_order(list(first.columns), list(piece.columns), file.label)
        return piece if order is None else piece.iloc[:, order]

    start = pieces(files[0])
    first = next(start)
    later = (alike(piece, file) for file in files[1:] for piece in pieces(file))
    stamps = digest([file.stamp() for file in files])
    table = open_pieces(first, chain([first], start, later), stamps, label, request)
    if coded:
        table.warnings.append(
            f"These columns of {label} have value labels, and are read as their codes: "
            f"{listing(list(coded))}. Leave out unordered ones with --ignore, and give any codes "
            "for no answer with --na."
        )
    return table
