"""Surrogate regressors: random time courses with the spectrum of a contrast's own.

Fitted to the same voxels as the real design, they show what this subject's noise can do at this
design's frequencies. `Surrogates` does the little that each volume needs; `NullMaps` does the rest.
"""

from dataclasses import dataclass

import numpy as np

from boldstream.algorithms.core.arrays import F32, F64
from boldstream.algorithms.glm.events import Event
from boldstream.algorithms.glm.hrf import regressor
from boldstream.algorithms.glm.lags import HISTORY
from boldstream.algorithms.glm.model import RecursiveGlm, Statistic
from boldstream.algorithms.glm.noise import NoiseModel

POOL = 96  # regressors that are fitted; each surrogate is the sum or difference of two


@dataclass(frozen=True)
class Batch:
    """Recursive residuals of consecutive fitted volumes."""

    surrogates: F32  # [volumes, pool]
    voxels: list[F32]


@dataclass(frozen=True)
class Look:
    """What turns the pool's sums into z maps that compare with a real one."""

    real: Statistic
    noise: NoiseModel
    residuals: F64  # [volumes, pool] the pool's recent past, once the design is regressed out
    gram: F64  # [pool, pool] products of the same over the whole run
    overlap: F64  # [pool, q] the pool's parts along the contrast


class Surrogates:
    """Draws a pool of regressors as the run goes, and regresses the design out of them."""

    def __init__(self, model: RecursiveGlm, pool: int) -> None:
        self._model, self._rng = model, np.random.default_rng(1)
        self._probe = model.probe(pool)
        self._white = self._rng.standard_normal((4 * model.lags, pool))
        self._taper = np.cos(np.pi / 2 * np.arange(model.lags + 1) / (model.lags + 1))
        self._gram = np.zeros((pool, pool))
        self._samples = np.zeros((HISTORY, pool))  # a ring, by volume index
        self._index = -1
        self._pending: list[tuple[F64, F32]] = []
        # Until the contrast can be estimated, assume a short block.
        typical = regressor([Event(0, 6)], model.tr * (0.5 + np.arange(64 + model.lags)))
        self._follow(np.correlate(typical, typical, "full")[len(typical) - 1 :])

    @property
    def pending(self) -> int:
        """Volumes that `take` has yet to hand over."""
        return len(self._pending)

    def add(self, residuals: F32, real: Statistic | None) -> None:
        """Follow the model's latest update, which gave these residuals and this statistic."""
        if real is not None:
            self._follow(real.autocorrelation.mean(axis=0))
        steps = min(self._model.index - self._index, len(self._white))
        self._samples[np.arange(self._index + 1, self._model.index)[-HISTORY:] % HISTORY] = 0
        self._index = self._model.index
        fresh = self._rng.standard_normal((steps, self._white.shape[1]))
        self._white = np.vstack([self._white[steps:], fresh])
        samples = (self._filter @ self._white).astype(np.float32)
        surrogates = self._model.fit_probe(self._probe, samples)
        self._gram += np.outer(surrogates, surrogates)
        self._samples[self._index % HISTORY] = samples
        self._pending.append((surrogates, residuals))

    def take(self) -> Batch:
        """Hand over the volumes added since the last call."""
        pending, self._pending = self._pending, []
        surrogates = np.array([s for s, _ in pending], np.float32).reshape(-1, len(self._gram))
        return Batch(surrogates, [voxels for _, voxels in pending])

    def look(self, real: Statistic) -> Look:
        """A snapshot that later volumes leave untouched."""
        recent = self._samples[(self._index - np.arange(HISTORY)) % HISTORY]
        residuals = self._model.probe_residuals(self._probe, recent)
        overlap = self._probe.along(real.directions[None]).T
        return Look(real, self._model.noise.snapshot(), residuals, self._gram.copy(), overlap)

    def _follow(self, autocorrelation: F64) -> None:
        # The taper widens the band a little, so that a few cycles already hold varied surrogates.
        tapered = autocorrelation[: len(self._taper)] * self._taper
        taps = len(self._white)
        power = np.maximum(2 * np.fft.rfft(tapered, taps).real - tapered[0], 0)
        self._filter = np.fft.fftshift(np.fft.irfft(np.sqrt(power), taps))
        self._filter /= np.linalg.norm(self._filter)
