"""Gaussian smoothing inside a mask."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from boldstream.algorithms.core.arrays import F32, F64
from boldstream.algorithms.core.jit import kernel
from boldstream.algorithms.core.lattice import Lattice, gather

FWHM = float(np.sqrt(8 * np.log(2)))  # of a Gaussian, in standard deviations
_REACH = 2.6  # standard deviations; beyond that a weight is under 4%
_CELL = 2  # voxels on a side
_CHUNK = 2048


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


class Blur:
    """A quick Gaussian sum over a mask's voxels, for maps of scores. One thread uses one instance.

    Independent noise keeps its variance, at the edge of the mask too.
    """

    def __init__(self, lattice: Lattice, voxel_mm: F64, fwhm_mm: float) -> None:
        sigmas = np.maximum(fwhm_mm / FWHM / voxel_mm, 1e-3)
        reach = np.minimum(_REACH * sigmas, np.array(lattice.mask.shape) - 1).astype(int)
        self._taps = tuple(
            np.exp(-0.5 * (np.arange(n + 1) / sigma) ** 2).astype(np.float32)
            for n, sigma in zip(reach, sigmas, strict=True)
        )
        # The box has a margin as wide as the kernel, so that no row spills into the next.
        places = lattice.coordinates(np.arange(lattice.count))
        places += reach - places.min(axis=0)
        x, y, z = (places.max(axis=0) + reach + 1).tolist()
        self._steps = 1, x, x * y
        self._places = (places @ self._steps).astype(np.uint32)
        self._box = np.zeros((3, x * y * z), np.float32)
        ones = np.ones(lattice.count, np.float32)
        self._mean_scale: F32 = np.reciprocal(self._sum(ones, self._taps, ones))
        squares = self._sum(ones, tuple(taps**2 for taps in self._taps), ones)
        self._scale: F32 = np.reciprocal(np.sqrt(squares))

    def __call__(self, scores: F32) -> F32:
        return self._sum(scores, self._taps, self._scale)

    def mean(self, values: F32) -> F32:
        """The weighted mean instead, which leaves a constant as it is."""
        return self._sum(values, self._taps, self._mean_scale)

    def _sum(self, values: F32, taps: tuple[F32, ...], scale: F32) -> F32:
        return _blur(values, self._places, self._box, self._steps, taps, scale)


class WideMean:
    """The mean over a wide Gaussian around each voxel, worked out on coarse cells to save time."""

    def __init__(self, lattice: Lattice, voxel_mm: F64, fwhm_mm: float) -> None:
        places = lattice.coordinates(np.arange(lattice.count)) // _CELL
        occupied = np.zeros(places.max(axis=0) + 1, bool)
        occupied[*places.T] = True
        cells = Lattice(occupied)
        self._cell = cells.image(np.arange(cells.count, dtype=np.uint32))[*places.T]
        self._cells = cells.count
        self._blur = Blur(cells, _CELL * voxel_mm, fwhm_mm)
        self._counts = self._sums(np.ones(lattice.count, np.float32))

    def __call__(self, values: F32) -> F32:
        return gather(self._sums(values) / self._counts, self._cell)

    def _sums(self, values: F32) -> F32:
        return self._blur(_totals(values, self._cell, self._cells))


@kernel
def _totals(values: F32, cell: NDArray[np.uint32], cells: int) -> F32:
    totals = np.zeros(cells)
    for v in range(len(values)):
        totals[cell[v]] += values[v]
    return totals.astype(np.float32)


@kernel
def _blur(
    values: F32,
    places: NDArray[np.uint32],
    box: F32,
    steps: tuple[int, ...],
    taps: tuple[F32, ...],
    scale: F32,
) -> F32:
    image, first, second = box[0], box[1], box[2]
    for v in range(len(values)):
        image[places[v]] = values[v]
    _along(image, steps[2], taps[2], first)
    _along(first, steps[1], taps[1], second)
    _along(second, steps[0], taps[0], first)
    out = np.empty_like(values)
    for v in range(len(values)):
        out[v] = first[places[v]] * scale[v]
    return out


@kernel
def _along(source: F32, step: int, taps: F32, out: F32) -> None:
    """Apply one half of a symmetric kernel both ways. The ends, which are margin, get zeros."""
    edge = step * (len(taps) - 1)
    out[:edge], out[len(out) - edge :] = 0, 0
    for start in range(edge, len(out) - edge, _CHUNK):
        total, centre = out[start : min(start + _CHUNK, len(out) - edge)], source[start:]
        for v in range(len(total)):
            total[v] = centre[v]
        for k in range(1, len(taps)):
            weight, before, after = taps[k], source[start - k * step :], source[start + k * step :]
            for v in range(len(total)):
                total[v] += weight * (before[v] + after[v])
