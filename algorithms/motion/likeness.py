"""How alike two volumes are, before there is a reference to align them to."""

import numpy as np
from scipy import ndimage

from boldstream.algorithms.core.arrays import F32, F64, Ints
from boldstream.algorithms.motion.mask import head_threshold

_STEADY = 0.05  # of the intensity; thermal noise alone changes by more, even from 64 coils
_SHARED = 0.3  # the correlation of fine detail below which two volumes show nothing in common
_FEWEST = 500  # voxels; chance decides in a smaller image
_FEATURELESS = 0.15  # variation, relative to the intensity, in which no movement can be seen
_MOST = 20_000  # voxels that are fitted
_BLUR = 0.7  # voxels, standard deviation; noise would hide the edges


def are_unrelated(first: F32, second: F32) -> bool:
    """Whether two volumes differ much and share no detail, as when one of them is only noise."""
    # A scanner may blank the air, and that outline would be shared even by noise.
    measured = ndimage.minimum_filter((first > 0) & (second > 0), 3)
    if np.count_nonzero(measured) < _FEWEST:
        return False
    total = (first + second)[measured]
    if np.abs(first - second)[measured].sum() < _STEADY * total.sum() / 2:
        return False
    ours, theirs = (_detail(volume)[measured].astype(np.float64) for volume in (first, second))
    return bool(ours @ theirs < _SHARED * np.sqrt((ours @ ours) * (theirs @ theirs)))


def slice_shift(first: F32, second: F32) -> float:
    """How far the head's slices have moved from one volume to the other, in voxels.

    Each plane gets a rigid movement of its own, since a movement during a volume displaces only
    some. Planes along all three axes are tried. Beyond a voxel, the figure is too low.
    """
    total = first + second
    head = total > head_threshold(total)
    if np.count_nonzero(head) < _FEWEST or not second[head].sum() > 0:
        return 0.0
    if total.std() < _FEATURELESS * total.mean():
        return 0.0
    gain = first[head].sum() / second[head].sum()
    image = ndimage.gaussian_filter(total / 2, _BLUR)
    change = ndimage.gaussian_filter(first - gain * second, _BLUR)
    voxels = np.argwhere(head)
    voxels = voxels[:: 1 + len(voxels) // _MOST]
    slopes = _slopes(image, voxels)
    edges = np.square(slopes).sum() / 3
    if not edges > 0:
        return 0.0
    turns = np.cross(voxels - voxels.mean(axis=0), slopes)
    columns = np.column_stack([slopes, turns, change[tuple(voxels.T)]])
    explained = max(_explained(columns, planes) for planes in voxels.T)
    return float(np.sqrt(explained / edges))


def _detail(volume: F32) -> F32:
    detail: F32 = volume - ndimage.uniform_filter(volume, 3)
    return detail


def _slopes(image: F32, voxels: Ints) -> F64:
    """The gradient at these voxels, ``[voxels, 3]``."""
    slopes = np.empty(voxels.shape)
    for axis, step in enumerate(np.eye(3, dtype=int)):
        ahead = np.minimum(voxels + step, np.array(image.shape) - 1)
        behind = np.maximum(voxels - step, 0)
        slopes[:, axis] = (image[tuple(ahead.T)] - image[tuple(behind.T)]) / 2
    return slopes


def _explained(columns: F64, planes: Ints) -> float:
    """The sum of squares of the last column that the others explain, fitted in each plane."""
    parts = (columns[planes == plane] for plane in np.unique(planes))
    products = np.array([part.T @ part for part in parts])
    inverses = np.linalg.pinv(products[:, :-1, :-1], 1e-10, hermitian=True)
    targets = products[:, :-1, -1]
    return max(float(np.einsum("pi,pij,pj->", targets, inverses, targets)), 0.0)
