"""Turns any EPI volume into the head that a simulated scanner images."""

import numpy as np
from nibabel.affines import voxel_sizes
from scipy import ndimage

from boldstream.algorithms.core.arrays import F32, F64, Shape
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.motion.morphology import bounding_box

_TISSUE = 1000.0
_AIR = 18.0  # mm around the head, in the plane of the slices
_GHOST = 0.02
_FLOOR = 0.01


def prepare_head(
    base: F32, affine: F64, voxel_size: float = 3.0, shape: Shape | None = None, seed: int = 0
) -> tuple[F32, F64]:
    """Resample a head for `SimulatedScanner`.

    The head keeps its place in the world, and tissue is scaled to about 1000. The air gets a faint
    Nyquist ghost along y and a Rayleigh noise floor, which a published image has often had zeroed.

    Parameters
    ----------
    base : ndarray, shape (x, y, z)
        An image of a head.
    affine : ndarray, shape (4, 4)
        Maps its voxel indices to RAS+ mm.
    voxel_size : float
        The side of the new, cubic voxels, in mm.
    shape : tuple of 3 int, optional
        The size of the new grid, which is centred on the head. By default it fits the head.
    seed : int
        Seeds the noise.

    Returns
    -------
    image : ndarray of float32
        The head on the new grid.
    affine : ndarray, shape (4, 4)
        The new grid's affine.
    """
    if base.ndim != 3 or not base.max() > 0 or not voxel_size > 0:
        raise InputError(
            "a simulated head needs one 3D image with signal and a positive voxel size"
        )
    image = np.asarray(base, np.float32)
    image = image * np.float32(_TISSUE / np.median(image[image >= max(image.mean(), 0)]))
    box = bounding_box(image > _TISSUE / 4)
    low = np.array([span.start for span in box])
    high = np.minimum([span.stop for span in box], image.shape) - 1

    steps = voxel_size / voxel_sizes(affine)
    fitted = (high - low) / steps + np.array([2, 2, 0]) * _AIR / voxel_size + 1
    lengths = np.array(shape) if shape else fitted.astype(int)
    to_base = np.diag([*steps, 1.0])
    to_base[:3, 3] = (low + high) / 2 - steps * (lengths - 1) / 2
    # A larger voxel averages what it covers.
    image = ndimage.gaussian_filter(image, np.sqrt(np.maximum(steps**2 - 1, 0) / 12))
    head = ndimage.affine_transform(
        image, steps, to_base[:3, 3], tuple(lengths), order=3, mode="grid-constant"
    ).clip(0)

    ghost = _GHOST * np.roll(head, lengths[1] // 2, axis=1)
    real, imaginary = np.random.default_rng(seed).normal(0, _FLOOR * _TISSUE, (2, *lengths))
    magnitude = np.hypot(head + real, ghost + imaginary)
    return np.asfortranarray(magnitude, np.float32), affine @ to_base
