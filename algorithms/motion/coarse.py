"""Registration of shrunken, blurred images, which reaches much further than the fine fit."""

import numpy as np
from nibabel.affines import voxel_sizes
from scipy import ndimage

from boldstream.algorithms.core.arrays import F32, F64, Bools
from boldstream.algorithms.motion.fit import fit
from boldstream.algorithms.motion.spline import Spline
from boldstream.algorithms.motion.template import Template

_VOXEL = 7.0  # mm
_BLUR = 4.0  # mm, standard deviation
_FEWEST = 8  # voxels that shrinking leaves along an axis


class CoarseSearch:
    """Finds a starting point for the fine fit after a sudden large movement."""

    def __init__(self, reference: F32, affine: F64, mask: Bools, centre: F64) -> None:
        sizes, lengths = voxel_sizes(affine), np.array(reference.shape)
        factors = np.maximum(np.minimum(np.round(_VOXEL / sizes), lengths // _FEWEST), 1)
        self._factors = factors.astype(int)
        # Blur across a thin slab would leave nothing to align.
        self._sigmas = np.where(lengths >= 2 * _FEWEST, _BLUR / (sizes * factors), 0.0)
        to_fine = np.diag([*factors, 1.0])
        to_fine[:3, 3] = (factors - 1) / 2
        small = self._shrink(reference)
        region = self._shrink(mask.astype(np.float32)) > 0.1
        self._template = Template(small, affine @ to_fine, region, centre)
        self._spline = Spline(small.shape)

    def search(self, volume: F32, starts: list[F64]) -> F64 | None:
        """The best 4x4 world movement reached from any of ``starts``, if one is plausible."""
        self._spline.load(self._shrink(volume))
        fits = [fit(self._template, self._spline, start) for start in starts]
        best = min(fits, key=lambda found: found.mismatch)
        return best.movement if best.mismatch < self._template.contrast / 4 else None

    def _shrink(self, volume: F32) -> F32:
        for axis in (2, 1, 0):
            factor, along = self._factors[axis], volume.swapaxes(0, axis)
            end = len(along) // factor * factor
            total = along[0:end:factor] / np.float32(factor)
            for offset in range(1, factor):
                total += along[offset:end:factor] / np.float32(factor)
            volume = total.swapaxes(0, axis)
        small: F32 = ndimage.gaussian_filter(volume, self._sigmas, mode="nearest")
        return small
