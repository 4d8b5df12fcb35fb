"""The carpet plot (Power 2017), on which whatever disturbs the whole brain shows as a stripe."""

import numpy as np

from boldstream.algorithms.core.arrays import F32, Bytes

_ROWS = 96
_GROUP = 8  # voxels in a row; a few, so that thermal noise does not hide the stripes
_STEPS = 2000  # for a change of 100%


class Carpet:
    def __init__(self, reference: F32) -> None:
        bright = np.flatnonzero(reference >= np.median(reference[:: len(reference) // 999 + 1]) / 2)
        picks = np.linspace(0, len(bright) - 1, _ROWS * _GROUP).astype(int)
        self._voxels = bright[picks].reshape(_ROWS, _GROUP)
        self._level = np.maximum(reference[self._voxels].sum(axis=1), 1e-6)

    def column(self, values: F32) -> Bytes:
        """Each row's change from the reference, in steps of 0.05% from 128."""
        change = values[self._voxels].sum(axis=1) / self._level - 1
        column: Bytes = np.fmin(np.fmax(128.5 + _STEPS * change, 0), 255).astype(np.uint8)
        return column
