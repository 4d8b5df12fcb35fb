"""Putting a run's timing right: moving its design, and leaving parts of it out."""

import math
import re
from collections.abc import Iterable

from msgspec import Struct

from boldstream.algorithms.errors import InputError
from boldstream.streaming.messages import limits

# Shifts from -12 to 12 s hold about this many that the data can tell apart.
_TRIES = 5
_MOST_SHIFT = 600.0  # seconds
_MOST_IGNORED = 100
_NUMBER = r"(\d+(?:[.,]\d*)?|[.,]\d+)\s*s?"
_SPAN = re.compile(rf"\s*{_NUMBER}\s*[-\u2013]\s*{_NUMBER}\s*")

Span = tuple[float, float]


class Correction(Struct, frozen=True):
    """Events are modelled ``shift_s`` later, and volumes in the ``ignore`` spans are not fitted.

    The spans are in seconds from the start of volume 0.
    """

    shift_s: float = 0.0
    ignore: tuple[Span, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.shift_s or self.ignore)

    @property
    def tries(self) -> int:
        """Nobody can tell whether a shift was chosen by its map, so every shift pays for that."""
        return _TRIES if self.shift_s else 1

    def ignores(self, seconds: float) -> bool:
        return any(start <= seconds < end for start, end in self.ignore)

    def check(self, seconds: float = math.inf) -> None:
        """Raise InputError if it makes no sense in a run of so many ``seconds``."""
        if not abs(self.shift_s) <= _MOST_SHIFT:
            raise InputError(f"a shift must be in seconds, up to {_MOST_SHIFT:g} either way")
        if len(self.ignore) > _MOST_IGNORED:
            raise InputError(f"at most {_MOST_IGNORED} spans can be left out")
        for start, end in self.ignore:
            if not (0 <= start < end <= limits.MAX_SECONDS):
                raise InputError(
                    f"cannot leave out {start:g} to {end:g} s: give seconds from the run's start, "
                    "the earlier first"
                )
            if start >= seconds:
                raise InputError(
                    f"cannot leave out {start:g} to {end:g} s: the run ends at {seconds:g} s"
                )
            if start == 0 and end >= seconds:
                raise InputError(f"leaving out {start:g} to {end:g} s would leave nothing")

    def as_flags(self) -> str:
        """For `boldstream analyze`."""
        flags = [f"--shift-events {self.shift_s:g}"] if self.shift_s else []
        flags += [f"--ignore {start:g}-{end:g}" for start, end in self.ignore]
        return " ".join(flags) or "no shift"

    def in_words(self) -> list[str]:
        """What was changed."""
        sentences = []
        if self.shift_s:
            way = "later" if self.shift_s > 0 else "earlier"
            sentences.append(f"The design was moved {abs(self.shift_s):g} s {way}.")
        if self.ignore:
            spans = " and ".join(f"from {start:g} to {end:g} s" for start, end in self.ignore)
            sentences.append(f"The volumes {spans} were left out.")
        return sentences


def joined(spans: Iterable[Span]) -> tuple[Span, ...]:
    """The same times, in rising spans that do not touch."""
    result: list[Span] = []
    for start, end in sorted(spans):
        if result and start <= result[-1][1] and start < end:  # `check` names a reversed one
            result[-1] = result[-1][0], max(end, result[-1][1])
        else:
            result.append((start, end))
    return tuple(result)


def parse_span(text: str) -> Span:
    """Read ``FROM-TO``."""
    if (match := _SPAN.fullmatch(text)) is None:
        raise InputError(
            f"cannot read {text!r} as FROM-TO in seconds, such as 120-180; "
            "for several spans, repeat the flag"
        )
    start, end = (float(number.replace(",", ".")) for number in match.groups())
    return start, end
