"""An automatic brain mask from one EPI volume."""

import numpy as np
from nibabel.affines import voxel_sizes
from scipy import ndimage

from boldstream.algorithms.core.arrays import F32, F64, Bools
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.motion.bias import BiasField
from boldstream.algorithms.motion.morphology import (
    bounding_box,
    dilate_box,
    dilate_diamond,
    erode_diamond,
)
from boldstream.algorithms.motion.rigid import head_scale

_BINS = 256
_NEIGHBOURHOOD = 30.0  # mm over which the coil's sensitivity is taken to be even
_SCALP = 5.0  # mm; structures less than twice this thick are not brain
_SMALLEST_PART = 0.2  # of the largest: a slab may cut the brain into separate lobes
_UNEVEN = 4.0  # times; the head's threshold is a quarter of typical tissue
_LOST = 0.04  # of the mask; less than this is only a difference at its rim
_ROUNDS = 3


def brain_mask(volume: F32, affine: F64) -> Bools:
    """Find the brain, or all of the object if it is not a head.

    Parameters
    ----------
    volume : ndarray of float32, shape (x, y, z)
        One EPI volume.
    affine : ndarray, shape (4, 4)
        Maps voxel indices to RAS+ mm.

    Returns
    -------
    ndarray of bool, shape (x, y, z)
        True in the brain.
    """
    if not volume.max() > 0:
        raise InputError("the image is blank, so it has no brain to find; check the scan's export")
    # Transposed, the arrays are in the C order that SciPy is quick with.
    image, sizes = np.ascontiguousarray(volume.T, np.float32), voxel_sizes(affine)[::-1]
    sizes = sizes / head_scale(volume.shape, affine)  # the lengths above are a human head's
    mask = _brain(image, sizes)
    # A strong bias field puts its dim side below the head's threshold. Each round finds more of it.
    for _ in range(_ROUNDS):
        field = BiasField(image, mask)
        if field.span < _UNEVEN:
            break
        evened = _brain(image / field.image(), sizes)
        if np.count_nonzero(evened & ~mask) < _LOST * np.count_nonzero(mask):
            break
        mask = evened
    return mask.T


def _brain(image: F32, sizes: F64) -> Bools:
    head = image > head_threshold(image)
    box = bounding_box(head, margin=3)
    tissue = _locally_bright(image[box], head[box], sizes)
    mask = np.zeros(image.shape, np.bool_)
    mask[box] = _fill_holes(_without_scalp(tissue, sizes))
    return mask


def head_threshold(image: F32) -> float:
    """An intensity a quarter of the way from the background up to typical tissue."""
    values = image.ravel("K")
    positive = values[values > 0]
    if not positive.size:
        return 0.0
    # A few hot voxels must not stretch the histogram.
    top = float(np.quantile(positive, 0.99, method="lower"))
    bins = (np.clip(values, 0, top) * ((_BINS - 1) / top)).astype(np.uint8)
    counts = np.bincount(bins, minlength=_BINS).astype(np.float64)
    below, mass = np.cumsum(counts), np.cumsum(counts * np.arange(_BINS))
    # Otsu's split, then the median of each side.
    between = (mass[-1] * below - mass * below[-1]) ** 2 / (below * (below[-1] - below) + 1)
    split = below[np.argmax(between)]
    dark, bright = np.searchsorted(below, [split / 2, (split + below[-1]) / 2])
    if dark > bright / 2:  # both sides are tissue: the object fills the field of view
        dark = 0
    return float(dark + (bright - dark) / 4) * top / (_BINS - 1)


def _locally_bright(image: F32, head: Bools, sizes: F64) -> Bools:
    """Head voxels at least half as bright as the head around them, whatever the bias field."""
    widths = 2 * np.round(_NEIGHBOURHOOD / 2 / sizes).astype(int) + 1
    total = ndimage.uniform_filter(image * head, widths, mode="constant")
    share = ndimage.uniform_filter(head.astype(np.float32), widths, mode="constant")
    bright: Bools = head & (image * share > total / 2)
    return bright


def _without_scalp(tissue: Bools, sizes: F64) -> Bools:
    radii = np.round(_SCALP / sizes + 0.01).astype(int)
    # Peel less from an object so small or thin that it would mostly vanish.
    while (core := erode_diamond(tissue, radii)).sum() < 0.3 * tissue.sum():
        radii = np.maximum(radii - 1, 0)
    labels, _ = ndimage.label(core)
    counts = np.bincount(labels[core])
    core[core] = (counts >= _SMALLEST_PART * counts.max())[labels[core]]
    brain = dilate_box(core, radii) & tissue
    return dilate_diamond(brain, (1, 1, 1)) & tissue


def _fill_holes(mask: Bools) -> Bools:
    """Add dark places inside the brain, such as veins and iron-rich nuclei."""
    # Neighbours on both sides along two axes: a narrow channel, which would let a hole leak.
    sides = np.zeros(mask.shape, np.uint8)
    for axis in range(3):
        along = mask.swapaxes(0, axis)
        sides.swapaxes(0, axis)[1:-1] += along[2:] & along[:-2]
    labels, count = ndimage.label(~(mask | (sides >= 2)))
    filled = np.ones(count + 1, np.bool_)
    for axis in range(3):
        if mask.shape[axis] > 2:
            filled[labels.take([0, -1], axis)] = False
    filled[0] = True
    whole: Bools = filled[labels]
    return whole
