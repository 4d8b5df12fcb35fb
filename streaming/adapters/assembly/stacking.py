"""From slices to a volume. Positions decide the order, never numbers or names."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from boldstream.algorithms.core.arrays import F32, F64
from boldstream.algorithms.errors import InputError
from boldstream.streaming.adapters.assembly.pieces import Slice, unwrapped
from boldstream.streaming.messages import checks, limits


@dataclass(frozen=True, eq=False)
class Stacked:
    """Slices stacked into a volume. ``times`` has seconds from the first slice acquired."""

    data: NDArray[Any]
    affine: F64
    slope: float
    intercept: float
    times: tuple[float, ...] | None

    @property
    def values(self) -> F32:
        return np.asarray(self.data * self.slope + self.intercept, np.float32)


def stacked(slices: Sequence[Slice], ordered: bool = False) -> Stacked:
    """Stack slices into a volume. Raises InputError unless they are parallel and evenly spaced."""
    steps = slices[0].steps.copy()
    if not ordered:
        normal = np.cross(steps[:, 0], steps[:, 1])
        slices = sorted(slices, key=lambda each: float(each.corner @ normal))
    first, corners = slices[0], np.array([each.corner for each in slices])
    checks.check_shape((*first.pixels.shape, len(slices)), limits.MAX_STRUCTURAL_VOXELS)
    if any(each.pixels.shape != first.pixels.shape for each in slices) or not np.allclose(
        [each.steps[:, :2] for each in slices], steps[:, :2], atol=0.01
    ):
        raise InputError("its slices differ in size or direction")
    if len(slices) > 1:
        steps[:, 2] = (corners[-1] - corners[0]) / (len(slices) - 1)
        deviation = np.linalg.norm(np.diff(corners, axis=0) - steps[:, 2], axis=1).max()
        if deviation > 0.2 * np.linalg.norm(steps[:, 2]):
            raise InputError("its slices are not evenly spaced, so some may be missing")
    affine = np.eye(4)
    affine[:3] = np.column_stack([steps, first.corner])
    checks.check_affine(affine)

    scales = {(each.slope, each.intercept) for each in slices}
    if len(scales) == 1:
        planes, (slope, intercept) = [each.pixels.T for each in slices], scales.pop()
    else:
        planes = [(each.pixels.T * each.slope + each.intercept).astype("f4") for each in slices]
        slope, intercept = 1.0, 0.0
    known = [each.time for each in slices if each.time is not None]
    known = unwrapped(known) if known else known
    timed = len(known) == len(slices) and max(known) > (start := min(known))
    times = tuple(round(time - start, 6) for time in known) if timed else None
    return Stacked(np.stack(planes).T, affine, slope, intercept, times)


class EchoWeights:
    """Combines echoes by TE x signal, as they were in the first volume (Posse et al. 1999).

    Weights that followed each volume would themselves carry noise and activation.
    """

    def __init__(self, images: Sequence[Stacked], echo_times: Sequence[float]) -> None:
        if len(images) > 1 and (len(echo_times) < len(images) or min(echo_times) <= 0):
            raise InputError("its echo times are not given, so echoes cannot be combined")
        raw = [t * np.maximum(i.values, 1e-6) for i, t in zip(images, echo_times, strict=True)]
        self._weights = [weight / np.maximum(sum(raw), 1e-30) for weight in raw]

    def combine(self, images: Sequence[Stacked]) -> Stacked:
        if len(images) == 1:
            return images[0]
        if [each.data.shape for each in images] != [each.shape for each in self._weights]:
            raise InputError("its echoes differ in number or size from the first volume's")
        total = np.sum([w * each.values for w, each in zip(self._weights, images, strict=True)], 0)
        return replace(images[0], data=total, slope=1.0, intercept=0.0)
