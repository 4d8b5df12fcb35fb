"""The papers' own synthetic experiments. docs/methods/detectors.md lists what they leave open."""

import time
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import ndimage, signal, stats

from boldstream.algorithms.connectivity.network import edge_probabilities
from boldstream.algorithms.core.arrays import F32, F64, Bools
from boldstream.algorithms.core.lattice import Lattice
from boldstream.algorithms.core.smoothing import FWHM
from boldstream.algorithms.detectors import DETECTORS, Scene
from boldstream.algorithms.detectors.fuzzy import fuse
from boldstream.algorithms.detectors.random_field import large_clusters
from boldstream.algorithms.glm.contrasts import DEFAULT
from boldstream.algorithms.glm.hrf import regressor, respond, varied_responses
from boldstream.algorithms.glm.tails import exact_z
from boldstream.service.validation.experiment import Experiment, Figure, met
from boldstream.streaming import Event

_SIDE, _TR = 64, 2.0
_TABLE_I = {"threshold": (2.71, 0.88), "SPM": (2.71, 0.37), "MRF": (1.68, 0.24)}
_FUZZY = ("ffm", "cfcm", "wcfcm")


def rajapakse(count: int, seed: int) -> Experiment:
    def figures(outcomes: list[F64]) -> list[Figure]:
        return [
            Figure(
                name,
                f"{missed + false:.2f}% ({missed:.2f} missed, {false:.2f} false)",
                f"published: {sum(published):.2f}% ({published[0]} and {published[1]})",
            )
            for (name, published), (missed, false) in zip(
                _TABLE_I.items(), np.mean(outcomes, axis=0), strict=True
            )
        ]

    trials = [partial(_table_one, (seed, number)) for number in range(count)]
    return Experiment(f"Rajapakse's Table I: pixels wrong, mean of {count} images", trials, figures)


def zhou(seed: int) -> Experiment:
    cases = [(snr, smooth) for smooth in (False, True) for snr in (2.0, 1.2, 0.45)]

    def figures(outcomes: list[dict[str, float]]) -> list[Figure]:
        return [
            Figure(
                f"SNR {snr}, {'correlated' if smooth else 'white'} noise",
                ", ".join(f"{name} {area:.4f}" for name, area in areas.items()),
                "published: wcfcm best" + (", then ffm" if smooth else ""),
            )
            for (snr, smooth), areas in zip(cases, outcomes, strict=True)
        ]

    trials = [partial(_roc_areas, *case, seed) for case in cases]
    return Experiment("Zhou's ROC areas, for five subjects of different HRFs", trials, figures)


def network(count: int, seed: int) -> Experiment:
    def figures(outcomes: list[tuple[float, ...]]) -> list[Figure]:
        error, empty, area, _ = np.mean(outcomes, axis=0)
        # The thesis asks for an error under 0.1, which a graph with no edges meets too.
        against = f"under an empty graph's {empty:.3f}"
        return [
            Figure("squared error", f"{error:.3f}", against, met(error < empty)),
            Figure("edge ROC area", f"{area:.2f}", "at least 0.9", met(area >= 0.9)),
            Figure("median time", f"{np.median([each[3] for each in outcomes]):.3f} s"),
        ]

    trials = [partial(network_trial, (seed, number)) for number in range(count)]
    return Experiment(f"Zhou's network of five regions, mean of {count}", trials, figures)


def roc_area(scores: np.typing.NDArray[np.floating], truth: Bools) -> float:
    ranks = stats.mannwhitneyu(scores[truth], scores[~truth]).statistic
    return float(ranks / truth.sum() / (~truth).sum())


