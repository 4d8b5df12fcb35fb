"""A run's TR, checked against the times at which its volumes were acquired."""

import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

from boldstream.streaming.adapters.assembly.pieces import DAY, TIME_OF_DAY, Series, Slice, unwrapped
from boldstream.streaming.messages import limits

_SHORTEST = 0.1  # seconds; a clock that steps by less records when files were written
_EXCITATION = 0.2  # seconds; a shorter TR is more likely that of one excitation of a 3D sequence
_MOST_GAPS = 10  # that a run's start waits for, while its clocks contradict its header


@dataclass(frozen=True)
class Pace:
    """Seconds between volumes by one clock. ``tr`` is the mean of the ``even`` ones of its
    ``gaps``, which differ by ``spread``. ``deviation`` is the time that the others gain or lose."""

    tr: float
    error: float
    spread: float
    even: int
    gaps: int
    deviation: float
    whole_seconds: bool

    def bears_out(self, tr: float) -> bool:
        # Sound Siemens exports step up to 13 ms more than their TR.
        return abs(self.tr - tr) <= self.error + min(0.02, 0.01 * tr)

    def rules_out(self, tr: float) -> bool:
        """Whether a TR differs from this pace by more than jitter or one late volume explains."""
        if self.bears_out(tr) or self.even < 2 or 2 * self.even <= self.gaps:
            return False
        far = abs(self.tr - tr) > max(0.1 * tr, 0.15, 4 * self.spread)
        exact = self.even > 2 and self.spread < 0.006
        return self.even >= _MOST_GAPS or ((far or exact) and not self.whole_seconds)

    @property
    def rounded(self) -> float:
        """The roundest number within the error, as operators choose round TRs."""
        near = (round(self.tr / step) * step for step in (0.5, 0.1, 0.05, 0.01, 0.005))
        limit = max(self.error / 2 if self.whole_seconds else self.error, 0.0005)
        return round(next((tr for tr in near if tr and abs(tr - self.tr) <= limit), self.tr), 4)


class RunClock:
    """Fixes a run's TR from its first volumes, and reports later ones that contradict it."""

    def __init__(self, series: Series, warn: Callable[[str], None]) -> None:
        self._series, self._warn = series, warn
        self.tr, self.settled = series.tr, False
        self._starts: dict[str, dict[int, float]] = {}  # by clock, then volume
        self._volumes, self._next_check = 0, 2 * _MOST_GAPS

    @property
    def runs(self) -> bool:
        """Whether the volumes come with any clock."""
        return bool(self._starts)

    @property
    def patience(self) -> float:
        """How many seconds the next volume may take."""
        if self._volumes == self._series.volumes:
            return 1.0  # all that were planned have come
        if not self.tr or self.tr < _EXCITATION:
            return limits.MAX_TR
        return min(3 * self.tr + 5, self.tr + 15)

    def add(self, index: int, slices: Sequence[Slice]) -> None:
        self._volumes += 1
        for name in dict.fromkeys(name for each in slices for name in each.clocks):
            readings = [each.clocks[name] for each in slices if name in each.clocks]
            self._starts.setdefault(name, {})[index] = min(unwrapped(readings))
        if self.settled and self._volumes >= self._next_check:
            self._next_check *= 2
            self._check()

    def is_known(self) -> bool:
        """Whether more volumes would not change the TR."""
        if self._volumes > _MOST_GAPS + 1:
            return True
        if (pace := self._pace()) is None:
            return self._volumes > 1
        return pace.rules_out(self.tr or 0.0) or bool(self.tr and pace.bears_out(self.tr))

    def settle(self) -> None:
        self.settled, stated, pace = True, self.tr, self._pace()
        label = self._series.label
        if pace and self._overrules(pace):
            self.tr = pace.rounded
            header = f"gives a TR of {stated:g} s" if stated else "gives no TR"
            rough = " They count whole seconds, so set the exact TR with --tr."
            self._warn(
                f"The header of {label} {header}, but by the scanner's clocks its volumes are "
                f"{self.tr:g} s apart. The clocks are used.{rough if pace.whole_seconds else ''}"
            )
        elif self._starts and stated and stated < _EXCITATION and not pace:
            self._warn(
                f"The TR of {label}, {stated:g} s, may not be the time between its volumes, and "
                "its clocks do not tell. If it is wrong, set it with --tr."
            )
        self._check()

    def _overrules(self, pace: Pace) -> bool:
        stated = self.tr or 0.0
        if pace.rules_out(stated):
            return True
        # No more volumes came, so make the best of these.
        doubtful = pace.gaps == 1 and self._series.slow_start
        far = abs(pace.tr - stated) > max(0.1 * stated, 0.15, 2 * pace.error)
        return far and pace.even == pace.gaps and not doubtful

    def _check(self) -> None:
        if not self.tr or (pace := self._pace(skip_first=self._series.slow_start)) is None:
            return
        if pace.rules_out(self.tr):
            self._warn(
                f"By the scanner's clocks the volumes of {self._series.label} are "
                f"about {pace.rounded:g} s apart, but it was sent with a TR of {self.tr:g} s. Its "
                "maps cannot be trusted. Set the TR with --tr."
            )
        elif pace.deviation > self.tr / 2:
            self._warn(
                f"By the scanner's clocks the volumes of {self._series.label} are not evenly "
                "spaced in time, so events may not line up with them."
            )
        else:
            return
        self._next_check = limits.MAX_VOLUMES + 1

    def _pace(self, skip_first: bool = False) -> Pace | None:
        """By the first clock that runs. One that counts whole seconds comes last."""
        paces = (
            _pace({n: t for n, t in starts.items() if n or not skip_first}, name == TIME_OF_DAY)
            for name, starts in self._starts.items()
        )
        return min(filter(None, paces), key=lambda pace: pace.whole_seconds, default=None)


def _pace(starts: dict[int, float], of_day: bool) -> Pace | None:
    """None if the clock stands still or jumps about, as after anonymising."""
    whole = of_day and all(start % 1 == 0 for start in starts.values())
    gaps = [((t - s) % DAY, n - m) for (m, s), (n, t) in pairwise(sorted(starts.items()))]
    least = 0.0 if whole else _SHORTEST
    steps = [time / count for time, count in gaps if least <= time / count <= limits.MAX_TR]
    if 2 * len(steps) <= len(gaps):
        return None
    middle = statistics.median_low(steps)
    slack = 1.0 if whole else max(0.2, 0.1 * middle)
    even = [(time, count) for time, count in gaps if abs(time / count - middle) <= slack]
    total, volumes = sum(time for time, _ in even), sum(count for _, count in even)
    if (tr := total / volumes) < _SHORTEST:
        return None
    spread = max(t / n for t, n in even) - min(t / n for t, n in even)
    # Each gap that is left out adds two more readings' errors to the sum.
    error = (1.0 if whole else 2 * spread) * (1 + len(gaps) - len(even)) / volumes
    deviation = sum(abs(t - n * tr) for t, n in gaps if slack < abs(t / n - middle) and t < DAY / 2)
    return Pace(tr, error, spread, len(even), len(gaps), deviation, whole)
