"""What the subject was asked to do, and when."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Event:
    """One BIDS event. Times are seconds from the start of volume 0; a duration may be 0."""

    onset: float
    duration: float
    trial_type: str = "task"
    amplitude: float = 1.0
