"""Binary morphology by shifted slices, many times quicker than SciPy's general version."""

from collections.abc import Iterable

import numpy as np

from boldstream.algorithms.core.arrays import Bools


def _spread(source: Bools, target: Bools, axis: int) -> None:
    source, target = source.swapaxes(0, axis), target.swapaxes(0, axis)
    target[1:] |= source[:-1]
    target[:-1] |= source[1:]


def dilate_box(mask: Bools, radii: Iterable[int]) -> Bools:
    """Grow ``mask`` by a box with these radii (voxels)."""
    grown = mask.copy(order="K")
    for axis, radius in enumerate(radii):
        for _ in range(radius):
            _spread(grown.copy(order="K"), grown, axis)
    return grown


def dilate_diamond(mask: Bools, radii: Iterable[int]) -> Bools:
    """Grow ``mask`` by steps to face neighbours, at most ``radii`` of them along each axis."""
    radii = list(radii)
    grown = mask.copy(order="K")
    for step in range(max(radii)):
        source = grown.copy(order="K")
        for axis, radius in enumerate(radii):
            if step < radius:
                _spread(source, grown, axis)
    return grown


def erode_diamond(mask: Bools, radii: Iterable[int]) -> Bools:
    """Shrink ``mask`` likewise. The edge of the grid does not erode it."""
    return ~dilate_diamond(~mask, radii)


def bounding_box(mask: Bools, margin: int = 0) -> tuple[slice, ...]:
    """Slices around a mask that is not empty, with ``margin`` voxels to spare."""
    spans = (np.flatnonzero(mask.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1)))
    return tuple(slice(max(span[0] - margin, 0), span[-1] + 1 + margin) for span in spans)
