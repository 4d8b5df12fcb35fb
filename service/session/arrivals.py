"""The order and the pace at which a run's volumes arrive."""

import statistics
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

from boldstream.streaming import Volume

_MOST_HELD = 64
_MOST_BYTES = 256 * 2**20

_INTERVALS = 10  # that must agree before a pace counts as steady
_JITTER = 0.2  # of an interval
_TOLERANCE = 0.05  # of the TR
_FASTEST = 3.0  # times the TR's pace; anything faster is a recording or a backlog


@dataclass(frozen=True)
class Arrival:
    """A volume and the time at which it came.

    ``at`` is by `perf_counter`, and None for a volume that is read from the journal.
    """

    volume: Volume
    at: float | None
    late_s: float | None


class ReorderBuffer:
    """Holds volumes that overtook an earlier one. ``next`` is the index that is due."""

    def __init__(self) -> None:
        self.next = 0
        self._held: dict[int, Arrival] = {}

    def __len__(self) -> int:
        return len(self._held)

    def add(self, arrival: Arrival) -> None:
        """A volume whose turn has passed is too late for the model, and is not held."""
        volume = arrival.volume
        if volume.index >= self.next:
            self._held[volume.index] = arrival
        if len(self._held) > min(_MOST_HELD, _MOST_BYTES / volume.data.nbytes):
            self.skip_gap()

    def skip_gap(self) -> None:
        """Stop waiting for the first missing volumes."""
        self.next = min(self._held, default=self.next)

    def due(self) -> Iterator[Arrival]:
        """Hand out the volumes whose turn has come."""
        while self.next in self._held:
            self.next += 1
            yield self._held.pop(self.next - 1)


class ArrivalClock:
    """Compares the times at which volumes arrive with the run's TR. Times are in seconds."""

    def __init__(self, tr: float) -> None:
        self._tr = tr
        self._first: tuple[int, float] | None = None
        self._latest: tuple[int, float] | None = None
        self._held_back = False
        self._intervals: deque[float] = deque(maxlen=_INTERVALS)

    def add(
        self, volume: Volume, arrived: float, idle_since: float, held_back: bool = False
    ) -> float | None:
        """Note an arrival, and return how late it is after the one before.

        That is unknown if our own backlog ``held_back`` either of the two.
        """
        before = self._latest
        if before and volume.index <= before[0]:
            return None
        self._latest = volume.index, arrived
        is_unknown, self._held_back = held_back or self._held_back, held_back
        if before is None:
            self._first = self._latest
            return None
        steps, elapsed = volume.index - before[0], arrived - before[1]
        # A volume that had to queue for us shows our pace, and a replay shows its sender's.
        if volume.replayed or is_unknown or arrived - idle_since < _JITTER * elapsed:
            self._intervals.clear()
        else:
            self._intervals.append(elapsed / steps)
        return None if is_unknown else round(max(elapsed - steps * self._tr, 0.0), 3)

    def contradicting_interval(self) -> float | None:
        """The time between volumes, if it is steady and is not the TR."""
        if len(self._intervals) < _INTERVALS or not (self._first and self._latest):
            return None
        mean, median = statistics.fmean(self._intervals), statistics.median(self._intervals)
        if any(abs(interval - median) > _JITTER * median for interval in self._intervals):
            return None
        if min(mean, median) > (1 + _TOLERANCE) * self._tr:
            return mean
        # A link that catches up after a delay is quick too, but never gets ahead of the scanner.
        overall = (self._latest[1] - self._first[1]) / (self._latest[0] - self._first[0])
        early = max(mean, median, overall) < (1 - _TOLERANCE) * self._tr
        return mean if early and mean * _FASTEST > self._tr else None
