"""How large a response would be if it came a little earlier or later than the design says."""

import math
from collections import deque
from collections.abc import Iterable, Sequence

import numpy as np

from boldstream.algorithms.core.arrays import F32
from boldstream.algorithms.glm.contrasts import Contrast
from boldstream.algorithms.glm.design import shifted
from boldstream.algorithms.glm.events import Event
from boldstream.algorithms.glm.model import FittedVolume, RecursiveGlm

LEEWAY = 4.0  # seconds; a larger shift is noticed, and then nothing is ruled out


class LeewayFits:
    """Fits like ``model``, with the design `LEEWAY` early and late."""

    def __init__(self, model: RecursiveGlm) -> None:
        self._early = model.plain_twin()
        self._late = model.plain_twin()
        # An event may be known only as it begins, so the early fit stays behind by its shift.
        self._behind = math.ceil(LEEWAY / model.tr)
        self._waiting: deque[FittedVolume] = deque()

    def add_events(self, events: Sequence[Event]) -> None:
        self._early.add_events(shifted(events, -LEEWAY))
        self._late.add_events(shifted(events, LEEWAY))

    def add(self, volumes: Iterable[FittedVolume]) -> None:
        for volume in volumes:
            self._late.update(*volume)
            self._waiting.append(volume)
            while self._waiting[0][0] <= volume[0] - self._behind:
                self._early.update(*self._waiting.popleft())

    def highest(self, contrast: Contrast, effect: F32) -> F32:
        """The highest of both fits' percent changes and the unshifted ``effect``."""
        for fit in (self._early, self._late):
            change = fit.percent_change(contrast) if fit.fitted else None
            if change is not None:
                effect = np.maximum(effect, change)
        return effect
