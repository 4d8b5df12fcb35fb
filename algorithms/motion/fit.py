"""Inverse-compositional Gauss-Newton: the Jacobian is the reference's, and is computed once."""

import math
from dataclasses import dataclass

import numpy as np

from boldstream.algorithms.core.arrays import F64
from boldstream.algorithms.motion.rigid import rigid_matrix
from boldstream.algorithms.motion.robust import biweights, refine, robust_spread
from boldstream.algorithms.motion.spline import Spline
from boldstream.algorithms.motion.template import UNITS, Template

_STEPS = 20
_REWEIGHTINGS = 3  # per step at most; they need no resampling, so they are cheap
_QUIET = 1e-3  # the least noise assumed, relative to the intensity
_SCALES = (0.1, 10.0)  # beyond these, the volume is not an image of the same thing
_LEAST_OVERLAP = 0.1

# In voxels:
_CONVERGED = 0.005
_FIRST_SLACK = 0.25
_LEAST_SLACK = 0.02  # allows for the error of interpolation at sharp edges


@dataclass(frozen=True, slots=True)
class Fit:
    """A 4x4 world ``movement``, the intensity ``scale``, and the residuals' relative spread."""

    movement: F64
    scale: float
    mismatch: float
    converged: bool


def stay(template: Template, spline: Spline, movement: F64) -> Fit:
    """The scale and mismatch at ``movement``, with no attempt to improve on it."""
    values, depth = spline.sample(template.points, template.in_voxels(movement), template.margins)
    scale = float(values.mean(dtype=np.float64)) / template.level
    if not _SCALES[0] < scale < _SCALES[1]:
        return Fit(movement, scale, np.inf, False)
    residuals = values / np.float32(scale * template.level) - template.values
    return Fit(movement, scale, robust_spread(residuals, depth), True)


def fit(template: Template, spline: Spline, start: F64, steps: int = _STEPS) -> Fit:
    """Align the image in ``spline`` with ``template``. A failed fit has infinite mismatch."""
    movement, slack = start, _FIRST_SLACK * template.voxel
    scale, converged = 0.0, False
    gains = np.zeros_like(template.values)  # regional change of intensity, such as activation
    for count in range(steps):
        values, depth = spline.sample(
            template.points, template.in_voxels(movement), template.margins
        )
        # Samples fade out as they leave the field of view, so the estimate does not jump.
        seen = depth.clip(0, 1)
        overlap = float(seen.sum()) / seen.size
        if count == 0 and overlap > 0:
            expected = template.level * float((template.values * seen).sum())
            scale = float((values * seen).sum()) / (expected or 1.0)
        if overlap < _LEAST_OVERLAP or not _SCALES[0] < scale < _SCALES[1]:
            return Fit(start, scale, np.inf, False)

        target = values / np.float32(scale * template.level) - template.values
        step, residuals = np.zeros(len(template.design)), target - gains
        for _ in range(_REWEIGHTINGS):
            noise = max(robust_spread(residuals, seen), _QUIET)
            weights = biweights(residuals, seen, template.slopes, noise, slack)
            previous = step
            step = refine(
                template.design, template.values, template.bounds, weights, target, gains, residuals
            )
            change = math.dist(step[:6].tolist(), previous[:6].tolist())
            slack = max(_LEAST_SLACK * template.voxel, change / 2, slack / 3)
            if count and change < _CONVERGED * template.voxel / 2:
                break
        if not np.isfinite(step).all():
            return Fit(start, scale, np.inf, False)

        movement = movement @ rigid_matrix(-step[:6] * UNITS, template.centre)
        # The gains' common part belongs to the scale.
        common = float(gains.sum()) / (float(template.values.sum()) or 1.0)
        gains -= np.float32(common) * template.values
        scale *= 1 + float(step[-1]) + common
        length = math.hypot(*step[:6].tolist())
        slack = max(slack, min(length / 2, _FIRST_SLACK * template.voxel))
        if converged := length < _CONVERGED * template.voxel:
            break
    return Fit(movement, scale, robust_spread(residuals, seen), converged)
