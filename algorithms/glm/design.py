"""The rows of the design matrix, one volume at a time."""

import heapq
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from boldstream.algorithms.core.arrays import F64
from boldstream.algorithms.glm.events import Event
from boldstream.algorithms.glm.hrf import LENGTH, Basis, HrfName, respond
from boldstream.algorithms.glm.trains import typical_height

_RISE = 6.0  # seconds that a response takes to build up
_TYPICAL = 200  # first events of a condition, from which its height is taken


class Tentative(Event):
    """An event whose place is taken by the next one with the same onset and condition."""

    __slots__ = ()


class OpenBlock(Tentative):
    """A block whose end is not known yet, so that its duration is only a guess."""

    __slots__ = ()


def replaces(new: Event, old: Event) -> bool:
    """Whether ``new`` is a later word on the tentative event ``old``."""
    return isinstance(old, Tentative) and (new.onset, new.trial_type) == (old.onset, old.trial_type)


def merged(events: Sequence[Event], more: Iterable[Event]) -> list[Event]:
    """A new list with ``more`` added, each in place of the event that it `replaces`."""
    result = list(events)
    places = {(e.onset, e.trial_type): n for n, e in enumerate(result) if isinstance(e, Tentative)}
    for event in more:
        place = places.pop((event.onset, event.trial_type), len(result))
        result[place : place + 1] = [event]
        if isinstance(event, Tentative):
            places[event.onset, event.trial_type] = place
    return result


def shifted(events: Iterable[Event], seconds: float) -> list[Event]:
    """The same events, so many ``seconds`` later."""
    if not seconds:
        return list(events)
    return [replace(event, onset=round(event.onset + seconds, 9)) for event in events]


@dataclass(frozen=True)
class TaskColumn:
    """A condition that has begun."""

    column: int  # of its canonical response, among the task columns
    seen_at: float  # when its first response is at full height


class TaskDesign:
    """Task regressors. A condition gets its columns when its first event begins.

    ``offsets`` are the times within a volume (s) at which each group of voxels is sampled.
    """

    def __init__(self, tr: float, offsets: F64, hrf: HrfName, bases: tuple[Basis, ...]) -> None:
        self._tr, self._offsets, self._hrf = tr, offsets, hrf
        self.bases = bases
        self.conditions: dict[str, TaskColumn] = {}
        self._coming: list[tuple[float, str, int, Event]] = []
        self._added = 0
        self._current: list[Event] = []
        self._open: list[Event] = []
        self._first: dict[str, list[Event]] = {}  # by condition, of those that have begun
        self._heights: dict[str, float] = {}

    def add(self, events: Iterable[Event]) -> None:
        """Add events. The rows so far lack the response to one that has already begun."""
        for event in events:
            if block := next((each for each in self._open if replaces(event, each)), None):
                self._withdraw(block, event)
            if isinstance(event, Tentative):
                self._open.append(event)
            if event.amplitude != 0 and event.onset + event.duration + LENGTH > 0:
                self._added += 1
                heapq.heappush(self._coming, (event.onset, event.trial_type, self._added, event))

    def rows(self, index: int) -> F64:
        """The task columns of volume ``index``, ``[groups, columns]``. Indices only go up."""
        start = index * self._tr
        while self._coming and self._coming[0][0] < start + self._tr:
            self._begin(heapq.heappop(self._coming)[-1])
        self._current = [e for e in self._current if e.onset + e.duration + LENGTH > start]
        rows = np.zeros((len(self.conditions) * len(self.bases), len(self._offsets)))
        if self._current:
            table = np.array([(e.onset, e.duration, e.amplitude) for e in self._current])
            columns = np.array([self.conditions[e.trial_type].column for e in self._current])
            lags = start + self._offsets - table[:, :1]
            for shift, basis in enumerate(self.bases):
                responses = respond(lags, table[:, 1:2], self._hrf, basis)
                np.add.at(rows, columns + shift, table[:, 2:] * responses)
        return rows.T

    def height(self, condition: str) -> float:
        """Of the modelled response to a typical block or event so far; 1 for a plain block."""
        if condition not in self._heights:
            self._heights[condition] = typical_height(self._first[condition], self._hrf)
        return self._heights[condition]

    def _begin(self, event: Event) -> None:
        name = event.trial_type
        self._current.append(event)
        if name not in self.conditions:
            self._describe(event, len(self.conditions) * len(self.bases))
        first = self._first.setdefault(name, [])
        if len(first) < _TYPICAL:
            first.append(event)
            self._heights.pop(name, None)

    def _describe(self, first: Event, column: int) -> None:
        seen_at = first.onset + min(first.duration, _RISE) + _RISE
        self.conditions[first.trial_type] = TaskColumn(column, seen_at)

    def _withdraw(self, block: Event, successor: Event) -> None:
        name = block.trial_type
        self._open.remove(block)
        self._current = [event for event in self._current if event is not block]
        self._coming = sorted(entry for entry in self._coming if entry[-1] is not block)
        first = self._first.get(name, [])
        if first and first[0] is block:
            self._describe(successor, self.conditions[name].column)
        first[:] = [event for event in first if event is not block]
        self._heights.pop(name, None)


class Drift:
    """A piecewise linear baseline, as hat functions with a knot every half ``cutoff`` seconds.

    That is as many terms as a cosine basis has, but each ends, so three columns serve any run:
    the two hats that cover the present, and the one before. With no cutoff it is a constant.
    """

    def __init__(self, cutoff: float | None) -> None:
        self._spacing = cutoff / 2 if cutoff else None
        self.columns = 3 if cutoff else 1
        self._segment = 0

    def row(self, time: float) -> tuple[int, F64]:
        """How many hats have ended since the last call, and the row at ``time``."""
        if self._spacing is None:
            return 0, np.ones(1)
        segment, part = divmod(time / self._spacing, 1.0)
        ended, self._segment = int(segment) - self._segment, int(segment)
        return ended, np.array([0.0, 1.0 - part, part])
