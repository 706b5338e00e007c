"""A model's predictions for new rows, a chunk at a time."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from pcdist.errors import PcdistError, counted, listing
from pcdist.execution.executor import Executor
from pcdist.execution.options import RunOptions
from pcdist.execution.start import start
from pcdist.models.columns import gather, holder
from pcdist.models.formulas import Formula
from pcdist.results.model import Model
from pcdist.sources.base.alleles import Alleles, Turn, turn_to
from pcdist.sources.base.source import coarsen, read_in_turn, spans
from pcdist.sources.base.table import Request, Table
from pcdist.sources.open.dataset import open_tables
from pcdist.sources.options import ReadOptions, term_flags
from pcdist.sources.roles.join import sample_ids
from pcdist.sources.wrappers.turned import turned_columns
from pcdist.support.arrays import Floats, Mask
from pcdist.support.notices import grave, gravest

_CHUNK_CELLS = 2**20


def predict(model: Model, data: Any, y: Any, options: Mapping[str, Any]) -> Floats:
    with open_prediction(model, data, y, options) as prediction:
        predicted = np.concatenate([values for _, values in prediction.chunks()])
        for text in (*prediction.cautions, *gravest(prediction.about_rows())):
            warnings.warn(text, stacklevel=4)  # An array has no other way to show them.
        return predicted


@contextmanager
def open_prediction(
    model: Model, data: Any, y: Any, options: Mapping[str, Any]
) -> Iterator["Prediction"]:
    reading, running = RunOptions.split(options)
    fixed = [key for key in ("response", "adjust", "ignore") if reading.get(key)]
    times = reading.pop("times", None)
    fixed += [key for key in term_flags(reading) if key not in ("missing", "exposure")]
    if fixed:
        raise PcdistError(f"The model says which columns it needs. Leave out: {listing(fixed)}.")
    if reading.get("exposure") and not getattr(model, "exposure", None):
        raise PcdistError("This model was fitted with no --exposure, so it takes none.")
    # New rows are read by the model's rules, unless the caller gives others.
    for key in ("missing", "na", "not_na"):
        reading[key] = reading.get(key) or getattr(model, key, None)
    with start(running) as executor:
        wanted = ReadOptions.from_keywords(
            **{**reading, "codings": model.codings, "date_forms": getattr(model, "dates", None)}
        )
        yield Prediction(model, data, y, wanted, executor, times)


def _turn(model: Model, names: list[str], table: Table, separate: Table | None) -> Turn:
    """Find which of the columns `names` count another allele than the model does."""
    if separate is not None:
        names = [name for name in names if name in model.selected or name not in separate.names]
    wanted = Alleles.from_pairs(model.alleles or {}, model.ploidy).only(names)
    found = table.variants.alleles if table.variants else None
    if not (wanted.names or (found and found.only(names).names)):
        return Turn()
    return turn_to(wanted if wanted.names else None, found, "the model", table.label)


class Prediction:
    """A model applied to new data. It reads only the columns that the model needs."""

    def __init__(
        self,
        model: Model,
        data: Any,
        y: Any,
        options: ReadOptions,
        executor: Executor,
        times: Iterable[float] | None = None,
    ) -> None:
        # Naming the response keeps a separate table of covariates from being searched for one.
        named = replace(options, response=(model.response,))
        request = Request(named, executor, wants_ids=options.sample_id is not None, paired=True)
        table, separate, _ = open_tables(data, y, request)
        own = getattr(model, "exposure", None)
        self._exposure = options.exposure or (own if own and holder(own, table, separate) else None)
        self.formula = Formula(model, self._exposure, times)
        self._names = self.formula.names
        self._source, notes = gather(model, self._names, table, separate)
        turn = _turn(model, self._names, table, separate)
        if coded := [name for name in turn.names if name in model.codings]:
            raise PcdistError(
                f"The model takes the calls of {listing(coded)} as labels, and {table.label} "
                "counts the other allele there. Recode it to the model's alleles."
            )
        if turn.names:
            self._source = turned_columns(self._source, turn.among(self._names), turn.ploidy)
        read = [*table.warnings, *(separate.warnings if separate else ())]
        self.warnings = [*read, *turn.warnings, *notes]
        rates = self.formula.about if self._exposure is None else None
        self.cautions = [*gravest(self.warnings), *filter(None, [rates])]
        self._table, self._options, self._executor = table, options, executor
        self._fills = options.missing in ("mean", "indicate")
        # Among the rows read so far: those whose gaps were filled, and those with no prediction.
        self._filled = self._dropped = 0
        # For each date with a trend, by its place: how many of those rows lie beyond its ends.
        shapes = enumerate(self.formula.predictor.shapes)
        self._beyond = {j: 0 for j, shape in shapes if shape.kind == "date" and shape.slope.any()}

    def ids(self) -> list[str] | None:
        """Return each row's ID, if `sample_id` names a column of them."""
        name = self._options.sample_id
        return None if name is None else sample_ids(self._table, name).strings() or None

    def chunks(self) -> Iterator[tuple[slice, Floats]]:
        width, progress = len(self._names), self._executor.progress
        tallest = max(self._executor.budget.working // (48 * max(width, 1)), 1)
        cuts = coarsen(self._source.row_edges, _CHUNK_CELLS // max(width, 1))
        starts = (
            (at, each.stop) for each in spans(cuts) for at in range(each.start, each.stop, tallest)
        )
        reads = [slice(at, min(at + tallest, stop)) for at, stop in starts]
        with progress.stage("Predicting", self._source.shape[0]):
            for rows, values in read_in_turn(self._source, reads, np.arange(width)):
                yield rows, self._predict(rows, values)
                progress.advance(rows.stop - rows.start)

    def about_rows(self) -> list[str]:
        """Say what became of the gaps and the far dates in the rows that were read so far."""
        notes: list[str] = [
            grave(
                f"In {counted(count, 'row')}, {self._names[j]} lies outside the fitted dates. The "
                "trend is held level there, and does not forecast.",
                "dates",
            )
            for j, count in self._beyond.items()
            if count
        ]
        notes += [
            f"Predicted {counted(self._filled, 'row')} with missing values. A gap counts as gaps "
            "did in the fit, or else as the mean of the fitted data."
        ] * bool(self._filled)
        if self._dropped:
            why = "missing values. --missing mean would fill them"
            why = f"no {self._exposure}" if self._fills else why
            notes.append(f"No prediction for {counted(self._dropped, 'row')} with {why}.")
        return notes

    def _predict(self, rows: slice, values: Floats) -> Floats:
        holes = np.isnan(values)
        self._refuse(np.isinf(values), rows, "is infinite in {}. Correct the value")
        if self._options.missing == "error":
            self._refuse(holes, rows, "has no value in {}. Use --missing drop or --missing mean")
        incomplete = holes.any(axis=1)
        dropped = incomplete & (not self._fills)
        if self._exposure:
            last = np.arange(len(self._names)) == len(self._names) - 1
            self._refuse((values < 0) & last, rows, "is a negative exposure in {}. Correct it")
            dropped |= holes[:, -1]
        for j in self._beyond:
            first, last = self.formula.predictor.shapes[j].ends
            self._beyond[j] += int(((values[:, j] < first) | (values[:, j] > last)).sum())
        predicted = self.formula(values)
        predicted[dropped] = np.nan
        self._dropped += int(dropped.sum())
        self._filled += int((incomplete & ~dropped).sum())
        return predicted

    def _refuse(self, found: Mask, rows: slice, problem: str) -> None:
        if found.any():
            i, j = np.argwhere(found)[0]
            where = problem.format(self._table.locate(rows.start + int(i)))
            raise PcdistError(f"Column '{self._names[j]}' of {self._table.label} {where}.")
