"""A run's images turned for showing: axes towards right, anterior and superior."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from boldstream.algorithms.core.arrays import Bytes, Ints
from boldstream.algorithms.core.orientation import Orientation
from boldstream.algorithms.motion.morphology import bounding_box
from boldstream.service.pipeline.snapshot import Brain, Snapshot

_MADE: WeakKeyDictionary[Brain, "Display"] = WeakKeyDictionary()


class Display:
    """The grid on which a run is shown.

    ``places`` says where each voxel of the brain lies in a flattened image, x fastest.

    ``box`` is the part of the grid that is worth showing, as starts and stops.

    ``slice_numbers`` has the input's number for each slice. ``gain`` turns the scanner's units into
    grey levels, and ``median`` is the brain's median in those units.
    """

    def __init__(self, run: Snapshot, brain: Brain) -> None:
        self._orientation = turned = Orientation(run.shape, run.affine)
        self.shape, self.affine = turned.shape, turned.affine
        self.slice_axis = turned.axis(run.slice_axis)
        numbers = np.arange(brain.mask.size).reshape(self.shape, order="F")
        self.places: Ints = brain.lattice.take(turned.turn_back(numbers))
        spans = zip(bounding_box(self.turn(brain.mask), margin=2), self.shape, strict=True)
        self.box = [(int(span.start), min(int(span.stop), side)) for span, side in spans]
        slices = range(self.shape[self.slice_axis])
        self.slice_numbers = [turned.input_slices(run.slice_axis, [n])[0] for n in slices]
        tissue = brain.reference[brain.mask]
        self.grey = grey(self.turn(brain.reference), tissue)
        self.gain, self.median = _gain(tissue), float(np.median(tissue)) or 1.0

    @classmethod
    def of(cls, run: Snapshot, brain: Brain) -> "Display":
        if brain not in _MADE:
            _MADE[brain] = cls(run, brain)
        return _MADE[brain]

    def turn(self, image: NDArray[Any]) -> NDArray[Any]:
        return self._orientation.turn(image)

    def image(self, values: NDArray[Any]) -> NDArray[Any]:
        """A value for each voxel of the brain, as an image."""
        flat = np.zeros(np.prod(self.shape), values.dtype)
        flat[self.places] = values
        return flat.reshape(self.shape, order="F")


def grey(image: NDArray[Any], tissue: NDArray[Any]) -> Bytes:
    """Scale an image to bytes, so that nearly all of ``tissue`` is darker than white."""
    return np.asarray(np.clip(image * _gain(tissue), 0, 255), np.uint8)


def _gain(tissue: NDArray[Any]) -> float:
    return 235 / (float(np.quantile(tissue, 0.995)) or 1.0)
