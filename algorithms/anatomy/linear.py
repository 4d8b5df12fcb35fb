"""Rigid and affine registration by mutual information (Niskanen 2004, sections 5.3 and 5.4)."""

import numpy as np
from scipy import ndimage

from boldstream.algorithms.anatomy.itk import mutual_information_fit
from boldstream.algorithms.arrays import F64, Bools
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.motion.rigid import rigid_matrix
from boldstream.algorithms.resampling import Image, detail_agreement

_CROWN = 110.0  # mm down from the top of a head, which hold mostly brain
_NODS = (0.0, -0.3, 0.3)  # radians; heads differ most in pitch
SAME_HEAD = 0.25


def coregister(epi: Image, brain: Bools, t1: Image, least: float = SAME_HEAD) -> tuple[F64, float]:
    """The matrix from the EPI's world to the T1's, and how well their details then agree.

    Raises InputError if that is too poorly to be the same head in the same place.
    """
    matrix = register(epi, brain, t1, rigid=True)
    seen = t1.blurred(0.4 * float(epi.sizes.min())).onto(epi, matrix).data
    agreement = abs(detail_agreement(epi, seen, brain))
    if agreement < least:
        raise InputError(
            f"the T1 does not match the run (their details correlate by {agreement:.2f}, and "
            f"{least:g} is needed); it may be another person's, or mirrored"
        )
    return matrix, agreement


def register(fixed: Image, brain: Bools, moving: Image, rigid: bool) -> F64:
    """The matrix from the fixed world to the moving one, whose image may have a skull."""
    around = Image(ndimage.distance_transform_edt(~brain, fixed.sizes) <= 4, fixed.affine)
    coarse, fine = _thinned(moving, 4.0), _thinned(moving, 1.5)
    blurred = _thinned(fixed, 4.0)
    region = Image(around.onto(blurred).data > 0.5, blurred.affine)
    centre = _crown(Image(brain, fixed.affine))
    shift = (
        _crown(Image(coarse.data > 0.25 * np.quantile(coarse.data, 0.98), coarse.affine)) - centre
    )
    starts = [np.eye(4), *(rigid_matrix(np.r_[shift, nod, 0, 0], centre) for nod in _NODS)]
    tries = [
        mutual_information_fit(blurred, region, coarse, each, True, 4000, 4.0) for each in starts
    ]
    matrix = max(tries, key=lambda found: found[1])[0]
    matrix = mutual_information_fit(blurred, region, coarse, matrix, rigid, 12_000, 2.0)[0]
    return mutual_information_fit(fixed, around, fine, matrix, rigid, 50_000, 1.0)[0]


def _thinned(image: Image, spacing: float) -> Image:
    """With voxels of about that size, and without the outliers that would squeeze a histogram."""
    data = np.nan_to_num(image.data.astype(np.float32))
    if not data.max() > max(data.min(), 0):
        raise InputError("the anatomical image is blank")
    top = np.quantile(data[::2, ::2, ::2], 0.999) or data.max()
    steps = np.maximum(np.round(spacing / image.sizes), 1).astype(int)
    smooth = Image(data.clip(0, top), image.affine).blurred(0.45 * spacing).data
    return Image(smooth[:: steps[0], :: steps[1], :: steps[2]], image.affine * [*steps, 1])


def _crown(head: Image) -> F64:
    places = head.places()
    return np.asarray(places[places[:, 2] > np.quantile(places[:, 2], 0.999) - _CROWN].mean(axis=0))
