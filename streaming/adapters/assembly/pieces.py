"""What every file format is reduced to: slices in space, with hints on where they belong."""

import hashlib
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import permutations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from boldstream.algorithms.core.arrays import F64
from boldstream.algorithms.errors import InputError
from boldstream.streaming.messages.sides import Sides

LPS_TO_RAS = np.array([-1.0, -1.0, 1.0])
DAY = 86400.0
TIME_OF_DAY = "time of day"

# Words of the scanner room. Test subjects are often registered under them, and they name nobody.
_ORDINARY = re.compile(
    r"(?:rs|rt|t)?f?mri?|bold|epi|func(?:tional)?|task|run|rest(?:ing)?|state|test(?:ing)?|pilot"
    r"|phantom|qa|scan|study|brain|head|neuro(?:feedback)?|feedback|multi(?:phase|band|echo)?"
    r"|phase|motor|visual|auditory|sensory|language|memory|faces?|words?|verbs?|naming|reading"
    r"|hands?|fingers?|tapping|foot|tongue|left|right|locali[sz]er|block|sub|ses|dti|dwi|asl"
    r"|anat|mprage|ax|axial|sag|cor|ap|pa",
    re.IGNORECASE,
)


class Incomplete(InputError):
    """The file is incomplete, and may still be growing."""


class NotAnImage(InputError):
    """The file is in none of our formats."""


@dataclass(frozen=True)
class Series:
    """A series, as its headers describe it.

    ``key`` groups files and is never shown. ``unwanted`` says why it is no raw EPI.

    Series of one ``family`` may be the volumes of one run. If ``numbered``, only file names say
    what belongs together. ``aliases`` are what else ``--series`` may call it; they can be personal,
    and are never shown. ``caveat`` ends a warning that begins with the series' name. With
    ``slow_start``, the first volume may take longer than the rest.
    """

    key: str
    number: int | None = None
    description: str | None = None
    study: str | None = None
    structural: bool = False
    unwanted: str | None = None
    tr: float | None = None
    volumes: int | None = None
    echoes: int = 1
    phase_axis: int | None = None
    slice_axis: int = 2
    family: str | None = None
    numbered: bool = False
    name: str | None = None  # for the run, where there is no description
    kind: str | None = None
    follows: str | None = None
    aliases: tuple[str, ...] = field(default=(), repr=False)
    caveat: str | None = None
    slow_start: bool = False
    unmarked_echoes: int = 1
    sides: Sides = "known"

    @property
    def label(self) -> str:
        """The series' name as it is shown to the operator."""
        number = "" if self.number is None else f" {self.number}"
        return self.name or f"series{number}" + (
            f" ({self.description})" if self.description else ""
        )

    @property
    def run(self) -> str:
        number = "" if self.number is None else f"s{self.number:03d}"
        words = re.sub(r"\W+", "_", self.description or "").strip("_")[:60] or self.name
        return "-".join(filter(None, (number, words or ("" if number else "run"), self.tag)))

    @property
    def tag(self) -> str:
        return anonymous(self.key)[:4]


@dataclass(frozen=True, eq=False)
class Slice:
    """``pixels[x, y]`` lies at ``corner + steps @ (x, y, 0)``, in RAS+ mm.

    The third of the ``steps`` (3 x 3) is only a guess at the next slice. ``time`` is in seconds,
    on any clock. ``clocks`` has the seconds on each clock that runs on from volume to volume.
    """

    pixels: NDArray[Any]
    corner: F64
    steps: F64
    slope: float = 1.0
    intercept: float = 0.0
    time: float | None = None
    clocks: Mapping[str, float] = field(default_factory=dict)

    @property
    def place(self) -> tuple[float, ...]:
        return tuple(round(mm, 1) for mm in self.corner.tolist())


@dataclass(frozen=True, eq=False)
class Piece:
    """Slices of one echo of one volume. What is None is left for the assembler to work out.

    ``count`` is the number of slices in a volume, and ``instance`` counts files from 1. With
    ``ordered`` the slices are a whole volume, to be kept in this order. ``serial`` counts files
    where ``instance`` may not, and ``weighting`` tells apart volumes that share an ``index``.
    """

    series: Series
    slices: Sequence[Slice] = ()
    index: int | None = None
    count: int | None = None
    instance: int | None = None
    echo: int | None = None
    echo_time: float = 0.0
    ordered: bool = False
    serial: int | None = None
    weighting: tuple[str, ...] | None = None


def sliced(
    data: NDArray[Any], affine: F64, times: Sequence[float] | None = None, **scale: float
) -> list[Slice]:
    """A 3D image as slices along its last axis."""
    return [
        Slice(
            data[:, :, z],
            affine[:3] @ (0, 0, z, 1),
            affine[:3, :3],
            time=None if times is None else times[z],
            clocks={},
            **scale,
        )
        for z in range(data.shape[2])
    ]


def cut(pixels: NDArray[Any], tile: int, across: int, size: Any) -> NDArray[Any]:
    """One tile of a grid that is filled row by row."""
    y, x = divmod(tile, across)
    return pixels[x * size[0] : (x + 1) * size[0], y * size[1] : (y + 1) * size[1]]


def unwrapped(times: Sequence[float]) -> list[float]:
    """Times of day that go on counting past midnight."""
    late = max(times) - DAY / 2
    return [time + DAY if time < late else time for time in times]


def anonymous(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:12]


def scrubbed(description: str, personal: Iterable[str]) -> str | None:
    """A series description without the patient's details, which operators sometimes type in."""
    words = set()
    for text in personal:
        parts = [part for part in re.split(r"[\s^=,]+", text) if len(part) > 1]
        words |= {text, *parts}
        # Beside the rest of the name, even an ordinary word is a name.
        for pair in permutations(parts[:4], 2):
            if sum(bool(_ORDINARY.fullmatch(part)) for part in pair) == 1:
                both = r"[\W_]*".join(map(re.escape, pair))
                description = re.sub(both, "x", description, flags=re.IGNORECASE)
    for word in sorted((word for word in words if len(word) > 1), key=lambda w: (-len(w), w)):
        # A short name turns up inside ordinary words by chance.
        edge = "" if len(word) > 3 else r"[^\W\d_]" if word.isalpha() else r"[^\W_]"
        pattern = f"(?<!{edge}){re.escape(word)}(?!{edge})" if edge else re.escape(word)
        description = re.sub(pattern, _hidden, description, flags=re.IGNORECASE)
    return "".join(filter(str.isprintable, description))[:120].strip() or None


def _hidden(found: re.Match[str]) -> str:
    """Replace a match by an x, unless it is part of an ordinary word or a run's number."""
    before, after = found.string[: found.start()], found.string[found.end() :]
    word = re.split(r"[\W\d_]", before)[-1] + found[0] + re.split(r"[\W\d_]", after)[0]
    run = re.search(r"run[\W_]?$", before, re.IGNORECASE) and re.fullmatch(r"\d\d", found[0])
    return found[0] if run or _ORDINARY.fullmatch(word) or _ORDINARY.fullmatch(found[0]) else "x"
