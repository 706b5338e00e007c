"""How far the rows inflate Fisher's z, and why, from the moments and a bounded sample.

The statistic of a column x is close to sum(x y) / sqrt(n), and has variance 1 if the products are
independent and x's spread does not go with y's. Each check estimates one way for that to fail.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pcdist.moments.moments import Moments
from pcdist.moments.sums import Sums
from pcdist.passes.look import SampledRows
from pcdist.passes.oddities import about_last_rows
from pcdist.passes.rows import Rows, sample_of
from pcdist.passes.runner import Runner
from pcdist.sources.base.dataset import Dataset
from pcdist.sources.base.source import coarsen, spans
from pcdist.sources.roles.coder import MANY_LABELS
from pcdist.support.arrays import Floats, Index, Mask

_FEWEST_ROWS, _FEWEST_IDS = 30, 10
_MATTERS = 0.2  # A smaller excess of variance is not worth a warning,
_SURE = 4.0  # nor is one within so many standard errors.
_LAGS = 256
_FEW_LEVELS = 50  # So few levels are a predictor's, and too few for the tests of --groups.
_RUNS = 0.25  # The share of neighbouring values that are equal in a table with runs.
_WILD = 6.0  # Standard deviations.
_SKEWED = 0.3  # A skewness of the statistic that doubles the chance of passing at alpha 0.001.


@dataclass(frozen=True)
class Cause:
    fault: str
    fix: str
    cured: bool = False  # Whether --robust alone cures it.
    of_rows: bool = False  # Whether rows depend on each other, which no family allows for.
    serial: bool = False  # Whether they do so as neighbours in the table.
    fix_for_terms: str = ""  # Replaces a fix that does not go with factors, gaps or curves.


@dataclass(frozen=True)
class Inflation:
    factor: float  # The variance of a null statistic, where 1 is right.
    causes: list[Cause]  # The gravest first.
    look: SampledRows  # The sample that shows it.

    def of_residuals(self, residuals: Floats, moments: Moments) -> "Inflation | None":
        """Check a fit's residuals in the sample's rows, in the place of the response."""
        look = self.look.with_response(residuals)
        return Sampler(look.runner, look.rows, look.values).inflation(look.response, moments)


class _Sample:
    """Some columns, and the responses that use the same rows, in some of those rows.

    All are weighted, and have the covariates held fixed.
    """

    def __init__(self, data: Dataset, given: Rows, values: Floats, v: int, sums: Sums) -> None:
        """Take the `values` that the first pass kept, for the view with the number `v`."""
        (n, p), view = data.x.shape, given.views[v]
        self.data, (rows, self.columns) = data, sample_of(n, p)
        x, side = np.split(values, [len(self.columns)], axis=1)
        used = ~np.isnan(side[:, view.side[0]])
        if data.within:  # Centring has left the incomplete rows as they were.
            used &= ~np.isin(rows, view.excluded)
        side = view.filled(side[used], p + np.arange(side.shape[1]))
        rows, x, weights = rows[used], view.filled(x[used], self.columns), given.weights(side)
        fixed = side[:, given.responses :][:, : len(data.covariates)]
        weights = np.ones(len(rows)) if weights is None else weights
        alike = view.side[view.side < given.responses]
        self.complete = np.isfinite(x).all(axis=1) & np.isfinite(fixed).all(axis=1)
        self.rows, responses = rows[self.complete], side[self.complete][:, alike]
        x = x[self.complete]
        self.root = np.sqrt(weights[self.complete, None])
        if len(self.rows) < _FEWEST_ROWS + 2 * fixed.shape[1]:
            self.x = np.empty((0, 0))
            return
        fixed = np.hstack([np.ones_like(self.root), _tamed(fixed[self.complete])]) * self.root
        basis, sizes, _ = np.linalg.svd(fixed, full_matrices=False)
        self.basis = basis[:, sizes > 1e-9 * sizes[0]]
        residuals, varies = self._residuals(x)
        self.x, (self.y, self.varies) = residuals[:, varies], self._residuals(responses)
        self.scales, self.spread = self._scales(), _Spread(sums)
        # In a table that is sorted, neighbours often share a value of a column that has many.
        many = [each for each in x.T[:8] if len(np.unique(each[:256])) > 16]
        self.runs = bool(many) and _median(np.mean(np.diff(many) == 0, axis=1)) > _RUNS
        self._last_x, self._last_y = x[-4:], responses[-4:]
        self._summarised = self.rows[-4] == n - 4 and any(
            about_last_rows(data, sums, self.columns, self._last_x)
        )

    def _residuals(self, values: Floats) -> tuple[Floats, Mask]:
        """Return the residuals, scaled to a mean square of 1, and which columns have any."""
        values = _tamed(values)
        values *= self.root
        whole = np.einsum("ij,ij->j", values, values)
        values -= self.basis @ (self.basis.T @ values)
        left = np.einsum("ij,ij->j", values, values)
        varies = left > 1e-12 * whole
        values *= np.sqrt(len(values) / np.where(varies, left, np.inf))
        return values, varies

    def _scales(self) -> list[float]:
        """Return, for each response, the mean of x² y² once x's relation with y is taken out."""
        x, y, m, squares = self.x, self.y.T, len(self.y), self.y.T**2
        slope = y @ x / m
        fourth = squares @ x**2 - 2 * slope * ((squares * y) @ x)
        fourth += slope**2 * np.einsum("ij,ij->i", squares, squares)[:, None]
        left = 1 - slope**2
        ratios, free = fourth / (m * np.maximum(left, 1e-6)), left > 1e-6
        return [_median(each[among]) for each, among in zip(ratios, free, strict=True)]

    def about_last_rows(self, moments: Moments) -> Iterator[str]:
        if self._summarised:  # As far as the columns show. The response must agree.
            at = np.append(self.columns, moments.sums.p + moments.place)
            last = np.column_stack([self._last_x, self._last_y[:, moments.place]])
            yield from about_last_rows(self.data, moments.sums, at, last)

    def serial(self, y: Floats) -> tuple[float, float]:
        """Return the inflation by serial dependence, and its standard error.

        It is 1 + 2 * the sum over lags of x's autocorrelation times y's.
        """
        of_x, m = self._autocorrelations, len(y)
        if not len(of_x):
            return 1.0, 0.0
        of_y = np.array([y[lag:] @ y[:-lag] / m for lag in range(1, len(of_x) + 1)])
        return 1 + 2 * float(of_x @ of_y), 2 * math.sqrt((of_x @ of_x + of_y @ of_y) / m)

    @cached_property
    def _autocorrelations(self) -> Floats:
        """The mean autocorrelation of the columns at each lag, until it fades."""
        x, by_lag = np.ascontiguousarray(self.x), []
        for lag in range(1, min(_LAGS, len(x) // 4)):
            by_lag.append(float(np.vdot(x[lag:], x[:-lag])) / x.size)
            if abs(by_lag[-1]) < 0.05:
                return np.array(by_lag[:-1])
        return np.array(by_lag)

    def grouped(self, y: Floats, codes: Index) -> tuple[float, float]:
        """Return how much more the products vary by group than by row, and its standard error."""
        from scipy.sparse import csr_array

        sizes, m = np.bincount(codes), len(y)
        u = (self.x - np.outer(y, y @ self.x / m)) * y[:, None]
        by_group = csr_array((np.ones(m), (codes, np.arange(m)))) @ u
        squares = (u * u).sum(axis=0)
        ratios = (by_group**2).sum(axis=0)[squares > 1e-6 * m] / squares[squares > 1e-6 * m]
        return _median(ratios), math.sqrt(2 * float(sizes @ (sizes - 1))) / m

    @cached_property
    def labels(self) -> dict[str, Index]:
        """The levels of --within, or else the IDs and untested labels that repeat, by column."""
        data = self.data
        if data.within is not None:
            return {data.within.name: np.unique(data.within.of(self.rows), return_inverse=True)[1]}
        repeating = {}
        for name, first in data.labels().items():
            if data.codings.get(name):  # It is tested, or held fixed.
                continue
            labels = np.asarray(first)[self.rows[self.rows < len(first)]]
            codes = np.unique(labels, return_inverse=True, equal_nan=False)[1]
            if labels.dtype.kind == "U":
                codes = np.where(labels == "", len(codes) + np.arange(len(codes)), codes)
            if _FEWEST_IDS <= len(np.unique(codes)) < 0.9 * len(codes):
                repeating[name] = np.append(
                    codes, 2 * len(codes) + np.arange(len(self.rows) - len(codes))
                )
        return repeating


def _tamed(values: Floats) -> Floats:
    """Shift and scale columns so that no power of them overflows."""
    values = values - values[0]
    largest = np.abs(values).max(axis=0)
    values /= np.where(largest > 0, largest, 1)
    return values


def _median(values: Floats) -> float:
    """Return the median, or 1 for no values. NumPy's own would first import `numpy.ma`."""
    ordered, count = np.sort(values), len(values)
    return float(ordered[(count - 1) // 2] + ordered[count // 2]) / 2 if count else 1.0


def _too_large(factor: float, error: float) -> bool:
    return factor - 1 > max(_MATTERS, _SURE * error)


def _inflated(factor: float) -> str:
    return (
        f"so the statistics vary about {factor:,.1f} times as much as the tests assume, and false "
        "columns pass."
    )


def _of_groups(name: str, count: int, factor: float, data: Dataset) -> Cause:
    """Word the finding that rows with the same label are alike. A predictor's rows are, too."""
    if data.set_aside.get(name) == MANY_LABELS and count <= _FEW_LEVELS:
        fault = f"{name} was not tested, and its levels differ in the response."
        return Cause(fault, f"--auto tests it, and --adjust {name} holds it fixed.", of_rows=True)
    fault = f"The IDs in {name} repeat, and their rows are alike, {_inflated(factor)}"
    return Cause(fault, f"Run again with --groups {name}.", of_rows=True)


class Sampler:
    """Checks each response on the sample of rows that the first pass kept."""

    def __init__(self, runner: Runner, rows: Rows, values: Floats) -> None:
        self.runner, self.rows, self.values = runner, rows, values
        self._samples: dict[int, _Sample] = {}

    def inflation(self, response: int, moments: Moments) -> Inflation | None:
        """Check the moments of `Supply.shared`. Return None if too few sampled rows differ."""
        if (view := self.rows.places[response][0]) not in self._samples:
            self._samples = {
                view: _Sample(self.runner.data, self.rows, self.values, view, moments.sums)
            }
        sample, place = self._samples[view], moments.place
        if not sample.x.size or not sample.varies[place]:
            return None
        y, scale = sample.y[:, place], sample.scales[place]
        dependence, causes = self._dependence(sample, y, moments)
        factor = scale * dependence
        if wild := self._wild_row(response, place, sample):
            factor, causes = wild[0] * dependence, [wild[1], *causes]
        elif sample.spread.skewness[place] > _SKEWED:
            fault = (
                f"{moments.response} and many columns are rare events, so a few rows decide each "
                "test, and false columns pass."
            )
            causes.append(Cause(fault, "Run again with --robust.", cured=True))
        elif _too_large(scale, 2 / math.sqrt(len(y))):
            fault = f"The rows differ in scale, {_inflated(scale)}"
            causes.append(Cause(fault, "Run again with --robust.", cured=True))
        causes[:0] = [Cause(fault, "") for fault in sample.about_last_rows(moments)]
        return Inflation(
            factor,
            causes,
            SampledRows(self.runner, self.rows, self.values, response, moments.sums.missing),
        )

    def _dependence(
        self, sample: _Sample, y: Floats, moments: Moments
    ) -> tuple[float, list[Cause]]:
        data, causes = self.runner.data, list[Cause]()
        by_label = {name: sample.grouped(y, codes) for name, codes in sample.labels.items()}
        factor, error = (1.0, 0.0) if data.within or data.sizes else sample.serial(y)
        for name, (by_id, by_id_error) in by_label.items():
            by_id *= 1 - moments.absorbed / moments.sums.n  # The degrees of freedom allow for it.
            if _too_large(by_id, by_id_error) and not causes:
                factor = by_id
                causes = [_of_groups(name, sample.labels[name].max() + 1, by_id, data)]
        if not causes and _too_large(factor, error):
            fault = f"Neighbouring rows are alike (serial dependence), {_inflated(factor)}"
            block = 10 ** math.ceil(math.log10(5 * factor))
            fix = (
                f"For a series, run again with --blocks {block}; for repeated measures, with "
                "--groups NAME."
            )
            if sample.runs:
                fault = "The rows come in runs that share their values, as in a sorted table."
                fix = (
                    "Sorting does no harm. If a run repeats the measurement of one unit, false "
                    "columns can pass: name the unit with --groups NAME."
                )
            causes = [Cause(fault, fix, of_rows=True, serial=True)]
        return factor, causes if data.groups is None else []

    def _wild_row(self, response: int, place: int, sample: _Sample) -> tuple[float, Cause] | None:
        """Find the row of y's extreme, if it inflates the tests more than all the others do."""
        data, view = self.runner.data, self.rows.view(response)
        spread, y = sample.spread, sample.y[:, place]
        n, far = spread.sums.n, spread.farthest[place]
        if far < min(_WILD, 0.7 * math.sqrt(n)) or (far * spread.typical) ** 2 < n:
            return None
        row, distance = 0, -1.0
        for rows in spans(coarsen(data.side.row_edges, 2**16)):
            used, side, _ = self.rows.side_at(rows, view)
            gaps = np.abs(spread.standard(side[:, 0], spread.sums.p + place))
            gaps[gaps > far] = 0  # Such a row is incomplete.
            if len(gaps) and gaps.max() > distance:
                row, distance = rows.start + int(np.flatnonzero(used)[gaps.argmax()]), gaps.max()
        values = self.runner.read_here(self.rows.x, slice(row, row + 1), sample.columns)[0]
        values = view.filled(values.astype(np.float64), sample.columns)
        of_row = distance**2 * float(np.mean(spread.standard(values, sample.columns) ** 2)) / n
        others, rest = sample.rows != row, 1.0
        x, y = sample.x[others] - sample.x[others].mean(axis=0), y[others] - y[others].mean()
        if (both := y @ y * (x * x).sum(axis=0)).all():
            rest = _median(len(y) * (y * y) @ (x * x) / both)
        if not of_row > max(1.0, rest - 1):
            return None
        where = data.locate(row)
        fault = (
            f"One wild row, {where}, lies {distance:.0f} standard deviations out in "
            f"{data.responses[response]} and far out in the columns too, {_inflated(of_row + rest)}"
        )
        fix = "Correct or remove it, or run again with --transform rank."
        return of_row + rest, Cause(fault, fix, fix_for_terms="Correct or remove it.")


class _Spread:
    """What the ranges show of each column of the side, beside some evenly spaced candidates."""

    def __init__(self, sums: Sums) -> None:
        self.sums, at = sums, np.arange(0, sums.p, -(-sums.p // 256))
        skewed, farthest = self._ends(at[sums.high[at] > sums.low[at]])
        self.typical = _median(farthest)
        of_x = np.sort(skewed)[int(0.9 * len(skewed))] if len(skewed) else 0.0
        of_side, self.farthest = self._ends(np.arange(sums.p, len(sums.low)))
        # Of the statistic, for the most skewed tenth of the candidates.
        self.skewness = of_x * of_side / math.sqrt(sums.n)

    def _ends(self, columns: Index) -> tuple[Floats, Floats]:
        """Return a lower bound on each column's skewness, and the distance to its farther end.

        A variable whose nearer end is d deviations from its mean has a skewness of 1/d - d or more.
        """
        sums = self.sums
        ends = np.abs([self.standard(end[columns], columns) for end in (sums.low, sums.high)])
        nearest = np.maximum(ends.min(axis=0), 1e-9)
        return np.maximum(1 / nearest - nearest, 0), ends.max(axis=0)

    def standard(self, values: Floats, columns: Index | int) -> Floats:
        sums, at = self.sums, np.atleast_1d(columns)
        deviation = sums.deviations(at)
        return (values - sums.low[at] - sums.offset[at]) / np.where(
            deviation > 0, deviation, np.inf
        )
