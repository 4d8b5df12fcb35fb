"""What a run is meant to contain: its events and its length.

A design is whole if it came in one piece. Then the plan knows where it ends. When the run is
extended, a design that repeats goes on repeating, and what follows any other is not fitted, since
nobody knows what the subject was doing. A streamed design is left to the program that reports it.
"""

import math
from collections.abc import Iterable, Sequence
from itertools import islice, pairwise
from typing import Literal

from boldstream.algorithms.clustering.spending import horizon
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.glm.cycles import Repeated, cycle_of
from boldstream.algorithms.glm.design import OpenBlock, merged, replaces, shifted
from boldstream.algorithms.glm.events import Event
from boldstream.algorithms.glm.trains import end_of
from boldstream.service.protocols.correction import Correction
from boldstream.streaming.messages import checks, limits

LeftOut = Literal["ignored", "unplanned"]

_GRACE = 2.0  # seconds for which a response has hardly begun
_LATEST = 30.0  # seconds; an event that is older than this is more likely on the wrong clock
_WHOLE_DESIGN = 60.0  # seconds; events that come together and span this much are a whole design
_NEW_CONDITIONS = 120.0  # seconds after a condition turns up, in which others may follow
_LAG = 6.0  # seconds from an event to its response
_FINAL_REST = 30.0  # seconds that a design is taken to end with, if no length is given
_LONGEST_REST = 90.0  # seconds at the end of a repeating design; after more, its file is too short
_MUCH_LONGER = 1.25  # times the design; a first length beyond this is an extension


def comes_late(known: Sequence[Event], events: Sequence[Event], now: float) -> bool:
    """Whether a model that has reached ``now`` (s) has missed some response to these events."""
    blocks = [each for each in known if isinstance(each, OpenBlock)]
    for event in events:
        block = _replaced(blocks, event)
        changed = event.onset + (min(event.duration, block.duration) if block else 0.0)
        if now and changed < now - _GRACE:
            return True
    return False


def _replaced(known: Sequence[Event], event: Event) -> Event | None:
    return next((each for each in reversed(known) if replaces(event, each)), None)


