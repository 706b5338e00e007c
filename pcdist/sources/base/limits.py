"""The stated limits of the input, and optional libraries. docs/input-formats.md lists both."""

from pcdist.errors import PcdistError
from pcdist.execution.budget import Budget, format_size
from pcdist.storage.faults import import_extra as import_extra

MAX_COLUMNS = 50_000_000
MAX_CHUNKS = 100_000_000  # Of one Zarr array.
MAX_CHUNK_BYTES = 4 * 2**30  # One decoded Zarr chunk.
MAX_LINE = 256 * 2**20  # Characters in one line of a text table.
MAX_LABELS = 1_000_000  # Different labels in one column, where a flag asks for its labels.
FEW_LABELS = 1000  # The same where none does. Up to so many can also become indicators.

# Up to so many columns, data is tall: one pass takes all their cross-products. With more, a second
# pass over the columns that matter costs less.
TALL = 2500

_NAME_BYTES = 80  # A short Python string, and its place in a list.


def require_columns(count: int, label: str, budget: Budget) -> None:
    """Refuse a width that is past the limit, or whose names alone would not fit."""
    if count > MAX_COLUMNS:
        raise PcdistError(
            f"{label} has {count:,} columns, and the limit is {MAX_COLUMNS:,}. "
            "Check that samples are its rows, or split its columns."
        )
    budget.require(f"The list of the {count:,} columns of {label}", count * _NAME_BYTES)


def require_chunks(label: str, count: int, chunk_bytes: int) -> None:
    """Refuse a Zarr array whose chunks are too many or too large."""
    if chunk_bytes > MAX_CHUNK_BYTES:
        raise PcdistError(
            f"One chunk of {label} decodes to {format_size(chunk_bytes)}, and the limit is "
            f"{format_size(MAX_CHUNK_BYTES)}. Write it with chunks of about 16MiB."
        )
    if count > MAX_CHUNKS:
        raise PcdistError(
            f"{label} has {count:,} chunks, and the limit is {MAX_CHUNKS:,}. "
            "Write it with chunks of about 16MiB."
        )
