"""Images in world space, and reading one at the places of another."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from nibabel.affines import voxel_sizes
from numpy.typing import NDArray
from scipy import ndimage

from boldstream.algorithms.core.arrays import F32, F64, Shape

Mapping = Callable[[F64], F64]  # from points [..., 3] in one world to those of another


def inverse(matrix: F64) -> F64:
    return np.asarray(np.linalg.inv(matrix), np.float64)


def moved(matrix: F64, points: F64) -> F64:
    return np.asarray(points @ matrix[:3, :3].T + matrix[:3, 3])


@dataclass(frozen=True, eq=False)
class Image:
    """``data[x, y, z]``, and the affine from its voxels to RAS+ mm."""

    data: NDArray[Any]
    affine: F64

    @property
    def sizes(self) -> F64:
        return np.asarray(voxel_sizes(self.affine))

    @property
    def shape(self) -> Shape:
        x, y, z = self.data.shape
        return x, y, z

    @classmethod
    def grid(cls, points: F64, spacing: float, margin: float = 0.0) -> "Image":
        """An empty grid along the world's axes, around these points."""
        low, high = points.min(axis=0) - margin, points.max(axis=0) + margin
        affine = np.diag([spacing, spacing, spacing, 1.0])
        affine[:3, 3] = low
        return cls(np.zeros(np.ceil((high - low) / spacing).astype(int) + 1, np.float32), affine)

    def points(self) -> F64:
        """Each voxel's place, ``[x, y, z, 3]``."""
        return moved(self.affine, np.moveaxis(np.indices(self.shape, np.float64), 0, -1))

    def places(self) -> F64:
        """The world positions ``[n, 3]`` of the voxels that are not zero."""
        return moved(self.affine, np.argwhere(self.data).astype(np.float64))

    def at(self, points: F64, order: int = 1, extend: bool = False) -> F32:
        """The values at places in the world; outside the image 0, unless it is to ``extend``."""
        voxels = np.moveaxis(moved(inverse(self.affine), points), -1, 0)
        mode = "nearest" if extend else "grid-constant"
        data = self.data.view(np.uint8) if self.data.dtype == bool else self.data
        return np.asarray(ndimage.map_coordinates(data, voxels, np.float32, order, mode))

    def onto(self, grid: "Image", mapping: F64 | Mapping | None = None, order: int = 1) -> "Image":
        """Resample onto another grid. ``mapping`` leads from that grid's world to this image's."""
        if callable(mapping):
            return Image(self.at(mapping(grid.points()), order), grid.affine)
        matrix = np.linalg.solve(
            self.affine, grid.affine if mapping is None else mapping @ grid.affine
        )
        data = self.data.view(np.uint8) if self.data.dtype == bool else self.data
        values = ndimage.affine_transform(
            data, matrix, 0, grid.shape, np.float32, order, "grid-constant"
        )
        return Image(values, grid.affine)

    def blurred(self, sigma_mm: float) -> "Image":
        data = ndimage.gaussian_filter(self.data.astype(np.float32), sigma_mm / self.sizes)
        return Image(data, self.affine)


def detail_agreement(first: Image, second: F32, inside: NDArray[np.bool_]) -> float:
    """How two images on one grid correlate in their fine structure, which differs between heads.

    The outline is left out: any two brains agree on that.
    """
    core = ndimage.distance_transform_edt(inside, first.sizes) > 6
    if core.sum() < 200:
        core = inside
    weight = np.maximum(Image(inside, first.affine).blurred(6.0).data, 1e-6)
    details = [
        (data - Image(data * inside, first.affine).blurred(6.0).data / weight)[core]
        for data in (first.data, second)
    ]
    if len(details[0]) < 2 or not all(each.std() > 0 for each in details):
        return 0.0
    return float(np.corrcoef(*details)[0, 1])
