"""Shares the independent parts of the genome among the executor's threads or workers."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, TypeVar

from pcdist.execution.executor import Executor, InTask
from pcdist.sumstats.evidence import StudyEvidence
from pcdist.support.clock import CLOCK

_Part = TypeVar("_Part")
_Result = TypeVar("_Result")
Work = Callable[[StudyEvidence, _Part, Executor], _Result]


class Tasks:
    """Runs work on parts of one `StudyEvidence`, which travels to each worker once."""

    def __init__(self, evidence: StudyEvidence, executor: Executor) -> None:
        self.evidence, self.executor = evidence, executor

    @cached_property
    def _shared(self) -> Any:
        return self.executor.share(self.evidence.numbers())

    def each(
        self,
        work: Work[_Part, _Result],
        parts: Sequence[_Part],
        label: str,
        memory: Callable[[_Part], int] = lambda _: 0,
    ) -> list[_Result]:
        """Return the result of `work` for each part, in order. It must not use names or alleles.

        A part runs here, with every thread, if it is the only one or its `memory` fits no task.
        """
        room = self.executor.task_bytes
        sent = [k for k, part in enumerate(parts) if len(parts) > 1 and memory(part) <= room]
        results = dict(
            zip(sent, self._side_by_side(work, [parts[k] for k in sent], label), strict=True)
        )
        return [
            results[k] if k in results else work(self.evidence, part, self.executor)
            for k, part in enumerate(parts)
        ]

    def _side_by_side(
        self, work: Work[_Part, _Result], parts: list[_Part], label: str
    ) -> list[_Result]:
        executor, source = self.executor, self.evidence.panel.source
        if not parts:
            return []
        seconds = executor.deadline - CLOCK.now()
        task = partial(_in_task, work, executor.budget.limit, executor.task_bytes, seconds)
        if source is not None and (source.deferred or not source.portable):
            return executor.each_here(partial(task, self.evidence), parts)
        results = {}
        with executor.progress.stage(label, len(parts)):
            for number, result in executor.map(task, self._shared, parts):
                results[number] = result
                executor.progress.advance()
        return [results[number] for number in range(len(parts))]


def _in_task(
    work: Work[_Part, _Result],
    limit: int,
    room: int,
    seconds: float,
    evidence: StudyEvidence,
    part: _Part,
) -> _Result:
    return work(evidence, part, InTask(limit, room, seconds))
