"""One axis order for all arithmetic, so that how a head is stored cannot change a result."""

from typing import Any

import numpy as np
from nibabel.orientations import inv_ornt_aff, io_orientation
from numpy.typing import NDArray

from boldstream.algorithms.core.arrays import F64, Ints, Shape
from boldstream.algorithms.core.lattice import Lattice


class Orientation:
    """The grid with its axes nearest to right, anterior and superior, in that order.

    ``last``, an axis of the input, is moved to the end: the model wants timed slices there.
    """

    def __init__(self, shape: Shape, affine: F64, last: int | None = None) -> None:
        turns = io_orientation(affine).astype(int)
        self._axes = sorted(range(3), key=lambda axis: (axis == last, turns[axis, 0]))
        turns[:, 0] = np.argsort(self._axes)
        self._steps = tuple(slice(None, None, int(step)) for step in turns[:, 1])
        self._input_shape = shape
        self.shape: Shape = (shape[self._axes[0]], shape[self._axes[1]], shape[self._axes[2]])
        self.affine: F64 = affine @ inv_ornt_aff(turns, shape)

    def turn(self, image: NDArray[Any]) -> NDArray[Any]:
        """A view of an input image on this grid."""
        return image[self._steps].transpose(self._axes)

    def turn_back(self, image: NDArray[Any]) -> NDArray[Any]:
        """A view of an image of this grid on the input's."""
        return image.transpose(np.argsort(self._axes))[self._steps]

    def along_last(self, values: F64) -> F64:
        """Values for each input slice along the last axis, in this grid's order."""
        return values[self._steps[self._axes[2]]]

    def axis(self, input_axis: int) -> int:
        """The axis of this grid that an axis of the input becomes."""
        return self._axes.index(input_axis)

    def input_slices(self, input_axis: int, slices: list[int]) -> list[int]:
        """The input's numbers for these slices of this grid."""
        numbers = range(self._input_shape[input_axis])[self._steps[input_axis]]
        return sorted(numbers[place] for place in slices)

    def input_places(self, lattice: Lattice) -> Ints:
        """Where each voxel of a lattice on this grid lies in the flattened input, x fastest."""
        places = np.arange(lattice.mask.size).reshape(self._input_shape, order="F")
        return lattice.take(self.turn(places))
