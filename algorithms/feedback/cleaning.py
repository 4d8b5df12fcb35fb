"""Removing drift, motion and spikes from a region's signal, one volume at a time.

The signal is modelled as drift + motion + task + the brain's own fluctuation + noise, and only the
first two are subtracted, as in Hinds et al. (2011). Because the task is in the model, drift or
motion that happens to follow it does not take the response away. Because the fitted task is never
added, a block without a response shows none.

The fit is a Kalman filter. Its priors keep the first volumes steady, where least squares would fit
the noise, and its work for each volume does not grow with the run.
"""

import math
from collections import deque
from collections.abc import Mapping

import numpy as np

from boldstream.algorithms.core.arrays import F64

# Sizes are standard deviations in units of the white noise, so the filter suits any noise level.
_LEVEL_SD = 100.0
_SLOPE_SD = 0.01  # for each second
_WANDER = 0.004  # the variance that the level gains each second
_MOTION_SD = 8.0  # for each mm
_GLOBAL_SD = 3.0  # for each percent, around a weight of 1
_TASK_SD = 30.0
_FLUCTUATION_S = 8.0  # how long the brain's own fluctuation lasts

_LEVEL, _SLOPE, _FLUCTUATION, _CONFOUNDS = range(4)
_KNOWN_VARIANCE = 1.5
_KNOWN_AFTER = 60.0  # seconds, for a design that has no rest
_SPIKE = 3.0  # times the 90th percentile of recent surprises, which is 5 standard deviations
_FEWEST_SURPRISES = 8


class Cleaner:
    """Cleans one signal. ``ready`` says whether its level at rest is known yet."""

    def __init__(self, remove_global: bool = False) -> None:
        self.ready = False
        self._remove_global = remove_global
        confounds = [_MOTION_SD] * 6 + [_GLOBAL_SD] * remove_global
        self._nuisance = _CONFOUNDS + len(confounds)
        self._covariance = np.diag(np.square([_LEVEL_SD, _SLOPE_SD, 1.0, *confounds]))
        self._state = np.zeros(self._nuisance)
        self._columns: dict[str, int] = {}
        self._origin: tuple[float, float, F64] | None = None
        self._seconds = 0.0
        self._surprises: deque[float] = deque(maxlen=64)
        self._spiked = False

    def clean(
        self,
        seconds: float,
        percent: float,
        motion_mm: F64,
        responses: Mapping[str, float],
        global_percent: float = 0.0,
    ) -> float | None:
        """The signal above its level at rest, or None for a spike. Times only go up.

        ``responses`` has each condition's expected response now, where a block's is 1.
        """
        confounds = np.append(motion_mm, [global_percent] * self._remove_global)
        percent -= global_percent * self._remove_global
        if self._origin is None:
            self._origin, self._seconds = (seconds, percent, confounds), seconds
        began, level, at_first = self._origin
        percent -= level
        self._add_conditions(responses)
        self._advance(seconds)
        row = np.zeros(len(self._state))
        row[[_LEVEL, _FLUCTUATION]] = 1
        row[_CONFOUNDS : self._nuisance] = confounds - at_first
        row[[self._columns[name] for name in responses]] = list(responses.values())

        spread = self._covariance @ row
        variance, error = float(row @ spread) + 1, percent - float(row @ self._state)
        if self._is_spike(abs(error) / math.sqrt(variance)):
            return None
        self._state += spread * (error / variance)
        self._covariance -= np.outer(spread, spread) / variance

        row[_FLUCTUATION] = row[self._nuisance :] = 0
        known = row @ self._covariance @ row < _KNOWN_VARIANCE
        self.ready = bool(self.ready or known or seconds - began >= _KNOWN_AFTER)
        return float(percent - row @ self._state)

    def _add_conditions(self, responses: Mapping[str, float]) -> None:
        for name in responses:
            if name not in self._columns:
                self._columns[name] = len(self._state)
                self._state = np.append(self._state, 0.0)
                self._covariance = np.pad(self._covariance, (0, 1))
                self._covariance[-1, -1] = _TASK_SD**2

    def _advance(self, seconds: float) -> None:
        step, self._seconds = seconds - self._seconds, seconds
        kept = math.exp(-step / _FLUCTUATION_S)
        for values in (self._state, self._covariance, self._covariance.T):
            values[_LEVEL] += step * values[_SLOPE]
            values[_FLUCTUATION] *= kept
        self._covariance[_LEVEL, _LEVEL] += _WANDER * step
        self._covariance[_FLUCTUATION, _FLUCTUATION] += 1 - kept**2

    def _is_spike(self, surprise: float) -> bool:
        """A spike lasts one volume. A change that stays is real, and is let through."""
        recent = self._surprises
        limit = math.inf
        if len(recent) >= _FEWEST_SURPRISES and not self._spiked:
            limit = _SPIKE * sorted(recent)[int(0.9 * len(recent))] or math.inf
        recent.append(surprise)
        self._spiked = surprise > limit
        return self._spiked
