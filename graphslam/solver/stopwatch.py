"""Where a solve's time goes."""

from time import perf_counter


class Stopwatch:
    """`lap(phase)` books the time since the last lap to that phase."""

    def __init__(self) -> None:
        self.phases: dict[str, float] = {}
        self._last = perf_counter()

    def lap(self, phase: str) -> None:
        now = perf_counter()
        self.phases[phase] = self.phases.get(phase, 0.0) + now - self._last
        self._last = now
