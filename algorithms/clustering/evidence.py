"""The maps on which regions are tested. The real map and every surrogate get the same steps.

1. What the whole brain shares is taken off.
2. The scores are smoothed, which gives noisy voxels less weight than smoothing the volumes would.
3. Each place is scaled by how much the surrogates vary around it. Otherwise a few resting networks
   and vessels would set the threshold for the whole brain.

No one amount of the last two suits every response, so the looks take turns among some `Scale`s.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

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
from boldstream.algorithms.core.arrays import F32, Bools
from boldstream.algorithms.core.jit import exact_kernel
from boldstream.algorithms.core.lattice import Lattice
from boldstream.algorithms.core.smoothing import Blur, WideMean
from boldstream.algorithms.glm.fixed_effects import Estimate
from boldstream.algorithms.glm.model import Statistic
from boldstream.algorithms.glm.tails import KNOTS, exact_z

_SURROUNDINGS_VOXELS = 10.0  # FWHM
_POOLING_VOXELS = 2.5  # FWHM over which the surrogates' variance is pooled
# Only this much of a score enters the model of serial correlation. With more, that model would
# take a strong, slow response for noise, and the response would never be confirmed.
_MOST_BY_CHANCE = 5.0


@dataclass(frozen=True)
class Scale:
    """``smoothing`` multiplies the setting's FWHM, and ``local`` is the power of local variance.

    A ``focal`` map loses what a voxel's wide surroundings share, since resting networks are wide
    and hide small regions.
    """

    smoothing: float
    local: float
    focal: bool = False


# Local variances are rough estimates, and a strong effect raises its own, so they count in part.
BROAD, FOCAL = Scale(1.0, 0.7), Scale(1.0, 0.7, focal=True)
SHARP = Scale(0.0, 0.0)  # for a strong response, in the first cycles
WIDE = Scale(1.8, 1.0)  # for a weak response that covers much


@dataclass(frozen=True)
class FitEvidence:
    """What a fit says about a contrast. Arrays have a value per lattice voxel.

    ``known`` marks the voxels with a statistic. ``variance`` is that of `Statistic`, and
    ``information`` the inverse of a typical voxel's. ``bound`` is the estimate by which an effect
    is ruled out, for a response that may be a little early or late. ``on_time`` is the same for one
    that is not. An F contrast has neither.
    """

    maps: Callable[[Scale], NullMaps]
    known: Bools
    variance: float
    information: float
    bound: Estimate | None
    on_time: Estimate | None
    global_effect: GlobalEffect | None = None


def latest_only(make: Callable[[Scale], NullMaps]) -> Callable[[Scale], NullMaps]:
    """Keep the maps of one scale, and let go of them before making those of the next."""
    kept: dict[Scale, NullMaps] = {}

    def maps(scale: Scale) -> NullMaps:
        if scale not in kept:
            kept.clear()
            kept[scale] = make(scale)
        return kept[scale]

    return maps


def plain_maps(sums: F32, state: FitState) -> NullMaps:
    """The z maps as the published method takes them."""
    real = state.real
    noise = state.noise.restored(real.parts, real.autocorrelation)
    own = noise.precision(real.autocorrelation)
    scores, table = np.vstack([sums, real.parts * own]), _z_table(real, own)
    scores[: len(sums)] *= noise.precision(state.autocorrelation(with_effect=True))
    maps = NullMaps(scores, state.gram, state.overlap, real.is_f, table)
    # The table is fitted, and in the far tail it can overstate the plain z.
    maps.real = np.minimum(maps.real, real.z)
    return maps


class EvidenceMaker:
    """Makes the `FitEvidence` of each look. One thread uses one instance."""

    def __init__(self, lattice: Lattice, settings: DetectionSettings) -> None:
        voxel_mm, self._settings = np.array(settings.voxel_mm), settings
        self._sample = sample_of(lattice.count)
        self._blur = cache(partial(Blur, lattice, voxel_mm))
        side = float(np.prod(voxel_mm)) ** (1 / 3)
        self._pooling = Blur(lattice, voxel_mm, _POOLING_VOXELS * side)
        self._surroundings = WideMean(lattice, voxel_mm, _SURROUNDINGS_VOXELS * side)

    def __call__(self, sums: F32, state: FitState) -> FitEvidence:
        """``sums`` are those of the `Surrogates` whose ``state`` this is.

        They must not change while the evidence's ``maps`` are still asked for.
        """
        real, effect = state.real, None
        precision = real.precision[0]
        fall = np.zeros_like(precision)
        if self._settings.published:
            plain = plain_maps(sums, state)
            maps: Callable[[Scale], NullMaps] = lambda _: plain  # noqa: E731
        else:
            fit, parts = None, real.parts * precision
            if self._settings.remove_global_effect:
                sampled = np.vstack([sums[:, self._sample], real.parts[:, self._sample]])
                sampled *= precision[self._sample]
                fit = GlobalFit(sampled, state.mean * precision, self._sample)
                fall = np.minimum(fit.shared(len(sums)), 0)
                effect = _remove_global_effect(parts, fit, state)
            rescale = _count_effect_as_noise(parts, state)

            # The pool's scores are large, so each is made when needed and none is kept.
            def unscaled(row: int) -> F32:
                if row >= len(sums):
                    return np.array(parts[row - len(sums)])
                values: F32 = sums[row] * precision
                if fit:
                    values -= fit.shared(row)
                values *= rescale
                return values

            maps = latest_only(partial(self._scaled, unscaled, state))
        bound = on_time = None
        if (estimate := state.estimate) and state.highest is not None:
            # A fall of the whole brain must not hide a rise.
            hidden = fall * estimate.error
            error = estimate.error * self._noise_beyond_model(sums, state)
            on_time = replace(estimate, effect=estimate.effect - hidden, error=error)
            bound = replace(on_time, effect=state.highest - hidden)
        typical = max(float(np.median((state.mean * precision)[self._sample])), 1e-6)
        information = typical**2 / real.variance
        return FitEvidence(maps, precision > 0, real.variance, information, bound, on_time, effect)

    def _scaled(self, unscaled: Callable[[int], F32], state: FitState, scale: Scale) -> NullMaps:
        real, size = state.real, len(state.gram)
        scores = np.empty((size + len(real.parts), len(state.mean)), np.float32)
        fwhm = scale.smoothing * self._settings.smoothing_mm
        for row in range(len(scores)):
            values = unscaled(row)
            if scale.focal:
                _take_off(values, self._surroundings(values), row >= size, real.is_f)
            scores[row] = self._blur(fwhm)(values) if fwhm else values
        # A surrogate raises the variance by which it is scaled, and the real map must do so as
        # much. So it counts as far as the pool lies along it, and as one more member of the pool.
        overlap = np.ascontiguousarray(state.overlap, np.float32)
        member = (np.trace(state.gram) + (overlap**2).sum()) / size
        variance = (scores[size:] ** 2).sum(axis=0) * np.float32(member)
        _add_squares(scores[:size], overlap, scores[size:], variance)
        variance /= np.float32(member * len(scores))
        typical = np.float32(max(float(np.median(variance[self._sample])), 1e-6))
        local = np.maximum(self._pooling.mean(variance) / typical, 0.1)
        scores *= (real.precision[0] > 0) / np.sqrt(typical * local**scale.local)
        return NullMaps(scores, state.gram, state.overlap, real.is_f)

    def _noise_beyond_model(self, sums: F32, state: FitState) -> F32:
        """The surrogates' SD around each voxel where the noise model expects 1; at least 1."""
        precision = state.noise.precision(state.autocorrelation(with_effect=False))[0]
        squares = np.einsum("kv,kv->v", sums, sums) * precision**2
        return np.sqrt(
            np.maximum(self._pooling.mean(squares / np.float32(np.trace(state.gram))), 1)
        )