class Plan:
    """A run's events and length. ``announced`` is the number of volumes, if it was given.

    ``given`` has the events as the subject was cued, and ``events`` has them as they are modelled.
    ``first_planned`` is the length before any extension. Volumes from ``runs_out`` (s) on are not
    fitted.
    """

    def __init__(
        self,
        events: Sequence[Event],
        announced: int | None,
        tr: float,
        correction: Correction | None = None,
    ) -> None:
        self.given: list[Event] = []
        self.events: list[Event] = []
        self.announced = announced
        self.tr = tr
        self.correction = correction or Correction()
        self._is_streamed = False
        # By condition, when each event has had its full response, latest first.
        self._unseen: dict[str, list[float]] = {}
        self._seen: set[str] = set()
        self._now = self._complete_at = 0.0
        self._add(events)
        self._paradigm = horizon(end_of(events), announced, tr)
        self._horizon = horizon(end_of(self.events), announced, tr)
        self.first_planned = self.volumes
        self._covered = announced  # the volumes that the design was meant for
        self.runs_out = self._running_out()

    @property
    def volumes(self) -> int | None:
        """The expected length: as announced, or else to the end of the paradigm."""
        return self.announced or self._paradigm

    @property
    def horizon(self) -> int | None:
        """The volumes over which alpha is spent. Those at the end that are left out take none."""
        if self._horizon is None:
            return None
        seconds = min(self._horizon * self.tr, self.runs_out)
        for start, end in reversed(self.correction.ignore):
            if start < seconds <= end + _LAG:
                seconds = start
        return max(math.ceil(seconds / self.tr - 0.5), 1)

    @property
    def is_whole(self) -> bool:
        """Whether the design came in one piece, so that no more events are expected."""
        return not self._is_streamed and end_of(self.given) >= _WHOLE_DESIGN

    @property
    def can_go_on(self) -> bool:
        """Whether an extension would have events."""
        return not self.is_whole or cycle_of(self.given) is not None

    def leaves_out(self, index: int) -> LeftOut | None:
        """Why a volume is not to be fitted, however sound it is."""
        middle = (index + 0.5) * self.tr
        if self.correction.ignores(middle):
            return "ignored"
        return "unplanned" if middle >= self.runs_out else None

    @property
    def all_seen(self) -> bool:
        """Whether each condition has had a whole event, and its response was in the scan.

        Where conditions turn up as the run goes on, it is also some time since the last did.
        """
        return not self._unseen and self._now >= self._complete_at

    def check(self, events: Sequence[Event], received: int) -> None:
        """Raise InputError unless these events can be added once ``received`` volumes passed."""
        now = received * self.tr
        for event in events:
            if received and event.onset < now - _LATEST and not _replaced(self.given, event):
                raise InputError(
                    f"the event at {event.onset:g} s is past: the model has reached {now:g} s; "
                    f"send events at most {_LATEST:g} s after they begin"
                )
        checks.check_events(merged(self.given, events))

    def update(self, events: Sequence[Event], volumes: int | None, now: float = 0.0) -> list[Event]:
        """Take news that comes ``now`` (s). Gives the events with those that follow from it."""
        added = list(events)
        if reported := [event for event in events if not isinstance(event, Repeated)]:
            first = min(event.onset for event in reported)
            overruled = (each for each in self.given if each.onset + each.duration >= first)
            added = [*_taking_back(overruled), *events]
            self._note_reported(reported)
        self._add(added)
        if volumes is not None:
            added += self._set_length(volumes, now)
        self.runs_out = self._running_out()
        return added

    def fitted(self, index: int) -> None:
        """Note that this volume entered the model."""
        self._now = now = (index + 1) * self.tr
        for name, responses in list(self._unseen.items()):
            while responses and responses[-1] <= now:
                # A response that fell into a gap, or among censored volumes, was not seen.
                if now - responses.pop() <= _LAG + self.tr:
                    self._seen.add(name)
                    del self._unseen[name]
                    break

    def _note_reported(self, events: Sequence[Event]) -> None:
        onsets = [event.onset for event in events]
        is_part = max(onsets) - min(onsets) < _WHOLE_DESIGN
        self._is_streamed = is_part or bool(self.given)
        if is_part:
            known = {*self._seen, *self._unseen}
            for onset in (e.onset for e in events if e.amplitude and e.trial_type not in known):
                self._complete_at = max(self._complete_at, onset + max(onset, _NEW_CONDITIONS))

    def _set_length(self, volumes: int, now: float) -> list[Event]:
        """Gives the events that a repeating design gains, or that take back those it had gained."""
        before = self.volumes or 0
        is_extension = volumes > before * (1 if self.announced else _MUCH_LONGER) > 0
        self.announced = self._horizon = volumes
        if not is_extension and self.first_planned in (None, before):
            self.first_planned = volumes
        if not (is_extension and self.is_whole):
            kept = max(volumes, round(now / self.tr))  # what has been fitted stays so
            self._covered = min(kept, self._covered or kept) if self.is_whole else volumes
            surplus = _taking_back(each for each in self.given if each.onset >= kept * self.tr)
            if surplus:
                self._add(surplus)
            return surplus
        if (cycle := cycle_of(self.given)) is None:
            self._covered = self._covered or before
            return []
        self._covered = volumes
        # The subject was shown rest until now, or until the planned end.
        since = min(now, before * self.tr)
        coming = cycle.after(self.given, volumes * self.tr)
        room = limits.MAX_EVENTS - len(self.given)
        added: list[Event] = [e for e in islice(coming, room) if e.onset + e.duration / 2 >= since]
        self._add(added)
        return added

    def _running_out(self) -> float:
        if not self.is_whole:
            return math.inf
        end = end_of(self.events)
        if self._covered:
            planned = self._covered * self.tr
            cycle = cycle_of(self.given) if planned - end > _LONGEST_REST else None
            if cycle is None or planned - end < 2 * cycle.period:
                return max(planned, end + _LAG)
            return end + max(cycle.period - end_of(cycle.events) + cycle.events[0].onset, _LAG)
        ordered = sorted(self.events, key=lambda event: event.onset)
        rests = (later.onset - end_of([earlier]) for earlier, later in pairwise(ordered))
        return end + max(_FINAL_REST, ordered[0].onset, *rests)

    def _add(self, events: Sequence[Event]) -> None:
        # These are new lists, for readers on other threads.
        self.given = [event for event in merged(self.given, events) if not _is_taken_back(event)]
        self.events = shifted(self.given, self.correction.shift_s)
        for event in shifted(events, self.correction.shift_s):
            if event.amplitude and event.trial_type not in self._seen:
                responses = self._unseen.setdefault(event.trial_type, [])
                if not isinstance(event, OpenBlock):
                    responses.append(event.onset + event.duration + _LAG)
        for responses in self._unseen.values():
            responses.sort(reverse=True)


def _taking_back(events: Iterable[Event]) -> list[Event]:
    """Events that cancel those among these which an extension added."""
    repeated = (event for event in events if isinstance(event, Repeated))
    return [Repeated(event.onset, 0.0, event.trial_type, 0.0) for event in repeated]


def _is_taken_back(event: Event) -> bool:
    return isinstance(event, Repeated) and not (event.amplitude or event.duration)
