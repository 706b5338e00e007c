"""The HTML report, which is one file that fetches nothing, and the notebook view."""

import base64
import functools
import gzip
import hashlib
import io
import json
import warnings
from dataclasses import replace
from importlib import resources
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np
from markupsafe import Markup

from pcdist.errors import listing, percent
from pcdist.report import records, terms
from pcdist.report.display import MOST_ROWS, Grid
from pcdist.report.displays import display_of
from pcdist.report.selection import SelectionDisplay
from pcdist.results.selection import Selection
from pcdist.support.escape import for_terminal
from pcdist.version import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MANY_COLUMNS = 200


def report(result: Any) -> str:
    """Make the page of a `Selection`, or of the result of `path`, `stability` or `fit`."""
    facts = _summary(result)
    selection = result if isinstance(result, Selection) else getattr(result, "selection", None)
    if selection is not result:
        view = display_of(result)
        facts |= {"title": view.title, "picture": _picture(view.plot())}
    if selection is not None:
        facts["selection"] = _answer(selection) | _method(selection)
    script = _source("table.js")
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    own = {"style": Markup(_source("report.css")), "script": Markup(script)}
    return _template("report.html").render(**facts, **own, digest=digest, version=__version__)


def _answer(result: Selection) -> dict[str, Any]:
    """Gather what a selection found: the kept columns, how they act, and what was not tested."""
    from pcdist.report.overview import plot_manhattan
    from pcdist.report.shapes import plot_shapes

    shown, shapes = display_of(result), None
    assert isinstance(shown, SelectionDisplay)
    if result.has_terms and result.refinement is not None:
        further = shown.further()
        if len(result.kept) and result.predictor:
            shapes = _picture(plot_shapes(result.predictor, result.response, result.gains))
    else:  # The columns that were last to leave are in the table of all columns.
        left_out = result.missed or getattr(result, "losses", None)
        further = shown.further() if left_out else shown.confirmation()
    cells, bars = _by_gain(shown.cells(), result)
    if cells.header[-1].startswith("stand-ins"):  # They are too wide to stay beside the others.
        sets = [[row[0], row[-1]] for row in cells.rows if row[-1]]
        further = further | {terms.STAND_INS: Grid(["column", cells.header[-1]], sets, "<<")}
        rows = [row[:-1] for row in cells.rows]
        cells = Grid(cells.header[:-1], rows, cells.align[:-1], cells.more)
    aside = [[each["name"], each["reason"]] for each in result.set_aside]
    mapped = result.n and result.variants and result.marginal.any()
    return {
        "headline": shown.headline(),
        "preface": shown.preface(),
        "cells": cells,
        "bars": bars,
        "findings": shown.findings(),
        "further": further,
        "shapes": shapes,
        "ratios": result.family != "gaussian",
        "manhattan": mapped and _picture(plot_manhattan(result)),
        "aside": Grid(["column", "reason"], aside[:MOST_ROWS], "<<", len(aside[MOST_ROWS:])),
    }


def _by_gain(cells: Grid, result: Selection) -> tuple[Grid, list[float]]:
    """Sort a table of the kept columns by their gain, and give each gain's share of the largest."""
    gains = list(result.gains.values())
    if not gains or not cells.rows:
        return cells, []
    order = sorted(range(len(gains)), key=lambda place: -gains[place])[: len(cells.rows)]
    bars = [gains[place] / (max(gains) or 1) for place in order]
    if result.has_terms and result.refinement is not None:
        return cells, bars
    if cells.more:  # That table holds the first columns, and not those that gain most.
        names, z = result.selected, result.bracket()[1][result.kept]
        rows = [[names[i], percent(gains[i]), f"{z[i]:.3f}"] for i in order]
        return Grid(["column", "gain", "z"], rows, "<>>", cells.more), bars
    rows = [cells.rows[place] for place in order]
    if "gain" in cells.header:
        return replace(cells, rows=rows), bars
    rows = [[row[0], percent(gains[i]), *row[1:]] for i, row in zip(order, rows, strict=True)]
    return Grid([cells.header[0], "gain", *cells.header[1:]], rows, f"<>{cells.align[1:]}"), bars