@exact_kernel
def _add_squares(pool: F32, overlap: F32, parts: F32, total: F32) -> None:
    """Add the square of each of the pool's maps, with its share of the real one."""
    share = np.empty_like(total)
    for k in range(len(pool)):
        share[:] = 0
        for q in range(len(parts)):
            weight, part = overlap[k, q], parts[q]
            for v in range(len(total)):
                share[v] += weight * part[v]
        values = pool[k]
        for v in range(len(total)):
            whole = values[v] + share[v]
            total[v] += whole * whole


def _count_effect_as_noise(parts: F32, state: FitState) -> F32:
    """Scale the real scores to a noise model in which the contrast's own effect is noise too.

    With no true effect the real map is then one more draw among the surrogates, however few
    cycles have passed. Gives the factor that does the same for those.
    """
    real = state.real
    error: F32 = np.reciprocal(np.where(real.precision[0] > 0, real.precision[0], np.inf))
    plausible: F32 = np.clip(parts, -_MOST_BY_CHANCE, _MOST_BY_CHANCE) * error
    excess = (parts * error) ** 2 - plausible**2
    noise = state.noise.restored(plausible, real.autocorrelation, excess.sum(axis=0))
    parts *= error * noise.precision(real.autocorrelation)
    factor: F32 = error * noise.precision(state.autocorrelation(with_effect=True))[0]
    return factor


def _remove_global_effect(parts: F32, fit: GlobalFit, state: FitState) -> GlobalEffect:
    """Take it off the real scores, and say how large it was."""
    size, lengths = len(state.gram), np.trace(state.gram)
    usual = max(np.sqrt((fit.levels[:size] ** 2).sum() / lengths), 1e-6)
    effect = GlobalEffect(state.global_percent, float(np.abs(fit.levels[size:]).max() / usual))
    # Only as much of a fall is made good as is likely to be noise: none of a clear one.
    for row, values in enumerate(parts, size):
        _take_off(values, fit.shared(row), True, state.real.is_f, 1 / (1 + effect.z**2))
    if effect.strength >= SUSPECTED:
        # No fit takes all of a strong effect away, so what it leaves is treated as noise.
        spread = max(np.sqrt((fit.spreads[:size] ** 2).sum() / lengths), 1e-6)
        parts /= np.float32(max(fit.spreads[size:].max() / spread, 1.0))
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
