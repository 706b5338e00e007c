"""Selects within each window as from any moments, and joins the windows' results."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from pcdist.errors import Interrupted, PcdistError, counted, listing
from pcdist.execution.executor import Executor
from pcdist.moments.moments import Moments
from pcdist.moments.reader import TALL, Reader
from pcdist.moments.sums import Sums
from pcdist.moments.supply import Held
from pcdist.results.selection import Selection
from pcdist.search.options import SearchOptions
from pcdist.selection import advice
from pcdist.selection.call import Call
from pcdist.selection.run import Selector
from pcdist.selection.screen import Screen
from pcdist.sources.options import ReadOptions, needs_rows
from pcdist.sumstats.agreement import Evidence, is_own, refuse_squares
from pcdist.sumstats.formats import label_of, read_blocks
from pcdist.sumstats.joining import joined
from pcdist.sumstats.matching import match
from pcdist.sumstats.panel import open_panel
from pcdist.sumstats.windows import signals, windows
from pcdist.support.arrays import Floats, Index

_READING = {"ld", "n", "maf", "region", "ignore", "storage_options", "encoding", "delimiter"}
_WIDEST = 4000  # Variants of one window.


def select_from_summaries(call: Call) -> Selection:
    started, given = time.monotonic(), dict(call.reading)
    if call.search.robust:
        raise needs_rows("--robust")
    unused = [*(given.keys() - _READING), *["y"] * (call.y is not None)]
    if unused := unused + ["checkpoint"] * (call.checkpoint is not None):
        flags = listing(sorted(f"--{key.replace('_', '-')}" for key in unused))
        raise PcdistError(f"Summary statistics have no rows. With --ld, leave out: {flags}.")
    if "ld" not in given:
        raise PcdistError(
            "--n is the sample size of summary statistics. Give their panel with --ld."
        )
    ld, n = given.pop("ld"), given.pop("n", None)
    with call.started() as executor:
        evidence, notes, inconsistent = _evidence(call.data, ld, n, given, executor)
        study, options = evidence.study, call.search
        level = replace(options, refine_alpha=options.level(len(study.z)))
        try:
            parts = list(_each_window(evidence, level, executor, notes))
        except Interrupted:  # One window's result is no result.
            raise KeyboardInterrupt from None
    test = replace(parts[0][1].test, freedom=study.n - 3)
    result = replace(
        joined(parts, study.names.tolist(), test, study.r),
        n=study.n,
        options=options,
        variants=study.variants,
        inconsistent=inconsistent,
    )
    if evidence.own:
        result = replace(result, determine_response=parts[0][1].determine_response)
    result.warnings.extend([*advice.about_answer(result, None), *notes])
    result.seconds["total"] = time.monotonic() - started
    return result


def _evidence(
    data: Any, ld: Any, n: float | None, given: dict[str, Any], executor: Executor
) -> tuple[Evidence, list[str], list[str]]:
    """The variants that both have and agree on, what to say of them, and those that disagree."""
    options = ReadOptions.from_keywords(**given)
    blocks = read_blocks(data, options)
    if (first := next(blocks, None)) is None:  # A wrong table is refused before the panel is read.
        raise PcdistError(f"{label_of(data, 'The table')} has a header and no variants.")
    blocks = chain([first], blocks)
    panel = open_panel(ld, replace(options, encoding=None, delimiter=None), executor)
    study = match(blocks, panel, n, label_of(data, "the table"), options)
    refuse_squares(study, panel)
    evidence = Evidence(study, panel, is_own(study, panel))
    notes, wrong = list(study.notes), evidence.inconsistent()
    names = study.names[wrong].tolist()
    if names:
        notes.append(
            f"Left out {counted(len(names), 'variant')} whose z contradicts the neighbours', as "
            f"a flipped allele or another population would cause: {listing(names)}."
        )
        evidence = replace(evidence, study=study.take(np.delete(np.arange(len(study.z)), wrong)))
    if not evidence.own:
        assumed = "" if panel.people else ", as is assumed of a matrix"
        notes.append(
            f"The panel is not the study's own, and has {evidence.people:,} people{assumed}. "
            "The answer is an approximation: near strong signals, z is shrunk to allow for the "
            "panel's error."
        )
    return evidence, notes, names


def _each_window(
    evidence: Evidence,
    options: SearchOptions,
    executor: Executor,
    notes: list[str],
) -> Iterator[tuple[Index, Selection]]:
    n, explained, crowded = evidence.study.n, 0.0, 0
    for window in windows(evidence):
        executor.check_time()
        if evidence.own and evidence.panel.reader:
            moments, reopen = _of_own_genotypes(evidence)
        else:
            gains, excess = (np.empty(0), 0.0) if evidence.own else signals(evidence, window)
            explained += gains.sum() / n
            if explained > 1:
                raise PcdistError(
                    f"With {n:,} people, these z would explain more than all of the trait. Give "
                    "the size of the study, and not of the panel, with --n."
                )
            if not evidence.own and len(window) > _WIDEST:
                crowded += len(window) - _WIDEST
                window = np.sort(window[np.argsort(-np.abs(evidence.z(window)))[:_WIDEST]])
            matrix = (
                evidence.panel.among(evidence.study.columns[window])
                if evidence.own
                else evidence.among(window)
            )
            sums = _sums(
                matrix, evidence.study.r[window], max(round((n - 3) / (1 + excess)), 1) + 3
            )
            moments = Moments(sums, evidence.study.names[window].tolist(), has_means=False)
            reopen = partial(Held(moments, None, {}).reader, 0)
        yield window, Selector(Screen(moments), executor, reopen).select(options)
    if crowded:
        notes.append(
            f"Windows of over {_WIDEST:,} variants lost their weakest: {crowded:,} in all. "
            "Thin the variants with --maf."
        )


def _sums(matrix: Floats, with_y: Floats, n: int) -> Sums:
    p, ones = len(with_y), np.ones(len(with_y) + 1)
    cross, empty = np.append(with_y, 1)[:, None], Sums.empty(p, 1, np.arange(p))
    return replace(
        empty, n=n, low=-ones, high=ones, squares=ones, cross=cross, inner=matrix, factored=False
    )


def _of_own_genotypes(evidence: Evidence) -> tuple[Moments, Callable[[Index], Reader]]:
    """The panel's moments, with the study's correlations in the place of a response's."""
    assert evidence.panel.reader is not None
    reader = evidence.panel.reader(evidence.study.columns, len(evidence.study.z) <= TALL)
    moments = reader.moments()[0]
    norms = np.sqrt(moments.sums.squares)
    cross = (np.append(evidence.study.r, 1) * norms * norms[-1])[:, None]
    return replace(moments, sums=replace(moments.sums, cross=cross)), partial(reader.reader, 0)
