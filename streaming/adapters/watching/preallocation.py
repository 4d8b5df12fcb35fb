"""Telling a file that is still being filled from an image that ends in zeros.

Some writers give a file its full size first. Until they finish, it reads as a sound image whose
end is blank. Time alone proves nothing, since a writer can stall for any length of time.
"""

import os
import sys
from collections import deque
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from boldstream.streaming.adapters.assembly.pieces import Piece

_CHANCE = 8  # zero bytes that any image may end in
_TORN = 8  # pixels missing from a row; faint noise leaves fewer
_SPREAD = 1.25  # how much the blank ends of a run's masked images vary
_REMEMBERED = {False: 16, True: 1024}  # files of each sort, by whether they fade
_MOST_SORTS = 4096


@dataclass(frozen=True)
class Ending:
    """How the file that holds the voxels ends. Files of one ``sort`` should end alike."""

    file: Path
    sort: Hashable
    changed: int  # ns, by the folder's clock
    zeros: int = 0  # bytes
    row: int = 0  # bytes in a row of pixels
    blank: bool = False  # the zeros take up more than an image's border
    empty: bool = False  # there is nothing else
    torn: bool = False  # they begin in the middle of a row of signal
    fades: bool = False  # the signal thins out before them, as where noise is set to zero
    hole: bool = False  # the file system says that they were never written
    structural: bool = False


def ending_of(file: Path, content: bytes, pieces: Sequence[Piece], in_order: bool) -> Ending:
    """Describe the zeros at the end of a file.

    ``in_order`` says that the file holds one whole volume after another.
    """
    changed = file.stat().st_mtime_ns
    slices = [each for piece in pieces for each in piece.slices]
    if not slices:
        return Ending(file, None, changed)
    series, last = pieces[-1].series, slices[-1]
    name = file.parent if series.numbered else series.family or series.key
    zeros = len(content) - len(content.rstrip(b"\0"))
    # Such ends vary by chance, so a slice is compared with all that fade, and not with its place.
    fades = len(slices) == 1 and _fades(last.pixels)
    place = last.place if len(slices) == 1 and not fades else None
    sort = name, last.pixels.shape, len(slices), place
    if zeros <= _CHANCE or (in_order and _ends_as_it_begins(pieces)):
        return Ending(file, sort, changed, fades=fades)
    filled = [each.pixels for each in slices if each.pixels.any()]
    # The rows of a mosaic run through several slices, so any of them may be the torn one.
    suspects = filled[-1:] if series.structural or in_order else filled
    return Ending(
        file,
        sort,
        changed,
        zeros,
        row=last.pixels[:, 0].nbytes,
        blank=any(not each.pixels[:, -2:].any() for each in slices),
        empty=not filled,
        torn=any(_is_torn(pixels) for pixels in suspects),
        fades=fades,
        hole=_ends_in_hole(file, len(content), zeros),
        structural=series.structural,
    )


class Endings:
    """Learns how whole files end, and judges the next ones by them.

    A doubtful file waits at least ``settle`` seconds, and ``patience`` if nothing speaks for it.
    """

    def __init__(self, settle: float, patience: float) -> None:
        self._settle, self._patience = settle, patience
        self._whole: dict[Hashable, deque[Ending]] = {}
        self._newest = 0

    def add(self, whole: Ending) -> None:
        known = self._whole.pop(whole.sort, None) or deque(maxlen=_REMEMBERED[whole.fades])
        if all(each.file != whole.file or each.changed != whole.changed for each in known):
            known.append(whole)
        self._whole[whole.sort], self._newest = known, max(self._newest, whole.changed)
        if len(self._whole) > _MOST_SORTS:
            del self._whole[next(iter(self._whole))]

    def is_whole(self, ending: Ending, still: float, held: Iterable[Ending]) -> bool:
        """Judge a file that has not changed for ``still`` seconds.

        ``held`` are the other files that may be half written.
        """
        if not ending.zeros:
            return True
        known = sorted(self._whole.get(ending.sort, ()), key=lambda each: each.zeros)
        # One odd file must not set the standard.
        usual = known[max(len(known) - 2, 0)] if known else None
        # Sound files can look torn, or be stored with holes, but then so are the others.
        extra = ending.zeros - (usual.zeros if usual else 0)
        torn = ending.torn and extra > _CHANCE and not (usual and usual.torn)
        if not torn and (_fits(ending, usual) if usual else not ending.blank):
            return True
        if still < self._settle:
            return False
        moved_on = self._newest > ending.changed
        repeated = not ending.empty and any(
            other.sort == ending.sort and other.file != ending.file and _fits(ending, other)
            for other in held
            if not other.empty
        )
        if moved_on and extra < 2 * ending.row:  # at worst, the image's border is lost
            return True
        hole = ending.hole and not (usual and usual.hole)
        if torn and hole:
            return False
        if ending.structural:  # it has no later volume to be compared with
            doubtful = hole or ((torn or ending.empty) and not moved_on)
            return not doubtful or still > self._patience
        if torn or hole:
            return repeated and usual is None
        if moved_on or repeated or ending.fades:
            return True
        return still > self._patience and not ending.empty and (usual is None or usual.blank)


def _fits(ending: Ending, other: Ending) -> bool:
    return ending.zeros < other.zeros * (_SPREAD if other.blank else 1) + ending.row


def _ends_as_it_begins(pieces: Sequence[Piece]) -> bool:
    """Whether the last of several volumes reaches as far as the first."""
    if len(pieces) < 2:
        return False
    first, last = (
        np.flatnonzero(np.stack([each.pixels.T for each in piece.slices]))
        for piece in (pieces[0], pieces[-1])
    )
    return bool(len(first) and len(last) and last[-1] >= first[-1])


def _is_torn(pixels: NDArray[Any]) -> bool:
    """Tell whether the data stop in the middle of a row.

    Masks and padding leave round or straight edges, but not half a row under a full one.
    """
    signal = pixels != 0
    y = np.flatnonzero(signal.any(axis=0))[-1]
    x = np.flatnonzero(signal[:, y])[-1] + 1
    if y == 0 or signal[x:, y - 1].sum() < _TORN:
        return False
    return bool(signal[:, y - 1].mean() > 0.9 and signal[:x, y].mean() > 0.9)


def _fades(pixels: NDArray[Any]) -> bool:
    counts = np.trim_zeros(np.count_nonzero(pixels, axis=0), "b")
    return bool(len(counts) and counts[-2:].max() <= counts.max() / 2)


def _ends_in_hole(file: Path, size: int, zeros: int) -> bool:
    if sys.platform == "win32":
        return False
    try:
        with file.open("rb", buffering=0) as opened:
            return os.lseek(opened.fileno(), size - zeros, os.SEEK_HOLE) < size
    except (OSError, AttributeError):  # not every system can tell
        return False
