"""Null z maps, drawn from the pool of surrogate regressors."""

from collections.abc import Iterator

import numpy as np

from boldstream.algorithms.clustering.surrogates import Batch, Look
from boldstream.algorithms.core.arrays import F32, F64, Ints
from boldstream.algorithms.core.jit import kernel
from boldstream.algorithms.glm.model import Statistic
from boldstream.algorithms.glm.tails import KNOTS, exact_z, interpolate

_CHUNK = 1024


class SurrogateSums:
    """The pool's products with every voxel."""

    def __init__(self, pool: int, voxels: int) -> None:
        self.sums = np.zeros((pool, voxels), np.float32)

    def add(self, batch: Batch) -> None:
        """Take the next volumes."""
        if batch.voxels:
            _add_products(batch.surrogates, np.array(batch.voxels), self.sums)


class NullMaps:
    """The surrogates' z maps at one look.

    ``with_effect`` leaves the contrast's own effect in the data, and in the noise estimate. With
    no true effect `real` is then one more draw among the surrogates, however few cycles have passed
    and however rough the noise model is. Without it, they show the noise beside an effect.
    """

    def __init__(self, sums: SurrogateSums, look: Look, with_effect: bool) -> None:
        self._sums, self._look, self._with_effect = sums.sums, look, with_effect
        real = look.real
        restored = look.noise.restored(real.parts, real.autocorrelation)
        own_precision = restored.precision(real.autocorrelation)
        self._table = _z_table(real, own_precision)
        noise = restored if with_effect else look.noise
        self._precision = noise.precision(self._autocorrelation()[None])[0]
        self._parts = real.parts * self._precision
        scores = real.parts * own_precision
        root = np.sqrt((scores**2).sum(axis=0)) if real.is_f else scores[0]
        # The table is fitted, and in the far tail it can overstate the z that was published.
        self.real = np.minimum(interpolate(root, self._table), real.z) if with_effect else real.z

    def draw(self, numbers: Ints) -> Iterator[tuple[int, F32]]:
        """The z maps of these surrogates. A number names the same surrogate at every look."""
        return ((number, self.to_z(scores)) for number, scores in self.scores(numbers))

    def to_z(self, scores: F32) -> F32:
        return interpolate(scores, self._table)

    def scores(self, numbers: Ints) -> Iterator[tuple[int, F32]]:
        look, pool, q = self._look, len(self._sums), len(self._parts)
        draws = np.random.default_rng(2).random((numbers.max() + 1, pool + 2 * q))[numbers]
        picks = np.argsort(draws[:, :pool], axis=1)[:, : 2 * q].copy()
        mix = np.repeat(np.eye(q), 2, axis=1) * np.where(draws[:, None, pool:] < 0.5, -1.0, 1.0)
        along = mix @ look.overlap[picks] * self._with_effect
        covariance = mix @ look.gram[picks[:, :, None], picks[:, None, :]] @ mix.mT
        covariance += along @ along.mT + 1e-9 * np.eye(q)
        whiten = np.linalg.inv(np.linalg.cholesky(covariance))
        mixes, alongs = (whiten @ mix).astype(np.float32), (whiten @ along).astype(np.float32)
        is_f = look.real.is_f
        for number, pick, weights, own in zip(numbers, picks, mixes, alongs, strict=True):
            root = np.empty(len(self._precision), np.float32)
            _mix(self._sums, pick, weights, self._precision, self._parts, own, is_f, root)
            yield int(number), root

    def _autocorrelation(self) -> F64:
        """Of the average surrogate, as the design leaves it."""
        look, series = self._look, self._look.residuals
        lags = range(look.real.autocorrelation.shape[1])
        lagged = np.array(
            [np.einsum("ts,ts->", series[k:], series[: len(series) - k]) for k in lags]
        )
        total: F64 = lagged / lagged[0] * np.trace(look.gram)
        if self._with_effect:
            total += (look.overlap**2).sum(axis=0) @ look.real.autocorrelation
        return total / float(total[0])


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


@kernel
def _add_products(surrogates: F32, voxels: F32, sums: F32) -> None:
    for start in range(0, sums.shape[1], _CHUNK):
        for k in range(len(sums)):
            total = sums[k, start : start + _CHUNK]
            for t in range(len(surrogates)):
                weight, values = surrogates[t, k], voxels[t, start:]
                for v in range(len(total)):
                    total[v] += weight * values[v]


@kernel
def _mix(
    sums: F32, picks: Ints, mix: F32, precision: F32, own: F32, along: F32, is_f: bool, root: F32
) -> None:
    """One surrogate's score; for an F contrast, the length of its scores."""
    score = np.empty(_CHUNK, np.float32)
    for start in range(0, len(root), _CHUNK):
        out, scale = root[start : start + _CHUNK], precision[start:]
        for v in range(len(out)):
            out[v] = 0.0
        for i in range(len(mix)):
            for v in range(len(out)):
                score[v] = 0.0
            for j in range(2 * i + 2):  # whitening is triangular
                weight, values = mix[i, j], sums[picks[j], start:]
                for v in range(len(out)):
                    score[v] += weight * values[v] * scale[v]
            for j in range(len(own)):
                weight, values = along[i, j], own[j, start:]
                for v in range(len(out)):
                    score[v] += weight * values[v]
            for v in range(len(out)):
                out[v] += score[v] * score[v] if is_f else score[v]
        if is_f:
            for v in range(len(out)):
                out[v] = np.sqrt(out[v])
