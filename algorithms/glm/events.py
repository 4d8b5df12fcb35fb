"""What the subject was asked to do, and when."""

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
