"""Rigid movements in RAS+ world space: ``p' = Rx Ry Rz (p - c) + c + t``.

Parameters are ``tx, ty, tz`` in mm, then right-handed ``rx, ry, rz`` in radians.
"""

import math
from collections.abc import Sequence

import numpy as np
from nibabel.affines import voxel_sizes

from boldstream.algorithms.core.arrays import F64

HEAD_RADIUS = 50.0  # mm; turns an angle into a distance (Power et al. 2012)

_HUMAN_VIEW = 220.0  # mm; the usual field of view for a human head
_SMALL_VIEW = 80.0  # mm; even a zoomed human scan is longer than this on one side
_SMALL_VOXEL = 0.9  # mm


def rigid_matrix(parameters: F64, centre: F64) -> F64:
    """Make the matrix of a rigid movement.

    Parameters
    ----------
    parameters : ndarray, shape (6,)
        Translations along x, y and z in mm, then rotations about them in radians.
    centre : ndarray, shape (3,)
        The centre of rotation, in RAS+ mm.

    Returns
    -------
    ndarray, shape (4, 4)
        Maps RAS+ mm to RAS+ mm.
    """
    sx, sy, sz = (math.sin(angle) for angle in parameters[3:])
    cx, cy, cz = (math.cos(angle) for angle in parameters[3:])
    matrix = np.eye(4)
    matrix[:3, :3] = [
        [cy * cz, -cy * sz, sy],
        [cx * sz + sx * sy * cz, cx * cz - sx * sy * sz, -sx * cy],
        [sx * sz - cx * sy * cz, sx * cz + cx * sy * sz, cx * cy],
    ]
    matrix[:3, 3] = centre - matrix[:3, :3] @ centre + parameters[:3]
    return matrix


def rigid_parameters(matrix: F64, centre: F64) -> F64:
    """Invert `rigid_matrix`, for a rotation about y of under 90 degrees.

    Parameters
    ----------
    matrix : ndarray, shape (4, 4)
        A rigid movement in RAS+ mm.
    centre : ndarray, shape (3,)
        The centre of rotation, in RAS+ mm.

    Returns
    -------
    ndarray, shape (6,)
        Three translations in mm, then three rotations in radians.
    """
    shift = matrix[:3, 3] + matrix[:3, :3] @ centre - centre
    rx = math.atan2(-matrix[1, 2], matrix[2, 2])
    ry = math.atan2(matrix[0, 2], math.hypot(matrix[0, 0], matrix[0, 1]))
    rz = math.atan2(-matrix[0, 1], matrix[0, 0])
    parameters: F64 = np.array([*shift, rx, ry, rz]) + 0.0  # adding 0 turns -0.0 into 0.0
    return parameters


def field_of_view_centre(shape: Sequence[int], affine: F64) -> F64:
    """Find the middle of a grid.

    Parameters
    ----------
    shape : sequence of int
        The number of voxels along x, y and z.
    affine : ndarray, shape (4, 4)
        Maps voxel indices to RAS+ mm.

    Returns
    -------
    ndarray, shape (3,)
        The position, in RAS+ mm.
    """
    centre: F64 = affine[:3, :3] @ ((np.array(shape[:3]) - 1) / 2) + affine[:3, 3]
    return centre


def head_scale(shape: Sequence[int], affine: F64) -> float:
    """The head's size as a share of a human's: exactly 1, unless the grid is a small animal's.

    Defaults in mm are multiplied by it. It goes by the field of view, because the brain in a slab
    or in a user's mask may be a small part of a large head.
    """
    sizes = voxel_sizes(affine)
    view = float((sizes * shape[:3]).max())
    if view >= _SMALL_VIEW or sizes.min() >= _SMALL_VOXEL:
        return 1.0
    return float(f"{view / _HUMAN_VIEW:.2g}")


def framewise_displacement(previous: F64, current: F64, scale: float = 1.0) -> float:
    """Sum the absolute changes of the six motion parameters (Power et al. 2012).

    Parameters
    ----------
    previous, current : ndarray, shape (6,)
        Two volumes' parameters, in mm and radians.
    scale : float
        The head's size relative to a human's. Angles count as arcs at 50 mm times this.

    Returns
    -------
    float
        The displacement, in mm.
    """
    change = np.abs(np.subtract(current, previous))
    return float(change[:3].sum() + HEAD_RADIUS * scale * change[3:].sum())


def rms_displacement(parameters: F64, scale: float = 1.0) -> float:
    """How far a movement takes the points of a ball of 80 mm x ``scale``, as an RMS in mm."""
    shift, turn = parameters[:3], parameters[3:]
    return math.sqrt(shift @ shift + 0.4 * (80.0 * scale) ** 2 * (turn @ turn))
