"""Which tasks a witness withdraws, with the order in which tasks end under the test's control."""

from concurrent.futures import Future

import numpy as np

from pcdist.execution.executor import Executor
from pcdist.search.context import OrderPool
from pcdist.search.jobs import Job
from pcdist.search.scatter import Scatter
from pcdist.search.subtree import Outcome

EARLIER, MIDDLE, LATER = (((first,), tuple(range(first + 1, 8))) for first in (2, 3, 4))


class Scripted(Executor):
    """Column 0 splits in three. The middle subtree ends first, and the later one never would."""

    slots, in_place_seconds = 4, 0

    def __init__(self):
        super().__init__()
        self.tasks = {}
        self.script = [
            ((1, ()), Outcome(9.0)),
            ((0, ()), Outcome(9.0, subtrees=[LATER, MIDDLE, EARLIER])),
            ((0, (3,)), Outcome(1.0, witness=(3, 5))),
            ((0, (2,)), Outcome(1.0, witness=(2, 7))),
        ]

    def submit(self, function, context, pool, batch):
        (job,) = batch
        return self.tasks.setdefault((job.column, job.forced), Future())

    def wait(self, futures):
        key, outcome = self.script.pop(0)
        assert self.tasks[key] in futures
        return [(self.tasks[key], [outcome])]


def test_a_witness_cancels_later_subtrees_and_waits_for_earlier_ones():
    executor, verdicts = Scripted(), {}
    jobs = [Job(0, 9.0), Job(1, 9.0)]
    Scatter(executor, "abcdefgh").run(object(), OrderPool(2, np.arange(8)), jobs, verdicts)
    assert [key for key, task in executor.tasks.items() if task.cancelled()] == [(0, (4,))]
    assert (verdicts[0].witness, verdicts[0].open) == ((2, 7), 0)
