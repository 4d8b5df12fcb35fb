"""Whether the magnetisation has reached its steady state at the start of a run."""

import numpy as np

from boldstream.algorithms.core.arrays import F32
from boldstream.algorithms.motion.mask import head_threshold

_FLUCTUATION = 0.0075  # the largest ordinary fall from one volume to the next
_DIMMER = 0.95  # an earlier volume below this share of the later one is incomplete
_TAIL = 0.05  # the brightest share of the head: CSF, whose long T1 settles last
_LEAST_TAIL = 100  # voxels


def is_settled(earlier: F32, later: F32) -> bool:
    """Tell whether a volume has reached the steady state, and so can be the reference.

    Parameters
    ----------
    earlier, later : ndarray of float32, shape (x, y, z)
        The volume to judge, and the one after it.

    Returns
    -------
    bool
        False if ``earlier`` is blank, much dimmer than ``later``, or still brighter than ``later``
        over the whole head or in its brightest voxels.
    """
    first, second = (np.asarray(volume, np.float32).ravel("F") for volume in (earlier, later))
    both = first + second
    head = both > head_threshold(both)
    first, second, both = first[head], second[head], both[head]
    if not first.sum() > max(_DIMMER * second.sum(), 0):
        return False
    # Ranked by the sum, so that neither volume's noise is favoured.
    count = min(max(round(_TAIL * both.size), _LEAST_TAIL), both.size)
    tail = both >= np.sort(both)[-count]
    # Motion can mimic a fall voxel by voxel, or in the histogram, but seldom in both.
    ranked_first, ranked_second = np.sort(first), np.sort(second)
    whole = _falls(first, second) and _falls(ranked_first, ranked_second)
    brightest = _falls(first[tail], second[tail]) and _falls(
        ranked_first[-count:], ranked_second[-count:]
    )
    return not (whole or brightest)


def _falls(first: F32, second: F32) -> bool:
    """Whether the median relative fall is beyond both ordinary fluctuation and its own error."""
    fall = 2 * (first - second) / np.maximum(np.abs(first) + np.abs(second), np.float32(1e-30))
    low, median, high = np.sort(fall)[np.arange(1, 4) * fall.size // 4]
    error = (high - low) / np.sqrt(fall.size)  # about the standard error of a median
    return bool(median > max(_FLUCTUATION, 3 * error))
