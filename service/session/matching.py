"""Which run a volume belongs to, when names are reused and messages are repeated."""

import time
import zlib
from collections.abc import Sequence
from enum import Enum, auto
from typing import Self

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from boldstream.algorithms.core.arrays import Shape
from boldstream.service.pipeline.geometry import grid_change
from boldstream.streaming import Volume
from boldstream.streaming.transport.delivery import Stamp

# For how many seconds a run that nobody ended can be taken up again. Reconstruction can lag for
# minutes; a run that another has followed goes on only if two senders are at work.
_RESUMABLE = {"silence": 3600.0, "shutdown": 3600.0, "next run": 120.0}
_REMEMBERED = 3600.0
# After a longer pause than this, the operator has more likely started the scan afresh.
_LONGEST_PAUSE = 60.0
_LONGEST_PAUSE_AFTER_ADVICE = 15.0  # to stop or to repeat

AFTER_END = "the run has been ended; a new one needs index 0 or another name"


class Match(Enum):
    """What a volume is to the run that it most likely belongs to."""

    NEW_RUN = auto()
    SAME_RUN = auto()
    RESUME = auto()
    DUPLICATE = auto()
    CONFLICT = auto()  # its index came before, with other voxels
    AFTER_END = auto()


class RunIdentity(Struct):
    """What is kept of a run to recognise its volumes, also for a while after its end.

    ``parts`` has the other names under which the run has come, each with the index at which that
    part began. ``cut_short`` means that the run ended before its plan did, and not by the operator.
    """

    id: str
    run: str
    shape: Shape
    affine: list[list[float]]
    fingerprints: dict[int, int] = {}
    next: int = 0
    senders: dict[str, int] = {}  # the number of the message that is due from each
    ended_by: str | None = None
    ended_at: float = 0.0
    parts: dict[str, int] = {}
    cut_short: bool = False
    had_events: bool = False
    advised_to_end: bool = False

    @classmethod
    def of(cls, id: str, first: Volume) -> Self:
        return cls(id, first.run, first.shape, first.affine.tolist())

    def add(self, volume: Volume, stamp: Stamp | None) -> None:
        self.fingerprints[volume.index] = _fingerprint(volume)
        self.next = max(self.next, volume.index + 1)
        self.note_sender(stamp)

    def note_sender(self, stamp: Stamp | None) -> None:
        if stamp:
            self.senders[stamp.sender] = stamp.seq + 1

    def join(self, name: str, offset: int) -> None:
        self.parts[name] = offset

    def end(self, reason: str, cut_short: bool, had_events: bool, advised_to_end: bool) -> None:
        self.ended_by, self.ended_at = reason, time.time()
        self.cut_short, self.had_events, self.advised_to_end = cut_short, had_events, advised_to_end

    def confirm_end(self) -> None:
        """The sender has ended a run that had already fallen silent."""
        self.ended_by = "run.end"

    def reopen(self) -> None:
        self.ended_by, self.cut_short = None, False

    def is_named(self, name: str) -> bool:
        return name == self.run or name in self.parts

    def grid_change(self, volume: Volume) -> str | None:
        return grid_change(self.shape, np.array(self.affine), volume)

    @property
    def age(self) -> float:
        """Seconds since the run ended."""
        return time.time() - self.ended_at

    @property
    def resumable(self) -> bool:
        return self.age < _RESUMABLE.get(self.ended_by or "", 0.0)

    @property
    def may_be_paused(self) -> bool:
        """Whether its sender may have taken a pause for the end of the series."""
        longest = _LONGEST_PAUSE_AFTER_ADVICE if self.advised_to_end else _LONGEST_PAUSE
        return self.cut_short and self.age < longest

    @property
    def stale(self) -> bool:
        return self.age > _REMEMBERED


def match(
    runs: Sequence[RunIdentity], volume: Volume, stamp: Stamp | None, announced: bool
) -> tuple[Match, RunIdentity | None]:
    """Place a volume among runs, newest first. ``announced`` says that its name is expected."""
    run = _likeliest(runs, volume, stamp)
    if run is None:
        return Match.NEW_RUN, None
    known = run.fingerprints.get(volume.index)
    repeated = known == _fingerprint(volume)
    if run.ended_by is None:
        if known is None:
            return Match.SAME_RUN, run
        if repeated and not (announced and volume.index == 0):
            return Match.DUPLICATE, run
        # A name is being used again if the count has gone back to the start, or nearly so.
        restarted = volume.index == 0 or announced or volume.index < min(4, run.next - 8)
        return (Match.NEW_RUN if restarted else Match.CONFLICT), run
    if repeated and run.ended_by == "shutdown" and run.resumable:
        return Match.DUPLICATE, run  # after a restart, the watcher reads the series from its start
    differs = bool(run.grid_change(volume)) if known is None else not repeated
    if announced or volume.index == 0 or run.stale or differs:
        return Match.NEW_RUN, run
    if repeated:
        return Match.DUPLICATE, run
    if run.ended_by == "run.end":
        return Match.AFTER_END, run
    return (Match.RESUME if run.resumable else Match.NEW_RUN), run


def renumbered(runs: Sequence[RunIdentity], volume: Volume) -> Volume:
    """A volume of a later part of a run, under that run's name and index."""
    for run in runs:
        if (offset := run.parts.get(volume.run)) is not None:
            return replace(volume, run=run.run, index=volume.index + offset, follows=None)
    return volume


def interrupted(runs: Sequence[RunIdentity], first: Volume) -> RunIdentity | None:
    """The unfinished run of which this first volume may be the rest, by its sender's word."""
    run = next((run for run in runs if first.follows and run.is_named(first.follows)), None)
    return run if run and run.cut_short and not run.grid_change(first) else None


def same_grid(first: Volume, second: Volume) -> bool:
    return grid_change(first.shape, first.affine, second) is None


def _likeliest(
    runs: Sequence[RunIdentity], volume: Volume, stamp: Stamp | None
) -> RunIdentity | None:
    named = [run for run in runs if run.run == volume.run]
    contenders = named[:1] + [run for run in named[1:] if run.ended_by in (None, "next run")]

    def claim(run: RunIdentity) -> tuple[bool, bool]:
        return bool(stamp and stamp.sender in run.senders), run.next == volume.index

    return max(contenders, key=claim, default=None)


def _fingerprint(volume: Volume) -> int:
    """A checksum that matches only for a volume sent twice, since noise differs otherwise."""
    voxels = volume.data.ravel("F")
    return zlib.crc32(voxels[:: len(voxels) // 2000 | 1].tobytes())
