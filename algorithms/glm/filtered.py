"""SPM99's noise model: filter data and design in time, and count what freedom is left.

After Worsley and Friston (1995), as set out by Niskanen (2004, section 6.3). It fits a whole run
at once, so it is for recordings only.
"""

import numpy as np
from scipy.linalg import orth

from boldstream.algorithms.core.arrays import F32, F64, Ints
from boldstream.algorithms.glm.hrf import respond
from boldstream.algorithms.glm.tails import exact_z


def temporal_filter(indices: Ints, tr: float, cutoff: float | None) -> F64:
    """K for these volumes: cosines slower than ``cutoff`` (s) go, and the HRF smooths the rest."""
    places = indices - indices[0]
    span = int(places[-1]) + 1
    orders = np.arange(1, int(2 * span * tr / cutoff) + 1 if cutoff else 1)
    slow = orth(np.cos(np.pi * (places[:, None] + 0.5) * orders / span))
    # The zero-phase filter that has the HRF's spectrum, so that responses stay where they are.
    response = respond(np.arange(2 * span + 64) * tr + tr / 2, np.array(0.0))
    taps = np.fft.irfft(np.abs(np.fft.rfft(response)))
    smooth = taps[np.abs(places[:, None] - places)]
    smooth /= smooth.sum(axis=1, keepdims=True)
    return np.asarray(smooth - smooth @ slow @ slow.T)


class FilteredGlm:
    """A GLM with SPM99's temporal filter.

    ``design[volumes, columns]`` has the constant. `dof` is the effective degrees of freedom.
    """

    def __init__(self, design: F64, temporal: F64) -> None:
        filtered = temporal @ design
        self._estimator = np.linalg.pinv(filtered) @ temporal
        self._residual = temporal - filtered @ self._estimator
        shape = self._residual @ self._residual.T
        self._trace = float(np.trace(shape))
        self.dof = self._trace**2 / float((shape**2).sum())

    def z(self, data: F32, rows: F64, is_f: bool) -> F32:
        """The z map of ``data[volumes, voxels]`` for a contrast's ``rows[q, columns]``."""
        filters = rows @ self._estimator
        filters = orth(filters.T).T if is_f else filters / np.linalg.norm(filters)
        values = data.astype(np.float64)
        spread = np.sqrt(((self._residual @ values) ** 2).sum(axis=0) / self._trace)
        scores = filters @ values / np.where(spread > 1e-7 * np.abs(values[0]), spread, np.inf)
        root = np.sqrt((scores**2).mean(axis=0)) if is_f else scores[0]
        return exact_z(root, self.dof, len(filters) if is_f else None).astype(np.float32)
