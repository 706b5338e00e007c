"""`pcdist predict`."""

import sys
from pathlib import Path
from typing import Any

import click

import pcdist
from pcdist.cli.fit import keep_inputs, output_option
from pcdist.cli.output import warn
from pcdist.cli.reading import reading_options


@click.command("predict")
@click.argument("model")
@click.argument("data")
@output_option("Write the CSV here.  [default: standard output]")
@reading_options
@click.option("--memory-limit", metavar="SIZE", help="Such as 2GiB.  [default: half the machine's]")
@click.option("--scratch", metavar="DIR", help="Folder for temporary files.")
def command(
    model: str, data: str, output: Path | None, reading: dict[str, Any], **running: Any
) -> None:
    """Predict the response for new rows, as CSV.

    MODEL is the file of `pcdist fit -o`. DATA needs the model's columns, by name, and no response.
    """
    from pcdist.models.prediction import open_prediction
    from pcdist.report.files import write_predictions

    keep_inputs(output, model, data, reading.get("y"))
    fitted, y = pcdist.Model.load(model), reading.pop("y", None)
    with open_prediction(fitted, data, y, {**reading, **running}) as prediction:
        warn(prediction.warnings)
        write_predictions(prediction, reading.get("sample_id"), output or sys.stdout)
        warn(prediction.about_missing())


_HELP = {
    "missing": "Leave the prediction empty, use the fitted means, or stop.  [default: as fitted]",
    "y": "The separate table that holds the covariates.",
    "sample_id": "The column of IDs: printed in place of row numbers, and used to join --y.",
}
for _flag in command.params:
    if isinstance(_flag, click.Option):
        _flag.hidden = _flag.name in ("response", "adjust", "ignore")  # The model fixes these.
        _flag.help = _HELP.get(str(_flag.name), _flag.help)
