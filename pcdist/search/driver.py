"""PC-simple from order 1 on, for the columns that passed order 0."""

import copy
import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pcdist.execution.executor import Executor, OutOfTime
from pcdist.moments.correlations import Correlations
from pcdist.search import minimum, stripes
from pcdist.search.context import FEW, Columns, Context, OrderPool
from pcdist.search.fisher import Fisher
from pcdist.search.jobs import SLICE, Job
from pcdist.search.kernels.tree import MOST_SWEPT
from pcdist.search.options import SearchOptions
from pcdist.search.scatter import JOB, OverBudget, Scatter, Verdict
from pcdist.support.arrays import Floats, Index

_AHEAD_FROM = 3000  # Once an order has more sets, a job also tries to prove the later orders.
_FIRST_AHEAD = 1e6  # The work of a column's first such try.
_FIRST_WINDOW = 32
# When refining follows, orders of up to _FREE_TESTS tests run as usual. From the first larger
# one, the rest of the search may spend _ALLOWANCE units of work.
_FREE_TESTS, _ALLOWANCE = 3e7, 5e8


@dataclass
class Findings:
    """What the search has established. It is correct at whatever moment the search ends."""

    # A kept column's smallest statistic seen, and a dropped one's at its witness.
    statistic: Floats
    lower: Floats  # No test of a kept column, in the finished orders, is below this.
    removed_at: Index  # The order that removed each column, or -1. For an alias it is 0.
    proved: Index  # Active columns that no later order can remove.
    witnesses: dict[int, Columns] = field(default_factory=dict)
    aliases: dict[int, int] = field(default_factory=dict)
    orders: int = 1  # The number of finished orders, order 0 included.
    # Why the search ended early: max_order, sample_size, budget, time_limit or interrupt.
    stopped: str | None = None
    interrupted: bool = False
    tests: int = 0
    nodes: int = 0

    @classmethod
    def start(cls, marginal: Floats) -> "Findings":
        return cls(
            marginal.copy(), marginal.copy(), np.full(len(marginal), -1), np.empty(0, np.int64)
        )

    @property
    def active(self) -> Index:
        return (self.removed_at < 0).nonzero()[0]

    @property
    def undecided(self) -> Index:
        return np.setdiff1d(self.active, self.proved)


