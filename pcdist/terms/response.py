"""What the values of a response show, and the family that is made for them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from pcdist.errors import PcdistError, listing
from pcdist.passes.response import ResponseRows
from pcdist.sources.base.source import coarsen, spans
from pcdist.sources.base.table import as_text, label_key
from pcdist.support.arrays import Floats
from pcdist.terms.families import Binomial, Cox, Family, Gaussian, Multinomial, Poisson

MOST_CLASSES = 30
_EVENT_WORDS = {"yes", "y", "true", "dead", "death", "died", "deceased", "event", "failed"}


@dataclass(frozen=True, eq=False)
class Response:
    """The rows of one response, with the distinct values that it has, if they are few."""

    found: ResponseRows
    name: str
    labels: Sequence[str]
    values: Floats | None
    masses: Floats  # The weight of the rows of each of those values.

    @classmethod
    def of(cls, found: ResponseRows, name: str) -> Self:
        totals: dict[float, float] = {}
        labels = found.runner.data.codings.get(name, ())
        for _, side, weights in _runs(found):
            values, which = np.unique(side[:, 0], return_inverse=True)
            if len(values) > MOST_CLASSES:
                return cls(found, name, labels, None, np.empty(0))
            for value, mass in zip(
                values.tolist(), np.bincount(which, weights).tolist(), strict=True
            ):
                totals[value] = totals.get(value, 0) + mass
            if len(totals) > MOST_CLASSES:
                return cls(found, name, labels, None, np.empty(0))
        values, masses = np.array(sorted(totals.items())).reshape(-1, 2).T
        return cls(found, name, labels, values, masses)

    @property
    def classes(self) -> list[str]:
        """The name of each value."""
        assert self.values is not None
        return [self.labels[int(v)] for v in self.values] if self.labels else as_text(self.values)

    def family(self, name: str, event: str | None) -> Family:
        """Make a family for this response, or refuse values that it cannot have."""
        if name in ("binomial", "multinomial"):
            return self._of_classes(name)
        if len(self.labels) > 2:
            raise PcdistError(
                f"{self.name} holds the labels {listing(self.labels, 5)}, and --family {name} "
                "needs numbers. Give --family multinomial."
            )
        if name == "poisson":
            return self._of_counts()
        if name == "cox":
            return self._of_times(event)
        return Gaussian.of(self.found.sums)

    def _of_classes(self, name: str) -> Family:
        most = 2 if name == "binomial" else MOST_CLASSES
        if self.values is None or len(self.values) > most:
            has = f"over {MOST_CLASSES}" if self.values is None else listing(self.classes, 5)
            fix = "Join the rare ones, or choose another family."
            raise PcdistError(
                f"--family {name} takes a response of {'two' if most == 2 else f'up to {most}'} "
                f"values, and {self.name} has {has}. "
                f"{fix if self.values is None else 'For classes, give --family multinomial.'}"
            )
        return (Binomial if len(self.values) == 2 else Multinomial)(self.values, self.masses)

    def _of_counts(self) -> Family:
        data, totals = self.found.runner.data, np.zeros(2)
        for rows, side, weights in _runs(self.found):
            y, exposure = side[:, 0], side[:, -1] if data.companion else np.ones(len(side))
            self._refuse(y < 0, rows, f"The count {self.name} is negative")
            lacking = (exposure < 0) | ((exposure == 0) & (y > 0))
            self._refuse(lacking, rows, f"The exposure {data.companion} is not positive")
            totals += weights @ y, weights @ exposure
        return Poisson(float(totals[0] / totals[1]))

    def _of_times(self, event: str | None) -> Family:
        if not event:
            raise PcdistError(
                "--family cox needs --event NAME: the column that is 1 where the time ended in the "
                "event, and 0 where it was censored. If none is censored, add a column of ones."
            )
        value, times, marks = self._event_value(event), [], set[float]()
        for rows, side, _ in _runs(self.found):
            self._refuse(side[:, 0] < 0, rows, f"The time {self.name} is negative")
            times.append(np.unique(side[side[:, -1] == value, 0]))
            marks |= set(np.unique(side[:, -1])[:10].tolist())
        distinct, name = np.unique(np.concatenate(times)), event.partition("=")[0]
        if marks == {0} and not self.found.runner.data.codings.get(name):
            raise PcdistError(
                f"{name} is 0 in every row that is used, so there is no event to explain."
            )
        if not len(distinct) or ("=" not in event and not marks <= {0, 1}):
            shown = self.found.runner.data.codings.get(name) or as_text(sorted(marks))
            raise PcdistError(
                f"{name} holds {listing(shown, 6)}. Say which of them marks the event, as in "
                f"--event {name}={shown[-1]}."
            )
        return Cox(distinct, value)

    def _event_value(self, event: str) -> float:
        """Return the companion's value in a row with the event, or NaN if that is not clear."""
        name, given, text = event.partition("=")
        if labels := self.found.runner.data.codings.get(name):
            wanted = {label_key(text)} if given else _EVENT_WORDS
            found = [code for code, label in enumerate(labels) if label_key(label) in wanted]
            return float(found[0]) if len(found) == 1 else np.nan
        try:
            return float({"true": "1", "false": "0"}.get(text.lower(), text)) if given else 1.0
        except ValueError:
            return np.nan

    def _refuse(self, faulty: np.ndarray, rows: np.ndarray, problem: str) -> None:
        if faulty.any():
            where = self.found.runner.data.locate(int(rows[faulty.argmax()]))
            raise PcdistError(f"{problem} in {where}. Correct it, or mark it as missing with --na.")


def _runs(found: ResponseRows) -> Iterator[tuple[np.ndarray, Floats, Floats]]:
    """Yield the positions, the side and the weights of the rows that count, a run at a time."""
    rows = found.rows
    for some in spans(coarsen(rows.side.row_edges, 2**16)):
        used, side, weights = rows.side_at(some, rows.views[0])
        yield (
            some.start + np.flatnonzero(used),
            side,
            np.ones(len(side)) if weights is None else weights,
        )
