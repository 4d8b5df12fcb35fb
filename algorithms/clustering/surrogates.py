"""Surrogate regressors: random time courses with the spectrum of a contrast's own.

Fitted to the same voxels as the real design, they show what this subject's noise can do at this
design's frequencies. `Surrogates` does the little that each volume needs; `NullMaps` does the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from boldstream.algorithms.clustering.global_effect import global_percent
from boldstream.algorithms.clustering.leeway import LeewayFits
from boldstream.algorithms.core.arrays import F32, F64
from boldstream.algorithms.core.jit import kernel
from boldstream.algorithms.glm.contrasts import Contrast
from boldstream.algorithms.glm.events import Event
from boldstream.algorithms.glm.fixed_effects import Estimate
from boldstream.algorithms.glm.hrf import regressor
from boldstream.algorithms.glm.lags import HISTORY
from boldstream.algorithms.glm.model import FittedVolume, RecursiveGlm, Statistic
from boldstream.algorithms.glm.noise import NoiseModel

_POOL = 96  # regressors that are fitted; each surrogate is the sum or difference of two
BATCH = 8  # volumes that are best fitted at a time
_CHUNK = 1024


@dataclass(frozen=True)
class FitState:
    """What turns the pool's sums into maps that compare with a real one."""

    real: Statistic
    estimate: Estimate | None
    highest: F32 | None  # its effect, if the response may be a little early or late
    noise: NoiseModel
    mean: F32  # each voxel's signal
    global_percent: float
    residuals: F64  # [volumes, pool] the pool's recent past, once the design is regressed out
    gram: F64  # [pool, pool] products of the same over the whole run
    overlap: F64  # [pool, q] the pool's parts along the contrast

    def autocorrelation(self, with_effect: bool) -> F64:
        """The average surrogate's, ``[1, lags + 1]``; with or without its part of the contrast."""
        series, lags = self.residuals, range(self.real.autocorrelation.shape[1])
        lagged = np.array(
            [np.einsum("ts,ts->", series[k:], series[: len(series) - k]) for k in lags]
        )
        total: F64 = lagged / lagged[0] * np.trace(self.gram)
        if with_effect:
            total += (self.overlap**2).sum(axis=0) @ self.real.autocorrelation
        return total[None] / float(total[0])


class Surrogates:
    """Draws a pool of regressors as the run goes, and regresses the design out of them.

    ``sums`` has their products with every voxel, ``[pool, voxels]``.
    """

    def __init__(self, model: RecursiveGlm, contrast: Contrast, leeway: LeewayFits) -> None:
        self._leeway = leeway
        self._model, self._contrast, self._rng = model, contrast, np.random.default_rng(1)
        pool = max(_POOL, 4 * len(contrast.rows) * len(model.design.bases))
        self._probe = model.probe(pool)
        self._white = self._rng.standard_normal((4 * model.lags, pool))
        self._taper = np.cos(np.pi / 2 * np.arange(model.lags + 1) / (model.lags + 1))
        self._gram = np.zeros((pool, pool))
        self._samples = np.zeros((HISTORY, pool))  # a ring, by volume index
        self._index = -1
        self._pending: list[F64] = []
        self.sums = np.zeros((pool, model.lattice.count), np.float32)
        # Until the contrast can be estimated, assume a short block.
        typical = regressor([Event(0, 6)], model.tr * (0.5 + np.arange(64 + model.lags)))
        self._follow(np.correlate(typical, typical, "full")[len(typical) - 1 :])

    def add(self) -> None:
        """Follow the model's latest update."""
        if (autocorrelation := self._model.autocorrelation(self._contrast)) is not None:
            self._follow(autocorrelation.mean(axis=0))
        steps = min(self._model.index - self._index, len(self._white))
        self._samples[np.arange(self._index + 1, self._model.index)[-HISTORY:] % HISTORY] = 0
        self._index = self._model.index
        fresh = self._rng.standard_normal((steps, self._white.shape[1]))
        self._white = np.vstack([self._white[steps:], fresh])
        samples = (self._filter @ self._white).astype(np.float32)
        surrogates = self._model.fit_probe(self._probe, samples)
        self._gram += np.outer(surrogates, surrogates)
        self._samples[self._index % HISTORY] = samples
        self._pending.append(surrogates)

    def correlate(self, residuals: F32) -> None:
        """Add to the sums the voxels' residuals ``[volumes, voxels]`` since the last call."""
        _add_products(np.array(self._pending, np.float32), residuals, self.sums)
        self._pending = []

    def fit_state(self) -> FitState | None:
        """A snapshot that later volumes leave untouched; None while there is no estimate."""
        contrast = self._contrast
        if (real := self._model.statistic(contrast)) is None:
            return None
        estimate = self._model.percent_with_error(contrast, real)
        highest = self._leeway.highest(contrast, estimate.effect) if estimate else None
        recent = self._samples[(self._index - np.arange(HISTORY)) % HISTORY]
        residuals = self._model.probe_residuals(self._probe, recent)
        overlap = self._probe.along(real.directions[None]).T
        shared = global_percent(self._model, contrast)
        noise, mean = self._model.noise.snapshot(), self._model.mean()
        gram = self._gram.copy()
        return FitState(real, estimate, highest, noise, mean, shared, residuals, gram, overlap)

    def _follow(self, autocorrelation: F64) -> None:
        # The taper widens the band a little, so that a few cycles already hold varied surrogates.
        tapered = autocorrelation[: len(self._taper)] * self._taper
        taps = len(self._white)
        power = np.maximum(2 * np.fft.rfft(tapered, taps).real - tapered[0], 0)
        self._filter = np.fft.fftshift(np.fft.irfft(np.sqrt(power), taps))
        self._filter /= np.linalg.norm(self._filter)


class SurrogateFit:
    """A ``model`` that has had no volume yet, and by contrast the ``pools`` fitted beside it."""

    def __init__(self, model: RecursiveGlm, contrasts: Sequence[Contrast]) -> None:
        self.model = model
        self._leeway = LeewayFits(model)
        self.pools = {c.name: Surrogates(model, c, self._leeway) for c in contrasts}

    def add_events(self, events: Sequence[Event]) -> None:
        self.model.add_events(events)
        self._leeway.add_events(events)

    def add(self, volumes: Sequence[FittedVolume]) -> None:
        self._leeway.add(volumes)
        residuals = np.empty((len(volumes), self.model.lattice.count), np.float32)
        for row, volume in zip(residuals, volumes, strict=True):
            row[:] = self.model.update(*volume)
            for surrogates in self.pools.values():
                surrogates.add()
        for surrogates in self.pools.values():
            surrogates.correlate(residuals)


@kernel
def _add_products(surrogates: F32, voxels: F32, sums: F32) -> None:
    for start in range(0, sums.shape[1], _CHUNK):
        for k in range(len(sums)):
            total = sums[k, start : start + _CHUNK]
            for t in range(len(surrogates)):
                weight, values = surrogates[t, k], voxels[t, start:]
                for v in range(len(total)):
                    total[v] += weight * values[v]
