"""The clock that time limits run on."""

import time


class Clock:
    """A monotonic clock that stands still while Numba compiles pcdist's kernels.

    If a time limit could end a run during its compiling, nothing would be cached, and every later
    run would end there too. Numba compiles under one lock, so pauses nest and never overlap.
    """

    def __init__(self) -> None:
        self._depth = 0
        # The seconds spent in pauses so far; and during a pause, the time at which it began.
        self._state: tuple[float, float | None] = (0.0, None)

    def now(self) -> float:
        lost, paused_at = self._state
        return time.monotonic() - lost if paused_at is None else paused_at

    def pause(self) -> None:
        self._depth += 1
        self._state = self._state[0], self.now()

    def resume(self) -> None:
        self._depth -= 1
        if self._depth == 0:
            self._state = time.monotonic() - self.now(), None


CLOCK = Clock()
