"""From cleaned signals to a number between 0 and 1."""

from collections import deque
from collections.abc import Sequence

import numpy as np

BASELINE = 0.5
FEWEST_FOR_CORRELATION = 6
_PERCENTILE = 95
_HIGHEST_R = 0.99

# A volume's cleaned value in each of one or two regions.
Sample = tuple[float, ...]


def activity(samples: Sequence[Sample]) -> float | None:
    """The mean of the first signal, less that of the second if there is one."""
    if not samples:
        return None
    first, *others = np.mean(samples, axis=0).tolist()
    return float(first - sum(others))


def correlation(samples: Sequence[Sample]) -> float | None:
    """The two signals' correlation, as Fisher's z; None if the samples cannot give one."""
    if len(samples) < FEWEST_FOR_CORRELATION or not np.ptp(samples, axis=0).all():
        return None
    r = np.asarray(np.corrcoef(samples, rowvar=False))[0, 1]
    return float(np.arctanh(np.clip(r, -_HIGHEST_R, _HIGHEST_R)))


class FeedbackScale:
    """Puts the baseline in the middle, and the subject's own range at 0 and 1.

    The range is the 95th percentile of the last ``span`` distances from the baseline, which a few
    outliers cannot stretch (compare Koush et al. 2012). It is never under ``least``, so that noise
    does not fill the scale before the first response. A ``fixed`` range replaces it.
    """

    def __init__(self, span: int, least: float, fixed: float | None = None) -> None:
        self._distances: deque[float] = deque(maxlen=span)
        self._least, self._fixed = least, fixed
        self._range = fixed or least

    def observe(self, signal: float) -> None:
        if self._fixed is None:
            self._distances.append(abs(signal))
            rank = len(self._distances) * _PERCENTILE // 100
            self._range = max(sorted(self._distances)[rank], self._least)

    def __call__(self, signal: float) -> float:
        share = signal / self._range if self._range else 0.0
        return min(max(BASELINE + share / 2, 0.0), 1.0)
