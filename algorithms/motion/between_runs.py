"""Finding one run's head in another run, whose slices may lie differently."""

import numpy as np
from scipy import ndimage

from boldstream.algorithms.core.arrays import F64
from boldstream.algorithms.core.resampling import Image, detail_agreement, inverse, moved
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.motion.corrector import MotionCorrector
from boldstream.algorithms.motion.mask import brain_mask
from boldstream.algorithms.motion.rigid import field_of_view_centre, rigid_matrix

_SAME_HEAD = 0.5
_ALIKE = 1.001  # two runs of one sequence differ by rounding
_THIN = 6  # slices; with fewer, a slab cannot spare its outer ones


def align(reference: Image, other: Image) -> F64:
    """The rigid matrix from the reference's world to the other's. Raises InputError if unlike.

    Either of the two may be a slab of the other.
    """
    # The one that covers less must be the one that is looked for.
    if min(reference.sizes * reference.shape) <= _ALIKE * min(other.sizes * other.shape):
        return _found_in(reference, other)
    return inverse(_found_in(other, reference))


def _found_in(reference: Image, other: Image) -> F64:
    mask = brain_mask(reference.data, reference.affine)
    middles = [
        moved(each.affine, np.array(ndimage.center_of_mass(np.maximum(each.data, 0))))
        for each in (reference, other)
    ]
    shift = np.eye(4)
    shift[:3, 3] = np.nan_to_num(middles[1] - middles[0])
    centre = field_of_view_centre(reference.shape, reference.affine)
    field, field_order = Image(np.ones(other.shape, bool), other.affine), 1
    if min(other.shape) < _THIN:
        # Each slice then counts for its whole thickness, and does not fade towards its faces.
        other, field_order = _thickened(other), 0
    best = 0.0
    for matrix in (np.eye(4), shift):
        for _ in range(3):
            covered = field.onto(reference, matrix, field_order).data > 0.99
            if (inside := mask & covered).sum() < 0.3 * mask.sum():
                break
            seen = other.onto(reference, matrix, order=3).data
            seen *= reference.data[inside].mean() / max(float(seen[inside].mean()), 1e-12)
            # Where the other run has no slices, it must not pull.
            volume = np.asfortranarray(np.where(covered, seen, reference.data), np.float32)
            found = MotionCorrector(reference.data, reference.affine, inside).correct(volume)
            matrix = matrix @ rigid_matrix(found.parameters, centre)
        else:
            agreement = detail_agreement(reference, other.onto(reference, matrix).data, inside)
            if agreement > _SAME_HEAD:
                return matrix
            best = max(best, agreement)
    raise InputError(
        f"the two runs do not seem to show the same head (their details correlate by {best:.2f})"
    )


def _thickened(slab: Image) -> Image:
    """A slab with its outer slices repeated, as far as a spline reaches."""
    more = 3 * (np.array(slab.shape) < _THIN)
    affine = slab.affine.copy()
    affine[:3, 3] = moved(slab.affine, -more.astype(np.float64))
    return Image(np.pad(slab.data, np.column_stack([more, more]), "edge"), affine)
