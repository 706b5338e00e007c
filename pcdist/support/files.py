"""Files that appear whole or not at all, and short names for content."""

import hashlib
import json
import os
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from pcdist.errors import PcdistError


def digest(*values: Any) -> str:
    """A short name for arrays and plain values."""
    hasher = hashlib.sha256()
    for value in values:
        text = value.tobytes() if isinstance(value, np.ndarray) else repr(value).encode()
        hasher.update(len(text).to_bytes(8) + text)
    return hasher.hexdigest()[:32]


@contextmanager
def written_whole(path: Path) -> Iterator[IO[bytes]]:
    """A file that appears at `path` complete and on disk, or not at all."""
    partial_path = path.with_name(f"{uuid.uuid4().hex}.partial")
    try:
        with partial_path.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial_path.replace(path)
    except OSError as error:
        raise PcdistError(
            f"Cannot write {path}: {error.strerror}. Free some space, or name another folder."
        ) from error
    finally:
        partial_path.unlink(missing_ok=True)


def import_path() -> str:
    """The PYTHONPATH with which a child process imports what this one does, from any folder."""
    return os.pathsep.join(str(Path(entry).resolve()) for entry in sys.path)


def write_text(path: Path, text: str) -> None:
    with written_whole(path) as file:
        file.write(text.encode(errors="backslashreplace"))


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=2, allow_nan=False) + "\n")
