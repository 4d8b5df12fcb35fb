"""Designs that repeat themselves, and how they would go on."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from boldstream.algorithms.glm.design import Tentative
from boldstream.algorithms.glm.events import Event
from boldstream.algorithms.glm.trains import end_of, trains

_SLACK = 1.0  # seconds by which logged onsets may stray
_LONGEST_CYCLE = 32  # blocks


class Repeated(Tentative):
    """An event that nobody gave, but that a repeating design is expected to have."""

    __slots__ = ()


@dataclass(frozen=True)
class Cycle:
    """These ``events`` come again every ``period`` seconds."""

    events: tuple[Event, ...]
    period: float

    def after(self, known: Sequence[Event], until: float) -> Iterator[Repeated]:
        """The events that would follow the ``known`` ones, and begin before ``until``."""
        latest = max(event.onset for event in known)
        ended = end_of(event for event in known if event.amplitude)
        first = self.events[0].onset
        for turn in range(1, math.ceil((until - first) / self.period)):
            for event in self.events:
                onset = round(event.onset + turn * self.period, 6)
                if max(latest + _SLACK / 2, ended - _SLACK) < onset < until:
                    yield Repeated(onset, event.duration, event.trial_type, event.amplitude)


def cycle_of(events: Sequence[Event]) -> Cycle | None:
    """The shortest cycle that a design goes through at least twice, if there is one."""
    blocks = trains(events)
    for size in range(1, min(len(blocks) // 2, _LONGEST_CYCLE) + 1):
        pairs = list(zip(blocks, blocks[size:], strict=False))
        period = sum(later[0].onset - earlier[0].onset for earlier, later in pairs) / len(pairs)
        if period > 0 and all(
            _follows(earlier, later, period, is_last=later is blocks[-1])
            for earlier, later in pairs
        ):
            # The run's end may have cut the last block short, so it is no model for others.
            start = blocks[-size - 1][0].onset
            end = blocks[-1][0].onset
            own = [event for event in events if start <= event.onset < end]
            return Cycle(tuple(sorted(own, key=lambda event: event.onset)), period)
    return None


def _follows(earlier: list[Event], later: list[Event], period: float, is_last: bool) -> bool:
    if earlier[0].trial_type != later[0].trial_type:
        return False
    if abs(later[0].onset - earlier[0].onset - period) > _SLACK:
        return False
    overrun = end_of(later) - end_of(earlier) - period
    return overrun <= _SLACK and (is_last or overrun >= -_SLACK)
