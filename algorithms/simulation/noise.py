"""Gaussian noise that is correlated in space and time, and runs that hold nothing else."""

import math
from functools import lru_cache
from typing import Literal, get_args

import numpy as np
from scipy import ndimage

from boldstream.algorithms.core.arrays import F32, Shape
from boldstream.algorithms.errors import InputError

NullKind = Literal["white", "ar", "smooth"]

BASELINE = 1000.0
_DEVIATION = 10.0
_DRIFT = 1.0  # spread of the voxels' drifts, in deviations per five minutes


def noise_fields(
    rng: np.random.Generator, shape: Shape, count: int, sigmas: tuple[float, ...] = (0, 0, 0)
) -> F32:
    """``[count, voxels]`` independent images of unit variance everywhere, x fastest.

    ``sigmas`` is the Gaussian smoothing along x, y and z, in voxels.
    """
    # Smoothing a larger field and keeping its middle leaves the edges like the rest.
    smoothers = [_smoother(length, sigma) for length, sigma in zip(shape, sigmas, strict=True)]
    drawn = [smoother.shape[1] for smoother in smoothers]
    fields = rng.standard_normal((count, *drawn[::-1]), np.float32)
    if sigmas[2] > 0:
        fields = (smoothers[2] @ fields.swapaxes(1, 2)).swapaxes(1, 2)
    if sigmas[1] > 0:
        fields = smoothers[1] @ fields
    if sigmas[0] > 0:
        fields = fields @ smoothers[0].T
    return fields.reshape(count, math.prod(shape))


@lru_cache(maxsize=16)
def _smoother(length: int, sigma: float) -> F32:
    """``[length, length + 2 * radius]``: rows that are Gaussians of unit norm."""
    if not sigma > 0:
        return np.eye(length, dtype=np.float32)
    radius = math.ceil(3 * sigma)
    identity = np.eye(length + 2 * radius, dtype=np.float32)
    rows: F32 = ndimage.gaussian_filter1d(identity, sigma, radius=radius)[radius:-radius]
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    return rows


def autoregress(previous: F32, fresh: F32, coefficient: float | F32) -> F32:
    """The next value of an AR(1) process of unit variance."""
    following: F32 = coefficient * previous + (1 - coefficient**2) ** 0.5 * fresh
    return following


def null_run(kind: NullKind, shape: Shape, volumes: int, tr: float, seed: int) -> F32:
    """Simulate a run without activation, with a signal of 1000 and 1% noise.

    Parameters
    ----------
    kind : {"white", "ar", "smooth"}
        "white" is independent in space and time. "ar" is AR(1), from 0.2 to 0.6 by voxel, plus each
        voxel's own linear and slow cosine drift. "smooth" is AR(1) of 0.3, with a correlation of
        0.78 between neighbouring voxels.
    shape : tuple of 3 int
        The size of the grid.
    volumes : int
        The length of the run.
    tr : float
        The repetition time, in seconds.
    seed : int
        Seeds the noise.

    Returns
    -------
    ndarray of float32, shape (volumes, voxels)
        The run, with x changing fastest.
    """
    if kind not in get_args(NullKind):
        raise InputError(f"unknown noise {kind!r}; choose from {', '.join(get_args(NullKind))}")
    rng = np.random.default_rng(seed)
    # Neighbours correlate by exp(-1 / (4 sigma^2)).
    run = noise_fields(rng, shape, volumes, (1.0 if kind == "smooth" else 0.0,) * 3)
    voxels = run.shape[1]
    if kind != "white":
        low, high = (0.2, 0.6) if kind == "ar" else (0.3, 0.3)
        coefficient = np.asarray(rng.uniform(low, high, voxels), np.float32)
        for index in range(1, volumes):
            run[index] = autoregress(run[index - 1], run[index], coefficient)
    if kind == "ar":
        times = np.arange(volumes) * tr / 300
        for course in (times, (1 - np.cos(np.pi * times)) / 2):
            sizes = _DRIFT * rng.standard_normal(voxels, np.float32)
            run += np.outer(course.astype(np.float32), sizes)
    run *= _DEVIATION
    run += BASELINE
    return run
