"""A scanner whose activation, motion, drift and noise are known."""

from collections.abc import Iterator

import numpy as np
from nibabel.affines import voxel_sizes
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial.transform import Rotation

from boldstream.algorithms.core.arrays import F32, F64, Bools, Shape
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.glm.hrf import regressor
from boldstream.algorithms.motion import brain_mask, field_of_view_centre
from boldstream.algorithms.motion.rigid import HEAD_RADIUS
from boldstream.algorithms.simulation.noise import autoregress, noise_fields
from boldstream.algorithms.simulation.settings import ScanSettings, Sphere

_FWHM = 2.3548  # of a Gaussian, in standard deviations
_PERIODS = (60.0, 400.0)  # seconds, of the slow movements
_EXCESS = (0.30, 0.03)  # of the first and last volumes before the steady state
_BRIGHTEST = 16_000.0  # leaves room in int16 for that excess and the noise


class SimulatedScanner:
    """Yields int16 volumes of shape (x, y, z), the same ones every time.

    The head is moved by SciPy, so that the true motion does not depend on our own reslicer.

    Parameters
    ----------
    base : ndarray, shape (x, y, z)
        The head, as from `prepare_head`.
    affine : ndarray, shape (4, 4)
        Maps voxel indices to RAS+ mm.
    settings : ScanSettings
        The task, the motion and the noise.
    cortex : ndarray of bool, shape (x, y, z), optional
        The only voxels that can respond. By default the whole of each sphere does.

    Attributes
    ----------
    brain, activation : ndarray of bool, shape (x, y, z)
        The brain and its responding part, with the head unmoved.
    motion : ndarray, shape (volumes, 6)
        The true motion, in mm and radians. Unless there is a jerk by then, it is zero up to the
        first steady-state volume, so that it is also the movement from the reference.
    """

    def __init__(
        self, base: F32, affine: F64, settings: ScanSettings, cortex: Bools | None = None
    ) -> None:
        self.settings = settings
        self.affine = np.array(affine, np.float64)
        self.shape: Shape = (base.shape[0], base.shape[1], base.shape[2])
        self._base = np.array(base, np.float32, order="F")
        self.brain = brain_mask(self._base, self.affine)
        self._base *= min(_BRIGHTEST / self._base.max(), 1)
        self._level = float(np.median(self._base[self.brain]))
        self._responsive = self.brain if cortex is None else self.brain & cortex
        self._regions = [
            (self._inside(sphere), self._course(sphere)) for sphere in settings.spheres
        ]
        self.activation = np.zeros_like(self.brain)
        for region, _ in self._regions:
            self.activation |= region
        self.motion = _trajectory(settings)

    def __len__(self) -> int:
        return self.settings.volumes

    def __iter__(self) -> Iterator[NDArray[np.int16]]:
        settings = self.settings
        rng = np.random.default_rng([settings.seed, 1])
        sigmas = tuple(settings.smoothness / _FWHM / voxel_sizes(self.affine))
        noise = noise_fields(rng, self.shape, 1, sigmas)
        for index in range(settings.volumes):
            fresh = noise_fields(rng, self.shape, 1, sigmas)
            noise = autoregress(noise, fresh, settings.autocorrelation)
            volume = self._moved(self._signal(index), self.motion[index])
            volume += noise.reshape(self.shape, order="F") * (self._level * settings.noise / 100)
            magnitude = np.minimum(np.abs(volume).round(), np.iinfo(np.int16).max)
            yield np.asfortranarray(magnitude, np.int16)

    def _inside(self, sphere: Sphere) -> Bools:
        world = np.einsum("ia,axyz->xyzi", self.affine[:3, :3], np.indices(self.shape))
        distance = np.linalg.norm(world + self.affine[:3, 3] - sphere.centre, axis=-1)
        region: Bools = self._responsive & (distance <= sphere.radius)
        if not region.any():
            raise InputError(f"the sphere at {sphere.centre} mm misses the brain; move or widen it")
        return region

    def _course(self, sphere: Sphere) -> F64:
        settings = self.settings
        events = [
            event
            for event in settings.events
            if not sphere.conditions or event.trial_type in sphere.conditions
        ]
        times = (np.arange(settings.volumes) + settings.sampled_at) * settings.tr
        return regressor(events, times) * sphere.percent / 100

    def _signal(self, index: int) -> F32:
        settings = self.settings
        signal = self._base.copy(order="F")
        for region, course in self._regions:
            signal[region] += self._base[region] * course[index]
        if index < settings.unsettled:
            excess = np.geomspace(*_EXCESS, settings.unsettled)[index]
            # CSF, the brightest tissue, has the longest T1 and so the most to lose.
            signal *= 1 + excess * np.clip(self._base / self._level, 0.5, 2.0)
        signal *= 1 + settings.drift / 100 * index / max(settings.volumes - 1, 1)
        return signal

    def _moved(self, signal: F32, parameters: F64) -> F32:
        if not parameters.any():
            return signal
        centre = field_of_view_centre(self.shape, self.affine)
        forward = np.eye(4)
        forward[:3, :3] = Rotation.from_euler("XYZ", parameters[3:]).as_matrix()
        forward[:3, 3] = centre + parameters[:3] - forward[:3, :3] @ centre
        backward = np.linalg.inv(forward @ self.affine) @ self.affine
        moved: F32 = ndimage.affine_transform(signal, backward, order=3, mode="nearest")
        return moved


def _trajectory(settings: ScanSettings) -> F64:
    """Slow sways of random period and phase, plus the jerks: ``[volumes, 6]``."""
    rng = np.random.default_rng([settings.seed, 0])
    times = np.maximum(np.arange(settings.volumes) - settings.unsettled, 0) * settings.tr
    periods, phases = rng.uniform(*_PERIODS, (3, 6)), rng.uniform(0, 2 * np.pi, (3, 6))
    sway = np.sin(2 * np.pi * times[:, None, None] / periods + phases).sum(axis=1)
    motion: F64 = sway - sway[0]
    # At least 1, or a short run would be made to cover the whole excursion in a few volumes.
    motion *= settings.slow_motion / np.maximum(np.abs(motion).max(axis=0), 1)
    motion[:, 3:] /= HEAD_RADIUS
    for jerk in settings.jerks:
        motion[jerk.volume :] += (*jerk.translation, *jerk.rotation)
    return motion
