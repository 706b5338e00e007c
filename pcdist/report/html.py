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
from pcdist.report.display import Grid
from pcdist.report.displays import display_of
from pcdist.report.records import reasons
from pcdist.results.selection import Selection
from pcdist.support.escape import for_terminal
from pcdist.version import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_REASONS = ("kept", "undecided", "witness", "alias", "uncorrelated", "constant")  # As listed.
_MOST_KEPT = 50


def report(result: Any) -> str:
    """The page of a `Selection`, or of the result of `path`, `stability` or `fit`."""
    from pcdist.report.plots import plot_selection

    facts = _summary(result)
    selection = result if isinstance(result, Selection) else result.selection
    if selection is not result:
        view = display_of(result)
        facts |= {"title": view.title, "picture": _picture(view.plot())}
    if selection is not None:
        facts["selection"] = {
            "headline": display_of(selection).headline(),
            "picture": _picture(plot_selection(selection)),
            "cutoff": selection.cutoff,
            "population": selection.population,
            "sizes": _shrinking(selection),
            "covariates": listing(selection.covariates, 20),
            "cells": _kept(selection),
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
    if isinstance(result, Selection):
        headline, cells = display_of(result).headline(), _kept(result)
        notes = [_shrinking(result)]
    else:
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


def _kept(result: Selection) -> Grid:
    """The strongest first."""
    (low, high), kept = result.bracket(), result.found.active
    kept = kept[np.isfinite(high[kept])]
    rows = []
    for j in kept[np.argsort(-high[kept], kind="stable")][:_MOST_KEPT].tolist():
        statistic = f"{high[j]:.3f}" if low[j] == high[j] else f"{low[j]:.3f} to {high[j]:.3f}"
        rows.append([result.names[j], statistic])
    header = ["column", "smallest atanh |r|" if result.population else "smallest z"]
    return Grid(header, rows, "<>", len(kept) - len(rows))


def _packed(result: Selection) -> str:
    """All columns, in the table's order, as compressed JSON. Only one page becomes elements.

    Statistics are in thousandths, and -1 where there is none. Witnesses are places in this order.
    """
    found, (low, high), why = result.found, result.bracket(), reasons(result)
    codes = np.select([why == reason for reason in _REASONS], range(len(_REASONS)))
    ranking = np.lexsort((-high, -found.removed_at, codes))
    place = np.empty_like(ranking)
    place[ranking] = np.arange(len(ranking))
    witnesses = {**found.witnesses, **{late: (first,) for late, first in found.aliases.items()}}

    def thousandths(values: np.ndarray) -> list[int]:
        return np.nan_to_num(np.rint(1000 * values), nan=-1).astype(np.int64).tolist()

    names = result.names
    content = {
        "names": [for_terminal(names[j]) for j in ranking.tolist()],
        "counts": dict(zip(_REASONS, np.bincount(codes, minlength=6).tolist(), strict=True)),
        "high": thousandths(high[ranking]),
        "low": thousandths(low[ranking[: len(found.active)]]),
        "witnesses": {int(place[j]): place[list(s)].tolist() for j, s in witnesses.items()},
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
        figure.savefig(file, format="svg", metadata={"Date": None})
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
