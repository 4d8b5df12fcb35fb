"""Events that follow so closely that the brain answers them as one, and how high that answer is."""

from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np

from boldstream.algorithms.glm.events import Event
from boldstream.algorithms.glm.hrf import LENGTH, HrfName, regressor

_FUSED = 2.0  # seconds; the response hardly dips in a shorter pause
_IMPULSE = 1.0  # seconds that an event of no length counts for
_STEP = 0.1  # seconds


def trains(events: Iterable[Event]) -> list[list[Event]]:
    """The events of each condition in trains, such as the pictures of a block; earliest first."""
    found: list[list[Event]] = []
    latest: dict[str, list[Event]] = {}
    ends: dict[str, float] = {}
    for event in sorted(events, key=lambda event: event.onset):
        name = event.trial_type
        if not event.amplitude:
            continue
        if event.onset > ends.get(name, -np.inf) + _FUSED:
            latest[name] = []
            found.append(latest[name])
        latest[name].append(event)
        ends[name] = max(ends.get(name, -np.inf), event.onset + event.duration)
    return found


def end_of(events: Iterable[Event]) -> float:
    """When the last of these events ends; 0 if there are none."""
    return max((event.onset + event.duration for event in events), default=0.0)


def typical_height(events: Sequence[Event], hrf: HrfName) -> float:
    """The height of the modelled response to one condition's typical train; 1 for a plain block.

    This is the median over the trains, each counted by its length. So it does not matter how a
    block is split into events, nor whether the first event is a short one.
    """
    shapes = [_from_zero(train) for train in trains(events)]
    if not shapes:
        return 1.0
    heights = [_height(shape, hrf) for shape in shapes]
    lengths = [sum(map(_length, shape)) for shape in shapes]
    return float(np.quantile(heights, 0.5, weights=lengths, method="inverted_cdf"))


def _from_zero(train: Sequence[Event]) -> tuple[Event, ...]:
    """The start of a train, in a form that is the same for trains that are alike."""
    start = train[0].onset
    return tuple(
        Event(round(event.onset - start, 3), event.duration, "", abs(event.amplitude))
        for event in train
        if event.onset - start < LENGTH
    )


def _length(event: Event) -> float:
    return event.duration or _IMPULSE


@lru_cache(maxsize=1024)
def _height(train: tuple[Event, ...], hrf: HrfName) -> float:
    peak = regressor(train, np.arange(0.0, LENGTH, _STEP), hrf).max()
    area = sum(event.amplitude * _length(event) for event in train)
    span = max(event.onset + _length(event) for event in train)
    # A long block overshoots at first, and its height is where it levels off.
    return min(float(peak), area / span)
