"""The clock that time limits run on."""

import time


class Clock:
    """Stands still while Numba compiles.

    A limit that cut compiling short would leave nothing cached, and so cut every run short.
    Numba compiles under one lock, so pauses nest and never overlap.
    """

    def __init__(self) -> None:
        self._depth = 0
        # The time lost so far, and while paused the time shown.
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
