"""Fitting a decoder: linear discriminant analysis, with its settings chosen on left-out runs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from scipy.linalg import solve
from scipy.optimize import minimize_scalar
from scipy.special import softmax

from boldstream.algorithms.core.arrays import F32, F64, Ints
from boldstream.algorithms.decoding.model import RecentScores
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.glm.events import Event
from boldstream.algorithms.glm.hrf import LENGTH, HrfName, respond

# The first of each is used if nothing can be left out to choose by.
_CANDIDATES = list(product((300, 100, 1000), (0.5, 0.2, 0.8)))  # voxels, and shrinkage
_SMOOTHING_S = (2.5, 0.0, 5.0)
_UNTESTED_GAIN = 0.3  # a discriminant is too sure of itself on volumes that it has not seen
_MOST_FOLDS = 8
_AT_REST = 0.1  # of a condition's response
FEWEST_VOLUMES = 4  # of each condition


def library() -> Any:
    try:
        import sklearn.covariance
        import sklearn.feature_selection
    except ImportError:
        raise InputError(
            "training a decoder needs scikit-learn: in boldstream's folder, run "
            'pip install ".[decoding]"'
        ) from None
    return sklearn


def label_volumes(
    events: Sequence[Event], conditions: Sequence[str], times: F64, hrf: HrfName, rest: bool
) -> Ints:
    """Which of ``conditions`` the brain shows at each time, or -1 for none or several.

    A condition shows while the response to one of its events is above half its height. With
    ``rest``, times without any response get the number after the last condition's.
    """
    rows = {name: row for row, name in enumerate(conditions)}
    responses = np.zeros((len(conditions) + 1, len(times)))  # the last row is for other conditions
    for event in (each for each in events if each.amplitude):
        duration, row = np.array(event.duration), responses[rows.get(event.trial_type, -1)]
        height = min(respond(np.arange(0, LENGTH, 0.25), duration, hrf).max(), 1)
        np.maximum(row, respond(times - event.onset, duration, hrf) / max(height, 1e-9), out=row)
    high = responses[:-1] > 0.5
    labels = np.where(high.sum(axis=0) == 1, high.argmax(axis=0), -1)
    if rest:
        labels[responses.max(axis=0) < _AT_REST] = len(conditions)
    return np.asarray(labels, np.int64)


@dataclass(frozen=True, eq=False)
class Examples:
    """A run's sound volumes: ``changes[volume, voxel]`` from the baseline, labels and times."""

    changes: F32
    labels: Ints
    times: F64
    tr: float

    def halves(self) -> list["Examples"]:
        """The run cut in two, between the blocks that are nearest to its middle."""
        edges = np.flatnonzero(np.diff(self.labels, prepend=-2))
        cut = int(edges[np.abs(edges - len(self.labels) / 2).argmin()])
        parts = (slice(cut), slice(cut, None)) if cut else ()
        return [Examples(self.changes[p], self.labels[p], self.times[p], self.tr) for p in parts]


@dataclass(frozen=True, eq=False)
class Discriminant:
    """``weights[condition, voxel]`` for some ``voxels``. An unseen condition's offset is -inf.

    ``accuracy`` is that on the runs by which the settings were chosen, so a little too high.
    """

    voxels: Ints
    weights: F64
    offsets: F64
    smoothing_s: float = 0.0
    accuracy: float | None = None

    def scores(self, run: Examples) -> F64:
        """``[volume, condition]``: log probabilities, up to a constant for each volume."""
        return _smoothed(self.raw_scores(run), run, self.smoothing_s) + self.offsets

    def raw_scores(self, run: Examples) -> F64:
        return np.asarray(run.changes[:, self.voxels] @ self.weights.T)


class Trainer:
    """Fits decoders of ``count`` conditions to these runs, or to some of them."""

    def __init__(self, runs: Sequence[Examples], count: int) -> None:
        self._runs, self._count = list(runs), count
        groups = min(len(runs), _MOST_FOLDS)
        self._folds = [self._runs[first::groups] for first in range(groups)]
        self._fits: dict[frozenset[Examples], list[Discriminant]] = {}

    def fit(self) -> Discriminant:
        """The decoder from all the runs."""
        return self._tuned(self._folds)

    def left_out_scores(self) -> list[F64]:
        """Each run's scores by a decoder that was both tuned and fitted without that run."""
        scores: dict[Examples, F64] = {}
        for fold in self._folds:
            decoder = self._tuned([other for other in self._folds if other is not fold])
            scores |= {run: decoder.scores(run) for run in fold}
        return [scores[run] for run in self._runs]

    def _tuned(self, folds: list[list[Examples]]) -> Discriminant:
        """The candidate that does best on left-out folds, scaled to give fair probabilities."""
        candidates = self._candidates([run for fold in folds for run in fold])
        if len(folds) == 1:
            folds = [[half] for half in folds[0][0].halves()]
        labels, tested = self._cross_validate(folds)
        best, smoothing_s, gain, accuracy = 0, _SMOOTHING_S[0], _UNTESTED_GAIN, None
        if len(np.unique(labels)) > 1:
            losses = {key: _least(_log_loss, scores, labels) for key, scores in tested.items()}
            best, smoothing_s = min(losses, key=losses.__getitem__)
            # By the log loss, a few wild volumes would make all the others seem less sure.
            _, gain = _least(_squared_error, tested[best, smoothing_s], labels)
            accuracy = balanced_accuracy(tested[best, smoothing_s].argmax(axis=1), labels)
        found = candidates[best]
        return Discriminant(
            found.voxels, gain * found.weights, gain * found.offsets, smoothing_s, accuracy
        )

    def _cross_validate(
        self, folds: list[list[Examples]]
    ) -> tuple[Ints, dict[tuple[int, float], F64]]:
        """The left-out volumes' labels, and their scores for each candidate and smoothing."""
        labels: list[int] = []
        scores: dict[tuple[int, float], list[F64]] = {}
        for fold in folds:
            candidates = self._candidates(
                [r for other in folds if other is not fold for r in other]
            )
            offsets = np.array([each.offsets for each in candidates])
            for run in fold:
                known = (run.labels >= 0) & np.isfinite(offsets[0, run.labels])
                labels += run.labels[known].tolist()
                raw = np.stack([each.raw_scores(run) for each in candidates], axis=1)
                for seconds in _SMOOTHING_S:
                    smooth = _smoothed(raw, run, seconds)[known] + offsets
                    for number in range(len(candidates)):
                        scores.setdefault((number, seconds), []).append(smooth[:, number])
        return np.array(labels, np.int64), {key: np.vstack(each) for key, each in scores.items()}

    def _candidates(self, runs: list[Examples]) -> list[Discriminant]:
        if (key := frozenset(runs)) not in self._fits:
            self._fits[key] = _discriminants(
                np.vstack([run.changes[run.labels >= 0] for run in runs]),
                np.concatenate([run.labels[run.labels >= 0] for run in runs]),
                self._count,
            )
        return self._fits[key]


