"""What a run is meant to contain: its events and its length."""

from collections.abc import Sequence

from boldstream.algorithms.clustering.spending import horizon
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.glm.design import OpenBlock, merged, replaces
from boldstream.algorithms.glm.events import Event
from boldstream.streaming.messages import checks

_GRACE = 2.0  # seconds for which a response has hardly begun
_LATEST = 30.0  # seconds; an event that is older than this is more likely on the wrong clock
_WHOLE_DESIGN = 60.0  # seconds; events that come together and span this much are a whole design
_NEW_CONDITIONS = 120.0  # seconds after a condition turns up, in which others may follow
_LAG = 6.0  # seconds from an event to its response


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
    """A run's events and length. ``announced`` is the number of volumes, if it was given."""

    def __init__(self, events: Sequence[Event], announced: int | None, tr: float) -> None:
        self.events: list[Event] = []
        self.announced, self.tr = announced, tr
        # By condition, when each event has had its full response, latest first.
        self._unseen: dict[str, list[float]] = {}
        self._seen: set[str] = set()
        self._now = self._complete_at = 0.0
        self._add(events)
        paradigm = max((event.onset + event.duration for event in events), default=0.0)
        self.horizon = horizon(paradigm, announced, tr)

    @property
    def volumes(self) -> int | None:
        """The expected length: as announced, or else to the end of the paradigm."""
        return self.announced or self.horizon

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
            if received and event.onset < now - _LATEST and not _replaced(self.events, event):
                raise InputError(
                    f"the event at {event.onset:g} s is past: the model has reached {now:g} s; "
                    f"send events at most {_LATEST:g} s after they begin"
                )
        checks.check_events(merged(self.events, events))

    def update(self, events: Sequence[Event], volumes: int | None) -> None:
        onsets = [event.onset for event in events]
        if onsets and max(onsets) - min(onsets) < _WHOLE_DESIGN:
            known = {*self._seen, *self._unseen}
            for onset in (e.onset for e in events if e.amplitude and e.trial_type not in known):
                self._complete_at = max(self._complete_at, onset + max(onset, _NEW_CONDITIONS))
        self._add(events)
        if volumes is not None:
            self.announced = self.horizon = volumes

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

    def _add(self, events: Sequence[Event]) -> None:
        self.events = merged(self.events, events)  # a new list, for readers on other threads
        for event in events:
            if event.amplitude and event.trial_type not in self._seen:
                responses = self._unseen.setdefault(event.trial_type, [])
                if not isinstance(event, OpenBlock):
                    responses.append(event.onset + event.duration + _LAG)
        for responses in self._unseen.values():
            responses.sort(reverse=True)
