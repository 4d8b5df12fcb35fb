"""Temporal signal-to-noise ratio: each voxel's mean over its standard deviation."""

import numpy as np

from boldstream.algorithms.core.arrays import F32
from boldstream.algorithms.core.jit import kernel

_FEWEST = 5  # volumes
_SAMPLE = 50_000  # voxels that are enough for a median


class RunningTsnr:
    """Each voxel's temporal signal-to-noise ratio so far, by Welford's update.

    ``values`` is replaced at each volume, so another thread may read it.
    """

    def __init__(self, voxels: int) -> None:
        self._mean, self._squares = np.zeros((2, voxels), np.float32)
        self._count = 0
        self.values: F32 = np.zeros(voxels, np.float32)
        self.median: float | None = None

    def add(self, values: F32) -> None:
        self._count += 1
        ratios = _update(values, self._count, self._mean, self._squares)
        if self._count >= _FEWEST:
            sample = ratios[:: len(ratios) // _SAMPLE + 1]
            middle = len(sample) // 2
            self.values, self.median = ratios, float(np.partition(sample, middle)[middle])


@kernel
def _update(values: F32, count: int, mean: F32, squares: F32) -> F32:
    ratios = np.empty_like(values)
    share, dof = np.float32(1 / count), np.float32(count - 1)
    for v in range(len(values)):
        step = values[v] - mean[v]
        mean[v] += step * share
        squares[v] += step * (values[v] - mean[v])
        ratio = mean[v] * np.sqrt(dof / squares[v])
        ratios[v] = ratio if squares[v] > 0 else np.float32(0)
    return ratios
