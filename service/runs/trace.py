"""Telling which run a volume belongs to, when names are reused and messages repeated."""

import time
from collections.abc import Iterable
from typing import Literal, Self

import numpy as np
from msgspec import Struct

from boldstream.algorithms.arrays import Shape
from boldstream.service.pipeline.geometry import grid_change
from boldstream.service.runs.order import fingerprint
from boldstream.streaming import Volume
from boldstream.streaming.delivery import Stamp

Relation = Literal["new", "duplicate", "conflict", "elsewhere"]

# For how many seconds a run that nobody ended can be taken up again. Reconstruction can lag for
# minutes; a run that another has followed goes on only if two senders are at work.
_RESUMABLE = {"silence": 3600.0, "shutdown": 3600.0, "next run": 120.0}
_REMEMBERED = 3600.0


class Trace(Struct):
    """What is kept of a run to recognise its volumes, also for a while after its end."""

    id: str
    run: str
    shape: Shape
    affine: list[list[float]]
    fingerprints: dict[int, int] = {}
    next: int = 0
    senders: dict[str, int] = {}  # the number of the message that is due from each
    ended_by: str | None = None
    ended_at: float = 0.0

    @classmethod
    def of(cls, id: str, first: Volume) -> Self:
        return cls(id, first.run, first.shape, first.affine.tolist())

    def add(self, volume: Volume, stamp: Stamp | None) -> None:
        self.fingerprints[volume.index] = fingerprint(volume)
        self.next = max(self.next, volume.index + 1)
        self.note(stamp)

    def note(self, stamp: Stamp | None) -> None:
        if stamp:
            self.senders[stamp.sender] = stamp.seq + 1

    def change(self, volume: Volume) -> str | None:
        return grid_change(self.shape, np.array(self.affine), volume)

    def relation(self, volume: Volume) -> Relation:
        if (known := self.fingerprints.get(volume.index)) is not None:
            return "duplicate" if known == fingerprint(volume) else "conflict"
        return "elsewhere" if self.change(volume) else "new"

    @property
    def resumable(self) -> bool:
        return time.time() - self.ended_at < _RESUMABLE.get(self.ended_by or "", 0.0)

    @property
    def stale(self) -> bool:
        return time.time() - self.ended_at > _REMEMBERED


def likeliest(traces: Iterable[Trace], volume: Volume, stamp: Stamp | None) -> Trace | None:
    """Among runs, newest first, the one that this volume most likely belongs to."""
    named = [trace for trace in traces if trace.run == volume.run]
    contenders = named[:1] + [t for t in named[1:] if t.ended_by in (None, "next run")]

    def claim(trace: Trace) -> tuple[bool, bool]:
        return bool(stamp and stamp.sender in trace.senders), trace.next == volume.index

    return max(contenders, key=claim, default=None)
