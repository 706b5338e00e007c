"""Files that appear whole or not at all, and short names for content."""

import hashlib
from typing import Any

import numpy as np

from pcdist.storage.location import Location, Place
from pcdist.support.escape import json_text


def digest(*values: Any) -> str:
    """Make a short name for arrays and plain values."""
    hasher = hashlib.sha256()
    for value in values:
        text = value.tobytes() if isinstance(value, np.ndarray) else repr(value).encode()
        hasher.update(len(text).to_bytes(8) + text)
    return hasher.hexdigest()[:32]


def write_text(place: Place, text: str) -> None:
    """Write a file or a URL, which appears whole or not at all."""
    Location.to_write(place).write_bytes(text.encode(errors="backslashreplace"))


def write_json(place: Place, content: Any) -> None:
    write_text(place, json_text(content) + "\n")
