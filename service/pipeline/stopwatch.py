"""Time by stage. It is only ever reported, and decides nothing."""

from time import perf_counter


class Stopwatch:
    """``laps`` holds the seconds that each stage of the latest volume took."""

    def __init__(self) -> None:
        self.start()

    def start(self) -> None:
        self.laps: dict[str, float] = {}
        self._last = perf_counter()

    def lap(self, stage: str) -> None:
        now = perf_counter()
        self.laps[stage] = self.laps.get(stage, 0.0) + now - self._last
        self._last = now
