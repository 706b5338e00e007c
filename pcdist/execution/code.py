"""Names the code that this process runs, so that workers and checkpoints can be held to it."""

import functools
import hashlib
from collections.abc import Iterator
from importlib.resources import files
from importlib.resources.abc import Traversable

from pcdist.version import __version__


@functools.cache
def code_version() -> str:
    """Return the version and a digest of the source, which tells two checkouts of it apart."""
    hasher = hashlib.sha256()
    for name, source in _sources(files("pcdist"), ""):
        text = source.read_bytes().replace(b"\r\n", b"\n")  # Git may change line ends on Windows.
        hasher.update(f"{name} {len(text)} ".encode() + text)
    return f"{__version__} (code {hasher.hexdigest()[:10]})"


def _sources(folder: Traversable, prefix: str) -> Iterator[tuple[str, Traversable]]:
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        stem = entry.name.removesuffix(".py")
        if not stem.isidentifier() or stem == "__pycache__":  # An editor's backup is no module.
            continue
        if entry.is_dir():
            yield from _sources(entry, f"{prefix}{stem}/")
        elif stem != entry.name:
            yield prefix + stem, entry
