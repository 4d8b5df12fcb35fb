"""Gaussian smoothing inside a mask."""

import numpy as np
from scipy import ndimage

from boldstream.algorithms.core.arrays import F32, F64
from boldstream.algorithms.core.lattice import Lattice

FWHM = float(np.sqrt(8 * np.log(2)))  # of a Gaussian, in standard deviations


class Smoother:
    """A weighted mean over the mask's voxels alone, so that the air does not darken the edge."""

    def __init__(self, lattice: Lattice, voxel_mm: F64, fwhm_mm: float) -> None:
        self._shape, self._sigmas = lattice.box_shape[::-1], (fwhm_mm / FWHM / voxel_mm)[::-1]
        self._places = lattice.places - lattice.margin
        self._weights = self._blur(np.ones(lattice.count, np.float32))

    def __call__(self, values: F32) -> F32:
        return self._blur(values) / self._weights

    def _blur(self, values: F32) -> F32:
        box = np.zeros(self._shape, np.float32)
        box.ravel()[self._places] = values
        blurred = ndimage.gaussian_filter(box, self._sigmas, mode="constant")
        return np.asarray(blurred.ravel()[self._places])
