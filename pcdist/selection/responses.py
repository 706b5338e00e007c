"""The work of `select`: one read, and a selection for each response."""

import time
from functools import partial, reduce

import numpy as np

from pcdist.errors import Interrupted
from pcdist.execution.executor import OutOfTime
from pcdist.results.selection import Selection
from pcdist.selection.call import Call
from pcdist.selection.run import Screen, select_screened, unread


def select_each(call: Call) -> dict[str, Selection]:
    started, options = time.monotonic(), call.search
    with call.open() as (supply, executor):
        responses = range(len(supply.responses))
        try:
            supply.read()
            if len(responses) > 1:  # One second pass serves all responses, where that fits.
                each = (Screen(supply.moments(r)[0], options).survivors for r in responses)
                wanted = reduce(np.union1d, each)
                if supply.can_track(len(wanted)):
                    supply.track(wanted)
        except OutOfTime:
            return {name: unread(supply.names, name, options) for name in supply.responses}
        results: dict[str, Selection] = {}
        for r, name in enumerate(supply.responses):
            if executor.checkpoint:
                executor.checkpoint.journal.scope = r
            screen = Screen(supply.moments(r)[0], options)
            try:
                result = select_screened(screen, executor, partial(supply.correlations, r))
            except Interrupted as interrupt:
                if len(responses) > 1:
                    interrupt.result = {**results, name: interrupt.result}
                raise
            result.seconds["total"] = time.monotonic() - started
            results[name] = result
        return results
