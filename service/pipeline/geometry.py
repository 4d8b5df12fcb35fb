"""A run's grid and timing, fixed by its first volume."""

from typing import Any

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from boldstream.algorithms.core.arrays import F32, F64, Shape
from boldstream.algorithms.core.orientation import Orientation
from boldstream.streaming import Volume

_SAME_PLACE = 0.1  # mm; scanners round their positions
_CORNERS = np.array([[*corner, 1] for corner in np.ndindex(2, 2, 2)])


class Geometry:
    """A run's grid and timing.

    ``shape`` and ``affine`` are the input's; ``inner`` is the grid that the work is done on.
    """

    def __init__(self, first: Volume, tr: float | None = None) -> None:
        self.shape, self.affine = first.shape, first.affine
        self.tr = tr or first.tr
        self.slice_axis, self.phase_axis = first.slice_axis, first.phase_axis
        self.series, self.study = first.series, first.study
        times = first.slice_times
        self.slice_times = times if times is not None and max(times) <= self.tr else None
        self.inner = Orientation(
            self.shape, self.affine, None if self.slice_times is None else self.slice_axis
        )
        self.voxel_mm3 = abs(float(np.linalg.det(self.affine[:3, :3])))

    def timed_as(self, volume: Volume) -> "Geometry":
        """Return a copy that has this volume's slice times."""
        labels = {"series": self.series, "study": self.study, "affine": self.affine}
        return Geometry(replace(volume, **labels), self.tr)

    def voxels(self, volume: Volume) -> F32:
        """A volume's values on the inner grid, x fastest."""
        return volume.as_float32(self.inner.turn)

    def blank(self, dtype: type[np.generic]) -> NDArray[Any]:
        return np.zeros(self.shape, dtype, order="F")


def grid_change(shape: Shape, affine: F64, volume: Volume) -> str | None:
    """How a volume's grid differs from this one, if it does."""
    if volume.shape != shape:
        return f"the shape changed from {list(shape)} to {list(volume.shape)}"
    corners = _CORNERS * (np.array([*shape, 2]) - 1)
    moved = np.linalg.norm(corners @ (volume.affine - affine).T, axis=1).max()
    return f"the slices moved by up to {moved:.1f} mm" if moved > _SAME_PLACE else None
