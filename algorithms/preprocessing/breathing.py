"""Taking breathing out of the motion estimates, where it appears as a head movement."""

import math

import numpy as np

from boldstream.algorithms.core.arrays import F64
from boldstream.algorithms.errors import InputError


class BreathingFilter:
    """A causal second-order notch over ``band`` (breaths a minute), folded by the sampling."""

    def __init__(self, band: tuple[float, float], tr: float) -> None:
        cycles = np.linspace(*band, 64) / 60 * tr  # a volume
        folded = np.abs(cycles - np.round(cycles))
        low, high = float(folded.min()), float(folded.max())
        if low < 0.05 or high - low > 0.3:
            raise InputError(
                f"at a TR of {tr:g} s, {band[0]:g} to {band[1]:g} breaths a minute cannot be told "
                "from real movement; narrow breathing_per_min or remove it"
            )
        gain = 1 / (1 + math.tan(math.pi * (high - low)))
        turn = -2 * gain * math.cos(math.pi * (low + high))
        self._inputs, self._outputs = np.array([gain, turn, gain]), np.array([turn, 2 * gain - 1])
        self._past: F64 | None = None

    def __call__(self, parameters: F64) -> F64:
        """The next volume's filtered parameters."""
        past = np.tile(parameters, (4, 1)) if self._past is None else self._past
        filtered: F64 = self._inputs @ [parameters, *past[:2]] - self._outputs @ past[2:]
        self._past = np.array([parameters, past[0], filtered, past[2]])
        return filtered
