"""The HTML report, which is one file that fetches nothing, and the notebook view."""

import base64
import functools
import gzip
import hashlib
import json
from importlib import resources
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np
from markupsafe import Markup

from pcdist.errors import listing
from pcdist.report import columns, notes
from pcdist.report.display import Grid
from pcdist.report.displays import display_of
from pcdist.report.selection import SelectionDisplay
from pcdist.results.selection import Selection
from pcdist.support.escape import for_terminal
from pcdist.terms.families import BY_NAME
from pcdist.version import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MANY_COLUMNS = 200


def report(result: Any) -> str:
    """Make the page of a `Selection`, or of the result of `path`, `stability` or `fit`."""
    selection = result if isinstance(result, Selection) else getattr(result, "selection", None)
    view = display_of(result)
    facts = {"headline": view.headline(), "warnings": result.warnings}
    if selection is not result:
        facts |= {"view": view, "picture": _picture(view.plot())}
    if selection is not None:
        facts["selection"] = _answer(selection) | _method(selection)
    script = _source("table.js")
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    return _template("report.html").render(
        facts,
        style=Markup(_source("report.css")),
        script=Markup(script),
        digest=digest,
        version=__version__,
    )


def _answer(result: Selection) -> dict[str, Any]:
    """Gather what a selection says: the kept columns, how they act, and what was not tested."""
    from pcdist.report.figures.overview import plot_manhattan
    from pcdist.report.figures.sheet import plot_effects

    gains = sorted(result.gains.values(), reverse=True)
    aside = [[each["name"], each["reason"]] for each in result.set_aside]
    mapped = result.n and result.variants and result.marginal.any()
    return {
        "view": SelectionDisplay(result, on_page=True),
        "bars": [max(gain, 0) / (gains[0] or 1) for gain in gains],
        "shapes": result.predictor and result.predictor.shapes and _picture(plot_effects(result)),
        "ratios": BY_NAME[result.family].ratio,
        "paired": result.paired,
        "held_out": result.held_out,
        "about_gains": notes.ABOUT_GAINS,
        "manhattan": mapped and _picture(plot_manhattan(result)),
        "aside": Grid.cut(["column", "reason"], aside, "<<"),
    }


def _method(result: Selection) -> dict[str, Any]:
    """Gather how a selection was made. With terms the search is only a start, if it ran at all."""
    from pcdist.report.figures.overview import plot_quantiles
    from pcdist.report.figures.plots import plot_selection

    # The few columns of a table nearly all go with the response, so chance is no yardstick.
    charted = result.n and (
        not result.by_terms or np.count_nonzero(result.marginal) >= _MANY_COLUMNS
    )
    return {
        "terms": result.by_terms,
        "refined": result.refined,
        "inflation": result.inflation,
        "quantiles": charted and _picture(plot_quantiles(result)),
        "picture": not result.by_terms and _picture(plot_selection(result)),
        "cutoff": result.cutoff,
        "population": result.population,
        "sizes": (not result.by_terms or len(result.survivors) > 0) and notes.about_search(result),
        "covariates": listing(result.covariates, 20),
        "columns": _packed(result),
    }


def notebook_view(result: Any) -> str:
    """Make a fragment with no script and no picture, so that showing a result costs nothing."""
    return _template("notebook.html").render(view=display_of(result), warnings=result.warnings)


def _packed(result: Selection) -> str:
    """Pack all columns as compressed JSON, in the table's order. The page draws fifty at a time.

    Statistics are in thousandths, and -1 where there is none. Witnesses are places in this order.
    """
    (low, high), why, kinds = result.bracket(), columns.reasons(result), columns.REASONS
    precedence = result.found.removed_at * (why != "added")
    if result.by_terms:
        precedence = np.zeros(result.p)
        precedence[result.kept] = list(result.gains.values())
    codes = np.select([why == reason for reason in kinds], range(len(kinds)))
    ranking = np.lexsort((-high, -precedence, codes))
    place = np.empty_like(ranking)
    place[ranking] = np.arange(len(ranking))

    def thousandths(values: np.ndarray) -> list[int]:
        return np.nan_to_num(np.rint(1000 * values), nan=-1).astype(np.int64).tolist()

    content = {
        "names": [for_terminal(result.names[j]) for j in ranking.tolist()],
        "counts": {reason: int((codes == code).sum()) for code, reason in enumerate(kinds)},
        "high": thousandths(high[ranking]),
        "low": thousandths(low[ranking[: len(result.kept)]]),
        "witnesses": {
            int(place[j]): place[list(s)].tolist() for j, s in columns.witnesses(result).items()
        },
        "standing": {
            int(place[i]): [int(place[j]), round(weight, 3)]
            for i, (j, weight) in columns.stands_in_for(result).items()
            if i != j
        },
        "refined": result.refinement is not None,
        "ordered": not result.by_terms,
    }
    encoded = json.dumps(content, separators=(",", ":")).encode()
    return base64.b64encode(gzip.compress(encoded, 4, mtime=0)).decode()


def _picture(figure: "Figure") -> str:
    """Encode a figure as an SVG image, which can run no script, unlike an inline SVG."""
    from pcdist.report.figures.drawing import as_svg

    return f"data:image/svg+xml;base64,{base64.b64encode(as_svg(figure).encode()).decode()}"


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
        finalize=lambda value: (
            for_terminal(value) if isinstance(value, str) and type(value) is not Markup else value
        ),
    )
    return environment.get_template(name)
