"""The only calls from a lower layer to a higher one.

They serve convenience methods such as `Selection.plot`, which users call and pcdist does not.
"""

import pkgutil
from collections.abc import Callable
from typing import Any

TARGETS = {
    "display": "pcdist.report.displays:display_of",
    "notebook": "pcdist.report.html:notebook_view",
    "save": "pcdist.report.files:save",
    "effects_table": "pcdist.report.effects:effects_table",
    "curves_table": "pcdist.report.effects:curves_table",
    "record": "pcdist.report.record:as_json",
    "predict": "pcdist.models.prediction:predict",
    "read_moments": "pcdist.selection.call:read_moments",
}


def above(name: str) -> Callable[..., Any]:
    """Import and return the function of that name in `TARGETS`."""
    return pkgutil.resolve_name(TARGETS[name])