class Search:
    """One run of the search. It fills in `findings`, which start as the statistics of order 0."""

    def __init__(
        self,
        correlations: Correlations,
        findings: Findings,
        names: Sequence[str],
        test: Fisher,
        options: SearchOptions,
        executor: Executor,
    ) -> None:
        self.names, self.test, self.options, self.executor = names, test, options, executor
        count = len(findings.statistic)
        weights = test.weights(int(min(count, options.last_order())))
        self.context = Context(correlations, weights, test.cutoff, options, executor.task_bytes)
        self._widest = self.context  # The last context that has every column that reached order 2.
        self.findings = findings
        self._scatter = Scatter(executor, names)
        self._key = findings.statistic.copy()  # What `ranked` sorts by.
        self._safe = np.zeros(count, np.int64)  # The order up to which each column is proved.
        self._ahead, self._credit = np.full(count, _FIRST_AHEAD), np.full(count, _FIRST_AHEAD)
        self._unvisited: dict[int, list[OrderPool]] = {}

    def run(self) -> None:
        """Run the orders until the active set is too small for the next one, or a limit is met."""
        findings, settled = self.findings, None
        try:
            self._narrow()
            if self.options.rule != "pcalg":
                findings.aliases = stripes.find_aliases(self.context.correlations)
                findings.removed_at[list(findings.aliases)] = 0
            while len(findings.active) > findings.orders:
                order = findings.orders
                if order > min(self.options.last_order(), self.test.last_order):
                    findings.stopped = (
                        "sample_size" if order > self.test.last_order else "max_order"
                    )
                    break
                if settled is None and self._may_not_end(order):
                    settled, self._scatter.allowance = copy.deepcopy(findings), _ALLOWANCE
                with self.executor.progress.stage(f"Order {order}", None):
                    self._first_order() if order == 1 else self._higher_order(order)
                findings.orders += 1
                self._narrow()
        except OverBudget:
            vars(findings).update(vars(settled), stopped="budget")
        except OutOfTime:
            findings.stopped = "time_limit"
        except KeyboardInterrupt:
            findings.stopped, findings.interrupted = "interrupt", True
        else:
            self._find_smallest()
        findings.nodes += self._scatter.nodes
        active = findings.active
        highest = max(min(len(active) - 1, self.test.last_order), 1)
        findings.proved = active[self._safe[active] >= highest]

    def _may_not_end(self, order: int) -> bool:
        """Whether to limit the work from this order on. Refining needs only a starting set."""
        count = len(self.findings.active)
        return (
            self.options.refine and order > 1 and count * math.comb(count - 1, order) > _FREE_TESTS
        )

    def _narrow(self) -> None:
        """Keep the correlations of the active columns only, in the quickest form that fits."""
        correlations = self.context.correlations.narrowed(self.findings.active, self.executor)
        if correlations is not self.context.correlations:
            self.context = replace(self.context, correlations=correlations)
        if self.findings.orders <= 2:
            self._widest = self.context

    def _sequence(self, active: Index) -> Index:
        """Return the active columns in the sequence in which they take their turn."""
        if self.options.rule != "ranked":
            return active
        ranked = active[np.argsort(self._key[active])]
        # Keys that differ by rounding alone are tied, and names break ties.
        keys = self._key[ranked]
        tier = np.cumsum(np.diff(keys, prepend=keys[0]) > 1e-9 * keys).tolist()
        names = [self.names[j] for j in ranked.tolist()]
        order = sorted(range(len(ranked)), key=lambda i: (tier[i], names[i]))
        return ranked[order]

    def _first_order(self) -> None:
        findings, active = self.findings, self.findings.active
        left = len(active)
        results = stripes.first_order(self.context, self._scatter, active, self._sequence(active))
        for columns, (partners, z) in results:
            dropped = z <= self.test.cutoff
            findings.statistic[columns] = np.minimum(findings.statistic[columns], z)
            findings.lower[columns] = self._key[columns] = findings.statistic[columns]
            pairs = zip(columns[dropped].tolist(), partners[dropped].tolist(), strict=True)
            findings.witnesses.update({column: (partner,) for column, partner in pairs})
            findings.removed_at[columns[dropped]] = 1
            others = left - 1 - np.cumsum(dropped) * self.options.sequential
            findings.tests += int(np.where(dropped, 1, others).sum())
            findings.nodes += len(columns)
            left -= int(dropped.sum()) * self.options.sequential

    def _higher_order(self, order: int) -> None:
        """Search a window of columns against the set as it stands, then commit them in turn."""
        active, crowding = self.findings.active, None
        unproved = (self._safe[active] < order).any()
        if unproved and len(active) > FEW + 1 and self.options.search == "auto":
            crowding = stripes.crowding_among(self.context, self._scatter, active, order)
        pool = OrderPool(order, active, crowding)
        for window in self._windows(self._sequence(active).tolist()):
            jobs = [self._job(column, pool) for column in window if self._safe[column] < order]
            verdicts: dict[int, Verdict] = {}
            try:
                self._scatter.run(self.context, pool, jobs, verdicts)
            except (OutOfTime, KeyboardInterrupt):
                self._commit(pool, window, verdicts, may_search=False)
                raise
            self._commit(pool, window, verdicts, may_search=True)
            pool = pool.where(self.findings.removed_at < 0)

    def _windows(self, sequence: list[int]) -> Iterator[list[int]]:
        """Cut the sequence into windows, whose columns are searched side by side.

        Under `stable` there is one window. Under a sequential rule (`pcalg` or `ranked`), a witness
        is void if one of its columns is removed first. Witnesses mostly use the first columns, so
        the windows start small and double.
        """
        start, stop = 0, _FIRST_WINDOW if self.options.sequential else len(sequence)
        while start < len(sequence):
            yield sequence[start:stop]
            start, stop = stop, 2 * stop

    def _job(self, column: int, pool: OrderPool) -> Job:
        """Make a column's job for this order, and decide whether it also tries later orders.

        It does once single orders have cost the column as much work as the try would. Each try gets
        twice the work of the last.
        """
        ahead, due = 0.0, max(float(self._ahead[column]), len(pool.columns) ** 3 / 2)
        if (
            self.options.search == "auto"
            and len(pool.columns) <= MOST_SWEPT
            and self._credit[column] >= due
            and math.comb(len(pool.columns) - 1, pool.order) > _AHEAD_FROM
        ):
            ahead = due
            self._ahead[column], self._credit[column] = min(2 * ahead, SLICE), 0
        return Job(column, float(self.findings.statistic[column]), ahead=ahead)

    def _commit(
        self, pool: OrderPool, sequence: list[int], verdicts: dict[int, Verdict], may_search: bool
    ) -> None:
        """Apply the verdicts to `findings`, one column after another.

        Under a sequential rule, a verdict that relies on a removed column is searched again. After
        a time limit or an interrupt `may_search` is false, and the columns from the first such
        verdict on stay undecided.
        """
        findings, order, sequential = self.findings, pool.order, self.options.sequential
        sets = math.comb(len(pool.columns) - 1, order)
        for column in sequence:
            verdict = verdicts.get(column)
            if verdict is None and self._safe[column] < order:
                return
            verdict = verdict or Verdict(math.inf, exact=False, open=0)
            if sequential and any(findings.removed_at[j] >= 0 for j in verdict.relies_on()):
                if not may_search:
                    return
                job = Job(column, float(findings.statistic[column]))
                if sets:
                    self._scatter.run(self.context, pool, [job], verdicts)
                verdict = verdicts[column] if sets else Verdict(math.inf, open=0)
            if verdict.witness:
                findings.witnesses[column] = verdict.witness
                findings.statistic[column] = self.context.statistic(column, verdict.witness)
                findings.removed_at[column] = order
                findings.tests += 1
                if sequential:
                    pool = pool.where(findings.removed_at < 0)
                    sets = math.comb(len(pool.columns) - 1, order)
            elif not verdict.open:
                self._keep(column, verdict, pool)
                findings.tests += sets
            elif sequential:
                return

    def _keep(self, column: int, verdict: Verdict, pool: OrderPool) -> None:
        """Record that the column has no witness in this order."""
        findings = self.findings
        self._safe[column] = max(self._safe[column], verdict.safe)
        self._credit[column] += verdict.work + JOB
        if verdict.exact:
            findings.statistic[column] = min(findings.statistic[column], verdict.smallest)
            findings.lower[column] = min(findings.lower[column], verdict.smallest)
        elif len(pool.columns) > pool.order:
            self._unvisited.setdefault(column, []).append(pool)
            findings.lower[column] = self.test.cutoff

    def _find_smallest(self) -> None:
        """Find or bracket each kept column's smallest statistic.

        The selection is already settled, so it stays complete if this is cut short.
        """
        findings, executor = self.findings, self.executor
        columns = [j for j in findings.active.tolist() if j in self._unvisited]
        if not columns or not self.options.statistics or self.options.refine:
            return
        budget = minimum.budget_for(len(columns))
        questions = [
            minimum.Question(j, float(findings.statistic[j]), self._unvisited[j], budget)
            for j in columns
        ]
        context = self._widest

        def note(question: minimum.Question, answer: tuple[float, float, int]) -> None:
            findings.lower[question.column], findings.statistic[question.column], nodes = answer
            findings.nodes += nodes
            executor.progress.advance()

        until = time.monotonic() + executor.in_place_seconds
        try:
            with executor.progress.stage("Finding the smallest statistics", len(questions)):
                while questions and time.monotonic() < until:
                    executor.check_time()
                    note(questions[-1], minimum.bracket(context, questions.pop()))
                shared = self._scatter.shared(context) if questions else None
                for i, answer in executor.map(minimum.bracket, shared, questions):
                    note(questions[i], answer)
        except OutOfTime:
            pass
        except KeyboardInterrupt:
            findings.interrupted = True
