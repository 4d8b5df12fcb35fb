"""What a run is meant to contain: its events and its length."""

from collections.abc import Sequence

from boldstream.algorithms.clustering.spending import horizon
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.glm.events import Event
from boldstream.streaming.messages import checks

_GRACE = 2.0  # seconds for which a response has hardly begun
_LAG = 6.0  # seconds from an event to its response


class Plan:
    """A run's events and length. ``announced`` is the number of volumes, if it was given."""

    def __init__(self, events: Sequence[Event], announced: int | None, tr: float) -> None:
        self.events: list[Event] = []
        self.announced, self.tr = announced, tr
        # By condition, when each event has had its full response, latest first.
        self._unseen: dict[str, list[float]] = {}
        self._seen: set[str] = set()
        self._add(events)
        paradigm = max((event.onset + event.duration for event in events), default=0.0)
        self.horizon = horizon(paradigm, announced, tr)

    @property
    def volumes(self) -> int | None:
        """The expected length: as announced, or else to the end of the paradigm."""
        return self.announced or self.horizon

    @property
    def all_seen(self) -> bool:
        """Whether each condition has had a whole event, and its response was in the scan."""
        return not self._unseen

    def check(self, events: Sequence[Event], received: int) -> None:
        """Raise InputError unless these events can be added once ``received`` volumes passed."""
        now = received * self.tr
        for event in events:
            if received and event.onset < now - _GRACE:
                raise InputError(
                    f"the event at {event.onset:g} s is past: the model has reached {now:g} s; "
                    "send events before they begin"
                )
        checks.check_events([*self.events, *events])

    def update(self, events: Sequence[Event], volumes: int | None) -> None:
        self._add(events)
        if volumes is not None:
            self.announced = self.horizon = volumes

    def fitted(self, index: int) -> None:
        """Note that this volume entered the model."""
        now = (index + 1) * self.tr
        for name, responses in list(self._unseen.items()):
            while responses and responses[-1] <= now:
                # A response that fell into a gap, or among censored volumes, was not seen.
                if now - responses.pop() <= _LAG + self.tr:
                    self._seen.add(name)
                    del self._unseen[name]
                    break

    def _add(self, events: Sequence[Event]) -> None:
        self.events = [*self.events, *events]  # a new list, for readers on other threads
        for event in events:
            if event.amplitude and event.trial_type not in self._seen:
                answered = event.onset + event.duration + _LAG
                self._unseen.setdefault(event.trial_type, []).append(answered)
        for responses in self._unseen.values():
            responses.sort(reverse=True)
