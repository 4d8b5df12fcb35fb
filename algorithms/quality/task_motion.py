"""Head movement that follows the task, and so can pass for activation or hide it."""

import numpy as np

from boldstream.algorithms.core.arrays import F64
from boldstream.algorithms.motion.rigid import HEAD_RADIUS

_FIXED = 8  # a constant, time and six parameters


class TaskMotion:
    """Running correlations of the motion parameters with task regressors, less linear trends."""

    def __init__(self, head_scale: float = 1.0) -> None:
        self._in_mm = np.repeat([1.0, HEAD_RADIUS * head_scale], 3)
        self._products = np.zeros((_FIXED, _FIXED))

    def add(self, minutes: float, motion: F64, task: F64) -> None:
        """``task`` may grow as conditions begin; a new regressor was zero until then."""
        row = np.concatenate([(1.0, minutes), motion * self._in_mm, task])
        if grown := len(row) - len(self._products):
            self._products = np.pad(self._products, (0, grown))
        self._products += np.outer(row, row)

    def strongest(self) -> tuple[float, float] | None:
        """The largest absolute correlation, and that parameter's task-locked swing in mm.

        The swing is twice the standard deviation that the regressor explains: for equal blocks,
        the difference between task and rest.
        """
        products = self._products
        count = products[0, 0]
        if len(products) == _FIXED or count < 4:
            return None
        trend = products[:2, 2:]
        rest = products[2:, 2:] - trend.T @ np.linalg.solve(products[:2, :2], trend)
        spread = np.sqrt(np.maximum(rest.diagonal(), 1e-12))
        r = np.abs(rest[:6, 6:]) / spread[:6, None] / spread[6:]
        parameter, best = int(r.max(axis=1).argmax()), min(float(r.max()), 1.0)
        return best, float(2 * best * spread[parameter] / np.sqrt(count))
