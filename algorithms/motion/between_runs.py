"""Finding one run's head in another run, whose slices may lie differently."""

import numpy as np
from scipy import ndimage

from boldstream.algorithms.core.arrays import F64
from boldstream.algorithms.core.resampling import Image, detail_agreement, moved
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.motion.corrector import MotionCorrector
from boldstream.algorithms.motion.mask import brain_mask
from boldstream.algorithms.motion.rigid import field_of_view_centre, rigid_matrix

_SAME_HEAD = 0.5


def align(reference: Image, other: Image) -> F64:
    """The rigid matrix from the reference's world to the other's. Raises InputError if unlike."""
    mask = brain_mask(reference.data, reference.affine)
    middles = [
        moved(each.affine, np.array(ndimage.center_of_mass(np.maximum(each.data, 0))))
        for each in (reference, other)
    ]
    shift = np.eye(4)
    shift[:3, 3] = np.nan_to_num(middles[1] - middles[0])
    centre, field = (
        field_of_view_centre(reference.shape, reference.affine),
        np.ones(other.shape, bool),
    )
    best = 0.0
    for matrix in (np.eye(4), shift):
        for _ in range(3):
            covered = Image(field, other.affine).onto(reference, matrix).data > 0.99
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
