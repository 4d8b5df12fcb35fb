"""Slices that differ from their past far more than the rest of their volume does."""

import numpy as np

from boldstream.algorithms.arrays import F32, F64, Bools
from boldstream.algorithms.jit import kernel

_SPIKE = 2.5  # times the slice's usual change
_LEAST_SPIKE = 0.01  # of the brain's intensity
_DROPOUT = 0.1  # of the slice's signal, and as much again for each mm of movement
_LEAST_BRAIN = 0.25  # of the fullest slice's; an end slice's mean follows the head's position
_LEARNING = 4  # volumes
_MEMORY = 16


class SliceMonitor:
    """Looks at raw volumes, whose slices lie along ``axis``; reslicing would smear a fault.

    A spike in k-space lays stripes over a slice and hardly moves its mean, so it is found by the
    change from the volume before. A dropout is a fall in the mean.
    """

    def __init__(self, reference: F32, brain: Bools, axis: int) -> None:
        self._axis = axis
        area = brain.sum(axis=tuple(other for other in range(3) if other != axis))
        self._full = area >= _LEAST_BRAIN * area.max()
        self._floor = _LEAST_SPIKE * abs(float(reference[brain].mean()))
        self._previous = reference
        self._level = self._measure(reference)[0]
        self._usual = np.zeros(len(area))
        self._faulty = np.zeros(len(area), bool)
        self._count = 0

    def check(self, volume: F32, moved_mm: float) -> tuple[list[int], list[int]]:
        """The slices with a spike, and those with a dropout."""
        level, change = self._measure(volume)
        kept = level / np.maximum(self._level, 1e-20)
        kept /= max(_median(kept[self._full]), 1e-20)
        dropouts = self._full & (kept < 1 - _DROPOUT * (1 + moved_mm))
        spikes = np.zeros_like(dropouts)
        if self._count >= _LEARNING:
            rise = change / np.maximum(self._usual, 1e-20)
            # Movement changes all slices, and some much more than others.
            limit = _SPIKE * max(_median(rise[self._full]), 1.0) * (1 + moved_mm)
            # The volume after a fault differs from it too, but is sound.
            spikes = (rise > limit) & (change > self._floor) & ~dropouts & ~self._faulty
        sound = ~(spikes | dropouts | self._faulty)
        self._count += 1
        usual = self._usual if self._count > _LEARNING else np.inf
        step = (np.minimum(change, 2 * usual + self._floor) - self._usual) * ~self._faulty
        self._usual += step / min(self._count, _MEMORY)
        self._level = np.where(sound | self._faulty, level, self._level)
        self._previous, self._faulty = volume, spikes | dropouts
        return np.flatnonzero(spikes).tolist(), np.flatnonzero(dropouts).tolist()

    def _measure(self, volume: F32) -> tuple[F64, F64]:
        now, before, (nx, ny, _) = volume.ravel("F"), self._previous.ravel("F"), volume.shape
        sums = _slice_sums(now, before, nx, ny, self._axis)[:, : volume.shape[self._axis]]
        means = np.nan_to_num(sums * volume.shape[self._axis] / volume.size, posinf=0, neginf=0)
        return means[0], np.sqrt(means[1])


def _median(values: F64) -> float:
    return float(np.sort(values)[len(values) // 2])


@kernel
def _slice_sums(now: F32, before: F32, nx: int, ny: int, axis: int) -> F64:
    """Each slice's sum, and its sum of squared changes."""
    sums = np.zeros((2, max(nx, ny, len(now) // (nx * ny))))
    width = nx * ny if axis == 2 else nx
    for row in range(len(now) // width):
        new, old = now[row * width : (row + 1) * width], before[row * width :]
        if axis == 0:
            for x in range(width):
                sums[0, x] += new[x]
                sums[1, x] += (new[x] - old[x]) ** 2
        else:
            total = squares = np.float32(0)
            for x in range(width):
                total += new[x]
                squares += (new[x] - old[x]) * (new[x] - old[x])
            place = row if axis == 2 else row % ny
            sums[0, place] += total
            sums[1, place] += squares
    return sums
