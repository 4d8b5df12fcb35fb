"""A map and the anatomy beneath it, as slices that DICOM can describe."""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import voxel_sizes
from nibabel.orientations import axcodes2ornt, inv_ornt_aff, io_orientation, ornt_transform

from boldstream.algorithms.core.arrays import F32, F64, Bools
from boldstream.algorithms.core.resampling import Image, inverse, moved
from boldstream.service.pipeline.snapshot import Snapshot
from boldstream.streaming import Map

# Where columns, rows and slices lead in sagittal, coronal and axial images, as radiologists view
# them. Each is right-handed, so the slices follow one another along their normal.
_VIEWS = ("PIR", "LIP", "LPS")
_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])


@dataclass(frozen=True, eq=False)
class Slices:
    """Images ``[slice, row, column]`` on one grid. ``grey`` runs from 0 to 1.

    ``affine`` leads from (column, row, slice) to DICOM's LPS+ mm, where the scanner had the head
    at the run's reference volume. ``view`` has the side that each of those axes leads to.
    """

    grey: F32
    z: F32
    confirmed: Bools
    affine: F64
    view: str


def slices_of(run: Snapshot, found: Map) -> Slices:
    """The map over the run's T1, or else over its reference volume, in the acquired plane."""
    assert run.brain
    under = run.anatomy.t1 if run.anatomy else Image(run.brain.reference, run.affine)
    under = Image(np.nan_to_num(under.data, posinf=0).clip(0), under.affine)
    tissue = under.data[under.data > 0] if run.anatomy else under.data[run.brain.mask]
    white = (float(np.quantile(tissue, 0.995)) if tissue.size else 0.0) or 1.0
    grid, view = _grid(under, run.shape.index(1) if 1 in run.shape else run.slice_axis)
    # The nearest voxel is taken, so that no z is invented and no region grows.
    z, confirmed = (
        Image(values, found.affine).onto(grid, order=0).data.T
        for values in (np.nan_to_num(found.z), found.confirmed_mask)
    )
    grey = (under.onto(grid).data.T / white).clip(0, 1)
    return Slices(grey, z, confirmed > 0, _TO_LPS @ grid.affine, view)


def _grid(image: Image, slice_axis: int) -> tuple[Image, str]:
    """The image's own grid, turned for viewing. If it is sheared, a square one that covers it."""
    stored = io_orientation(image.affine)
    view = _VIEWS[int(stored[slice_axis, 0])]
    turn = ornt_transform(stored, axcodes2ornt(view))
    turned = image.affine @ inv_ornt_aff(turn, image.shape)
    axes, lengths = np.linalg.qr(turned[:3, :3])
    affine = turned.copy()
    affine[:3, :3] = axes * np.diag(lengths)
    corners = np.array(list(np.ndindex(2, 2, 2))) * (np.array(image.shape) - 1.0)
    corners = moved(inverse(affine) @ image.affine, corners).round()
    affine[:3, 3] = moved(affine, corners.min(axis=0))
    return Image(np.zeros(np.ptp(corners, axis=0).astype(int) + 1, bool), affine), view


def plane_tags(affine: F64, number: int) -> dict[str, list[str]]:
    """The tags that place one slice."""
    sizes = voxel_sizes(affine)
    across, down, apart = sizes.round(5)  # so that square pixels are exactly square
    cosines, corner = affine[:3, :3] / sizes, affine[:3, 3] + number * affine[:3, 2]
    tags = {
        "ImagePositionPatient": corner,
        "ImageOrientationPatient": cosines[:, :2].T.ravel(),
        "PixelSpacing": (down, across),
        "SliceThickness": (apart,),
        "SpacingBetweenSlices": (apart,),
        "SliceLocation": (corner @ cosines[:, 2],),
    }
    # A decimal string has at most 16 characters.
    return {tag: [f"{round(v, 8) + 0.0:.10g}" for v in values] for tag, values in tags.items()}
