"""The steps of a selection from summary statistics: read, match, check, select, and join."""

import time
from collections.abc import Iterator
from dataclasses import fields, replace

import numpy as np

from pcdist.errors import Interrupted, PcdistError, counted, listing
from pcdist.execution.executor import Executor
from pcdist.results.selection import Selection
from pcdist.search.fisher import cutoff_at
from pcdist.search.options import SearchOptions
from pcdist.selection import advice
from pcdist.selection.call import Call
from pcdist.sources.base.table import Request
from pcdist.sources.options import LAYOUT, ReadOptions, needs_rows
from pcdist.sumstats import agreement, doubts
from pcdist.sumstats.dropped import Dropped, about_lost
from pcdist.sumstats.evidence import StudyEvidence
from pcdist.sumstats.joining import joined
from pcdist.sumstats.matching import Matched, match
from pcdist.sumstats.options import SummaryOptions
from pcdist.sumstats.panel import ReferencePanel, open_panel
from pcdist.sumstats.table import SummaryTable
from pcdist.sumstats.tasks import Tasks
from pcdist.sumstats.windows import windows
from pcdist.sumstats.within import WIDEST, Answer, WindowJob, require_possible, select_within
from pcdist.support.arrays import Index
from pcdist.support.options import tidied

_OF_PANEL = ("maf", "region", "storage_options")
_READING = {*_OF_PANEL, *LAYOUT, "ignore", "na", "not_na"}
_REFUSED = {
    "holdout": "--holdout sets rows aside, and summary statistics have none. Confirm the selection "
    "in another study.",
    "anytime": "--anytime is for rows that keep arriving, and summary statistics are of a finished "
    "study. Set the level with --refine-alpha.",
    "fdr": "--fdr would promise a rate that summary statistics cannot keep: beside strong signals, "
    "false findings come from the panel's error. Set the level with --refine-alpha.",
}


def select_from_summaries(call: Call) -> Selection:
    """Answer a call of `select` that names a panel."""
    started, (given, reading), options = time.monotonic(), _options_of(call), call.search
    with call.started() as executor:
        # A wrong table is refused before the panel is read.
        table = SummaryTable(call.data, dict(given.column), Request(reading, executor))
        of_panel = ReadOptions.from_keywords(**{key: getattr(reading, key) for key in _OF_PANEL})
        panel = open_panel(given.ld, of_panel, executor)
        cutoff = cutoff_at(options.level(min(table.height, len(panel.names))))
        matched, notes = match(table, panel, given, reading, cutoff), table.notes
        del table
        evidence, wrong = _checked(matched, panel, given, executor)
        answers = _each_window(evidence, options, executor)
        study, explained = evidence.study, sum(answer.explained for answer in answers)
        require_possible(explained, study.n)

        parts = [(answer.variants, answer.selection) for answer in answers]
        test = replace(answers[0].selection.test, freedom=study.n - 3)
        whole = joined(parts, study.names.tolist(), test, study.r)
        dropped, kept = matched.dropped.and_(_as_dropped(matched, wrong)), whole.kept
        lost = dropped.lost(cutoff, whole.selected, study.places[kept], study.columns[kept], panel)
    variants = study.variants
    if variants and panel.variants and not (matched.aligned or evidence.own):
        variants = replace(variants, allele=np.full(len(study.z), "?"))
    result = replace(
        whole,
        n=study.n,
        options=options,
        variants=variants,
        inconsistent=matched.study.names[wrong].tolist(),
        determine_response=answers[0].selection.determine_response if evidence.own else [],
        unread=tuple(zip(dropped.names.tolist(), dropped.reasons.tolist(), strict=True)),
        losses=lost,
    )
    result.warnings.extend(
        [
            *advice.about_answer(result, None),
            *doubts.about_panel(matched, evidence, wrong),
            *doubts.about_size(matched, evidence, explained),
            *about_lost(lost),
            *notes,
            matched.note,
            *_notes(evidence, result, answers),
        ]
    )
    result.seconds["total"] = time.monotonic() - started
    return result


def _options_of(call: Call) -> tuple[SummaryOptions, ReadOptions]:
    """Sort the keywords, and refuse those that summary statistics cannot serve."""
    reading = dict(call.reading)
    own = {f.name: reading.pop(f.name) for f in fields(SummaryOptions) if f.name in reading}
    if "ld" not in own:
        flag = next(iter(own)).replace("_", "-")
        raise PcdistError(f"--{flag} is for summary statistics. Give their panel with --ld.")
    if call.search.robust:
        raise needs_rows("--robust")
    for key, reason in _REFUSED.items():
        if getattr(call.search, key):
            raise PcdistError(reason)
    unused = [key for key in reading.keys() - _READING if reading[key] is not False]
    unused += ["y"] * (call.y is not None) + ["checkpoint"] * (call.checkpoint is not None)
    if unused:
        flags = listing(sorted(f"--{key.replace('_', '-')}" for key in unused))
        raise PcdistError(
            "Summary statistics hold each variant's finished test, and no people's rows to model "
            f"in another way. With --ld, leave out: {flags}."
        )
    return SummaryOptions(**tidied(SummaryOptions, own)), ReadOptions.from_keywords(**reading)


def _checked(
    matched: Matched, panel: ReferencePanel, given: SummaryOptions, executor: Executor
) -> tuple[StudyEvidence, Index]:
    """Check the study against the panel. Return what agrees, and the variants that do not."""
    study = matched.study
    agreement.refuse_squares(study, panel)
    evidence = StudyEvidence(study, panel, agreement.is_own(study, panel))
    doubts.refuse_panels_size(matched, evidence)
    wrong = agreement.inconsistent(Tasks(evidence, executor))
    if not given.trust_panel:
        doubts.refuse_other_ancestry(matched, evidence, wrong)
    if len(wrong):
        evidence = replace(evidence, study=study.take(np.delete(np.arange(len(study.z)), wrong)))
    return evidence, wrong


def _each_window(
    evidence: StudyEvidence, options: SearchOptions, executor: Executor
) -> list[Answer]:
    study, tasks = evidence.study, Tasks(evidence, executor)
    options = replace(options, refine_alpha=options.level(len(study.z)))
    jobs = [WindowJob(window, study.names[window], options) for window in windows(tasks)]
    try:
        return tasks.each(select_within, jobs, "Selecting in windows", WindowJob.memory)
    except Interrupted:  # One window's result is no result.
        raise KeyboardInterrupt from None


def _as_dropped(matched: Matched, wrong: Index) -> Dropped:
    study = matched.study.take(wrong)
    reasons = np.full(len(wrong), "at odds with its neighbours' z", object)
    return Dropped(study.names, reasons, study.z, study.places, study.columns)


def _notes(evidence: StudyEvidence, result: Selection, answers: list[Answer]) -> Iterator[str]:
    if names := result.inconsistent:
        yield (
            f"Left out {counted(len(names), 'variant')} whose z contradicts the neighbours', as "
            f"a flipped allele or another population would cause: {listing(names)}."
        )
    if not evidence.own:
        assumed = "" if evidence.panel.people else ", as is assumed of a matrix"
        yield (
            f"The panel is not the study's own, and has {evidence.people:,} people{assumed}. "
            "The answer is an approximation: near strong signals, z is shrunk to allow for the "
            "panel's error."
        )
    if crowded := result.p - sum(len(answer.variants) for answer in answers):
        yield (
            f"Windows of over {WIDEST:,} variants lost their weakest: {crowded:,} in all. "
            "Thin the variants with --maf."
        )
