"""The HTML report, which is one file that fetches nothing, and the notebook view."""

import base64
import functools
import gzip
import hashlib
import io
import json
import warnings
from importlib import resources
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np
from markupsafe import Markup

from pcdist.errors import listing
from pcdist.report.displays import display_of
from pcdist.report.records import REASONS, reasons
from pcdist.report.selection import SelectionDisplay
from pcdist.results.selection import Selection
from pcdist.support.escape import for_terminal
from pcdist.version import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def report(result: Any) -> str:
    """The page of a `Selection`, or of the result of `path`, `stability` or `fit`."""
    from pcdist.report.overview import plot_manhattan, plot_quantiles
    from pcdist.report.plots import plot_selection

    facts = _summary(result)
    selection = result if isinstance(result, Selection) else result.selection
    if selection is not result:
        view = display_of(result)
        facts |= {"title": view.title, "picture": _picture(view.plot())}
    if selection is not None:
        shown, measured = SelectionDisplay(selection), bool(selection.n)
        facts["selection"] = {
            "headline": shown.headline(),
            "findings": shown.findings(),
            "missed": shown.further() if selection.missed else {},
            "refined": selection.refined,
            "inflation": selection.inflation,
            "quantiles": measured and _picture(plot_quantiles(selection)),
            "manhattan": measured and selection.variants and _picture(plot_manhattan(selection)),
            "picture": _picture(plot_selection(selection)),
            "cutoff": selection.cutoff,
            "population": selection.population,
            "sizes": _shrinking(selection),
            "covariates": listing(selection.covariates, 20),
            "cells": shown.cells(),
            "columns": _packed(selection),
        }
    script = _source("table.js")
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    own = {"style": Markup(_source("report.css")), "script": Markup(script)}
    return _template("report.html").render(**facts, **own, digest=digest, version=__version__)


def notebook_view(result: Any) -> str:
    """A fragment with no script and no picture, so that showing a result costs nothing."""
    return _template("notebook.html").render(_summary(result))


def _summary(result: Any) -> dict[str, Any]:
    view = display_of(result)
    headline, cells, notes = view.headline(), view.cells(), view.notes()
    return {"headline": headline, "cells": cells, "notes": notes, "warnings": result.warnings}


def _shrinking(result: Selection) -> str:
    sizes = [result.p, *result.sizes]
    steps = [f"{result.p:,} at the start"] + [
        f"{after:,} after order {order}"
        for order, (before, after) in enumerate(pairwise(sizes))
        if after < before
    ]
    ending = f" The search stopped by itself (m_reach {result.m_reach})." if result.m_reach else ""
    return f"Active set: {', '.join(steps)}.{ending}"


def _packed(result: Selection) -> str:
    """All columns, in the table's order, as compressed JSON. Only one page becomes elements.

    Statistics are in thousandths, and -1 where there is none. Witnesses are places in this order.
    """
    found, (low, high), why = result.found, result.bracket(), reasons(result)
    codes = np.select([why == reason for reason in REASONS], range(len(REASONS)))
    ranking = np.lexsort((-high, -found.removed_at * (why != "added"), codes))
    place = np.empty_like(ranking)
    place[ranking] = np.arange(len(ranking))
    witnesses = {**found.witnesses, **{late: (first,) for late, first in found.aliases.items()}}

    def thousandths(values: np.ndarray) -> list[int]:
        return np.nan_to_num(np.rint(1000 * values), nan=-1).astype(np.int64).tolist()

    names, standing = result.names, dict[int, list[float]]()
    for j, (columns, weights) in zip(
        result.indices, result.refinement.stand_ins if result.refinement else (), strict=False
    ):
        pairs = zip(place[columns].tolist(), weights.round(3).tolist(), strict=True)
        standing |= {i: [int(place[j]), weight] for i, weight in pairs if i != place[j]}
    content = {
        "names": [for_terminal(names[j]) for j in ranking.tolist()],
        "counts": {reason: int((codes == code).sum()) for code, reason in enumerate(REASONS)},
        "high": thousandths(high[ranking]),
        "low": thousandths(low[ranking[: len(result.kept)]]),
        "witnesses": {int(place[j]): place[list(s)].tolist() for j, s in witnesses.items()},
        "standing": standing,
        "refined": result.refinement is not None,
    }
    encoded = json.dumps(content, separators=(",", ":")).encode()
    return base64.b64encode(gzip.compress(encoded, 4, mtime=0)).decode()


def _picture(figure: "Figure") -> str:
    """As an image and not inline, an SVG can run nothing. The browser's fonts draw its text."""
    import matplotlib

    file = io.BytesIO()
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "pcdist"}
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        figure.savefig(file, format="svg", dpi=160, metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(file.getvalue()).decode()}"


def _source(name: str) -> str:
    return (resources.files("pcdist.report") / "page" / name).read_text(encoding="utf-8")


@functools.cache
def _template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_source),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: for_terminal(value) if type(value) is str else value,
    )
    return environment.get_template(name)
