"""Whether an image's header tells left from right, and what to say if it does not."""

from typing import Literal

Sides = Literal["known", "unknown", "disputed"]

# These begin in lower case, to follow a file's name.
CAUSES: dict[Sides, str] = {
    "unknown": "the header has no orientation, so left and right are unknown",
    "disputed": "the header's two orientations (qform and sform) disagree on left and right",
}
_FIXES: dict[Sides, str] = {
    "unknown": "Convert the scanner's files again, with their orientation.",
    "disputed": "Find out which is right, and copy it over the other.",
}


def caveat(sides: Sides) -> str:
    """What a reader must know of results whose sides are not known."""
    cause = CAUSES[sides]
    return f"{cause[0].upper()}{cause[1:]}. The maps may be mirrored, and no side is named."


def caveat_with_fix(sides: Sides) -> str:
    """The same, and how to get the sides back."""
    return f"{caveat(sides)} {_FIXES[sides]}"
