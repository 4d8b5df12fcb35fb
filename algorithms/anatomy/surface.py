"""A brain's outside as a cloud of points, for drawing."""

import numpy as np
from scipy import ndimage

from boldstream.algorithms.core.arrays import F64
from boldstream.algorithms.core.resampling import Image

SPACING = 1.5  # mm


def surface(brain: Image, t1: Image | None) -> tuple[F64, F64]:
    """Points in RAS+ mm and their outward normals. A T1 carves sulci into the ``brain`` mask."""
    grid = Image.grid(brain.places(), SPACING, margin=9.0)
    shape = brain.blurred(1.5).onto(grid).data
    solid = shape > 0.5
    if t1 is not None:
        seen = t1.blurred(0.6).onto(grid).data
        tissue = (shape > 0.2) & (seen > 0.62 * np.median(seen[solid]))
        # Only what hangs on the white matter's bulk is brain, and the rest is scalp or dura.
        pieces, count = ndimage.label(ndimage.binary_erosion(tissue, iterations=2))
        if count:
            core = pieces == np.bincount(pieces.ravel())[1:].argmax() + 1
            solid = ndimage.binary_dilation(core, iterations=4, mask=tissue)
    solid = ndimage.binary_fill_holes(solid)
    shell = solid & ~ndimage.binary_erosion(solid)
    slopes = np.gradient(ndimage.gaussian_filter(solid.astype(np.float32), 1.0 if t1 else 1.8))
    normals = -np.column_stack([slope[shell] for slope in slopes]).astype(np.float64)
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-9)
    return Image(shell, grid.affine).places(), normals
