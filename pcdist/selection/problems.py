"""The search of one response as a `Problem`, and many of them side by side in tasks."""

import copy
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

from pcdist.execution.executor import Executor, InTask
from pcdist.moments.correlations import Correlations
from pcdist.search.driver import Findings, Search
from pcdist.search.fisher import Fisher
from pcdist.search.options import SearchOptions
from pcdist.selection import diagnose
from pcdist.support.arrays import Index
from pcdist.support.clock import CLOCK

SMALL = 1024  # Survivors. The matrix of so many is worth keeping, and sending to a task.
_WORTH_SENDING = 0.005  # Seconds. A shorter search is mostly Python, and costs as much to send.
_BATCH_SECONDS, _MOST_SECONDS = 0.5, 3.0
_T = TypeVar("_T")


@dataclass(eq=False)
class Problem:
    """The search among one response's survivors of order 0. Solving it fills in `found`."""

    survivors: Index
    names: list[str]
    test: Fisher
    options: SearchOptions
    found: Findings
    correlations: Correlations | None = None
    leak: list[int] = field(default_factory=list)  # The survivors of which y is an exact function.
    seconds: float = 0.0
    solved: bool = False

    def solve(self, executor: Executor) -> None:
        """Run the search. It takes over large correlations, so that it can free them early."""
        assert self.correlations is not None
        started, found = CLOCK.now(), self.found
        search = Search(self.correlations, found, self.names, self.test, self.options, executor)
        self.correlations = self.correlations if len(self.names) <= SMALL else None
        search.run()
        if self.options.statistics:
            freedom = self.test.freedom or math.inf
            self.leak = diagnose.determining(search.context, found, freedom).tolist()
        self.seconds, self.solved = CLOCK.now() - started, True


def solve_batch(memory: tuple[int, int], problems: list[Problem]) -> list[dict[str, Any]]:
    """Solve the first problems for a few seconds, and return the new fields of each solved one."""
    executor, news = InTask(*memory, _MOST_SECONDS), []
    for problem in map(copy.copy, problems):
        problem.found = copy.deepcopy(problem.found)
        problem.solve(executor)
        if executor.expired():
            break
        news.append({key: vars(problem)[key] for key in ("found", "leak", "seconds", "solved")})
    return news


class SideBySide:
    """Keeps the executor's slots busy with the problems that come next.

    A problem that no task solves is left to its caller, whose search then uses all slots. That
    suits a long search, so after the first such problem no more are sent.
    """

    def __init__(self, executor: Executor) -> None:
        self.executor = executor
        self._running: dict[Any, list[Problem]] = {}
        self._seconds, self._count = 0.0, 0  # Of the searches so far.
        self._long = False

    def ahead(
        self, each: Iterable[tuple[_T, Problem]], held: int
    ) -> Iterator[tuple[_T, Problem, Callable[[], None]]]:
        """Submit the problems, and yield each pair with a function that waits for its result.

        A pair holds `held` bytes beside its matrix.
        """
        executor, pairs = self.executor, iter(each)
        batches: deque[tuple[Any, list[tuple[_T, Problem]]]] = deque()
        try:
            while True:
                sending = self._sends()
                while len(batches) < (2 * executor.slots if sending else 1) and (
                    batch := self._batch(pairs, held, sending)
                ):
                    batches.append((self._submit(batch) if sending else None, batch))
                if not batches:
                    return
                future, batch = batches.popleft()
                for owner, problem in batch:
                    yield owner, problem, partial(self._wait, future)
                    self._seconds, self._count = self._seconds + problem.seconds, self._count + 1
        finally:
            executor.cancel(self._running)

    def _sends(self) -> bool:
        """Say whether sending pays. With a checkpoint it cannot, as the journal is kept here."""
        executor = self.executor
        worth = self._count and self._seconds / self._count > _WORTH_SENDING
        open_to = executor.slots > 1 and not (executor.checkpoint or executor.expired())
        return bool(worth and open_to and not self._long)

    def _batch(
        self, pairs: Iterator[tuple[_T, Problem]], held: int, sending: bool
    ) -> list[tuple[_T, Problem]]:
        batch, room = [], self.executor.budget.held // (8 * self.executor.slots)
        for pair in pairs:
            batch.append(pair)
            room -= held + 8 * len(pair[1].names) ** 2
            if not sending or room < 0 or len(batch) * self._seconds > _BATCH_SECONDS * self._count:
                break
        return batch

    def _submit(self, batch: list[tuple[_T, Problem]]) -> Any:
        executor, problems = self.executor, [p for _, p in batch if p.correlations is not None]
        if not problems:
            return None
        memory = executor.budget.limit, executor.task_bytes
        future = executor.submit(solve_batch, memory, problems)
        self._running[future] = problems
        return future

    def _wait(self, future: Any) -> None:
        while future in self._running:
            for done, news in self.executor.wait(self._running):
                problems = self._running.pop(done)
                self._long |= len(news) < len(problems)
                for problem, new in zip(problems, news, strict=False):
                    vars(problem.found).update(vars(new.pop("found")))
                    vars(problem).update(new)
