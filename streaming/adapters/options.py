"""What a site can choose about any adapter."""

from dataclasses import dataclass
from fnmatch import fnmatchcase

from boldstream.algorithms.errors import InputError
from boldstream.streaming.messages import checks


@dataclass(frozen=True)
class Options:
    """The settings that all adapters share.

    ``echo`` counts from 1, and None combines all. ``tr`` (s) overrides the scanner's.

    With ``series``, just the EPI series whose number or description fits are sent. ``first_number``
    is the number in the name of a run's first file, where names are all we have.
    """

    echo: int | None = 1
    tr: float | None = None
    series: tuple[str, ...] = ()
    first_number: int | None = None

    def __post_init__(self) -> None:
        if self.tr is not None:
            checks.check_tr(self.tr)


def read_echo(text: str | int) -> int | None:
    word = str(text).strip().lower()
    if word in ("combined", "combine"):
        return None
    if not (word.isdecimal() and 1 <= int(word) <= 32):
        raise InputError(f"echo {text!r}: give a number from 1, or the word combined")
    return int(word)


def fits(description: str | None, pattern: str) -> bool:
    """Match text to a pattern in any letter case, with ``*`` and ``?`` as wildcards."""
    text, glob = (description or "").strip().casefold(), pattern.strip().casefold()
    return bool(text) and fnmatchcase(text, glob.replace("[", "[[]"))