def _method(result: Selection) -> dict[str, Any]:
    """Gather how a selection was made. With terms the search is only a start, if it ran at all."""
    from pcdist.report.overview import plot_quantiles
    from pcdist.report.plots import plot_selection

    termed = result.has_terms and result.refinement is not None
    searched = not termed or (result.family == "gaussian" and len(result.survivors) > 0)
    # The few columns of a table nearly all go with the response, so chance is no yardstick.
    charted = result.n and (not termed or np.count_nonzero(result.marginal) >= _MANY_COLUMNS)
    return {
        "terms": termed,
        "family": result.family,
        "refined": result.refined,
        "inflation": result.inflation,
        "quantiles": charted and _picture(plot_quantiles(result)),
        "picture": not termed and _picture(plot_selection(result)),
        "cutoff": result.cutoff,
        "population": result.population,
        "sizes": searched and _shrinking(result),
        "covariates": listing(result.covariates, 20),
        "columns": _packed(result),
    }


def notebook_view(result: Any) -> str:
    """Make a fragment with no script and no picture, so that showing a result costs nothing."""
    return _template("notebook.html").render(_summary(result))


def _summary(result: Any) -> dict[str, Any]:
    view = display_of(result)
    return {
        "headline": view.headline(),
        "preface": view.preface(),
        "cells": view.cells(),
        "further": view.further(),
        "notes": view.notes(),
        "warnings": result.warnings,
    }


def _shrinking(result: Selection) -> str:
    """Say how the active set shrank, order by order."""
    sizes = [result.p, *result.sizes]
    steps = [f"{result.p:,} at the start"] + [
        f"{after:,} after order {order}"
        for order, (before, after) in enumerate(pairwise(sizes))
        if after < before
    ]
    ending = f" The search stopped by itself (m_reach {result.m_reach})." if result.m_reach else ""
    return f"Active set: {', '.join(steps)}.{ending}"


def _packed(result: Selection) -> str:
    """Pack all columns as compressed JSON, in the table's order. The page draws fifty at a time.

    Statistics are in thousandths, and -1 where there is none. Witnesses are places in this order.
    """
    found, (low, high) = result.found, result.bracket()
    kinds: tuple[str, ...]
    if result.has_terms and result.refinement is not None:
        kinds, why, witnesses = terms.REASONS, terms.reasons(result), {}
        precedence = np.zeros(result.p)
        precedence[result.kept] = list(result.gains.values())
    else:
        kinds, why = records.REASONS, records.reasons(result)
        witnesses = found.witnesses | {late: (first,) for late, first in found.aliases.items()}
        precedence = found.removed_at * (why != "added")
    codes = np.select([why == reason for reason in kinds], range(len(kinds)))
    ranking = np.lexsort((-high, -precedence, codes))
    place = np.empty_like(ranking)
    place[ranking] = np.arange(len(ranking))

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
        "counts": {reason: int((codes == code).sum()) for code, reason in enumerate(kinds)},
        "high": thousandths(high[ranking]),
        "low": thousandths(low[ranking[: len(result.kept)]]),
        "witnesses": {int(place[j]): place[list(s)].tolist() for j, s in witnesses.items()},
        "standing": standing,
        "refined": result.refinement is not None,
        "ordered": not (result.has_terms and result.refinement is not None),
    }
    encoded = json.dumps(content, separators=(",", ":")).encode()
    return base64.b64encode(gzip.compress(encoded, 4, mtime=0)).decode()


def _picture(figure: "Figure") -> str:
    """Encode a figure as an SVG image, which can run no script, unlike an inline SVG."""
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
