"""The mean response to each condition's trials, which assumes no shape for it."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from boldstream.algorithms.core.arrays import F64, Ints
from boldstream.streaming import Event

_BEFORE, _AFTER, _LONGEST = 4.0, 16.0, 90.0  # seconds
_LEAST_STEP = 1.0


@dataclass(frozen=True)
class TrialAverage:
    """The mean at ``times`` from the onset, and its standard error over trials.

    The mean is NaN where no trial has been measured, and the error where only one has.
    """

    condition: str
    trials: int
    duration: float
    times: F64
    mean: F64
    error: F64


def trial_averages(
    events: Iterable[Event], indices: Ints, signal: F64, tr: float, offset: float
) -> list[TrialAverage]:
    """Average ``signal``, which was measured ``offset`` seconds into the volumes ``indices``."""
    if not len(indices):
        return []
    # A volume that was left out is NaN, so nothing is interpolated across it.
    whole = np.full(indices[-1] + 1, np.nan)
    whole[indices] = signal
    measured = np.arange(len(whole)) * tr + offset
    trials: dict[str, list[Event]] = defaultdict(list)
    for event in events:
        if event.amplitude and event.onset < measured[-1]:
            trials[event.trial_type].append(event)
    averages, step = [], max(tr, _LEAST_STEP)
    for condition, own in trials.items():
        duration = float(np.median([event.duration for event in own]))
        last = min(duration + _AFTER, _LONGEST)
        times = step * np.arange(-np.ceil(_BEFORE / step), last // step + 1)
        onsets = np.array([event.onset for event in own])
        values = np.interp(onsets[:, None] + times, measured, whole, np.nan, np.nan)
        counts = np.isfinite(values).sum(axis=0)
        with np.errstate(invalid="ignore", divide="ignore"):
            mean = np.nansum(values, axis=0) / counts
            error = np.sqrt(np.nansum((values - mean) ** 2, axis=0) / (counts - 1) / counts)
        if used := int(np.isfinite(values).any(axis=1).sum()):
            rounded = (each.round(3) for each in (times, mean, error))
            averages.append(TrialAverage(condition, used, duration, *rounded))
    return averages
