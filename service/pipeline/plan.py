"""What a run is meant to contain: its events and its length."""

import math
from collections.abc import Sequence

from boldstream.algorithms.detection.spending import horizon
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.glm.events import Event
from boldstream.streaming import checks

_GRACE = 2.0  # seconds for which a response has hardly begun


class Plan:
    """``announced`` is the number of volumes, if anyone has said."""

    def __init__(self, events: Sequence[Event], announced: int | None, tr: float) -> None:
        self.events, self.announced, self.tr = list(events), announced, tr
        self._paradigm = _end(events)
        self.horizon = horizon(self._paradigm, announced, tr)

    @property
    def volumes(self) -> int | None:
        """The expected length: as announced, or else to the end of the last known event."""
        return self.announced or math.ceil(self._paradigm / self.tr) or None

    def update(self, events: Sequence[Event], volumes: int | None, received: int) -> None:
        """Add events and set a new length, once ``received`` volumes have passed."""
        now = received * self.tr
        for event in events:
            if received and event.onset < now - _GRACE:
                raise InputError(
                    f"the event at {event.onset:g} s is past: the model has reached {now:g} s; "
                    "send events before they begin"
                )
        checks.check_events([*self.events, *events])
        self.events += events
        self._paradigm = max(self._paradigm, _end(events))
        if volumes is not None:
            self.announced = self.horizon = volumes


def _end(events: Sequence[Event]) -> float:
    return max((max(event.onset + event.duration, 0.0) for event in events), default=0.0)
