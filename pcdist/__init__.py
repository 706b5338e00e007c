"""Exact PC-simple variable selection, out of core. Start with `pcdist.select`."""

import importlib
from typing import TYPE_CHECKING, Any

from pcdist.errors import PcdistError as PcdistError
from pcdist.version import __version__ as __version__

if TYPE_CHECKING:
    from pcdist.api import select as select
    from pcdist.moments.moments import Moments as Moments
    from pcdist.selection.result import Selection as Selection

# Imported on first use, so that `pcdist --help` loads no NumPy.
_PUBLIC = {
    "select": "pcdist.api",
    "Moments": "pcdist.moments.moments",
    "Selection": "pcdist.selection.result",
    "simulate": "pcdist.simulation.write",
    "convert": "pcdist.sources.convert",
    "stats": "pcdist.store.api",
    "update": "pcdist.store.api",
    "merge": "pcdist.store.api",
    "withdraw": "pcdist.store.api",
    "info": "pcdist.store.api",
    "watch": "pcdist.store.watching",
    "path": "pcdist.models.alpha_path",
    "stability": "pcdist.models.half_samples",
    "fit": "pcdist.models.fitting",
    "Model": "pcdist.models.model",
    "PCSimple": "pcdist.models.estimators",
    "PCSimpleRegressor": "pcdist.models.estimators",
}
__all__ = ["PcdistError", *_PUBLIC]


def __getattr__(name: str) -> Any:
    if name not in _PUBLIC:
        raise AttributeError(f"module 'pcdist' has no attribute {name!r}")
    return getattr(importlib.import_module(_PUBLIC[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
