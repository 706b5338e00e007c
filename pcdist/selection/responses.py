"""The work of `select`: one read, and a selection for each response."""

import time
from functools import partial, reduce

import numpy as np

from pcdist.errors import Interrupted
from pcdist.execution.executor import OutOfTime
from pcdist.moments.inflation import Sampler
from pcdist.moments.reader import Reader
from pcdist.results.selection import Selection
from pcdist.selection.call import Call
from pcdist.selection.run import Screen, Selector, track_for_all, unread


def select_each(call: Call) -> dict[str, Selection]:
    started, options = time.monotonic(), call.search
    with call.open() as (supply, executor):
        responses = range(len(supply.responses))
        try:
            supply.read()
            if len(responses) > 1:
                each = (Screen(supply.moments(r)[0]).survivors(options) for r in responses)
                track_for_all(supply, reduce(np.union1d, each), options, supply.moments()[0].sums.n)
            elif not isinstance(supply, Reader):  # It may hold or fetch them without the rows.
                wanted = Screen(supply.moments()[0]).survivors(options)
                if supply.can_track(len(wanted)):
                    supply.track(wanted)
        except OutOfTime:
            return {name: unread(supply.names, name, options) for name in supply.responses}
        results: dict[str, Selection] = {}
        sampler = Sampler(supply) if isinstance(supply, Reader) else None
        for r, name in enumerate(supply.responses):
            if executor.checkpoint:
                executor.checkpoint.journal.scope = r
            reopen, sample = (
                partial(supply.reader, r),
                partial(sampler.inflation, r) if sampler else None,
            )
            try:
                result = Selector(supply.moments(r)[0], executor, reopen, sample).select(options)
            except Interrupted as interrupt:
                if len(responses) > 1:
                    interrupt.result = {**results, name: interrupt.result}
                raise
            result.seconds["total"] = time.monotonic() - started
            results[name] = result
        return results
