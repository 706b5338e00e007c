"""Files that appear whole or not at all, and short names for content."""

import hashlib
import json
import os
import sys
from contextlib import AbstractContextManager
from pathlib import Path
from typing import IO, Any

import numpy as np

from pcdist.storage.location import Location, Place


def digest(*values: Any) -> str:
    """Make a short name for arrays and plain values."""
    hasher = hashlib.sha256()
    for value in values:
        text = value.tobytes() if isinstance(value, np.ndarray) else repr(value).encode()
        hasher.update(len(text).to_bytes(8) + text)
    return hasher.hexdigest()[:32]


def written_whole(path: Place) -> AbstractContextManager[IO[bytes]]:
    """Give a file that appears at `path` complete and on disk, or not at all."""
    return Location.to_write(path).writing()


def import_path() -> str:
    """Return a PYTHONPATH with which a child imports what this process does, from any folder."""
    return os.pathsep.join(str(Path(entry).resolve()) for entry in sys.path)


def write_text(place: Place, text: str) -> None:
    """Write a file or a URL, which appears whole or not at all."""
    with written_whole(place) as file:
        file.write(text.encode(errors="backslashreplace"))


def write_json(place: Place, content: Any) -> None:
    write_text(place, json.dumps(content, indent=2, allow_nan=False) + "\n")
