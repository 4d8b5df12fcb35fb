"""Null maps, drawn from the pool of surrogate regressors."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from boldstream.algorithms.core.arrays import F32, F64, Bools, Ints
from boldstream.algorithms.core.jit import kernel
from boldstream.algorithms.glm.fixed_effects import picked
from boldstream.algorithms.glm.tails import KNOTS, exact_z, interpolate

_CHUNK = 1024
_LOT = 1000  # surrogates that are drawn at a time
_MANY = 1e6  # degrees of freedom


class NullMaps:
    """The real map and the surrogates' maps at one look, on one scale that is close to z.

    ``scores`` has a row for each regressor of the pool, and then the real map's rows. Each
    surrogate holds as much of the real map as its regressor shares with the contrast; ``gram`` and
    ``overlap`` are as in `FitState`. ``table`` has the z for each of `KNOTS`; without it, the
    scores are taken to be standard normal.
    """

    def __init__(
        self, scores: F32, gram: F64, overlap: F64, is_f: bool = False, table: F32 | None = None
    ) -> None:
        self._scores, self._gram, self._overlap, self._is_f = scores, gram, overlap, is_f
        self._pool, self._parts = scores[: len(gram)], scores[len(gram) :]
        self._table = table
        if table is None and is_f:
            q = len(self._parts)
            self._table = exact_z(KNOTS / np.sqrt(q), _MANY, q).astype(np.float32)
        root = np.sqrt((self._parts**2).sum(axis=0)) if is_f else self._parts[0].copy()
        self.real = self.to_z(root)

    def at(self, sources: Ints) -> "NullMaps":
        """A t contrast's maps at these voxels, and 0 where a source is -1."""
        return NullMaps(picked(self._scores, sources), self._gram, self._overlap)

    def plus(self, other: "NullMaps", share: float) -> "NullMaps":
        """A t contrast's maps of two runs as those of one; ``other`` has ``share`` of the weight.

        Every run draws the same regressors, and like is joined to like. So what recurs at the same
        time in each run, such as a response to the scanner's start, adds up for all maps alike.
        """
        size = len(self._gram)
        scores = np.zeros_like(self._scores)
        products, overlap = np.zeros((size, size)), np.zeros((size, 1))
        for maps, part in ((self, 1 - share), (other, share)):
            weight, whole = float(np.sqrt(part)), maps._gram + maps._overlap @ maps._overlap.T
            length = float(np.sqrt(np.trace(whole) / size))
            for row, values, along in zip(
                scores, maps._pool, maps._overlap[:, 0].tolist(), strict=False
            ):
                row += (values + along * maps._parts[0]) * (weight / length)
            scores[size] += weight * maps._parts[0]
            products += part * whole / length**2
            overlap += part * maps._overlap / length
        scores[:size] -= overlap.astype(np.float32) * scores[size]
        return NullMaps(scores, products - overlap @ overlap.T, overlap)

    def to_z(self, scores: F32) -> F32:
        return scores if self._table is None else interpolate(scores, self._table)

    def scores(self, numbers: Ints, within: Bools) -> Iterator[tuple[int, F32]]:
        """These surrogates' scores, 0 outside ``within``. A number always names the same one."""
        pool, q = len(self._pool), len(self._parts)
        picks, mix = _draws(int(numbers.max()) // _LOT + 1, pool, q)
        picks, mix = picks[numbers], mix[numbers]
        along = mix @ self._overlap[picks]
        covariance = mix @ self._gram[picks[:, :, None], picks[:, None, :]] @ mix.mT
        covariance += along @ along.mT + 1e-9 * np.eye(q)
        whiten = np.linalg.inv(np.linalg.cholesky(covariance))
        mixes, alongs = (whiten @ mix).astype(np.float32), (whiten @ along).astype(np.float32)
        for number, pick, weights, own in zip(numbers, picks, mixes, alongs, strict=True):
            root = np.empty(len(within), np.float32)
            _mix(self._pool, pick, weights, self._parts, own, self._is_f, within, root)
            yield int(number), root


@lru_cache(maxsize=8)
def _draws(lots: int, pool: int, q: int) -> tuple[Ints, F64]:
    """For each surrogate, its regressors in the pool and the signs with which they are paired."""
    draws = np.random.default_rng(2).random((lots * _LOT, pool + 2 * q))
    signs = np.where(draws[:, None, pool:] < 0.5, -1.0, 1.0)
    return np.argsort(draws[:, :pool], axis=1)[:, : 2 * q].copy(), np.repeat(
        np.eye(q), 2, 1
    ) * signs


@kernel
def _mix(
    pool: F32, picks: Ints, mix: F32, own: F32, along: F32, is_f: bool, within: Bools, root: F32
) -> None:
    """One surrogate's score; for an F contrast, the length of its scores."""
    if not is_f:  # the usual case takes one pass
        a, b, c = pool[picks[0]], pool[picks[1]], own[0]
        x, y, z = mix[0, 0], mix[0, 1], along[0, 0]
        for v in range(len(root)):
            root[v] = (x * a[v] + y * b[v] + z * c[v]) * np.float32(within[v])
        return
    score = np.empty(_CHUNK, np.float32)
    for start in range(0, len(root), _CHUNK):
        out, inside = root[start : start + _CHUNK], within[start:]
        for v in range(len(out)):
            out[v] = 0.0
        for i in range(len(mix)):
            for v in range(len(out)):
                score[v] = 0.0
            for j in range(2 * i + 2):  # whitening is triangular
                weight, values = mix[i, j], pool[picks[j], start:]
                for v in range(len(out)):
                    score[v] += weight * values[v]
            for j in range(len(own)):
                weight, values = along[i, j], own[j, start:]
                for v in range(len(out)):
                    score[v] += weight * values[v]
            for v in range(len(out)):
                out[v] += score[v] * score[v]
        for v in range(len(out)):
            out[v] = np.sqrt(out[v]) * np.float32(inside[v])
