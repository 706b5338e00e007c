"""Selects within one window, as from any moments."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pcdist.errors import PcdistError
from pcdist.execution.executor import Executor
from pcdist.moments.moments import Moments
from pcdist.moments.sums import Sums
from pcdist.passes.response import ResponseRows
from pcdist.passes.supply import Held
from pcdist.results.selection import Selection
from pcdist.search.options import SearchOptions
from pcdist.selection.run import Selector
from pcdist.selection.screen import Screen
from pcdist.sources.base import limits
from pcdist.sources.base.source import Window
from pcdist.sumstats.evidence import StudyEvidence
from pcdist.sumstats.panel import read_genotypes
from pcdist.sumstats.windows import signals
from pcdist.support.arrays import Floats, Index

WIDEST = 4000  # Variants of one window.


@dataclass(frozen=True, eq=False)
class WindowJob:
    """One window's variants, their names, and the options of its search."""

    variants: Index
    names: np.ndarray
    options: SearchOptions

    def memory(self) -> int:
        """Estimate the bytes that it takes: its matrix, and three working copies."""
        return 32 * min(len(self.variants), WIDEST) ** 2


@dataclass(frozen=True, eq=False)
class Answer:
    """The result of one window."""

    variants: Index  # Those that were selected from. A crowded window loses its weakest.
    selection: Selection
    explained: float  # The share of the trait's variance that the window's signals explain.


def select_within(evidence: StudyEvidence, job: WindowJob, executor: Executor) -> Answer:
    """Select from one window. Unless the panel is the study's own, its tests are widened."""
    executor.check_time()
    study, window, names, explained = evidence.study, job.variants, job.names, 0.0
    if evidence.own and evidence.panel.source is not None:
        moments, reopen = _of_own_genotypes(evidence, executor)
    else:
        if evidence.own:
            matrix, excess = evidence.panel.among(study.columns[window]), 0.0
        else:
            gains, excess = signals(evidence, window)
            require_possible(explained := gains.sum() / study.n, study.n)
            if len(window) > WIDEST:
                strongest = np.sort(np.argsort(-np.abs(evidence.z(window)))[:WIDEST])
                window, names = window[strongest], names[strongest]
            matrix = evidence.among(window)
        # Fewer people give the same r a smaller z, which allows for the excess variance.
        people = max(round((study.n - 3) / (1 + excess)), 1) + 3
        moments = Moments(_sums(matrix, study.r[window], people), names.tolist(), has_means=False)
        reopen = partial(Held(moments, None, {}).rows, 0)
    return Answer(
        window, Selector(Screen(moments), executor, reopen).select(job.options), explained
    )


def require_possible(explained: float, n: int) -> None:
    """Refuse signals that explain more than the whole trait."""
    if explained > 1:
        raise PcdistError(
            f"With {n:,} people, these z would explain more than all of the trait. Give the size "
            "of the study, and not of the panel, with --n. If that is right, the panel is not."
        )


def _sums(matrix: Floats, with_y: Floats, n: int) -> Sums:
    """Make the sums of n rows whose columns have unit norms and these correlations."""
    p, ones = len(with_y), np.ones(len(with_y) + 1)
    cross, empty = np.append(with_y, 1)[:, None], Sums.empty(p, 1, np.arange(p))
    return replace(
        empty, n=n, low=-ones, high=ones, squares=ones, cross=cross, inner=matrix, factored=False
    )


def _of_own_genotypes(
    evidence: StudyEvidence, executor: Executor
) -> tuple[Moments, Callable[[Index], ResponseRows]]:
    """Make the panel's moments, with the study's correlations in the place of a response's."""
    study, panel = evidence.study, evidence.panel
    assert panel.source is not None
    source, tall = Window(panel.source, columns=study.columns), len(study.z) <= limits.TALL
    reader = read_genotypes(source, study.names.tolist(), panel.label, executor, tall)
    moments = reader.moments()[0]
    norms = np.sqrt(moments.sums.squares)
    cross = (np.append(study.r, 1) * norms * norms[-1])[:, None]
    return replace(moments, sums=replace(moments.sums, cross=cross)), partial(reader.rows, 0)
