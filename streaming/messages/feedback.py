"""The message for programs that change the experiment from the signal."""

from typing import ClassVar

from msgspec import Struct


class Feedback(Struct, frozen=True):
    """A volume's feedback, sent before its maps. Only runs with feedback or a decoder have it.

    Parameters
    ----------
    run : str
        The run's name.
    index : int
        The volume's number, counted from 0.
    value : float or None
        What to show the subject, from 0 to 1. None means that there is nothing to show.
    held : bool
        True if the volume was spoiled, so that the last value is repeated.
    condition : str or None
        The condition that is in force as the volume ends, or None between events.
    outputs : dict of str to float
        The other values that are known by now, such as a decoder's probabilities, by name.
    """

    topic: ClassVar[str] = "feedback"

    run: str
    index: int
    value: float | None = None
    held: bool = False
    condition: str | None = None
    outputs: dict[str, float | None] = {}
