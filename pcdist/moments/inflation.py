"""How far the rows inflate Fisher's z, and why, from the moments and a bounded sample.

The statistic of a column x is close to sum(x y) / sqrt(n), and has variance 1 if the products are
independent and x's spread does not go with y's. Each check estimates one way for that to fail.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pcdist.moments.layout import coarsen
from pcdist.moments.moments import Moments
from pcdist.moments.oddities import about_last_rows
from pcdist.moments.reader import Reader
from pcdist.moments.rows import sample_of
from pcdist.sources.base import spans
from pcdist.support.arrays import Floats, Index

_FEWEST_ROWS, _FEWEST_IDS = 30, 10
_MATTERS = 0.2  # A smaller excess of variance is not worth a warning,
_SURE = 4.0  # nor is one within so many standard errors.
_LAGS = 256
_WILD = 6.0  # Standard deviations.
_SKEWED = 0.3  # A skewness of the statistic that doubles the chance of passing at alpha 0.001.


@dataclass(frozen=True)
class Cause:
    fault: str
    fix: str
    cured: bool = False  # Whether --robust alone cures it.


@dataclass(frozen=True)
class Inflation:
    factor: float  # The variance of a null statistic, where 1 is right.
    causes: list[Cause]  # The gravest first.


class _Sample:
    """Some columns in some rows, weighted and with the covariates held fixed."""

    def __init__(self, reader: Reader, response: int) -> None:
        self.reader, self.columns = reader, sample_of(reader.n, reader.p)[1]
        rows, x, side, weights = reader.sample(response)
        fixed = side[:, len(reader.responses) :][:, : len(reader.data.covariates)]
        weights = np.ones(len(rows)) if weights is None else weights
        self.complete = np.isfinite(x).all(axis=1) & np.isfinite(fixed).all(axis=1)
        self.rows, self.responses = rows[self.complete], side[self.complete].T.copy()
        self.last = x[self.complete][-4:]
        self.root = np.sqrt(weights[self.complete, None])
        if len(self.rows) < _FEWEST_ROWS + 2 * fixed.shape[1]:
            self.x = np.empty((0, 0))
            return
        fixed = np.hstack([np.ones_like(self.root), _tamed(fixed[self.complete])]) * self.root
        basis, sizes, _ = np.linalg.svd(fixed, full_matrices=False)
        self.basis = basis[:, sizes > 1e-9 * sizes[0]]
        self.x = self.residuals(x[self.complete])
        self.squares = self.x**2

    def residuals(self, values: Floats) -> Floats:
        """Scaled to a mean square of 1. Columns of which nothing is left are cut out."""
        values = _tamed(values) * self.root
        whole = np.einsum("ij,ij->j", values, values)
        values -= self.basis @ (self.basis.T @ values)
        left = np.einsum("ij,ij->j", values, values)
        varies = left > 1e-12 * whole
        return values[:, varies] * np.sqrt(len(values) / left[varies])

    def y(self, response: int) -> Floats:
        return self.residuals(self.responses[response][:, None]).ravel()

    def scale(self, y: Floats) -> float:
        """The mean of x² y², once x's own relation with y is taken out."""
        m, squares = len(y), y * y
        slope = y @ self.x / m
        fourth = squares @ self.squares - 2 * slope * ((squares * y) @ self.x)
        fourth += slope**2 * (squares @ squares)
        free = 1 - slope**2 > 1e-6
        return _median(fourth[free] / (m * (1 - slope[free] ** 2)))

    def serial(self, y: Floats) -> tuple[float, float]:
        """1 + 2 * the sum over lags of x's autocorrelation times y's, and its standard error."""
        of_x, m = self._autocorrelations, len(y)
        if not len(of_x):
            return 1.0, 0.0
        of_y = np.array([y[lag:] @ y[:-lag] / m for lag in range(1, len(of_x) + 1)])
        return 1 + 2 * float(of_x @ of_y), 2 * math.sqrt((of_x @ of_x + of_y @ of_y) / m)

    @cached_property
    def _autocorrelations(self) -> Floats:
        """The columns' mean, up to the lag at which it fades."""
        x, found = np.ascontiguousarray(self.x), []
        for lag in range(1, min(_LAGS, len(x) // 4)):
            found.append(float(np.vdot(x[lag:], x[:-lag])) / x.size)
            if abs(found[-1]) < 0.05:
                return np.array(found[:-1])
        return np.array(found)

    def grouped(self, y: Floats, codes: Index) -> tuple[float, float]:
        """How much more the products vary by group than by row, and its standard error."""
        from scipy.sparse import csr_array

        sizes, m = np.bincount(codes), len(y)
        u = (self.x - np.outer(y, y @ self.x / m)) * y[:, None]
        by_group = csr_array((np.ones(m), (codes, np.arange(m)))) @ u
        squares = (u * u).sum(axis=0)
        ratios = (by_group**2).sum(axis=0)[squares > 1e-6 * m] / squares[squares > 1e-6 * m]
        return _median(ratios), math.sqrt(2 * float(sizes @ (sizes - 1))) / m

    @cached_property
    def labels(self) -> dict[str, Index]:
        """The levels of --within, and the IDs that repeat."""
        data = self.reader.data
        if data.within is not None:
            return {data.within.name: np.unique(data.within.of(self.rows), return_inverse=True)[1]}
        found = {}
        for name, first in data.labels().items():
            labels = np.asarray(first)[self.rows[self.rows < len(first)]]
            codes = np.unique(labels, return_inverse=True, equal_nan=False)[1]
            if labels.dtype.kind == "U":
                codes = np.where(labels == "", len(codes) + np.arange(len(codes)), codes)
            if _FEWEST_IDS <= len(np.unique(codes)) < 0.9 * len(codes):
                found[name] = np.append(
                    codes, 2 * len(codes) + np.arange(len(self.rows) - len(codes))
                )
        return found


def _tamed(values: Floats) -> Floats:
    """Shifted and scaled so that no power overflows."""
    values = values - values[0]
    largest = np.abs(values).max(axis=0)
    return values / np.where(largest > 0, largest, 1)


def _median(values: Floats) -> float:
    ordered = np.sort(values)
    return (
        float(ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) / 2
        if len(values)
        else 1.0
    )


def _too_large(factor: float, error: float) -> bool:
    return factor - 1 > max(_MATTERS, _SURE * error)


def _inflated(factor: float) -> str:
    return f"so the tests' variance is about {factor:,.1f} times too large, and false columns pass."


class Sampler:
    """Responses that use the same rows share a sample."""

    def __init__(self, reader: Reader) -> None:
        self.reader = reader
        self._samples: dict[int, _Sample] = {}

    def inflation(self, response: int, moments: Moments) -> Inflation | None:
        """None where too few rows, or none that differ, are in the sample."""
        if (view := self.reader.view_of(response)) not in self._samples:
            self._samples = {view: _Sample(self.reader, response)}
        sample = self._samples[view]
        if not sample.x.size or not len(y := sample.y(response)):
            return None
        spread = _Spread(moments)
        scale, (dependence, causes) = sample.scale(y), self._dependence(sample, y, moments)
        factor = scale * dependence
        if wild := self._wild_row(response, sample, y, spread):
            factor, causes = wild[0] * dependence, [wild[1], *causes]
        elif spread.skewness() > _SKEWED:
            fault = (
                f"{moments.response} and many columns are rare events, so a few rows decide each "
                "test, and false columns pass."
            )
            causes.append(Cause(fault, "Run again with --robust.", cured=True))
        elif _too_large(scale, 2 / math.sqrt(len(y))):
            fault = f"The rows differ in scale, {_inflated(scale)}"
            causes.append(Cause(fault, "Run again with --robust.", cured=True))
        if sample.rows[-4] == self.reader.n - 4:
            last = np.column_stack([sample.last, sample.responses[response][-4:]])
            causes[:0] = [Cause(fault, "") for fault in about_last_rows(self.reader, last, moments)]
        return Inflation(factor, causes)

    def _dependence(
        self, sample: _Sample, y: Floats, moments: Moments
    ) -> tuple[float, list[Cause]]:
        data, causes = self.reader.data, list[Cause]()
        found = {name: sample.grouped(y, codes) for name, codes in sample.labels.items()}
        factor, error = sample.serial(y) if data.within is None else (1.0, 0.0)
        for name, (by_id, by_id_error) in found.items():
            by_id *= 1 - moments.absorbed / moments.sums.n  # The degrees of freedom allow for it.
            if _too_large(by_id, by_id_error) and not causes:
                fault = f"The IDs in {name} repeat, and their rows are alike, {_inflated(by_id)}"
                factor, causes = by_id, [Cause(fault, f"Run again with --groups {name}.")]
        if not causes and _too_large(factor, error):
            block = 10 ** math.ceil(math.log10(5 * factor))
            causes = [
                Cause(
                    f"Neighbouring rows are alike (serial dependence), {_inflated(factor)}",
                    f"For a series, run again with --blocks {block}; for repeated measures, with "
                    "--groups NAME.",
                )
            ]
        return factor, causes if data.groups is None else []

    def _wild_row(
        self, response: int, sample: _Sample, y: Floats, spread: "_Spread"
    ) -> tuple[float, Cause] | None:
        """The row of y's extreme, if it inflates the tests more than all the others do."""
        reader, n, far = self.reader, spread.n, spread.farthest
        if far[-1] < min(_WILD, 0.7 * math.sqrt(n)) or (far[-1] * _median(far[:-1])) ** 2 < n:
            return None
        row, distance = 0, -1.0
        for rows in spans(coarsen(reader.data.side.row_edges, 2**16)):
            used, side, _ = reader.side_at(rows, response)
            gaps = np.abs(spread.standard(side[:, 0], reader.p))
            gaps[gaps > far[-1]] = 0  # Such a row is incomplete.
            if len(gaps) and gaps.max() > distance:
                row, distance = rows.start + int(np.flatnonzero(used)[gaps.argmax()]), gaps.max()
        values = reader.x_at(slice(row, row + 1), sample.columns, response)[0]
        own = distance**2 * float(np.mean(spread.standard(values, sample.columns) ** 2)) / n
        others, rest = sample.rows != row, 1.0
        x, y = sample.x[others] - sample.x[others].mean(axis=0), y[others] - y[others].mean()
        if (both := y @ y * (x * x).sum(axis=0)).all():
            rest = _median(len(y) * (y * y) @ (x * x) / both)
        if not own > max(1.0, rest - 1):
            return None
        where = reader.data.locate(row)
        fault = (
            f"One wild row, {where}, lies {distance:.0f} standard deviations out in "
            f"{reader.responses[response]} and far out in the columns too, {_inflated(own + rest)}"
        )
        return own + rest, Cause(fault, "Correct or remove it, or run again with --transform rank.")


class _Spread:
    """What the ranges show of some evenly spaced columns and, last, the response."""

    def __init__(self, moments: Moments) -> None:
        sums = self.sums = moments.sums
        at, self.n = np.append(np.arange(0, sums.p, -(-sums.p // 256)), sums.p), sums.n
        at = at[sums.high[at] > sums.low[at]]
        ends = np.abs([self.standard(end[at], at) for end in (sums.low, sums.high)])
        self.nearest, self.farthest = ends.min(axis=0), ends.max(axis=0)

    def standard(self, values: Floats, columns: Index | int) -> Floats:
        sums, at = self.sums, np.atleast_1d(columns)
        deviation = sums.deviations(at)
        return (values - sums.low[at] - sums.offset[at]) / np.where(
            deviation > 0, deviation, np.inf
        )

    def skewness(self) -> float:
        """Of the statistic, for the most skewed tenth of the columns.

        A variable whose nearer end is d deviations from its mean has a skewness of 1/d - d or more.
        """
        nearest = np.maximum(self.nearest, 1e-9)
        least = np.maximum(1 / nearest - nearest, 0)
        of_x = np.sort(least[:-1])[int(0.9 * (len(least) - 1))] if len(least) > 1 else 0.0
        return float(of_x * least[-1]) / math.sqrt(self.n)
