"""The map on which regions are tested. The real map and every surrogate get the same steps.

1. What the whole brain shares is taken off. For a *focal* map, so is what a voxel's wide
   surroundings share: resting networks are wide, and hide small regions. A *broad* map keeps that,
   since some responses are wide too.
2. The scores are smoothed, which gives noisy voxels less weight than smoothing the volumes would.
3. Each place is scaled by how much the surrogates vary around it. Otherwise a few resting networks
   and vessels would set the threshold for the whole brain.
"""

import numpy as np

from boldstream.algorithms.clustering.global_effect import (
    SUSPECTED,
    GlobalEffect,
    GlobalFit,
    sample_of,
)
from boldstream.algorithms.clustering.null_maps import NullMaps
from boldstream.algorithms.clustering.settings import DetectionSettings
from boldstream.algorithms.clustering.surrogates import FitState
from boldstream.algorithms.core.arrays import F32
from boldstream.algorithms.core.lattice import Lattice
from boldstream.algorithms.core.smoothing import Blur, WideMean
from boldstream.algorithms.glm.model import Statistic
from boldstream.algorithms.glm.tails import KNOTS, exact_z

_SURROUNDINGS_VOXELS = 10.0  # FWHM
_POOLING_VOXELS = 2.5  # FWHM over which the surrogates' variance is pooled
# Local variances are rough estimates, and a strong effect raises its own, so they count in part.
_LOCAL_POWER = 0.7
# Only this much of a score enters the model of serial correlation. With more, that model would
# take a strong, slow response for noise, and the response would never be confirmed.
_MOST_BY_CHANCE = 5.0


