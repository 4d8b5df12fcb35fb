"""Five features of a block's response that tolerate any HRF (Zhou 2007, section 4.2.1)."""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from boldstream.algorithms.core.arrays import F32
from boldstream.algorithms.glm.events import Event
from boldstream.algorithms.glm.hrf import LENGTH

_SHORTEST_RISE = 12.0  # seconds; the peak after a brief event must fall in the first part
_LONGEST_BLOCK = 128.0


@dataclass(frozen=True, order=True)
class Block:
    """In volumes: a window of ``width`` at ``start`` slides by up to ``slide``.

    The curve of its means is split at ``rise``.
    """

    start: int
    width: int
    slide: int
    rise: int

    @classmethod
    def of(cls, event: Event, tr: float) -> "Block":
        width = max(round(min(event.duration, LENGTH) / tr), 1)
        slide = max(round(float(np.clip(event.duration, LENGTH, _LONGEST_BLOCK)) / tr), 4)
        rise = min(max(width, round(_SHORTEST_RISE / tr), 2), 3 * slide // 4)
        return cls(round(event.onset / tr), width, slide, rise)

    def features(self, series: F32) -> F32:
        """``[5, voxels]``, from ``series[volume, voxel]``, which begins with the block."""
        totals = np.zeros((len(series) + 1, series.shape[1]), np.float32)
        np.cumsum(series - series[0], axis=0, out=totals[1:])
        starts = np.minimum(np.arange(self.slide + 1), len(series) - 1)
        stops = np.minimum(starts + self.width, len(series))
        curve = (totals[stops] - totals[starts]) / (stops - starts)[:, None].astype(np.float32)
        curve -= curve.min(axis=0)
        curve /= np.maximum(curve.max(axis=0), 1e-12)
        early, late = curve[: self.rise + 1], curve[self.rise + 1 :].mean(axis=0)
        area = early.mean(axis=0)
        arch = -((np.arange(self.rise + 1, dtype=np.float32) - self.rise / 2) ** 2)
        arch = (arch - arch.mean()) / arch.std() / len(arch)
        found = (
            area,
            area / np.maximum(area + late, 1e-12),
            arch @ early / np.maximum(early.std(axis=0), 1e-6),
            early.argmax(axis=0) / self.rise,
            early.argmin(axis=0) / self.rise,
        )
        return np.array(found, np.float32)


class WindowFeatures:
    """The mean of `features` over the blocks so far. Only unfinished blocks' volumes are kept."""

    def __init__(self, events: Iterable[Event], tr: float, voxels: int) -> None:
        self._coming = deque(sorted(Block.of(event, tr) for event in events))
        self._kept: deque[F32] = deque()
        self._next = 0  # the index after the last that is kept
        self._sums, self._count = np.zeros((5, voxels), np.float32), 0

    def add(self, index: int, values: F32) -> None:
        """Take the next volume. It also stands in for any that were left out just before it."""
        while self._coming and self._next <= index:
            self._next += 1
            if self._next > self._coming[0].start:
                self._kept.append(values)
            while self._coming and self._next >= (b := self._coming[0]).start + b.slide + b.width:
                if b.start >= 0:
                    self._sums, self._count = self._sums + self._of(b), self._count + 1
                self._coming.popleft()
            while (
                self._kept and self._coming and self._next - len(self._kept) < self._coming[0].start
            ):
                self._kept.popleft()

    def mean(self) -> F32 | None:
        """``[voxels, 5]``. A block whose response has passed counts already, with short windows."""
        partial = [b for b in self._coming if 0 <= b.start <= self._next - b.slide]
        if not (count := self._count + len(partial)):
            return None
        return np.ascontiguousarray(sum(map(self._of, partial), self._sums).T / np.float32(count))

    def _of(self, block: Block) -> F32:
        first = block.start - (self._next - len(self._kept))
        return block.features(np.array(list(self._kept)[first : first + block.slide + block.width]))
