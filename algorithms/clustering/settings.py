"""The choices that make up detection."""

from dataclasses import dataclass

import numpy as np

from boldstream.algorithms.core.arrays import F64

_SMOOTHING_MM = 4.5
_SMOOTHING_VOXELS = 1.8  # at the most, so that fine and animal scans keep their detail


@dataclass(frozen=True)
class DetectionSettings:
    """``alpha`` is each tier's error rate. A larger ``s`` gives the neighbours less weight.

    With ``published``, the confirmed tier is contextual clustering of the plain map and no more.
    A design that was the best of so many ``tries`` gets that much less of alpha, until something
    is confirmed.
    """

    alpha: float = 0.05
    s: float = 4.0
    provisional_s: float = 6.0
    smoothing_mm: float = _SMOOTHING_MM
    voxel_mm: tuple[float, float, float] = (3.0, 3.0, 3.0)
    remove_global_effect: bool = True
    least_effect_percent: float = 1.0
    published: bool = False
    tries: int = 1


def default_smoothing(voxel_mm: F64, applied_mm: float) -> float:
    """The FWHM (mm) to add to volumes that have already been smoothed by ``applied_mm``."""
    wanted = min(_SMOOTHING_MM, _SMOOTHING_VOXELS * float(np.prod(voxel_mm)) ** (1 / 3))
    return float(np.sqrt(max(wanted**2 - applied_mm**2, 0.0)))
