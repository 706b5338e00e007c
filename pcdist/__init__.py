"""Exact PC-simple variable selection, out of core. Start with `pcdist.select`."""

import importlib
from typing import TYPE_CHECKING

from pcdist.errors import PcdistError as PcdistError
from pcdist.version import __version__ as __version__

if TYPE_CHECKING:
    from pcdist.api.convert import convert as convert
    from pcdist.api.models import fit as fit, path as path, stability as stability
    from pcdist.api.saved import (
        info as info,
        merge as merge,
        stats as stats,
        update as update,
        withdraw as withdraw,
    )
    from pcdist.api.select import select as select
    from pcdist.api.watch import watch as watch
    from pcdist.models.estimators import (
        PCSimple as PCSimple,
        PCSimpleClassifier as PCSimpleClassifier,
        PCSimpleRegressor as PCSimpleRegressor,
    )
    from pcdist.moments.moments import Moments as Moments
    from pcdist.results.model import Model as Model
    from pcdist.results.selection import Selection as Selection
    from pcdist.simulation.write import simulate as simulate
else:
    # Imported on first use, so that `pcdist --help` loads no NumPy.
    _PUBLIC = {
        "select": "api.select",
        "Moments": "moments.moments",
        "Selection": "results.selection",
        "simulate": "simulation.write",
        "convert": "api.convert",
        **dict.fromkeys(("stats", "update", "merge", "withdraw", "info"), "api.saved"),
        "watch": "api.watch",
        **dict.fromkeys(("path", "stability", "fit"), "api.models"),
        "Model": "results.model",
        **dict.fromkeys(
            ("PCSimple", "PCSimpleRegressor", "PCSimpleClassifier"), "models.estimators"
        ),
    }
    __all__ = ["PcdistError", *_PUBLIC]

    def __getattr__(name: str) -> object:
        if name not in _PUBLIC:
            raise AttributeError(f"module 'pcdist' has no attribute {name!r}")
        return getattr(importlib.import_module(f"pcdist.{_PUBLIC[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
