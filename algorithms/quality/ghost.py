"""The Nyquist ghost: a faint copy of the head, half a field of view away."""

import numpy as np

from boldstream.algorithms.core.arrays import F32, Bools, Ints
from boldstream.algorithms.motion.mask import head_threshold
from boldstream.algorithms.motion.morphology import dilate_box

_SAMPLE = 4000
_FEWEST = 50


class GhostMeter:
    """(mean where the ghost falls - mean of the other air) / mean of the brain."""

    def __init__(self, reference: F32, brain: Bools, phase_axis: int, slice_axis: int) -> None:
        # Tissue of a given mask need not be all of the head; the margin allows for movement.
        head = brain | (reference > head_threshold(reference[::2, ::2]))
        near = dilate_box(head, [0 if axis == slice_axis else 2 for axis in range(3)])
        half = reference.shape[phase_axis] // 2
        ghost, air = np.roll(brain, half, phase_axis), ~np.roll(near, half, phase_axis)
        self._places = [_sample(mask) for mask in (ghost & ~near, air & ~near, brain)]
        # Some reconstructions zero the background, and the ghost with it.
        self._measurable = min(map(len, self._places)) >= _FEWEST and (
            np.count_nonzero(reference.ravel("F")[self._places[0]]) > len(self._places[0]) / 2
        )

    def ratio(self, volume: F32) -> float | None:
        if not self._measurable:
            return None
        ghost, air, brain = (float(volume.ravel("F")[places].mean()) for places in self._places)
        return (ghost - air) / brain if brain > 0 else None


def _sample(mask: Bools) -> Ints:
    places = np.flatnonzero(mask.ravel("F"))
    return places[:: len(places) // _SAMPLE + 1].copy()
