"""`pcdist predict`."""

from typing import Any

import click

import pcdist
from pcdist.cli.flags import LIMITS, flags, keep_inputs, output_file, value
from pcdist.cli.help import Command
from pcdist.cli.output import note, warn
from pcdist.cli.reading import READING
from pcdist.cli.terms import TERMS

_CHANGED: dict[str, dict[str, Any]] = {
    **{
        fixed_by_the_model: {"hidden": True}
        for fixed_by_the_model in ("response", "adjust", "ignore", "weights", "keep")
    },
    "missing": {
        "help": "At a gap: leave the prediction empty, fill it as the fit did, or stop.  "
        "[default: as fitted]"
    },
    "exposure": {"help": "Of counts: the column of exposures.  [default: the model's, if present]"},
    "y": {"help": "The separate table that holds the covariates."},
    "sample_id": {
        "help": "The column of IDs: printed in place of row numbers, and used to join --y."
    },
}
_READING = {
    key: {**settings, **_CHANGED.get(key, {})}
    for key, settings in {**READING, "exposure": TERMS["exposure"]}.items()
}


def _times(_context: Any, _flag: Any, text: str | None) -> list[float] | None:
    return None if text is None else [click.FLOAT(each) for each in text.split(",")]


_TIMES = {
    "times": value(
        "T,...", str, "Of a Cox model: the chance of no event by each time.", callback=_times
    )
}


@click.command("predict", cls=Command)
@click.argument("model")
@click.argument("data")
@flags(
    output_file("Write CSV, TSV or Parquet here, by its name.  [default: print CSV]"),
    _TIMES,
    _READING,
    LIMITS,
)
def command(model: str, data: str, output: Any = None, y: str | None = None, **given: Any) -> None:
    """Predict the response for new rows.

    MODEL is the file of `pcdist fit -o`. DATA needs the model's columns, by name, and no response.
    By the model's family, the predictions are values, probabilities, counts or relative risks.
    """
    from pcdist.models.prediction import open_prediction
    from pcdist.report.predictions import writer_for

    keep_inputs(output, model, data, y)
    write = writer_for(output)
    loaded = pcdist.Model.load(model, given.get("storage_options"))
    with open_prediction(loaded, data, y, given) as prediction:
        warn(prediction.warnings)
        if about := prediction.formula.about:
            note(about)
        ids = prediction.ids()
        headings = [given["sample_id"] if ids else "row", *prediction.formula.headings]
        write(prediction.chunks(), ids, headings)
        warn(prediction.about_rows())
