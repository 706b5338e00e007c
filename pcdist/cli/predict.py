"""`pcdist predict`."""

import sys
from pathlib import Path
from typing import Any

import click

import pcdist
from pcdist.cli.flags import LIMITS, flags, keep_inputs, output_file
from pcdist.cli.output import warn
from pcdist.cli.reading import READING

_CHANGED: dict[str, dict[str, Any]] = {
    **{
        fixed_by_the_model: {"hidden": True}
        for fixed_by_the_model in ("response", "adjust", "ignore", "weights", "keep")
    },
    "missing": {
        "help": "Leave the prediction empty, use the fitted means, or stop.  [default: as fitted]"
    },
    "y": {"help": "The separate table that holds the covariates."},
    "sample_id": {
        "help": "The column of IDs: printed in place of row numbers, and used to join --y."
    },
}
_READING = {key: {**settings, **_CHANGED.get(key, {})} for key, settings in READING.items()}


@click.command("predict")
@click.argument("model")
@click.argument("data")
@flags(output_file("Write the CSV here.  [default: standard output]"), _READING, LIMITS)
def command(
    model: str, data: str, output: Path | None = None, y: str | None = None, **given: Any
) -> None:
    """Predict the response for new rows, as CSV.

    MODEL is the file of `pcdist fit -o`. DATA needs the model's columns, by name, and no response.
    """
    from pcdist.models.prediction import open_prediction
    from pcdist.report.files import write_predictions

    keep_inputs(output, model, data, y)
    with open_prediction(pcdist.Model.load(model), data, y, given) as prediction:
        warn(prediction.warnings)
        to, id_name = output or sys.stdout, given.get("sample_id")
        write_predictions(prediction.chunks(), prediction.ids(), id_name, to)
        warn(prediction.about_missing())