def balanced_accuracy(guesses: Ints, labels: Ints) -> float:
    """The mean of the conditions' shares of right guesses, so a common one earns nothing."""
    return float(np.mean([(guesses[labels == each] == each).mean() for each in np.unique(labels)]))


def is_near_chance(accuracy: float, labels: Ints, count: int) -> bool:
    """Whether guessing could do as well. A block's volumes are alike, so it is one guess."""
    blocks = np.count_nonzero(np.diff(labels, prepend=-1)[labels >= 0])
    return bool(accuracy < 1 / count + 1.645 * np.sqrt((count - 1) / count**2 / blocks))


def _discriminants(changes: F32, labels: Ints, count: int) -> list[Discriminant]:
    """One for each of the candidates. All conditions are taken to be equally likely."""
    sklearn, seen = library(), np.unique(labels)
    if len(seen) < 2 or len(labels) < 2 * len(seen):
        blind = Discriminant(np.zeros(0, np.int64), np.zeros((count, 0)), np.full(count, -np.inf))
        return [blind] * len(_CANDIDATES)
    varying = np.flatnonzero(np.ptp(changes, axis=0))
    with np.errstate(divide="ignore", invalid="ignore"):
        f = sklearn.feature_selection.f_classif(changes[:, varying], labels)[0]
    ranked = varying[np.argsort(-f, kind="stable")[: max(_CANDIDATES)[0]]]
    values = changes[:, ranked].astype(np.float64)
    means = np.array([values[labels == each].mean(axis=0) for each in seen])
    noise = values - means[np.searchsorted(seen, labels)]
    spread = np.maximum(noise.std(axis=0), 1e-3 * values.std(axis=0))
    centre = means.mean(axis=0) / spread
    patterns = means / spread - centre
    correlation = sklearn.covariance.empirical_covariance(noise / spread, assume_centered=True)
    fits = []
    for size, shrinkage in _CANDIDATES:
        shrunk = sklearn.covariance.shrunk_covariance(correlation[:size, :size], shrinkage)
        found = solve(shrunk, patterns[:, :size].T, assume_a="pos").T
        weights, offsets = np.zeros((count, len(shrunk))), np.full(count, -np.inf)
        weights[seen] = found / spread[:size]
        offsets[seen] = -(found * (centre + patterns / 2)[:, :size]).sum(axis=1)
        fits.append(Discriminant(ranked[:size], weights, offsets))
    return fits


def _smoothed(scores: F64, run: Examples, smoothing_s: float) -> F64:
    recent = RecentScores(smoothing_s)
    return np.array([recent.add(row, t, run.tr) for row, t in zip(scores, run.times, strict=True)])


def _log_loss(probabilities: F64, targets: F64) -> F64:
    return np.asarray(-targets * np.log(probabilities + 1e-300))


def _squared_error(probabilities: F64, targets: F64) -> F64:
    return (probabilities - targets) ** 2


def _least(loss: Callable[[F64, F64], F64], scores: F64, labels: Ints) -> tuple[float, float]:
    """The least mean loss that a factor on the scores can give, and that factor."""
    counts = np.bincount(labels)
    shares = 1 / counts[labels] / np.count_nonzero(counts)
    # A few faultless blocks must not lead to certainty, so the labels are doubted a little.
    doubt = 1 / (np.count_nonzero(np.diff(labels)) + 2) / scores.shape[1]
    possible = np.isfinite(scores)
    targets = doubt * possible / possible.sum(axis=1, keepdims=True)
    targets[np.arange(len(labels)), labels] += 1 - doubt

    def mean(log_gain: float) -> float:
        return float(shares @ loss(softmax(np.exp(log_gain) * scores, axis=1), targets).sum(axis=1))

    found = minimize_scalar(mean, bounds=(-9, 1), method="bounded", options={"xatol": 0.02})
    return float(found.fun), float(np.exp(found.x))
