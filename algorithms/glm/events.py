"""What the subject was asked to do, and when."""

from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Event:
    """One event of the task, as in a BIDS events file.

    Parameters
    ----------
    onset : float
        Seconds from the start of volume 0.
    duration : float
        Seconds; it may be 0.
    trial_type : str
        The condition's name.
    amplitude : float
        Scales the expected response.
    """

    onset: float
    duration: float
    trial_type: str = "task"
    amplitude: float = 1.0


def condition_at(events: Iterable[Event], seconds: float) -> str | None:
    """The condition that is in force at this time; of several, the one that began last."""
    seconds += 1e-6  # a multiple of the TR may fall just short of an onset
    current = (event for event in events if 0 <= seconds - event.onset < event.duration)
    latest = max(current, key=lambda event: event.onset, default=None)
    return latest.trial_type if latest else None
