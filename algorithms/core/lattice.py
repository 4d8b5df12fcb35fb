"""A mask's voxels as a flat list, and where each lies in a box around them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from boldstream.algorithms.core.arrays import Bools, Ints
from boldstream.algorithms.core.jit import kernel


class Lattice:
    """The voxels of a 3-D mask, x fastest, inside their bounding box plus an empty border.

    In the flattened box a voxel's neighbours are ``1``, ``row`` and ``plane`` places away, and the
    border spares kernels every bounds check.
    """

    def __init__(self, mask: Bools) -> None:
        self.mask = np.asfortranarray(mask)
        self.voxels: Ints = np.flatnonzero(self.mask.ravel("F"))
        self.count = len(self.voxels)
        box = np.pad(self.mask[_bounding_box(self.mask)], 1)
        self.box_shape = box.shape
        self.row, self.plane = box.shape[0], box.shape[0] * box.shape[1]
        # One more row at each end keeps the border's own neighbours in range.
        self.margin = self.row + 1
        self.size = box.size + 2 * self.margin
        self.places: Ints = np.flatnonzero(box.ravel("F")) + self.margin
        self.short_places = self.places.astype(np.uint32)  # half as much for a kernel to read

    def take(self, image: NDArray[Any]) -> NDArray[Any]:
        """The values of a 3-D image at the voxels."""
        return image.ravel("F")[self.voxels]

    def image(self, values: NDArray[Any]) -> NDArray[Any]:
        """A 3-D image of these values, zero outside the mask."""
        flat = np.zeros(self.mask.size, values.dtype)
        flat[self.voxels] = values
        return flat.reshape(self.mask.shape, order="F")

    def coordinates(self, which: Ints) -> Ints:
        """Voxel indices ``[n, 3]`` of the voxels at these positions in the list."""
        return np.column_stack(np.unravel_index(self.voxels[which], self.mask.shape, order="F"))

    def slice_bounds(self) -> Ints:
        """Where each z slice begins in the list, and the list's end."""
        per_slice = self.mask.shape[0] * self.mask.shape[1]
        bounds: Ints = np.searchsorted(self.voxels, np.arange(self.mask.shape[2] + 1) * per_slice)
        return bounds


def _bounding_box(mask: Bools) -> tuple[slice, ...]:
    spans = [np.flatnonzero(mask.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
    return tuple(slice(span[0], span[-1] + 1) if len(span) else slice(0) for span in spans)


@kernel
def gather(values: NDArray[Any], places: NDArray[np.uint32]) -> NDArray[Any]:
    """``values[places]``, without NumPy's check of every index."""
    out = np.empty(len(places), values.dtype)
    for i in range(len(places)):
        out[i] = values[places[i]]
    return out