class EvidenceMaps:
    """Makes the maps of each look. One thread uses one instance."""

    def __init__(self, lattice: Lattice, settings: DetectionSettings) -> None:
        voxel_mm, self._settings = np.array(settings.voxel_mm), settings
        self._sample = sample_of(lattice.count)
        self._blur = Blur(lattice, voxel_mm, settings.smoothing_mm)
        side = float(np.prod(voxel_mm)) ** (1 / 3)
        self._pooling = Blur(lattice, voxel_mm, _POOLING_VOXELS * side)
        self._surroundings = WideMean(lattice, voxel_mm, _SURROUNDINGS_VOXELS * side)

    def plain(self, sums: F32, state: FitState) -> NullMaps:
        """The z maps as the published method takes them."""
        real = state.real
        noise = state.noise.restored(real.parts, real.autocorrelation)
        own = noise.precision(real.autocorrelation)
        pool = sums * noise.precision(state.autocorrelation(with_effect=True))
        return NullMaps(np.vstack([pool, real.parts * own]), state, _z_table(real, own))

    def enhanced(
        self, sums: F32, state: FitState, focal: bool = False
    ) -> tuple[NullMaps, GlobalEffect | None]:
        """The maps after all three steps, and the size of what the first one took off."""
        if self._settings.published:
            return self.plain(sums, state), None
        real, size, sample, effect = state.real, len(sums), self._sample, None
        precision = real.precision[0]
        scores = np.vstack([sums, real.parts])
        scores *= precision
        if self._settings.remove_global_effect:
            effect = self._remove_global_effect(scores, precision, state)
        self._count_effect_as_noise(scores, state)
        for row, values in enumerate(scores):
            if focal:
                _take_off(values, self._surroundings(values), row >= size, real.is_f)
            values[:] = self._blur(values)
        # A surrogate raises the variance by which it is scaled, and the real map must do so as
        # much. So it counts as far as the pool lies along it, and as one more member of the pool.
        overlap = state.overlap.astype(np.float32)
        member = (np.trace(state.gram) + (overlap**2).sum()) / size
        variance = (scores[size:] ** 2).sum(axis=0) * np.float32(member)
        for values, along in zip(scores, overlap, strict=False):
            variance += (values + np.einsum("q,qv->v", along, scores[size:])) ** 2
        variance /= np.float32(member * len(scores))
        typical = np.float32(max(float(np.median(variance[sample])), 1e-6))
        local = np.maximum(self._pooling.mean(variance) / typical, 0.1)
        scores *= (precision > 0) / np.sqrt(typical * local**_LOCAL_POWER)
        return NullMaps(scores, state), effect

    def shared_scores(self, state: FitState) -> F32:
        """The part of a contrast's plain scores ``[q, voxels]`` that the whole brain shares."""
        real = state.real
        if not self._settings.remove_global_effect:
            return np.zeros_like(real.scores)
        fit = GlobalFit(real.scores, state.mean * real.precision[0], self._sample)
        return np.array([fit.shared(row) for row in range(len(real.scores))])

    def noise_beyond_model(self, sums: F32, state: FitState) -> F32:
        """The surrogates' SD around each voxel where the noise model expects 1; at least 1."""
        precision = state.noise.precision(state.autocorrelation(with_effect=False))[0]
        squares = np.einsum("kv,kv->v", sums, sums) * precision**2
        return np.sqrt(
            np.maximum(self._pooling.mean(squares / np.float32(np.trace(state.gram))), 1)
        )

    def _count_effect_as_noise(self, scores: F32, state: FitState) -> None:
        """Scale the scores to a noise model in which the contrast's own effect is noise too.

        With no true effect the real map is then one more draw among the surrogates, however few
        cycles have passed.
        """
        real, size = state.real, len(state.gram)
        error: F32 = np.reciprocal(np.where(real.precision[0] > 0, real.precision[0], np.inf))
        plausible: F32 = np.clip(scores[size:], -_MOST_BY_CHANCE, _MOST_BY_CHANCE) * error
        excess = (scores[size:] * error) ** 2 - plausible**2
        noise = state.noise.restored(plausible, real.autocorrelation, excess.sum(axis=0))
        scores[:size] *= error * noise.precision(state.autocorrelation(with_effect=True))
        scores[size:] *= error * noise.precision(real.autocorrelation)

    def _remove_global_effect(self, scores: F32, precision: F32, state: FitState) -> GlobalEffect:
        size, lengths = len(state.gram), np.trace(state.gram)
        fit = GlobalFit(scores, state.mean * precision, self._sample)
        usual = max(np.sqrt((fit.levels[:size] ** 2).sum() / lengths), 1e-6)
        effect = GlobalEffect(state.global_percent, float(np.abs(fit.levels[size:]).max() / usual))
        # Only as much of a fall is made good as is likely to be noise: none of a clear one.
        for row, values in enumerate(scores):
            _take_off(values, fit.shared(row), row >= size, state.real.is_f, 1 / (1 + effect.z**2))
        if effect.strength >= SUSPECTED:
            # No fit takes all of a strong effect away, so what it leaves is treated as noise.
            spread = max(np.sqrt((fit.spreads[:size] ** 2).sum() / lengths), 1e-6)
            scores[size:] /= np.float32(max(fit.spreads[size:].max() / spread, 1.0))
        return effect


def _take_off(values: F32, part: F32, is_real: bool, is_f: bool, lift: float = 0) -> None:
    """Subtract ``part`` in place, but from the real map only a share ``lift`` of a fall.

    A fall elsewhere is no evidence of a rise here. An F contrast counts either sign.
    """
    if is_real and is_f:
        part = np.clip(part, np.minimum(values, 0), np.maximum(values, 0))
    elif is_real:
        part = np.maximum(part, np.float32(lift) * part)
    values -= part


def _z_table(real: Statistic, own_precision: F32) -> F32:
    """z for a score whose own square is part of the variance that it was divided by.

    How large a part is read from the real map, which is known on both scales.
    """
    q = len(real.scores)
    squares = (real.scores**2).sum(axis=0)
    ordinary = (squares < 16 + 2 * q) & (own_precision[0] > 0)
    level, slope = 1.0, 0.0
    if ordinary.sum() > 20:
        inflation = ((real.precision[:, ordinary] / own_precision[:, ordinary]) ** 2).mean(axis=0)
        x = squares[ordinary] - squares[ordinary].mean()
        slope = max(0.0, float((x * inflation).sum() / max((x * x).sum(), 1e-9)))
        level = max(0.1, float(inflation.mean() - slope * squares[ordinary].mean()))
    root = KNOTS * np.sqrt(level / q / np.maximum(1 - slope * KNOTS**2, 0.2))
    return exact_z(root, real.dof, q if real.is_f else None).astype(np.float32)