def network_trial(seed: tuple[int, int], regions: int = 5) -> tuple[float, float, float, float]:
    rng = np.random.default_rng([8, *seed])
    links, pairs = 0.9 * np.eye(regions), np.transpose(np.triu_indices(regions, 1))
    links[*pairs[rng.permutation(len(pairs))[:regions]].T] = 0.4  # [from, to], with no cycle
    neural = rng.standard_normal((3500, regions))
    for t in range(1, len(neural)):
        neural[t] += neural[t - 1] @ links
    bold = signal.lfilter(respond(np.linspace(0, 32, 321), np.array(0.0)), 1, neural, axis=0)
    began = time.perf_counter()
    found = edge_probabilities([bold[500::5]])
    seconds, truth, between = time.perf_counter() - began, links / 0.9, ~np.eye(regions, dtype=bool)
    error, empty = (float(((truth - each) ** 2).mean() / 2) for each in (found, np.eye(regions)))
    return error, empty, roc_area(found[between], links[between] > 0), seconds


def _scene(events: Sequence[Event]) -> Scene:
    return Scene(Lattice(np.ones((_SIDE, _SIDE, 1), bool)), np.full(3, 3.0), _TR, events, DEFAULT)


def _z(series: F64, model: F64) -> F32:
    """For ``series[volume, y, x]``."""
    r = stats.zscore(model) @ stats.zscore(series.reshape(len(model), -1)) / len(model)
    dof = len(model) - 2
    return exact_z(r * np.sqrt(dof / (1 - r**2)), dof, None).astype(np.float32)


def _table_one(seed: tuple[int, int]) -> F64:
    rng, truth = np.random.default_rng([5, *seed]), np.zeros((_SIDE, _SIDE), bool)
    for y, x in ((12, 12), (12, 43), (43, 12), (43, 43)):
        truth[y : y + 9, x : x + 9] = True
    hrf = stats.gamma.pdf(np.arange(16) * _TR, 3, scale=1.25)
    model = signal.lfilter(hrf / hrf.sum(), 1, np.arange(64) % 8 < 4)
    series = model[:, None, None] * truth + rng.normal(0, 10 ** (8.5 / 20), (64, _SIDE, _SIDE))
    scene, z = _scene(()), _z(ndimage.gaussian_filter(series, (0, 3 / FWHM, 3 / FWHM)), model)
    found = (
        z > 2.326,
        large_clusters(scene.lattice, z > 2.75, 3),
        DETECTORS["mrf"](scene).detect(z).active,
    )
    active = truth.ravel()
    return np.array([(100 * np.mean(active & ~f), 100 * np.mean(f & ~active)) for f in found])


def _roc_areas(snr: float, smooth: bool, seed: int) -> dict[str, float]:
    rng, (y, x) = np.random.default_rng([6, seed]), np.indices((_SIDE, _SIDE))
    truth = (np.hypot(y - 18, x - 18) < 8) | ((abs(y - 46) < 5) & (abs(x - 20) < 7))
    truth |= (abs(np.hypot(y - 32, x - 46) - 9) < 1.5) | ((abs(y - 56) < 2) & (abs(x - 50) < 2))
    events, times = [Event(32.0 * n, 16.0, "on") for n in range(6)], (np.arange(96) + 0.5) * _TR
    scene, model = _scene(events), regressor(events, times)
    responses = np.array([*map(varied_responses(events, rng, 5), times)]).T
    maps: dict[str, list[F32]] = {name: [] for name in ("SPM", *_FUZZY)}
    for response in responses:
        noise = rng.standard_normal((96, _SIDE, _SIDE))
        noise = ndimage.uniform_filter(noise, (1, 3, 3)) if smooth else noise
        series = response[:, None, None] * truth + noise / noise.std() / snr
        maps["SPM"].append(_z(ndimage.gaussian_filter(series, (0, 2 / FWHM, 2 / FWHM)), model))
        for name in _FUZZY:
            detector = DETECTORS[name](scene)
            for index, image in enumerate(series.astype(np.float32)):
                detector.add(index, image.ravel(), np.zeros(0))
            membership = detector.detect(_z(series, model)).membership
            assert membership is not None
            maps[name].append(membership)
    group = {
        name: fuse(own) if name in _FUZZY else np.sum(own, axis=0) for name, own in maps.items()
    }
    return {name: roc_area(scores, truth.ravel()) for name, scores in group.items()}
