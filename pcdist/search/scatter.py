"""The scheduling of one order's jobs: first in this thread, and on the executor if they last."""

import math
import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from pcdist.execution.executor import Executor
from pcdist.search.context import Columns, Context, OrderPool
from pcdist.search.jobs import Job, run_batch, run_job
from pcdist.search.subtree import Outcome, comes_after
from pcdist.support.clock import CLOCK

JOB = 1e5  # The overhead of any job, in units of work.
_LONG = 0.3  # An order that takes more seconds than this counts as long.
_SMALL_POOL = 500  # A pool of more columns goes to each worker once, and not with each batch.


@dataclass
class Verdict(Outcome):
    """What is known of one column in one order: the outcomes of its jobs, taken together.

    The verdict is final when `open`, the number of its unfinished jobs, is 0.
    """

    exact: bool = True
    open: int = 1

    def relies_on(self) -> Columns:
        """Return the columns that a smaller pool must still have for the verdict to hold."""
        return self.witness or (self.nearest if self.exact else None) or ()


class OverBudget(Exception):
    """The jobs have used up `Scatter.allowance`."""


class Scatter:
    """A scheduler that hands batches of jobs to the executor, and gathers verdicts from them.

    Only enough batches to keep the slots busy are submitted. The rest wait here, deepest subtree
    first, because subtrees multiply and a witness makes most of them needless.
    """

    def __init__(self, executor: Executor, names: Sequence[str]) -> None:
        self.executor, self.names = executor, names
        self.nodes = 0
        # The work that may still be spent. While it is finite, jobs run in turn in this thread,
        # so that it runs out at the same job in every run.
        self.allowance = math.inf
        self._context: Context | None = None
        self._shared: Any = None
        self._took = 0.0  # The seconds that the last call of `run` took.

    def shared(self, context: Context) -> Any:
        """Return the executor's handle on the context, which is sent when first needed."""
        if context is not self._context:
            self._context, self._shared = context, self.executor.share(context)
        return self._shared

    def run(
        self, context: Context, pool: OrderPool, jobs: list[Job], verdicts: dict[int, Verdict]
    ) -> None:
        """Run the jobs, and put a verdict on each job's column in `verdicts`.

        If this is interrupted, the verdicts are still correct, and the unfinished ones are open.
        """
        executor = self.executor
        self._pool, self._verdicts, self._waiting = pool, verdicts, jobs[::-1]
        self._journal = executor.checkpoint and executor.checkpoint.journal
        verdicts.update({job.column: Verdict(job.smallest) for job in jobs})
        running: dict[Any, list[Job]] = {}
        sent: Any = pool
        started, began = time.monotonic(), CLOCK.now()
        # After a long order, go straight to the executor. Running the first job in this thread
        # would leave every worker idle until it ended.
        in_place = executor.in_place_seconds
        in_place_until = started + (0 if self._took > max(in_place, _LONG) else in_place)
        if self.allowance < math.inf:
            in_place_until = math.inf
        report_at = started + 0.5
        try:
            while self._waiting or running:
                executor.check_time()
                alone = not running and len(self._waiting) == 1 and len(jobs) == 1
                if time.monotonic() < in_place_until or (alone and self._waiting[0] is jobs[0]):
                    for job in self._take(1):
                        self._settle(job, run_job(context, pool, job), True)
                    continue
                slots = executor.slots
                # A batch hands back the jobs that it has no time for, so it can be generous.
                batch_size = -(-len(self._waiting) // (slots + 1))
                while len(running) < 2 * slots and (batch := self._take(batch_size)):
                    if sent is pool and len(pool.columns) > _SMALL_POOL:
                        sent = executor.share(pool)
                    running[executor.submit(run_batch, self.shared(context), sent, batch)] = batch
                for future, outcomes in executor.wait(running) if running else ():
                    batch = running.pop(future)
                    self._waiting.extend(reversed(batch[len(outcomes) :]))
                    for job, outcome in zip(batch, outcomes, strict=False):
                        self._settle(job, outcome, True)
                needless = [f for f, batch in running.items() if all(map(self._needless, batch))]
                executor.cancel(needless)
                for job in (job for future in needless for job in running.pop(future)):
                    verdicts[job.column].open -= 1
                if time.monotonic() >= report_at:
                    report_at = time.monotonic() + 0.5
                    self._report([job for batch in running.values() for job in batch])
        finally:
            executor.cancel(running)
        self._took = CLOCK.now() - began if len(jobs) > 1 else self._took

    def _take(self, count: int) -> list[Job]:
        """Take the next jobs that need running. A resumed run settles others from its journal."""
        batch: list[Job] = []
        while self._waiting and len(batch) < count:
            job = self._waiting.pop()
            verdict = self._verdicts[job.column]
            if self._needless(job):
                verdict.open -= 1
            elif self._journal and (saved := self._journal.get(self._key(job))):
                self._settle(job, _restored(saved), False)
            else:
                batch.append(job._replace(witness=verdict.witness) if verdict.witness else job)
        return batch

    def _needless(self, job: Job) -> bool:
        """Whether every set of the job comes after a witness that is already known."""
        witness = self._verdicts[job.column].witness
        return job.undecided is not None and comes_after(witness, job.forced, job.undecided)

    def _key(self, job: Job) -> tuple[object, ...]:
        columns = self._pool.columns if job.undecided is None else job.undecided
        return self._pool.order, job.column, job.forced, columns

    def _settle(self, job: Job, outcome: Outcome, new: bool) -> None:
        """Add a job's outcome to its column's verdict, and queue the subtrees that it left."""
        if new and self._journal:
            self._journal.put(self._key(job), asdict(outcome))
        verdict = self._verdicts[job.column]
        self.nodes += outcome.nodes
        if outcome.witness and (verdict.witness is None or outcome.witness < verdict.witness):
            verdict.witness = outcome.witness
        if outcome.nearest and outcome.smallest < verdict.smallest:
            verdict.smallest, verdict.nearest = outcome.smallest, outcome.nearest
        verdict.exact &= outcome.exact
        if job.undecided is None:
            verdict.safe, verdict.work = outcome.safe, outcome.work
        self._waiting.extend(Job(job.column, job.smallest, *part) for part in outcome.subtrees)
        verdict.open += len(outcome.subtrees) - 1
        self.allowance -= outcome.work + JOB
        if self.allowance < 0:
            raise OverBudget

    def _report(self, running: list[Job]) -> None:
        jobs, pool = running + self._waiting[::-1], self._pool
        if not jobs:
            return
        k, column = pool.order, jobs[0].column
        whole = math.comb(len(pool.columns) - 1, k)
        left = sum(
            whole if job.undecided is None else math.comb(len(job.undecided), k - len(job.forced))
            for job in jobs
            if job.column == column
        )
        self.executor.progress.status(
            f"Order {k}, column {self.names[column]!r}: {min(left / whole, 1):.0%} of its sets "
            f"and {len({job.column for job in jobs}):,} of {len(pool.columns):,} columns are left"
        )


def _restored(saved: dict[str, Any]) -> Outcome:
    """Rebuild an outcome from the journal, whose JSON has turned its tuples into lists."""
    sets: Any = {key: tuple(saved[key] or ()) or None for key in ("witness", "nearest")}
    subtrees = [(tuple(forced), tuple(rest)) for forced, rest in saved["subtrees"]]
    return replace(Outcome(**saved), **sets, subtrees=subtrees)
